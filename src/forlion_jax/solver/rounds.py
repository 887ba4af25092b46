"""What a round does with the peaks that a search has found."""

import numpy as np

from .lengths import lengths
from .liftone import lift_one
from .merge import merge
from .peaks import Peaks
from .rank import spanning
from .refine import refine
from .task import Support, Task
from .weights import thin, weigh

_TURNS = 6


def far_off(task: Task, peaks: Peaks) -> bool:
    """Whether updating the design would lose more digits than starting again. A thin ridge inflates gaps."""
    return peaks.gap >= 1e6 * task.objective.firmness**2


def take_in(task: Task, support: Support, peaks: Peaks, tol: float) -> Support:
    """The best weights on the design's points and the peaks."""
    if task.runs:  # the search has already chosen the rows that could take weight
        return weigh(
            task, support.extended(peaks.points, peaks.roots), max(min(peaks.gap, 1.0) / 1000, 1e-13)
        )
    if far_off(task, peaks):
        wider = support.extended(peaks.points[: task.capacity], peaks.roots[: task.capacity])
        if task.objective.plain:
            return spanning(task, wider.points, wider.roots)
        return wider.reweighted(np.ones(len(wider.points)))
    # New weights lift other peaks above the level, and those can join without another search.
    heights = peaks.heights
    for turn in range(_TURNS):
        new = _newcomers(heights, 1 + tol / 10, task.capacity)
        support = support.extended(peaks.points[new], peaks.roots[new])
        support = weigh(
            task, support if turn else lift_one(task, support), max(min(peaks.gap, 1.0) / 1000, 1e-13)
        )
        standing = task.judge(support)
        heights = standing.heights(peaks.roots) / standing.level
        if heights.max() - 1 < max(peaks.gap / 30, tol / 10):
            break
    return support


def settle(task: Task, support: Support, tol: float) -> tuple[Support, np.ndarray]:
    """The best places and weights for these points, and their lengths."""
    support = merge(task, support, _negligible(tol))
    if len(support.points) > task.capacity:
        support = thin(task, support)
    support, reach = refine(task, support, accuracy=1e-13, steps=30 if task.objective.plain else 200)
    settled = weigh(task, merge(task, support, _negligible(tol)), max(tol * 1e-3, 1e-13))
    return settled, _lengths_kept(task, settled, support, reach)


def tidy(task: Task, support: Support, reach: np.ndarray, tol: float) -> tuple[Support, np.ndarray]:
    """Drop the points that add nothing. The wide search comes after this, so the bound is the result's."""
    support = _to_the_ends(task, support, reach)
    fewer = thin(task, merge(task, support, _negligible(tol)))
    if task.anchor is None:  # otherwise, the lightest point may be what makes a target estimable
        fewer = fewer.take(fewer.weights > min(tol, 1e-6) / (10 * task.size))
    if len(fewer.points) == len(support.points) or task.caps(fewer.points).sum() < 1:
        return support, reach
    fewer = weigh(task, fewer, max(tol * 1e-3, 1e-13))
    return fewer, _lengths_kept(task, fewer, support, reach)


def _to_the_ends(task: Task, support: Support, reach: np.ndarray) -> Support:
    """Where the information is flat up to an end of a range, use the end: a dose of 0, and not of 1e-5."""
    region = task.region
    sites = support.points[:, region.continuous]
    ends = np.where(sites - region.low < region.high - sites, region.low, region.high)
    near = np.argwhere(
        (sites != ends) & (np.abs(sites - ends) < reach / 4) & (reach > (region.high - region.low) / 4)
    )
    if not len(near):
        return support
    points = support.points[near[:, 0]]
    points[np.arange(len(near)), np.array(region.continuous)[near[:, 1]]] = ends[tuple(near.T)]
    points = region.moved(support.points[near[:, 0]], points[:, region.continuous])
    roots, standing = task.roots(points), task.judge(support)
    as_high = standing.heights(roots) >= standing.heights(support.roots)[near[:, 0]] - 1e-9
    for i, point, root in zip(near[as_high, 0], points[as_high], roots[as_high], strict=True):
        trial = Support(*map(np.copy, support))
        trial.points[i], trial.roots[i] = point, root
        if task.judge(trial).value >= standing.value - 1e-10:
            support = trial
    return support


def _newcomers(heights: np.ndarray, least: float, most: int) -> np.ndarray:
    """The highest above `least`, and ever fewer of the lower ones. The highest alone are too much alike."""
    above = np.flatnonzero(heights > least)
    if len(above) <= most:
        return above
    ranks = np.arange(most) + (np.linspace(0, 1, most) ** 2 * (min(len(above), 8 * most) - most)).astype(int)
    return above[np.argsort(-heights[above])[ranks]]


def _negligible(tol: float) -> float:
    return max(min(tol, 1e-6) / 10, 1e-13)


def _lengths_kept(task: Task, support: Support, before: Support, reach: np.ndarray) -> np.ndarray:
    same = len(support.points) == len(before.points)
    return reach if same else lengths(task, support, task.judge(support))
