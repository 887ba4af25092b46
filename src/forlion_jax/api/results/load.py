"""The call that opens a saved design, and checks it."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...backend.settings import entry_point
from ...base import limits
from ...base.checks import (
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
from ...base.errors import DesignError, warn
from ...criteria.base import Criterion, criterion_traits
from ...criteria.kinds.named import read_criterion
from ...exact.grid import Grid
from ...files import saved
from ...models.base import Model, traits_of
from ...report.printing import Printing
from ...solver.bounds import excess_by_solving, excess_of
from ...solver.optima import Optima
from ...space.region import Region, unconstrained
from ...space.skips import as_nan
from ...space.space import Space
from ...study.aims import Compromise
from ...study.blocks import ratios_of
from ...study.cost import Cost
from ...study.measures import estimable, measures_of
from ...study.setup import ROBUST
from ...study.solving import bound_from
from ...study.study import TOL
from ..conditions import coordinates_in, read_conditions
from .approximate import Design
from .base import Details, aimed_study_of, details_of, runs_of, sheet_runs_of, study_of, with_details
from .exact import ExactDesign
from .saving import has_optima_of_its_own

_REMEDY = "Pass the one that it was made for; to judge its points under another, use `evaluate`."


@entry_point
def load(
    path: str | os.PathLike[str],
    *,
    model: Model | Sequence[Model | None] | None = None,
    space: Space | None = None,
    criterion: Criterion | None = None,
    cost: Any = None,
) -> Design | ExactDesign:
    """Open a design that `save` wrote.

    A saved design holds no code. Its tables and figures come back, and so does a formula model. To do more
    with a design whose model or constraints are code, pass that `model` or `space`. A `model`, `space` or
    `criterion` that is not the saved design's is refused.

    Args:
        path: the JSON file.
        model: the design's model, if that is code. For a compromise, it is a list with one for each aim.
            Against rivals, it lists the true model and then those.
        space: the design's space, if its constraints are code. Under other constraints in code, the bound is
            found afresh.
        criterion: the design's criterion, if that is code. It is needed only at other values of theta.
        cost: the design's cost, if that is code. Standard errors and power do not need it.

    Returns:
        The `Design` or the `ExactDesign` that was saved.

    Example:
        >>> space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
        >>> design = fl.optimal_design(fl.Linear.from_formula("x", space), space)
        >>> design.save("design.json")
        >>> fl.load("design.json").weights.round(2).tolist()
        [0.5, 0.5]
    """
    record = saved.read(file_path(path))
    users_criterion = None if criterion is None else read_criterion(criterion)
    aims = record["criterion"].get("aims") if isinstance(record.get("criterion"), dict) else None
    if isinstance(model, list | tuple) and isinstance(aims, list) and len(aims) != len(model):
        raise DesignError(f"{path} has {len(aims)} aims, and `model` lists {len(model)}. Give one for each.")
    try:
        design = _rebuild(record, model, users_criterion)
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RecursionError) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise DesignError(f"{path} is damaged ({cause}). Restore it, or solve the problem again.") from None
    if space is not None:
        design = _on_space(design, space)
    if cost is not None:
        design = _with_cost(design, Cost(cost, design.space))
    lacks_cost = design.cost is not None and cost is None and record["cost"]["text"] is None
    if (model is not None or (criterion is not None and design.model is not None)) and not lacks_cost:
        _check_figures(design, "`model`" if criterion is None else "`model` or `criterion`")
    elif lacks_cost and model is not None:
        warn("Without the design's `cost`, it cannot be checked that `model` is the one it was made for.")
    has_other_code = space is not None and saved.code_digests(space) != record.get("digests", [])
    return _bounded_again(design) if has_other_code and isinstance(design, Design) else design


def _on_space(design: Design | ExactDesign, space: Space) -> Design | ExactDesign:
    """Return a loaded design on the user's own space, which has the code of its constraints."""
    instance("`space`", space, Space, "a Space")
    if saved.space_record(space) != saved.space_record(design.space):
        raise DesignError(f"`space` is not the saved design's, which is {design.space}. {_REMEDY}")
    if isinstance(design, Design) or details_of(design).origin != "given":
        Region(space).encode("the saved design", design.points, skips=True)
    if isinstance(criterion := design.criterion, Compromise):
        criterion.designs = tuple(dataclasses.replace(aim, space=space) for aim in criterion.designs)
    return dataclasses.replace(design, space=space)


def _with_cost(design: Any, cost: Cost) -> Any:
    """Return a loaded design with the code of its cost, or raise if that gives another figure."""
    figure = cost.total(sheet_runs_of(design))
    if design.cost is None or not np.isclose(figure, design.cost, 1e-9, 0):
        raise DesignError(f"`cost` gives {figure:.8g}, and the saved design has {design.cost}. {_REMEDY}")
    if isinstance(criterion := design.criterion, Compromise):
        criterion.designs = tuple(_with_cost(aim, cost) for aim in criterion.designs)
    return with_details(design, conditions=details_of(design).conditions._replace(cost=cost))


def _check_figures(design: Design | ExactDesign, passed: str) -> None:
    """Raise unless the code that the user `passed` gives the figures that were saved."""
    is_simulated, runs = criterion_traits(design.criterion).is_simulated, runs_of(design)
    study = study_of(design, criterion="D") if is_simulated else aimed_study_of(design)
    if has_optima_of_its_own(design) and study.absorbed is None and details_of(design).optima is None:
        return  # the file does not say what its value is against
    measures = measures_of(study, runs, study.at(runs))
    is_compromise = isinstance(design.criterion, Compromise)
    slack = 1e-5 + 10 * getattr(design, "integration_error", 1e-4)
    value_is_a_log = is_compromise or (design.criterion.power == 0 and design.robust != "maximin")
    for name in ["log_det"] * (design.robust == "expected" and not is_compromise) + ["value"] * (
        not is_simulated
    ):
        computed, expected = getattr(measures, name), getattr(design, name)
        relative, absolute = (0, slack) if name == "log_det" or value_is_a_log else (slack, 0)
        if not np.isclose(computed, expected, relative, absolute):
            raise DesignError(
                f"{passed} gives {name.replace('_', ' ')} {computed:.8g}, not the saved {expected:.8g}. "
                f"{_REMEDY}"
            )


def _bounded_again(design: Design) -> Design:
    """Return a design with its bound found again, on a region that may be larger than its original one."""
    note = details_of(design).note
    if design.model is None:
        message = (
            "The bound holds under the constraints that the design was made with. Pass `model` to check it."
        )
        warn(message)
        return with_details(dataclasses.replace(design, proved=False), note=f"{note} {message}".strip())
    study = study_of(design)
    judged = study.at(runs_of(design))
    if not design.efficiency_bound:
        return design
    problem, support, _ = estimable(judged)
    bound = bound_from(study, judged, excess_of(problem, support))
    if bound < design.efficiency_bound - 1e-9:
        # Away from the optimum, the equivalence theorem's bound is loose.
        bound = max(bound, bound_from(study, judged, excess_by_solving(problem, support)))
    if bound < design.efficiency_bound - 1e-9:
        converged = design.converged and bound >= 1 / (1 + TOL)
        note = note if converged == design.converged else "It is not optimal under these constraints."
        design = dataclasses.replace(design, efficiency_bound=bound, converged=converged)
    exhaustive, proved, thin, obstacle = study.grounds(problem)
    design = dataclasses.replace(design, exhaustive=exhaustive, proved=proved, thin=thin)
    return with_details(design, note=note, obstacle=obstacle)


def _compromise(record: dict[str, Any], models: Any) -> tuple[Compromise, np.ndarray]:
    """Return the criterion of a saved compromise, and the design's efficiency for each aim."""
    count = len(record["aims"])
    models = models if isinstance(models, list | tuple) else [models] * count
    designs = tuple(_rebuild(aim, model, None) for aim, model in zip(record["aims"], models, strict=True))
    labels = distinct_names("The labels", sequence("`labels`", record["labels"]))
    efficiencies = finite_array("`efficiencies`", record["efficiencies"]).reshape(len(labels))
    weights = shares("`weights`", record["weights"], len(labels), "aim").reshape(count)
    return Compromise(designs, weights, labels), efficiencies


def _rebuild(record: saved.Record, model: Any, criterion: Criterion | None) -> Design | ExactDesign:
    """Return the design of a record, with the user's model and criterion if those are code."""
    efficiencies = None
    if isinstance(record["criterion"], dict) and "aims" in record["criterion"]:
        criterion, efficiencies = _compromise(record["criterion"], model)
        model = criterion.designs[0].model
    space = saved.space_from(record["space"])
    if isinstance(record["criterion"], dict) and "rivals" in record["criterion"]:
        model, *rivals = model if isinstance(model, list | tuple) else [model]
        criterion = saved.rivalry_from(record["criterion"], space, rivals)
    criterion = criterion or saved.criterion_from(record["criterion"])
    information, theta = finite_array("information", record["information"]), saved.theta_from(record["theta"])
    details = _details(record, space, efficiencies)
    if information.shape != (len(details.parameters or information) - len(details.known),) * 2:
        raise DesignError("its information is not a square matrix with a row for each parameter")
    if isinstance(theta, np.ndarray) and theta.shape != (len(information) + len(details.known),):
        raise DesignError("its theta does not have a value for each parameter")
    if (prior := details.conditions.prior_information) is not None and prior.shape != information.shape:
        raise DesignError("its prior information does not have a row for each parameter")
    if model is None:
        model = saved.model_from(record["model"], space)
        if theta is None and model is not None and traits_of(model).needs_theta:
            raise DesignError("it has no theta")
    worst = np.inf if criterion.power and efficiencies is None else -np.inf
    fields: dict[str, Any] = {
        "value": _number_or("value", record.get("value", record["log_det"]), worst),
        "log_det": _number_or("log_det", record["log_det"], -np.inf),
        "information": information,
        "model": model,
        "space": space,
        "theta": theta,
        "criterion": criterion,
        "robust": choice("value of `robust`", record["robust"], ROBUST),
        "_details": details,
    }
    is_exact = choice("kind", record["kind"], ["approximate", "exact"]) == "exact"
    if is_exact and details.origin == "given":  # The user's own runs may lie outside the space.
        points = coordinates_in(space, "its points", record["points"], skips=True)
    else:
        points = Region(unconstrained(space)).encode("its points", record["points"], skips=True)
    fields["points"] = as_nan(points)
    return _exact(record, fields) if is_exact else _approximate(record, fields)


def _details(record: saved.Record, space: Space, efficiencies: np.ndarray | None) -> Details:
    """Return the details that both kinds of design have."""
    names, prior = record.get("parameters"), record.get("prior_information")
    names = None if names is None else distinct_names("Parameter names", sequence("`parameters`", names))
    prior = None if prior is None else finite_array("`prior_information`", prior)
    origin = record.get("origin", "rounded") if record["kind"] == "exact" else record["origin"]
    costs = record.get("cost", {})
    cost = Cost(costs["text"], space) if costs else None
    return Details(
        read_conditions(
            space, saved.existing_from(record), record.get("n"), prior, cost, costs.get("budget")
        ),
        names,
        tuple(choice("known parameter", name, names or ()) for name in record.get("known", ())),
        _printing(record),
        str(record["note"]),
        choice("origin", origin, ["solved", "simplified", "rounded", "given"]),
        efficiencies=efficiencies,
        rivals=tuple(finite_array("`closest`", theta) for theta in record.get("closest", ())) or None,
        obstacle=str(record.get("obstacle", "")),
        cost=number("Its cost", costs["value"], positive=True) if costs else None,
    )


def _exact(record: saved.Record, fields: dict[str, Any]) -> ExactDesign:
    """Return an exact design, given the fields that both kinds have."""
    counts, space = [whole("A count", count, 1) for count in record["counts"]], fields["space"]
    shares("`counts`", counts, len(fields["points"]), "point")
    trials = whole("`trials`", record.get("trials", 1), 1)
    limits.RUNS.check("Its budget", trials * sum(counts))
    is_simulated = criterion_traits(fields["criterion"]).is_simulated
    efficiency = np.nan if is_simulated else number("efficiency", record["efficiency"])
    grid = Grid(Region(space), record["grid"]).by_name
    groupings, rows = saved.groupings_from(record, counts)
    given = tuple(choice("given factor", name, space.names) for name in record.get("given", ()))
    conditions = fields["_details"].conditions
    conditions = conditions.in_blocks(ratios_of(groupings)) if groupings else conditions
    optima = record.get("optima")
    optima = optima and Optima(finite_array("`optima`", optima[0]), number("Their excess", optima[1]))
    exact = ExactDesign(**fields, counts=np.array(counts), efficiency=efficiency, grid=grid, blocks=rows)
    return with_details(
        exact, conditions=conditions, groupings=groupings, given=given, optima=optima, trials=trials
    )


def _approximate(record: saved.Record, fields: dict[str, Any]) -> Design:
    """Return an approximate design, given the fields that both kinds have."""
    weights = finite_array("`weights`", record["weights"])
    bound = number("The bound", record["efficiency_bound"])
    if not np.allclose(shares("`weights`", weights, len(fields["points"]), "point"), weights):
        raise DesignError("its weights do not sum to 1")
    if not 0 <= bound <= 1:
        raise DesignError("its efficiency bound is not from 0 to 1")
    exhaustive = record["exhaustive"] is True
    return Design(
        **fields,
        weights=weights,
        efficiency_bound=bound,
        converged=record["converged"] is True,
        iterations=whole("iterations", record["iterations"], 0),
        exhaustive=exhaustive,
        proved=record.get("proved", exhaustive and not Region(fields["space"]).continuous) is True,
        thin=record.get("thin") is True,
        integration_error=_number_or("integration_error", record["integration_error"], np.inf),
    )


def _printing(record: saved.Record) -> Printing:
    """Return the printed digits and the remarks that a record holds."""
    cells = [
        (whole("A cell's column", j, 0), number("A cell's number", value), str(text))
        for j, value, text in record.get("cells", ())
    ]
    finite_array("`cells`", [float(text) for *_, text in cells] or [0.0])
    return Printing(tuple(cells), tuple(map(str, sequence("`remarks`", record.get("remarks", ())))))


def _number_or(what: str, value: Any, infinity: float) -> float:
    """Return a saved number, or `infinity` for a null, which is how an infinite one is saved."""
    return infinity if value is None else number(what, value)
