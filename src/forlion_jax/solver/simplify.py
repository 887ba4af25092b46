"""Fewer settings, for a stated loss of efficiency."""

import copy
from collections.abc import Iterator

import numpy as np

from .lengths import lengths
from .multipliers import settle_fully
from .rank import score
from .search import Search
from .task import Support, Task
from .weights import thin, weigh

_TRIES = 8


def simplify(task: Task, search: Search, support: Support, efficiency: float) -> Support:
    """Drop the points that are missed least, and settle the rest, for as long as `efficiency` is kept."""
    reference = score(task, support)

    def keeps(trial: Support | None) -> bool:
        value = -np.inf if trial is None or not task.fits(trial) else score(task, trial)
        return task.objective.efficiency(value, reference) >= efficiency

    best = support
    if keeps(settled := thin(task, settle_fully(task, support, 1e-6))) and len(settled.points) < len(
        support.points
    ):
        best = settled
    at_once = max(len(best.points) // 16, 1)
    while True:
        trial = _best(task, _without(task, best, at_once, tries=1 if len(best.points) > 32 else 3))
        if not keeps(trial) and at_once > 1:
            at_once //= 2
            continue
        if not keeps(trial):
            trial = _best(task, _without(task, best, 1, _TRIES))
            while trial is not None and not keeps(trial):
                trial = _swap_one(task, search, trial)
        if trial is None:
            return best
        best = trial


def _settled(task: Task, support: Support) -> Support:
    """On a copy, so that a trial that fails leaves the multipliers as they were."""
    return settle_fully(copy.copy(task), support, 1e-6)


def _best(task: Task, trials: Iterator[Support]) -> Support | None:
    return max(trials, key=lambda trial: score(task, trial), default=None)


def _without(task: Task, support: Support, count: int, tries: int) -> Iterator[Support]:
    """Settled designs with `count` points fewer, by the loss that a quadratic model predicts."""
    standing = task.judge(support)
    curvature = standing.curvature(standing.whiten(support.roots))
    flexibility = np.linalg.inv(curvature + 1e-9 * curvature.max() * np.eye(len(curvature))).diagonal()
    order = np.argsort(support.weights**2 / flexibility)
    for first in range(len(order) - count + 1 if len(order) > count else 0):
        rest = support.take(np.delete(order, slice(first, first + count)))
        # Moving the rest may yet make fewer targets than parameters estimable.
        has_room = task.caps(rest.points).sum() >= 1 - 1e-12
        if has_room and (task.objective.count < task.size or score(task, rest) > -np.inf):
            yield _settled(task, rest)
            if not (tries := tries - 1):
                return


def _swap_one(task: Task, search: Search, support: Support) -> Support | None:
    """A better design of the same size, with a peak of the sensitivity in place of one point."""
    standing = task.judge(support)
    peaks = search.peaks(support, standing, lengths(task, support, standing), wide=False)
    for i in np.flatnonzero(peaks.heights > 1 + 1e-4)[:_TRIES]:
        larger = weigh(task, support.extended(peaks.points[i : i + 1], peaks.roots[i : i + 1]), 1e-6)
        trial = (
            _best(task, _without(task, larger, 1, 3)) if len(larger.points) > len(support.points) else larger
        )
        if (
            trial is not None
            and task.fits(trial)
            and score(task, trial) > score(task, support) + 1e-5 * task.size
        ):
            return trial
    return None
