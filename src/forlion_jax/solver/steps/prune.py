"""The steps that drop the points which a design can do without, and tidy those that remain."""

import numpy as np
from jaxtyping import Float

from ...backend.arrays import namespace, when
from ...backend.linalg import basic_solution
from ...criteria.matrices import times, total
from ..problem import Problem
from ..support import Support
from ..weights.newton import newton
from .working_rows import on_working_rows


@on_working_rows
def independent(problem: Problem, design: Support) -> Support:
    """Return a design with the same value and sensitivity, on points with linearly independent information.

    By Caratheodory's theorem, that takes at most p (p + 1) / 2 points for each group. Under capacities, the
    design is returned as it is.
    """
    if problem.runs:
        return design
    evaluation = problem.evaluate(design)
    most = problem.groups * problem.size * (problem.size + 1) // 2
    gram = evaluation.curvature(evaluation.whiten(design.roots))
    return design.reweighted(basic_solution(gram, design.weights, most))


def within_capacity(problem: Problem, design: Support) -> Support:
    """Return the design, reduced to independent points if it has more than `problem.capacity`.

    Under a trace, the result has exactly `problem.slots` rows.
    """
    design = when(design.count > problem.capacity, lambda support: independent(problem, support), design)
    return design.in_rows(problem.slots) if problem.slots else design


def prune(problem: Problem, design: Support, tol: float) -> Support:
    """Return the design without its redundant points and negligible weights, and reweighted if any went."""
    xp = namespace(design.weights)
    fewer = when(
        design.count * problem.rank > problem.size, lambda support: independent(problem, support), design
    )
    if problem.rough_design is None:  # otherwise, the lightest point may be what makes a target estimable
        fewer = fewer.reweighted(xp.where(fewer.weights > tol / (10 * problem.size), fewer.weights, 0.0))
    if problem.runs and problem.caps(fewer.points).sum() < 1:
        return design
    ridge = problem.objective.terms.ridge
    if xp is np and ridge is not None and not ridge.any() and nearly_singular(problem, fewer):
        return design  # An optimum on fewer points may be singular, and could not be judged without a ridge.
    return when(fewer.count < design.count, lambda _: newton(problem, fewer, tol / 1000), design)


def nearly_singular(problem: Problem, design: Support) -> bool:
    """Return whether, in some direction, the design has under 1e-6 of the rough design's information."""
    whole, basis = problem.whole(design), np.linalg.inv(problem.objective.terms.reference)
    return bool(
        np.linalg.eigvalsh(total(times(whole.roots, basis), whole.weights, problem.groups)).min() < 1e-6
    )


def to_the_ends(problem: Problem, design: Support, scales: Float[np.ndarray, "points continuous"]) -> Support:
    """Move a point to an end of a range if its information is flat up to that end.

    A design then has a dose of 0, say, and not of 1e-5. `scales` are the step scales at the design's points.
    """
    region = problem.region
    sites = design.points[:, region.continuous]
    ends = np.where(sites - region.low < region.high - sites, region.low, region.high)
    near = np.argwhere(
        (sites != ends) & (np.abs(sites - ends) < scales / 4) & (scales > (region.high - region.low) / 4)
    )
    if not len(near):
        return design
    points = design.points[near[:, 0]]
    points[np.arange(len(near)), np.array(region.continuous)[near[:, 1]]] = ends[tuple(near.T)]
    points = region.moved(design.points[near[:, 0]], points[:, region.continuous])
    roots, evaluation = problem.roots(points), problem.evaluate(design)
    as_high = evaluation.sensitivity(roots) >= evaluation.sensitivity(design.roots)[near[:, 0]] - 1e-9
    top = evaluation.ratios(design.roots).max()
    for i, point, root in zip(near[as_high, 0], points[as_high], roots[as_high], strict=True):
        trial = Support(*map(np.copy, design))
        trial.points[i], trial.roots[i] = point, root
        after = problem.evaluate(trial)  # a move that costs no value may still cost the bound
        if after.value >= evaluation.value - 1e-10 and after.ratios(trial.roots).max() <= top + 1e-8:
            design = trial
    return design
