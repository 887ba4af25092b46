"""Repair of a rounded design that can no longer estimate the criterion's targets.

Rounding can drop a point of little weight, or move the points that a singular design depends on.
"""

import numpy as np

from ..criteria.matrices import traces
from ..solver.problem import Problem
from ..solver.rank import criterion_value
from ..solver.steps.step_scales import step_scales
from ..solver.support import Support, pooled
from ..space.neighbours import shifts
from .grid import Grid


def repaired(problem: Problem, runs: Support, design: Support, grid: Grid) -> Support:
    """Return `runs`, changed so that they can estimate the targets, if that is possible.

    One run at a time moves from the busiest setting to a new one, at or near a point of the approximate
    `design`.
    """
    n = runs.weights.sum()

    def value(trial: Support) -> float:
        return criterion_value(problem, trial._replace(weights=trial.weights / n))

    if value(runs) > -np.inf:
        return runs
    scales = step_scales(problem, design, problem.evaluate(design))[:, None]
    steps = np.maximum(np.array([[0.01], [0.3]]) * scales, grid.steps)
    beside = (
        shifts(problem.region, design.points, np.hstack([steps, -steps]))
        if grid.steps.size
        else design.points
    )
    others = beside.reshape(-1, design.points.shape[1]), (problem.rough_design or design).points
    points = grid.snap(np.vstack([design.points, *others])[: 8 * problem.capacity], runs.points[:1])
    roots = problem.roots(points)
    for _ in range(problem.size):
        if runs.weights.max() < 2:
            break
        trials = [_with_one_more(runs, points[[i]], roots[[i]]) for i in range(len(points))]
        values = [value(trial) for trial in trials]
        if max(values) > -np.inf:
            return trials[int(np.argmax(values))]
        # More than one direction is lacking. Take the point that adds most to the rank.
        blend = problem.evaluate(runs._replace(weights=runs.weights / n).mixed(design, 1e-6))
        runs = trials[int(traces(blend.whiten(roots)).argmax())]
    return runs


def _with_one_more(runs: Support, point: np.ndarray, root: np.ndarray) -> Support:
    """Return the design with one run moved from its busiest setting to `point`."""
    more = runs.extended(point, root)
    more.weights[runs.weights.argmax()] -= 1
    more.weights[-1] = 1
    return pooled(more)
