"""The saved format: JSON that holds data and never code. docs/reference/files.md describes it."""

import itertools
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..base import limits
from ..base.checks import choice, finite_array, number, shares, whole
from ..base.errors import DesignError
from ..criteria.base import Criterion, OfInformation
from ..criteria.kinds.gain import InformationGain
from ..criteria.kinds.named import NAMED, read_criterion
from ..criteria.kinds.parameters import DsOptimality
from ..criteria.kinds.prediction import IOptimality
from ..criteria.kinds.quantity import COptimality
from ..criteria.kinds.recorded import Recorded, unsaved_function
from ..criteria.kinds.rivalry import Rivalry
from ..models.base import Model, traits_of
from ..models.families.registry import FAMILIES
from ..parameters.align import Theta
from ..parameters.draws import Draws, FittedDraws
from ..parameters.estimates import Normal, bases_of, link_of
from ..parameters.prior import Prior, joint_density, joint_normal
from ..space.constraints import unsaved
from ..space.factors import Continuous, Discrete
from ..space.skips import SKIPPED, has_skips
from ..space.space import (
    Space,
    alternatives,
    constraints_of,
    has_opt_out,
    set_size_of,
    times_of,
    with_capacities,
    with_times,
)
from ..study.blocks import Blocks, Groupings, block_of_each_run, ratios_of, read_groupings
from ..study.conditions import Conditions
from ..study.groupings import INDEPENDENT, BlockLabels, shown_blocks
from ..study.runs import Stage
from .writing import read_bytes

FORMAT = "forlion-jax design"
VERSION = 3
_FAMILIES_SINCE = dict.fromkeys([None, "linear", "glm", "mlm", "nonlinear"], 1)
_FAMILIES_SINCE |= dict.fromkeys(
    ["population", "choice", "gamma", "negative_binomial", "exponential", "weibull"], 2
)

Record = dict[str, Any]


def dumps(record: Mapping[str, Any]) -> str:
    """Return a design's record as JSON text, with one line for each entry.

    Floats keep every digit. The format's version is the oldest that holds the design.
    """
    entries = {"format": FORMAT, "format_version": _oldest_version(record), **record}
    lines = (
        f" {json.dumps(key)}: {json.dumps(value, allow_nan=False, default=lambda array: array.tolist())}"
        for key, value in entries.items()
    )
    text = "{\n" + ",\n".join(lines) + "\n}\n"
    limits.FILE_BYTES.check("The saved design", len(text))  # it could not be opened again
    return text


def _oldest_version(record: Mapping[str, Any]) -> int:
    """Return the oldest version of the format that holds a design."""
    criterion, family = record["criterion"], (record["model"] or {}).get("family")
    keys = {criterion} if isinstance(criterion, str) else set(criterion)
    needs_2 = [
        {"blocks", "known"} & set(record),
        {"times", "sets"} & set(record["space"]),
        {"E", "G", "aims", "function"} & keys,
        any(isinstance(step, tuple) for step in record.get("grid", {}).values()),
    ]
    needs_3 = [
        {"prior_information", "existing_blocks", "trials", "cost", "groupings"} & set(record),
        {"distribution", "correlated"} & set(record["model"] or {}),
        "opt_out" in record["space"],
        any(points.dtype == object for points in [record["points"], *(record["existing"] or ())[:1]]),
        {"rivals", "gain_error"} & keys,
        "known" in record and family != "population",
        "labels" in record.get("blocks", ()),
        record["kind"] == "exact" and "origin" in record,
        record["existing"] and (record["existing"][1] % 1).any(),
    ]
    aims = map(_oldest_version, criterion["aims"]) if "aims" in keys else ()
    return max(1 + any(needs_2), 3 * any(needs_3), _FAMILIES_SINCE.get(family, 3), *aims)


def finite_or_none(value: float) -> float | None:
    """Return the value, or None in place of an infinity or a NaN, which JSON cannot hold."""
    return value if np.isfinite(value) else None


def points_record(points: np.ndarray) -> np.ndarray:
    """Return points with None for each time that a subject lacks."""
    return np.where(points == SKIPPED, None, points) if has_skips(points) else points  # type: ignore[call-overload]


def read(path: Path) -> Record:
    """Return the record in a saved design, or raise if the file is not one that this release can read."""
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
    """Return a hash of each constraint that is code, to tell whether it computes the same as before.

    The hashes may change with JAX's version.
    """
    return [
        constraint.digest.hex()
        for constraint in constraints_of(space)
        if not isinstance(constraint.given, str)
    ]


def space_record(space: Space) -> Record:
    """Return the record of a space. A constraint that is code is recorded as None."""
    if set_size_of(space) > 1:
        return (
            space_record(alternatives(space))
            | {"sets": set_size_of(space)}
            | ({"opt_out": True} if has_opt_out(space) else {})
        )
    factors = [
        {"name": name, "range": [factor.low, factor.high]}
        if isinstance(factor, Continuous)
        else {"name": name, "levels": list(factor.levels)}
        for name, factor in space.factors.items()
    ]
    return {
        "factors": factors,
        "allowed": None if space.allowed is None else space.allowed.tolist(),
        "capacity": None if space.capacity is None else space.capacity.tolist(),
        "constraints": [
            constraint if isinstance(constraint, str) else None for constraint in space.constraints
        ],
        "mixture": list(space.mixture),
        "total": space.total,
        **({"times": {name: list(columns) for name, columns in times_of(space)}} if times_of(space) else {}),
    }


def space_from(record: Record) -> Space:
    """Return the space in a record, with a placeholder for each constraint that was code."""
    listed = [
        (entry["name"], Continuous(*entry["range"]) if "range" in entry else Discrete(entry["levels"]))
        for entry in record["factors"]
    ]
    factors = with_times(listed, tuple(record.get("times", {}).items()))
    allowed = record["allowed"] and np.array(record["allowed"], float)
    constraints = [unsaved if text is None else text for text in record.get("constraints", ())]
    mixture = {"mixture": record.get("mixture"), "total": record.get("total", 1)}
    space = Space(factors, allowed=allowed, constraints=constraints, **mixture)
    if "sets" in record:
        return space.sets(record["sets"], record.get("opt_out", False))
    return space if record.get("capacity") is None else with_capacities(space, allowed, record["capacity"])


def model_record(model: Model | None, space: Space) -> Record | None:
    """Return the record of a formula model, or None for a model that needs the user's function."""
    if model is None or (definition := traits_of(model).definition) is None:
        return None
    made_on = {} if definition["space"] is space else space_record(definition["space"])
    text = {key: value for key, value in definition.items() if key != "space"}
    text |= {key: made_on[key] for key in ("times", "sets", "opt_out") if key in made_on}
    text |= {"known": model.known} if model.known else {}
    return text | {"factors": made_on.get("factors"), "parameters": model.parameters}


def model_from(record: Record | None, space: Space) -> Model | None:
    """Return the model in a record, or None if none was saved."""
    if record is None:
        return None
    if record["factors"] is not None:  # the formula was made on another space, whose levels it codes
        space = space_from(record | {"allowed": None})
    return FAMILIES[choice("family", record["family"], FAMILIES)].build(record, space)


def groupings_record(groupings: Groupings, rows: BlockLabels) -> Record:
    """Return the key for any blocks of an exact design, given those of each of its rows."""
    records = []
    for blocks, column in zip(groupings, rows.T, strict=False):
        record = {
            "size": blocks.size,
            "ratio": finite_or_none(blocks.ratio),
            "hard": blocks.hard,
            "rows": column,
        }
        records.append(
            record if blocks.labels is None else record | {"labels": blocks.labels, "name": blocks.name}
        )
    return {"groupings": records} if len(records) > 1 else {"blocks": records[0]} if records else {}


def groupings_from(record: Record, counts: list[int]) -> tuple[Groupings, np.ndarray | None]:
    """Return an exact design's groupings, and the blocks of each of its rows if it has any."""
    if not (records := [record["blocks"]] if "blocks" in record else record.get("groupings", [])):
        return (), None
    listed, columns = zip(*(_blocks_from(each, counts) for each in records), strict=True)
    return read_groupings(listed), shown_blocks(np.column_stack(columns))


def _blocks_from(record: Record, counts: list[int]) -> tuple[Blocks, np.ndarray]:
    """Return one grouping, and the block of each of a design's rows."""
    blocks = Blocks(record["size"], np.inf if record["ratio"] is None else record["ratio"], record["hard"])
    if "labels" in record:
        blocks = Blocks.from_labels(record["labels"], blocks.ratio, blocks.hard, name=record["name"])
    rows = np.array([whole("A block", row, 0) for row in record["rows"]])
    expected = block_of_each_run(blocks, sum(counts))
    if len(rows) != len(counts) or (np.sort(rows.repeat(counts)) != np.sort(expected)).any():
        raise DesignError("its runs do not fill its blocks")
    return blocks, rows


def conditions_record(conditions: Conditions, groupings: Groupings) -> Record:
    """Return the keys for the earlier runs and the prior information of a design with these `groupings`."""
    earlier = conditions.earlier
    record: Record = {
        "existing": earlier and (points_record(earlier.points), earlier.counts),
        "n": conditions.n,
    }
    # Beside new blocks, one block of all the earlier runs goes without saying.
    if earlier and (max(earlier.block_counts) > bool(groupings) or earlier.blocks.shape[1] > 1):
        ratios = list(map(finite_or_none, conditions.covariance.ratios))
        ratio = ratios if earlier.blocks.shape[1] > 1 else ratios[0]
        record["existing_blocks"] = {"ratio": ratio, "rows": shown_blocks(earlier.blocks)}
    if conditions.prior_information is not None:
        record["prior_information"] = conditions.prior_information
    return record


def cost_record(conditions: Conditions, figure: float | None) -> Record:
    """Return the key for a cost, with the design's own `figure`. A cost that is code has no text."""
    if (cost := conditions.cost) is None:
        return {}
    text = cost.given if isinstance(cost.given, str) else None
    return {"cost": {"text": text, "budget": conditions.budget, "value": figure}}


def existing_from(record: Record) -> Stage | None:
    """Return the runs that a saved design was made beside, if there are any."""
    if record.get("existing") is None:
        return None
    points, counts = record["existing"]
    stage = Stage(points, counts)
    if (blocks := record.get("existing_blocks")) is None:
        return stage
    ratios = blocks["ratio"] if isinstance(blocks["ratio"], list) else [blocks["ratio"]]
    checked = read_groupings([Blocks(1, np.inf if ratio is None else ratio) for ratio in ratios])
    rows = [whole("A block", row, INDEPENDENT) for row in np.ravel(np.array(blocks["rows"], object))]
    return stage._replace(blocks=np.reshape(rows, (len(points), len(ratios))), ratios=ratios_of(checked))


def criterion_record(criterion: Criterion) -> Record | str | None:
    """Return the record of a criterion, or None for user code that must be saved as its gradients."""
    if type(criterion) is IOptimality and criterion.region is not None:
        if not all(isinstance(constraint, str) for constraint in criterion.region.constraints):
            return None
        return {"I": space_record(criterion.region)}
    if isinstance(criterion, OfInformation):
        return {"function": criterion.name}
    if isinstance(criterion, InformationGain):
        return {"gain_error": criterion.standard_error}
    if type(criterion) is DsOptimality:
        return {"Ds": criterion.parameters}
    if type(criterion) is COptimality and not callable(criterion.target):
        return {"c": criterion.target}
    return criterion.name if type(criterion) in NAMED.values() else None


def rivalry_record(criterion: Rivalry, space: Space) -> Record:
    """Return the record of some rival models, with their starts and their weights."""
    rivals = [{"model": model_record(model, space), "start": start} for model, start in criterion.rivals]
    return {"rivals": rivals, "weights": criterion.weights}


def rivalry_from(record: Record, space: Space, models: Sequence[Model | None]) -> Rivalry:
    """Return the rivals in a record, with any of the user's own `models` in their places."""
    rivals = tuple(
        (model or model_from(rival["model"], space), finite_array("A rival's start", rival["start"]))
        for rival, model in itertools.zip_longest(record["rivals"], models)
    )
    return Rivalry(rivals, shares("`weights`", record["weights"], len(rivals), "rival"))


def gradients_record(criterion: Recorded) -> Record:
    """Return the record of a criterion that is kept as its gradients at some values of theta."""
    return {
        "name": criterion.name,
        "power": criterion.power,
        "at": criterion.draws,
        "gradients": criterion.gradients,
    }


def criterion_from(record: Record | str) -> Criterion:
    """Return the criterion in a record. One that was code raises when its function is needed."""
    if isinstance(record, str):
        return read_criterion(record)
    if "function" in record:
        return Criterion.from_information(unsaved_function, str(record["function"]))
    if "gain_error" in record:
        return InformationGain(number("The gain's standard error", record["gain_error"]))
    if "I" in record:
        return IOptimality(space_from(record["I"]))
    if "gradients" not in record:
        return DsOptimality(record["Ds"]) if "Ds" in record else COptimality(record["c"])
    draws, gradients = (finite_array(f"The criterion's `{key}`", record[key]) for key in ("at", "gradients"))
    return Recorded(str(record["name"]), whole("power", record["power"], 0), draws, gradients)


def theta_record(theta: Theta | None) -> Record | None:
    """Return the record of theta's values, draws or prior.

    The result is None for no theta, and for a prior that is user code, which must be saved as its nodes.
    """
    if theta is None:
        return None
    if isinstance(theta, np.ndarray):
        return {"values": theta}
    about: Record = {"names": theta.names, "link": link_of(theta)}
    if bases := bases_of(theta):
        about["bases"] = dict(bases)
    if isinstance(theta, Draws):
        return {"draws": theta.matrix, "weights": theta.weights, **about}
    if (normal := joint_normal(theta)) is not None:
        return {"mean": normal.mean, "root": normal.root, **about}
    marginals = [_marginal_record(marginal) for marginal in theta.marginals]
    return None if joint_density(theta) or None in marginals else {"prior": marginals, "names": theta.names}


def theta_from(record: Record | None) -> Theta | None:
    """Return the values, draws or prior in a record, or None if there is no theta."""
    if record is None:
        return None
    if "values" in record:
        return finite_array("theta", record["values"])
    link = None if record.get("link") is None else str(record["link"])
    listed = record.get("bases", {}).items()
    bases = tuple((term, tuple(finite_array("A basis", basis).tolist())) for term, basis in listed) or None
    if "draws" in record:
        draws = Draws(
            _named(record["names"], np.transpose(record["draws"])) or record["draws"], record["weights"]
        )
        if (link is None and bases is None) or np.ptp(draws.weights):
            return draws
        return FittedDraws(draws.names, draws.matrix, link, bases=bases)
    if "mean" in record:
        mean = finite_array("The mean", record["mean"])
        root = finite_array("The root", record["root"])
        names = record["names"] and tuple(record["names"])
        return Prior(Normal(names, mean, root.reshape(2 * mean.shape), link, bases=bases))
    marginals = [_marginal_from(marginal) for marginal in record["prior"]]
    return Prior(_named(record["names"], marginals) or marginals)


def _named(names: list[str] | None, columns: Any) -> dict[str, Any] | None:
    """Return the columns by name, or None if there are no names."""
    return None if names is None else dict(zip(names, columns, strict=True))


def _family(name: Any) -> Any:
    """Return the distribution family of this name in `scipy.stats`, or None if there is none."""
    from scipy import stats

    family = vars(stats).get(name)
    return family if isinstance(family, stats.rv_continuous | stats.rv_discrete) else None


def _marginal_record(marginal: Any) -> Record | float | None:
    """Return the record of a fixed value or a frozen SciPy distribution, or None for anything else."""
    if isinstance(marginal, float):
        return marginal
    family = getattr(marginal, "dist", None)
    if family is None or type(family) is not type(_family(family.name)):
        return None
    if any(np.ndim(value) for value in [*marginal.args, *marginal.kwds.values()]):
        return None

    def plain(value: Any) -> float | str:
        """Return a number as a float, or as text if it is not finite."""
        return float(value) if np.isfinite(value) else str(float(value))

    keywords = {key: plain(value) for key, value in marginal.kwds.items()}
    return {"scipy": family.name, "args": list(map(plain, marginal.args)), "keywords": keywords}


def _marginal_from(record: Record | float) -> Any:
    """Return the fixed value or the frozen SciPy distribution in a record."""
    if not isinstance(record, dict):
        return record
    keywords = {key: float(value) for key, value in record["keywords"].items()}
    return _family(record["scipy"])(*map(float, record["args"]), **keywords)
