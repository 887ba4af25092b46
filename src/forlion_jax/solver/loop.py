"""The ForLion loop."""

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .kernels import prepare_kernels
from .lengths import lengths
from .liftone import lift_one
from .merge import merge
from .peaks import Peaks
from .refine import refine
from .search import Search
from .start import first_design, spanning
from .task import Support, Task
from .weights import thin, weigh

_MOST_ROUNDS = 500
_CREEPING = 5  # rounds that go on this long are creeping among many close peaks
_TURNS = 6
_PATIENCE = 12  # rounds without progress before giving up
_FAR_OFF = 1e6  # beyond this gap, updating the design loses more digits than starting again


class Settings(NamedTuple):
    tol: float = 1e-6
    seed: int = 0
    search: str = "host"
    out_of_time: Callable[[], bool] = lambda: False
    on_round: Callable[[int, float], None] = lambda points, gap: None


class Outcome(NamedTuple):
    """`stopped` says why the loop ended early, if it did."""

    support: Support
    gap: float
    rounds: int
    exhaustive: bool
    stopped: str | None = None


INTERRUPTED = "it was interrupted"


def solve(
    task: Task,
    settings: Settings,
    start: tuple[np.ndarray, np.ndarray] | None = None,
    scout: Task | None = None,
) -> Outcome:
    """Add every peak of the sensitivity, settle the design, and repeat until a wide search finds none."""
    prepare_kernels(task, settings.search)
    search = Search(task, settings.seed, settings.search, scout)
    given = start and task.support(*start)
    support = first_design(task, search, given)
    # A neighbouring problem's design often needs only to be moved a little.
    if settled := support is given and len(support.points) <= task.capacity:
        support, reach = settle(task, weigh(task, support, 1e-4), settings.tol)
    else:
        reach = lengths(task, support, task.judge(support))
    rounds, idle, working_tol = 0, 0, settings.tol
    best_value, least_gap = -math.inf, math.inf
    try:
        while True:
            standing = task.judge(support)
            if rounds == _CREEPING:
                search.widen_watch(standing)
            peaks = search.peaks(support, standing, reach, wide=False)
            if settled and peaks.gap <= settings.tol:
                support, reach = _tidy(task, support, reach, working_tol)
                peaks = search.peaks(support, task.judge(support), reach, wide=True)
                if peaks.gap <= settings.tol:
                    return Outcome(support, peaks.gap, rounds, search.exhaustive)
            settings.on_round(len(support.points), peaks.gap)
            idle = 0 if standing.value > best_value + 1e-9 or peaks.gap < 0.9 * least_gap else idle + 1
            best_value, least_gap = max(best_value, standing.value), min(least_gap, peaks.gap)
            if stopped := _reason_to_stop(settings, rounds, idle):
                break
            if idle:  # on a very flat peak, a merge that seems free can undo each round
                working_tol /= 100
            support, reach = _round(task, support, peaks, working_tol)
            settled, rounds = peaks.gap < _FAR_OFF, rounds + 1
    except KeyboardInterrupt:
        stopped = INTERRUPTED
        with contextlib.suppress(KeyboardInterrupt):
            return Outcome(support, certify(search, support), rounds, search.exhaustive, stopped)
        return Outcome(support, math.inf, rounds, False, stopped)
    support = thin(task, support)
    return Outcome(support, certify(search, support), rounds, search.exhaustive, stopped)


def certify(search: Search, support: Support) -> float:
    """The gap of any design that estimates the model, from a wide search."""
    standing = search.task.judge(support)
    heaviest = support.take(np.argsort(-support.weights)[: 4 * search.task.capacity])
    return search.peaks(heaviest, standing, lengths(search.task, heaviest, standing), wide=True).gap


def settle(task: Task, support: Support, tol: float) -> tuple[Support, np.ndarray]:
    """The best places and weights for these points, and their lengths."""
    support = merge(task, support, _negligible(tol))
    if len(support.points) > task.capacity:
        support = thin(task, support)
    support, reach = refine(task, support, accuracy=1e-13, steps=30)
    settled = weigh(task, merge(task, support, _negligible(tol)), max(tol * 1e-3, 1e-13))
    return settled, _lengths_kept(task, settled, support, reach)


def _round(task: Task, support: Support, peaks: Peaks, tol: float) -> tuple[Support, np.ndarray]:
    if peaks.gap >= _FAR_OFF:
        support = support.extended(peaks.points[: task.capacity], peaks.roots[: task.capacity])
        support = spanning(support.points, support.roots)
        return support, lengths(task, support, task.judge(support))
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
    return settle(task, support, tol)


def _newcomers(heights: np.ndarray, least: float, most: int) -> np.ndarray:
    """The highest above `least`, and ever fewer of the lower ones. The highest alone are too much alike."""
    above = np.flatnonzero(heights > least)
    if len(above) <= most:
        return above
    ranks = np.arange(most) + (np.linspace(0, 1, most) ** 2 * (min(len(above), 8 * most) - most)).astype(int)
    return above[np.argsort(-heights[above])[ranks]]


def _tidy(task: Task, support: Support, reach: np.ndarray, tol: float) -> tuple[Support, np.ndarray]:
    """Drop the points that add nothing. The wide search comes after this, so the bound is the result's."""
    tidy = thin(task, merge(task, support, _negligible(tol)))
    tidy = tidy.take(tidy.weights > min(tol, 1e-6) / (10 * task.size))
    if len(tidy.points) == len(support.points):
        return support, reach
    tidy = weigh(task, tidy, max(tol * 1e-3, 1e-13))
    return tidy, _lengths_kept(task, tidy, support, reach)


def _negligible(tol: float) -> float:
    return max(min(tol, 1e-6) / 10, 1e-13)


def _lengths_kept(task: Task, support: Support, before: Support, reach: np.ndarray) -> np.ndarray:
    same = len(support.points) == len(before.points)
    return reach if same else lengths(task, support, task.judge(support))


def _reason_to_stop(settings: Settings, rounds: int, idle: int) -> str | None:
    if settings.out_of_time():
        return "the time limit was reached"
    if idle > _PATIENCE:
        return (
            "it stopped improving. Rounding error may be larger than `tol`: centre any factor that lies "
            "far from 0, or raise `tol`"
        )
    return f"it took {_MOST_ROUNDS} rounds" if rounds >= _MOST_ROUNDS else None
