"""The saved format: JSON that holds data and never code. docs/reference/files.md describes it."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..base import limits
from ..base.checks import finite_array, whole
from ..base.errors import DesignError
from ..criteria.base import Criterion, OfInformation
from ..criteria.named import NAMED, read_criterion
from ..criteria.parameters import DsOptimality
from ..criteria.prediction import IOptimality
from ..criteria.quantity import COptimality
from ..criteria.recorded import Recorded, unsaved_function
from ..exact.blocks import Blocks
from ..models.base import Model
from ..models.choice import Choice
from ..models.families import FAMILIES
from ..models.glm import GLM
from ..models.likelihood import Likelihood
from ..models.linear import Linear
from ..models.mlm import MLM
from ..models.nonlinear import Nonlinear
from ..models.population import Population
from ..parameters.align import Theta
from ..parameters.draws import Draws, FittedDraws
from ..parameters.estimates import Normal, bases_of, link_of
from ..parameters.prior import Prior
from ..space.constraints import unsaved
from ..space.factors import Continuous, Discrete
from ..space.space import Space, alternatives, with_times
from .writing import read_bytes

FORMAT = "forlion-jax design"
VERSION = 2

Record = dict[str, Any]


def dumps(record: Mapping[str, Any]) -> str:
    """One line for each entry. Floats keep every digit. The version is the oldest that holds the design."""
    newer = [key in record for key in ("blocks", "known")] + [
        key in record["space"] for key in ("times", "sets")
    ]
    newer.append(any(isinstance(step, tuple) for step in record.get("grid", {}).values()))
    criterion, family = record["criterion"], (record["model"] or {}).get("family")
    newer.append(
        criterion in ("E", "G") if isinstance(criterion, str) else bool({"aims", "function"} & set(criterion))
    )
    newer.append(family not in (None, "linear", "glm", "mlm", "nonlinear"))
    entries = {"format": FORMAT, "format_version": 1 + any(newer), **record}
    lines = (
        f" {json.dumps(key)}: {json.dumps(value, allow_nan=False, default=lambda array: array.tolist())}"
        for key, value in entries.items()
    )
    text = "{\n" + ",\n".join(lines) + "\n}\n"
    limits.FILE_BYTES.check("The saved design", len(text))  # it could not be opened again
    return text


def finite_or_none(value: float) -> float | None:
    return value if np.isfinite(value) else None


def read(path: Path) -> Record:
    data = read_bytes(path)
    try:
        record = json.loads(data)
    except (ValueError, RecursionError):
        record = None
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise DesignError(f"{path} is not a saved design, or is cut short. Give a file that `save` wrote.")
    version = record.get("format_version")
    if type(version) is not int or version < 1:
        raise DesignError(
            f"{path} is damaged (it has no format version). Restore it, or solve the problem again."
        )
    if version > VERSION:
        raise DesignError(
            f"{path} has format version {version}, and this release reads up to version {VERSION}. "
            "Upgrade forlion-jax to open it."
        )
    return record


def code_digests(space: Space) -> list[str]:
    """What tells whether constraints in code compute the same as before. It may change with JAX's version."""
    return [own.digest.hex() for own in space._constraints if not isinstance(own.given, str)]


def space_record(space: Space) -> Record:
    if space._set_size > 1:
        return space_record(alternatives(space)) | {"sets": space._set_size}
    factors = [
        {"name": name, "range": [f.low, f.high]}
        if isinstance(f, Continuous)
        else {"name": name, "levels": list(f.levels)}
        for name, f in space.factors.items()
    ]
    return {
        "factors": factors,
        "allowed": None if space.allowed is None else space.allowed.tolist(),
        "capacity": None if space.capacity is None else space.capacity.tolist(),
        "constraints": [given if isinstance(given, str) else None for given in space.constraints],
        "mixture": list(space.mixture),
        "total": space.total,
        **({"times": {name: list(columns) for name, columns in space._times}} if space._times else {}),
    }


def space_from(record: Record) -> Space:
    listed = [
        (f["name"], Continuous(*f["range"]) if "range" in f else Discrete(f["levels"]))
        for f in record["factors"]
    ]
    factors = with_times(listed, tuple(record.get("times", {}).items()))
    allowed = record["allowed"] and np.array(record["allowed"], float)
    constraints = [unsaved if text is None else text for text in record.get("constraints", ())]
    mixture = {"mixture": record.get("mixture"), "total": record.get("total", 1)}
    space = Space(factors, allowed=allowed, constraints=constraints, **mixture)
    if "sets" in record:
        return space.sets(record["sets"])
    return space if record.get("capacity") is None else space._capped(allowed, record["capacity"])


def model_record(model: Model | None, space: Space) -> Record | None:
    """A formula model, or None for one that needs the user's function."""
    if model is None or (definition := model._definition) is None:
        return None
    made_on = {} if definition["space"] is space else space_record(definition["space"])
    text = {key: value for key, value in definition.items() if key != "space"}
    text |= {key: made_on[key] for key in ("times", "sets") if key in made_on}
    return text | {"factors": made_on.get("factors"), "parameters": model.parameters}


def model_from(record: Record | None, space: Space) -> Model | None:
    if record is None:
        return None
    names = record["parameters"]
    if record["factors"] is not None:  # the formula was made on another space, whose levels it codes
        space = space_from(record | {"allowed": None})
    if record["family"] == "population":
        options = {key: record[key] for key in ("random", "error", "known", "full")}
        return Population.from_formula(record["formula"], space, parameters=record["fixed"], **options)
    if record["family"] == "choice":
        return Choice.from_formula(record["formula"], space, parameters=names)
    if record["family"] == "nonlinear":
        return Nonlinear.from_formula(
            record["formula"], space, record["variance"], parameters=names, quasi=record["quasi"]
        )
    if record["family"] == "linear":
        return Linear.from_formula(record["formula"], space, parameters=names)
    if record["family"] in ("exponential", "weibull"):
        return Likelihood.from_formula(
            record["formula"], space, record["family"], censored=record["censored"]
        )
    if record["family"] in FAMILIES:
        own = {key: record[key] for key in ("family", "dispersion")}
        return GLM.from_formula(record["formula"], space, record["link"], parameters=names, **own)
    if record["family"] == "glm":
        return GLM.from_formula(record["formula"], space, record["link"], parameters=names)
    return MLM.from_formula(record["formula"], space, record["link"], record["common"], parameters=names)


def blocks_record(blocks: Blocks, labels: Any) -> Record:
    return {"size": blocks.size, "ratio": finite_or_none(blocks.ratio), "hard": blocks.hard, "rows": labels}


def blocks_from(record: Record, counts: list[int]) -> tuple[Blocks, np.ndarray]:
    blocks = Blocks(record["size"], np.inf if record["ratio"] is None else record["ratio"], record["hard"])
    labels = np.array([whole("A block", label, 0) for label in record["rows"]])
    if (
        len(labels) != len(counts)
        or (np.sort(labels.repeat(counts)) != blocks._of_each_run(sum(counts))).any()
    ):
        raise DesignError("its runs do not fill its blocks")
    return blocks, labels


def criterion_record(criterion: Criterion) -> Record | str | None:
    """None for the user's own code, which must be saved as its gradients."""
    if type(criterion) is IOptimality and criterion.region is not None:
        if not all(isinstance(given, str) for given in criterion.region.constraints):
            return None
        return {"I": space_record(criterion.region)}
    if isinstance(criterion, OfInformation):
        return {"function": criterion.name}
    if type(criterion) is DsOptimality:
        return {"Ds": criterion.parameters}
    if type(criterion) is COptimality and not callable(criterion.target):
        return {"c": criterion.target}
    return criterion.name if type(criterion) in NAMED.values() else None


def gradients_record(criterion: Recorded) -> Record:
    return {
        "name": criterion.name,
        "power": criterion.power,
        "at": criterion.draws,
        "gradients": criterion.gradients,
    }


def criterion_from(record: Record | str) -> Criterion:
    if isinstance(record, str):
        return read_criterion(record)
    if "function" in record:
        return Criterion.from_information(unsaved_function, str(record["function"]))
    if "I" in record:
        return IOptimality(space_from(record["I"]))
    if "gradients" not in record:
        return DsOptimality(record["Ds"]) if "Ds" in record else COptimality(record["c"])
    draws, gradients = (finite_array(f"The criterion's `{key}`", record[key]) for key in ("at", "gradients"))
    return Recorded(str(record["name"]), whole("power", record["power"], 0), draws, gradients)


def theta_record(theta: Theta | None) -> Record | None:
    """None for no theta; and for a prior that is the user's own code, which must be saved as its nodes."""
    if theta is None:
        return None
    if isinstance(theta, np.ndarray):
        return {"values": theta}
    about: Record = {"names": theta.names, "link": link_of(theta)}
    if bases := bases_of(theta):
        about["bases"] = dict(bases)
    if isinstance(theta, Draws):
        return {"draws": theta.matrix, "weights": theta.weights, **about}
    if theta._normal is not None:
        return {"mean": theta._normal.mean, "root": theta._normal.root, **about}
    marginals = [_marginal_record(marginal) for marginal in theta.marginals]
    return None if theta._density or None in marginals else {"prior": marginals, "names": theta.names}


def theta_from(record: Record | None) -> Theta | None:
    if record is None:
        return None
    if "values" in record:
        return finite_array("theta", record["values"])
    link = None if record.get("link") is None else str(record["link"])
    listed = record.get("bases", {}).items()
    bases = tuple((term, tuple(finite_array("A basis", own).tolist())) for term, own in listed) or None
    if "draws" in record:
        draws = Draws(
            _named(record["names"], np.transpose(record["draws"])) or record["draws"], record["weights"]
        )
        return (
            draws
            if (link is None and bases is None) or np.ptp(draws.weights)
            else FittedDraws(draws.names, draws.matrix, link, bases=bases)
        )
    if "mean" in record:
        mean = finite_array("The mean", record["mean"])
        root = finite_array("The root", record["root"])
        return Prior(
            Normal(
                record["names"] and tuple(record["names"]),
                mean,
                root.reshape(2 * mean.shape),
                link,
                bases=bases,
            )
        )
    marginals = [_marginal_from(marginal) for marginal in record["prior"]]
    return Prior(_named(record["names"], marginals) or marginals)


def _named(names: list[str] | None, columns: Any) -> dict[str, Any] | None:
    return None if names is None else dict(zip(names, columns, strict=True))


def _family(name: Any) -> Any:
    from scipy import stats

    family = vars(stats).get(name)
    return family if isinstance(family, stats.rv_continuous | stats.rv_discrete) else None


def _marginal_record(marginal: Any) -> Record | float | None:
    if isinstance(marginal, float):
        return marginal
    family = getattr(marginal, "dist", None)
    if family is None or type(family) is not type(_family(family.name)):
        return None
    if any(np.ndim(value) for value in [*marginal.args, *marginal.kwds.values()]):
        return None

    def plain(value: Any) -> float | str:
        return float(value) if np.isfinite(value) else str(float(value))

    keywords = {key: plain(value) for key, value in marginal.kwds.items()}
    return {"scipy": family.name, "args": list(map(plain, marginal.args)), "keywords": keywords}


def _marginal_from(record: Record | float) -> Any:
    if not isinstance(record, dict):
        return record
    keywords = {key: float(value) for key, value in record["keywords"].items()}
    return _family(record["scipy"])(*map(float, record["args"]), **keywords)
