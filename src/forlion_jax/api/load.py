"""Opening a saved design."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..backend.settings import entry_point
from ..base import limits
from ..base.checks import (
    choice,
    distinct_names,
    file_path,
    finite_array,
    instance,
    number,
    sequence,
    shares,
    whole,
)
from ..base.errors import DesignError, warn
from ..criteria.base import Criterion
from ..criteria.named import read_criterion
from ..exact.grid import Grid
from ..files import saved
from ..models.base import Model
from ..solver.bounds import excess_by_solving, excess_of
from ..space.region import Region
from ..space.space import Space
from .aims import Compromise
from .blocking import for_contrasts, judged
from .budget import read_budget
from .posing import ROBUST
from .printing import Printing
from .results import Design, ExactDesign, measured
from .study import TOL


@entry_point
def load(
    path: str | os.PathLike[str],
    *,
    model: Model | Sequence[Model | None] | None = None,
    space: Space | None = None,
    criterion: Criterion | None = None,
) -> Design | ExactDesign:
    """The design that `save` wrote.

    A saved design holds no code. Its tables and figures come back, and so does a formula model. To do more
    with a design whose model or constraints are code, pass that `model` or `space`.
    A criterion that is code is needed only at other values of theta. A `model`, `space` or `criterion` that
    is not the saved design's is refused. Under other constraints in code, the bound is found afresh.
    For a compromise, `model` is a list with one for each aim.
    """
    record = saved.read(file_path(path))
    given = None if criterion is None else read_criterion(criterion)
    if (
        isinstance(model, list | tuple)
        and isinstance(aims := record.get("aims"), list)
        and len(aims) != len(model)
    ):
        raise DesignError(f"{path} has {len(aims)} aims, and `model` lists {len(model)}. Give one for each.")
    try:
        design = _rebuild(record, model, given)
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RecursionError) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise DesignError(f"{path} is damaged ({cause}). Restore it, or solve the problem again.") from None
    remedy = "Pass the one that it was made for; to judge its points under another, use `evaluate`."
    if space is not None:
        instance("`space`", space, Space, "a Space")
        if saved.space_record(space) != saved.space_record(design.space):
            raise DesignError(f"`space` is not the saved design's, which is {design.space}. {remedy}")
        Region(space).encode("the saved design", design.points)
        design = dataclasses.replace(design, space=space)
        if isinstance(own := design.criterion, Compromise):
            own.designs = tuple(dataclasses.replace(aim, space=space) for aim in own.designs)
    if model is not None or (criterion is not None and design.model is not None):
        study = design._study()
        aimed = for_contrasts(study, absorbed := design._absorbed(study))
        found = measured(aimed, *judged(aimed, design.points, design._shares(), design._blocking), absorbed)
        passed = "`model`" if criterion is None else "`model` or `criterion`"
        slack = 1e-5 + 10 * getattr(design, "integration_error", 1e-4)
        for name in ["log_det"] * (design.robust == "expected" and design._aims is None) + ["value"]:
            logarithm = (
                name == "log_det"
                or design._aims is not None
                or (design.criterion.power == 0 and design.robust != "maximin")
            )
            if not np.isclose(found[name], getattr(design, name), *((0, slack) if logarithm else (slack, 0))):
                raise DesignError(
                    f"{passed} gives {name.replace('_', ' ')} "
                    f"{found[name]:.8g}, not the saved {getattr(design, name):.8g}. {remedy}"
                )
    if (
        space is not None
        and isinstance(design, Design)
        and saved.code_digests(space) != record.get("digests", [])
    ):
        return _bounded_again(design)
    return design


def _bounded_again(design: Design) -> Design:
    """On a region that may be larger than the one that the design was made for."""
    if design.model is None:
        message = (
            "The bound holds under the constraints that the design was made with. Pass `model` to check it."
        )
        warn(message)
        return dataclasses.replace(design, proved=False, _note=f"{design._note} {message}".strip())
    study = design._study()
    problem, support, rule = study.at(design.points, design.weights)
    if not design.efficiency_bound:
        return design
    support, allowance = support.take(support.weights > 0), rule.sensitivity_error + study.allowance
    bound = 1 / (1 + excess_of(problem, support) + allowance)
    if bound < design.efficiency_bound - 1e-9:  # away from the optimum, the equivalence theorem's is loose
        bound = max(bound, 1 / (1 + excess_by_solving(problem, support) + allowance))
    if bound > design.efficiency_bound - 1e-9:
        return dataclasses.replace(design, **study.grounds(problem))
    converged = design.converged and bound >= 1 / (1 + TOL)
    note = design._note if converged == design.converged else "It is not optimal under these constraints."
    return dataclasses.replace(
        design, **study.grounds(problem), efficiency_bound=bound, converged=converged, _note=note
    )


def _existing(record: dict[str, Any]) -> Any:
    if record.get("existing") is None:
        return None
    points, counts = record["existing"]
    return finite_array("The existing points", points), counts


def _compromise(record: dict[str, Any], models: Any) -> tuple[Compromise, np.ndarray]:
    count = len(record["aims"])
    models = models if isinstance(models, list | tuple) else [models] * count
    designs = tuple(_rebuild(own, model, None) for own, model in zip(record["aims"], models, strict=True))
    labels = distinct_names("The labels", sequence("`labels`", record["labels"]))
    efficiencies = finite_array("`efficiencies`", record["efficiencies"]).reshape(len(labels))
    weights = shares("`weights`", record["weights"], len(labels), "aim").reshape(count)
    return Compromise(designs, weights, labels), efficiencies


def _rebuild(record: dict[str, Any], model: Any, criterion: Criterion | None) -> Design | ExactDesign:
    aims = None
    if isinstance(record["criterion"], dict) and "aims" in record["criterion"]:
        criterion, aims = _compromise(record["criterion"], model)
        model = criterion.designs[0].model
    space = saved.space_from(record["space"])
    points = Region(Space(space.factors, allowed=space.allowed)).encode("its points", record["points"])
    criterion = criterion or saved.criterion_from(record["criterion"])
    information, theta = finite_array("information", record["information"]), saved.theta_from(record["theta"])
    names = record.get("parameters")
    names = None if names is None else distinct_names("Parameter names", sequence("`parameters`", names))
    known = tuple(choice("known parameter", name, names or ()) for name in record.get("known", ()))
    if information.shape != (len(information if names is None else names) - len(known),) * 2:
        raise DesignError("its information is not a square matrix with a row for each parameter")
    if isinstance(theta, np.ndarray) and theta.shape != (len(information) + len(known),):
        raise DesignError("its theta does not have a value for each parameter")
    own = saved.model_from(record["model"], space) if model is None else None
    if theta is None and own is not None and own._needs_theta:
        raise DesignError("it has no theta")
    value = record.get("value", record["log_det"])
    common: dict[str, Any] = {
        "points": points,
        "value": _number_or("value", value, np.inf if criterion.power and aims is None else -np.inf),
        "log_det": _number_or("log_det", record["log_det"], -np.inf),
        "information": information,
        "model": own if model is None else model,
        "space": space,
        "theta": theta,
        "criterion": criterion,
        "robust": choice("value of `robust`", record["robust"], ROBUST),
        "_names": names,
        "_known": known,
        "_optima": None,
        "_aims": aims,
        "_budget": read_budget(space, _existing(record), record.get("n")),
        "_note": str(record["note"]),
        "_printing": _printing(record),
    }
    if choice("kind", record["kind"], ["approximate", "exact"]) == "exact":
        counts = [whole("A count", count, 1) for count in record["counts"]]
        shares("`counts`", counts, len(points), "point")
        limits.RUNS.check("Its budget", sum(counts))
        efficiency, grid = number("efficiency", record["efficiency"]), Grid(Region(space), record["grid"])
        blocks, labels = saved.blocks_from(record["blocks"], counts) if "blocks" in record else (None, None)
        given = tuple(choice("given factor", name, space.names) for name in record.get("given", ()))
        common |= {"counts": np.array(counts), "efficiency": efficiency, "grid": grid.by_name}
        return ExactDesign(**common, blocks=labels, _blocks=blocks, _given=given)
    weights, bound = (
        finite_array("`weights`", record["weights"]),
        number("The bound", record["efficiency_bound"]),
    )
    if not np.allclose(shares("`weights`", weights, len(points), "point"), weights):
        raise DesignError("its weights do not sum to 1")
    if not 0 <= bound <= 1:
        raise DesignError("its efficiency bound is not from 0 to 1")
    return Design(
        **common,
        weights=weights,
        _history=(),
        _origin=choice("origin", record["origin"], ["solved", "simplified", "given"]),
        efficiency_bound=bound,
        converged=record["converged"] is True,
        iterations=whole("iterations", record["iterations"], 0),
        exhaustive=record["exhaustive"] is True,
        proved=record.get("proved", record["exhaustive"] is True and not Region(space).continuous) is True,
        thin=record.get("thin") is True,
        _obstacle=str(record.get("obstacle", "")),
        integration_error=_number_or("integration_error", record["integration_error"], np.inf),
    )


def _printing(record: saved.Record) -> Printing:
    cells = [
        (whole("A cell's column", j, 0), number("A cell's number", given), str(text))
        for j, given, text in record.get("cells", ())
    ]
    finite_array("`cells`", [float(text) for *_, text in cells] or [0.0])
    return Printing(tuple(cells), tuple(map(str, sequence("`remarks`", record.get("remarks", ())))))


def _number_or(what: str, given: Any, infinity: float) -> float:
    return infinity if given is None else number(what, given)
