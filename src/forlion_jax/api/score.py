"""Scoring a design of the user's own."""

import dataclasses
from typing import Any, cast

import numpy as np

from ..backend.settings import entry_point
from ..base.checks import finite_array, instance
from ..base.errors import DesignError, listing
from ..criteria.base import Criterion
from ..models.base import Model
from ..parameters.draws import warn_of_unused
from ..solver.loop import certify
from ..solver.rank import score, scores
from ..solver.task import pooled
from ..space.region import Region
from ..space.space import Space
from .budget import read_budget
from .problem import TOL, Problem
from .results import Design, ExactDesign, aim, measured


@entry_point
def evaluate(
    model: Model,
    space: Space,
    theta: Any,
    points: Any,
    weights: Any,
    *,
    criterion: str | Criterion = "D",
    robust: str = "expected",
    existing: Any = None,
    n: int | None = None,
) -> Design:
    """A `Design` with the given points, in the given order, and its value and efficiency bound.

    Args:
        points: rows in the space's order, or a data frame or a dict of columns by factor name.
        weights: weights or counts, one for each point.
        existing, n: as for `optimal_design`. Counts give `n` by themselves.
    """
    counts = finite_array("`weights`", weights)
    if n is None and counts.sum() > 1 and not (counts % 1).any():
        n = int(counts.sum())
    problem = Problem(model, space, theta, criterion, robust, read_budget(space, existing, n))
    warn_of_unused(problem.theta, problem.order)
    task, support, rule = problem.at(*problem.read("`points`", points, weights))
    if not task.fits(each := pooled(support)):
        over = np.argmax(each.weights / task.caps(each.points))
        raise DesignError(
            f"The design puts {each.weights[over] * cast(int, n):.6g} runs at "
            f"{problem.region.describe(each.points[over])}, which is more than its capacity. Move some."
        )
    bound, exhaustive, note = 0.0, True, f"Singular: these settings cannot estimate {aim(task)}."
    if score(task, support) > -np.inf:
        gap, exhaustive = certify(task, support.take(support.weights > 0))
        bound, note = 1 / (1 + gap + rule.height_error + problem.allowance), ""
    elif 0 < scores(task, support).miss < 1e-2:
        note += " They come close, as a rounded singular design does: add a setting, or use exact_design."
    return Design(
        **measured(problem, task, support),
        weights=support.weights,
        efficiency_bound=bound,
        converged=bound >= 1 / (1 + TOL),
        iterations=0,
        exhaustive=exhaustive,
        integration_error=rule.log_det_error + problem.predictions.error,
        _origin="given",
        _note=note,
    )


@entry_point
def efficiency(design: Design | ExactDesign, reference: Design | ExactDesign) -> float:
    """The efficiency of `design` against `reference`, by the reference's model, theta and criterion.

    At 0.8, `design` needs 1 / 0.8 times as many runs for the same precision. Each design counts with
    its own `existing` runs. If only the reference has any, `design` takes the place of its new runs.
    """
    for what, given in (("`design`", design), ("`reference`", reference)):
        instance(what, given, (Design, ExactDesign), "a Design or an ExactDesign (`evaluate` makes one)")
    problem = reference._problem()
    best = problem.score(reference.points, reference._shares())
    if not np.isfinite(best):
        raise DesignError(
            "The reference cannot estimate its criterion's target. Compare with a design that can."
        )
    points, own = points_for(problem, design, "`design`", anywhere=True), problem
    if design.existing is not None:
        made = problem.region.coordinates(Region(design.space).decode(design.existing[0]))
        budget = design._budget._replace(existing=(made, design.existing[1]))
        own = dataclasses.replace(reference, _budget=budget, _optima=problem.optima)._problem()
    gain = (own.score(points, design._shares()) - best) / problem.size
    return float(np.exp(gain - own.budget.dilution + problem.budget.dilution))


def points_for(
    problem: Problem, design: Design | ExactDesign, what: str, anywhere: bool = False
) -> np.ndarray:
    """A design's points in another space's coordinates. Factors and string levels are matched by name.

    With `anywhere`, numbers need not lie in that space, so that designs on two regions can be compared.
    """
    if set(design.space.names) != set(problem.space.names):
        raise DesignError(
            f"{what} has the factors {listing(design.space.names)}, where {listing(problem.space.names)} are "
            "needed. Give both spaces the same names."
        )
    settings = design._settings()
    if not anywhere:
        return problem.region.encode(what, settings)
    return problem.region.coordinates(settings)
