"""Scoring a design of the user's own."""

import dataclasses
from typing import Any, cast

import equinox as eqx
import numpy as np

from ..backend.settings import entry_point
from ..base.checks import finite_array, instance
from ..base.errors import DesignError, listing
from ..criteria.base import Criterion
from ..files.saved import space_record
from ..models.base import Model
from ..models.binding import check_design_given
from ..parameters.draws import warn_of_unused
from ..solver.bounds import excess_of
from ..solver.rank import criterion_value, group_values
from ..solver.support import pooled
from ..space.region import Region
from ..space.space import Space
from .aims import Aims, Compromise
from .blocking import for_contrasts, judged
from .budget import read_budget
from .progress import shows_progress
from .results import Design, ExactDesign, lacking, measured
from .study import TOL, Study

_OTHER_BUDGET = (
    "A compromise is measured against its aims' own designs, so it judges only a design with their space, "
    "`existing` runs and `n`. Give the same ones, or solve the aims again with these."
)


@entry_point
@shows_progress("Evaluating")
def evaluate(
    model: Model,
    space: Space,
    theta: Any = None,
    points: Any = None,
    weights: Any = None,
    *,
    criterion: str | Criterion = "D",
    robust: str = "expected",
    existing: Any = None,
    n: int | None = None,
    prove: bool | float = False,
    progress: bool | None = None,
) -> Design:
    """A `Design` with the given points, in the given order, and its value and efficiency bound.

    Args:
        theta: a linear model needs none. Then give `points` and `weights` by name.
        points: rows in the space's order, or a data frame or a dict of columns by factor name.
        weights: weights or counts, one for each point.
        existing, n, prove, progress: as for `optimal_design`. Counts give `n` by themselves.
    """
    check_design_given("evaluate(model, space", points, weights)
    counts = finite_array("`weights`", weights)
    if n is None and counts.sum() > 1 and not (counts % 1).any():
        n = int(counts.sum())
    if isinstance(criterion, Compromise):  # it brings its own models
        study: Study = Aims(criterion)
        same_runs = eqx.tree_equal(read_budget(space, existing, n), study.budget)
        if not same_runs or space_record(space) != space_record(study.space):
            raise DesignError(_OTHER_BUDGET)
    else:
        study = Study(model, space, theta, criterion, robust, read_budget(space, existing, n), prove=prove)
    warn_of_unused(study.theta, study.order)
    problem, support, rule = study.at(*study.read("`points`", points, weights))
    if not problem.fits(each := pooled(support)):
        over = np.argmax(each.weights / problem.caps(each.points))
        raise DesignError(
            f"The design puts {each.weights[over] * cast(int, n):.6g} runs at "
            f"{study.region.describe(each.points[over])}, which is more than its capacity. Move some."
        )
    bound, note = 0.0, ""
    grounds: dict[str, Any] = {
        "exhaustive": True,
        "proved": bool(prove) or not study.region.continuous,
        "thin": False,
        "_obstacle": "",
    }
    if criterion_value(problem, support) > -np.inf:
        excess = excess_of(problem, support.take(support.weights > 0), study.prover)
        grounds = study.grounds(problem)
        bound = 1 / (1 + excess + rule.sensitivity_error + study.allowance)
    else:
        note = f"Singular: these settings cannot estimate {lacking(problem, support)}"
        if 0 < group_values(problem, support).miss < 1e-2:
            note += " They come close, as a rounded singular design does: add a setting, or use exact_design."
    return Design(
        **measured(study, problem, support),
        weights=support.weights,
        efficiency_bound=bound,
        converged=bound >= 1 / (1 + TOL),
        iterations=0,
        **grounds,
        integration_error=rule.log_det_error + study.predictions.error,
        _history=(),
        _origin="given",
        _note=note,
    )


@entry_point
def efficiency(design: Design | ExactDesign, reference: Design | ExactDesign) -> float:
    """The efficiency of `design` against `reference`, by the reference's model, theta and criterion.

    At 0.8, `design` needs 1 / 0.8 times as many runs for the same precision. Each design counts with
    its own blocks and `existing` runs. If only the reference has any runs, `design` takes the place of its
    new ones.
    """
    for what, given in (("`design`", design), ("`reference`", reference)):
        instance(what, given, (Design, ExactDesign), "a Design or an ExactDesign (`evaluate` makes one)")
    study = reference._study()
    points = points_for(study, design, "`design`", anywhere=True)
    absorbed = max(reference._absorbed(study), design._absorbed(study, points), key=np.size)

    def value(own: Study, points: np.ndarray, result: Design | ExactDesign) -> float:
        return criterion_value(
            *judged(for_contrasts(own, absorbed), points, result._shares(), result._blocking)
        )

    best, own = value(study, reference.points, reference), study
    if not np.isfinite(best):
        raise DesignError(
            "The reference cannot estimate its criterion's target. Compare with a design that can."
        )
    if design.existing is not None:
        made = study.region.coordinates(Region(design.space).decode(design.existing[0]))
        budget = design._budget._replace(existing=(made, design.existing[1]))
        if not eqx.tree_equal(budget, study.budget):
            if isinstance(study, Aims):
                raise DesignError(_OTHER_BUDGET)
            own = dataclasses.replace(reference, _budget=budget, _optima=study.optima)._study()
    gain = (value(own, points, design) - best) / study.size
    return float(np.exp(gain - own.budget.dilution + study.budget.dilution))


def points_for(study: Study, design: Design | ExactDesign, what: str, anywhere: bool = False) -> np.ndarray:
    """A design's points in another space's coordinates. Factors and string levels are matched by name.

    With `anywhere`, numbers need not lie in that space, so that designs on two regions can be compared.
    """
    if set(design.space.names) != set(study.space.names):
        raise DesignError(
            f"{what} has the factors {listing(design.space.names)}, where {listing(study.space.names)} are "
            "needed. Give both spaces the same names."
        )
    settings = design._settings()
    if not anywhere:
        return study.region.encode(what, settings)
    return study.region.coordinates(settings)
