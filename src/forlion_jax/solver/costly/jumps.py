"""The search for a peak at a jump or a kink, where a gradient from finite differences misleads."""

import numpy as np

from ...backend.arrays import highest
from ...criteria.evaluation import Evaluation
from ..problem import Problem
from .ascent import Summits

_FIRST_OFFSETS = np.concatenate([-(4.0 ** -np.arange(6)), [0], 4.0 ** -np.arange(6)[::-1]])  # in units
_SHARES = np.linspace(-1, 1, 9)
_SWEEPS, _NARROWINGS = 3, 14


def sharpened(problem: Problem, evaluation: Evaluation, summits: Summits) -> np.ndarray:
    """Return the summits' points. High ones that are still `steep` go on, one factor at a time."""
    points = summits.points.copy()
    high = np.flatnonzero(summits.steep.any(axis=1) & (summits.logs > summits.logs.max() - 0.1))
    high = high[highest(summits.logs[high], problem.capacity)] if len(high) else high
    # Across a jump, the step scale that a difference shows is far too short.
    units = np.maximum(summits.scales, np.median(summits.scales, axis=0))
    for i in high:
        for _ in range(_SWEEPS if summits.steep[i].sum() > 1 else 1):
            for j in np.flatnonzero(summits.steep[i]):
                direction = units[i] * (np.arange(units.shape[1]) == j)
                points[i] = _best_on_line(problem, evaluation, points[i], direction)
    return points


def _best_on_line(
    problem: Problem, evaluation: Evaluation, point: np.ndarray, direction: np.ndarray
) -> np.ndarray:
    """Return the highest place near `point` along `direction`, without derivatives.

    The highest value is bracketed by its two neighbours, and the bracket narrows until little can be gained.
    """
    region, offsets = problem.region, _FIRST_OFFSETS
    for _ in range(_NARROWINGS):
        origins = point[None].repeat(len(offsets), axis=0)
        tried = region.moved(origins, origins[:, region.continuous] + offsets[:, None] * direction)
        ratios = problem.ratios(evaluation, tried)
        best = int(ratios.argmax())
        around = [max(best - 1, 0), min(best + 1, len(offsets) - 1)]
        # On the side that has no jump, the fall to the neighbour is about the most that the other can gain.
        below, above = offsets[around] - offsets[best]
        falls = (
            (ratios[best] - ratios[around]) * max(-below, above) / np.maximum(np.abs([below, above]), 1e-300)
        )
        if falls[np.array(around) != best].min() < problem.tol / 20:
            break
        offsets = offsets[best] + np.where(_SHARES < 0, -below, above) * _SHARES
    return tried[best]
