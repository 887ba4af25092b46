"""The last check of the peaks behind the bound, since a gradient search stops short at a kink or a jump."""

from typing import Any

import numpy as np

from ...backend.arrays import Array, by_precision, loop, namespace, padded, rows_of, tiny
from ...criteria.evaluation import Evaluation
from ..problem import Problem
from .ascent import FULL, ascend
from .crossings import kept_on_their_side
from .peaks import Peaks, raised

_MOST = 512
_SWEEPS = 40
_DISTANCES = np.concatenate([[0], *(sign * 2.0 ** -np.arange(-2, 52) for sign in (1, -1))])  # in step scales


def confirmed(problem: Problem, evaluation: Evaluation, peaks: Peaks, unit: Array) -> Peaks:
    """Return the peaks after one more ascent. Any that still has a gradient goes on, one factor at a time.

    Traced code leaves both out where they could find nothing, since they take long to compile.
    """
    xp, region, kinked = namespace(unit), problem.region, problem.kinked
    if problem.slots and not kinked and not region.constrained:
        return peaks
    accuracy = FULL._replace(steps=400 if region.constrained else FULL.steps)
    points = peaks.points[: problem.slots or _MOST]
    final = ascend(problem, evaluation, points, xp.tile(unit, (len(points), 1)), accuracy)
    rows = rows_of(final.logs > xp.log(peaks.ratios[: len(points)] + tiny()) + 1e-14)
    peaks = raised(problem, evaluation, peaks, rows, final.points[rows])
    if problem.slots and not kinked:
        return peaks
    sites = final.points[:, region.continuous]
    free = xp.where(final.slopes > 0, sites < region.high, sites > region.low)
    stuck = xp.square(final.slopes * free).sum(axis=1) > by_precision(1e-6, 1e-3) + 0.1 * xp.abs(final.logs)
    return along_factors(
        problem, evaluation, peaks, padded(stuck, len(peaks.ratios), False) & (peaks.ratios > 0), unit
    )


def along_factors(problem: Problem, evaluation: Evaluation, peaks: Peaks, going: Array, unit: Array) -> Peaks:
    """Return the peaks, with those that are `going` moved along each factor by distances of every size."""
    xp, k = namespace(unit), len(unit)

    def along(state: tuple[Array, Array]) -> tuple[Array, Array]:
        """Move each point to its best place along factor j, and go on to the next factor."""
        points, j = state
        return _best_on_line(problem, evaluation, points, unit * (np.arange(k) == j)), j + 1

    def sweep(state: Any) -> Any:
        """Search along every factor once, and stop the peaks that can no longer become the highest."""
        before, going, sweeps = state
        rows = rows_of(going)
        points = loop(lambda state: state[1] < k, along, (before.points[rows], 0))[0]
        after = raised(problem, evaluation, before, rows, points)
        # Gains shrink from sweep to sweep, so a peak that is far behind the highest will stay behind.
        behind = xp.maximum(after.ratios.max(), 1) - after.ratios + by_precision(1e-10, 1e-4)
        return after, going & (20 * (after.ratios - before.ratios) > behind), sweeps + 1

    return loop(lambda state: state[1].any() & (state[2] < _SWEEPS), sweep, (peaks, going, 0))[0]


def _best_on_line(problem: Problem, evaluation: Evaluation, points: Array, direction: Array) -> Array:
    """Return the highest place along `direction` from each point, among distances of every size.

    With switches and several factors, the longer steps are also tried slid back to the point's side of them.
    """
    region, count = problem.region, len(points)
    origins = points.repeat(len(_DISTANCES), axis=0)
    tried = region.moved(
        origins, origins[:, region.continuous] + np.tile(_DISTANCES, count)[:, None] * direction
    )
    if problem.switch_count and len(direction) > 1:
        longer = np.tile(np.abs(_DISTANCES) > 1e-7, count)
        slid = kept_on_their_side(problem, tried[longer], origins[longer])
        shape = count, -1, points.shape[1]
        tried = namespace(points).hstack([tried.reshape(shape), slid.reshape(shape)]).reshape(shape[1:])
    ratios = problem.ratios(evaluation, tried).reshape(count, -1)
    return tried[ratios.argmax(axis=1) + ratios.shape[1] * np.arange(count)]
