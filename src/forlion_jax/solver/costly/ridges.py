"""The last look at the highest peaks, along any ridge that an ascent may have stopped on."""

import numpy as np

from ...backend.arrays import highest
from ...criteria.evaluation import Evaluation
from ...space.rows import first_of_each, row_keys
from ..problem import Problem
from ..search.peaks import distinct, peaks_at
from .ascent import FOR_THE_BOUND, Summits, ascended
from .budget import ascents

_NEAR = 0.05  # to the limit, in the log of the ratio
_ON_RIDGES = FOR_THE_BOUND._replace(step=1e-3, flatness=1000.0)  # a ridge may rise only a little


def along_ridges(problem: Problem, evaluation: Evaluation, summits: Summits) -> Summits:
    """Return the summits, with the highest followed along any ridge, and with the ends that a ridge may have.

    A warmer run that is sampled sooner can tell nearly the same, and an ascent then stops on the way between
    them. So each factor in turn is held at an end of its range, while the others find the ridge again.
    """
    region, k = problem.region, len(problem.region.continuous)
    top = summits.take(near_the_top(problem, evaluation, summits))
    sites = top.points[:, region.continuous]
    inside = (sites > region.low) & (sites < region.high)
    others_inside = inside.sum(axis=1, keepdims=True) > inside
    side, i, j = np.nonzero(others_inside & np.array([sites > region.low, sites < region.high]))
    if len(i):
        held = np.eye(k, dtype=bool)[j]
        starts = region.moved(
            top.points[i], np.where(held, np.array([region.low, region.high])[side], sites[i])
        )
        best = highest(problem.ratios(evaluation, starts), max(ascents(problem), 2 * len(sites)))
        scales, movable = top.scales[i[best]], ~held[best] | region.constrained
        summits = ascended(problem, evaluation, starts[best], scales, FOR_THE_BOUND, summits, movable)
    top = summits.take(index := near_the_top(problem, evaluation, summits))
    rest = summits.take(np.setdiff1d(np.arange(len(summits.logs)), index))
    return ascended(problem, evaluation, top.points, top.scales, _ON_RIDGES, rest)


def near_the_top(problem: Problem, evaluation: Evaluation, summits: Summits) -> np.ndarray:
    """Return the index of the highest summits, and of only one from each plateau of equal information."""
    high = np.flatnonzero(summits.logs > min(summits.logs.max(), 0.0) - _NEAR)
    peaks = distinct(problem, evaluation, peaks_at(problem, evaluation, summits.points[high]))
    kept = high[np.isin(row_keys(summits.points[high]), row_keys(peaks.points[: 2 * problem.capacity]))]
    return kept[first_of_each(summits.points[kept])]
