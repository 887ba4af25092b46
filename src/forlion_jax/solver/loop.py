"""The ForLion loop."""

import copy
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..criteria.standing import Standing
from .kernels import prepare_kernels
from .lengths import lengths
from .multipliers import appraise, pruned, released, tighten
from .peaks import Peaks
from .poles import refuse_poles
from .rank import estimates_all, score
from .rounds import far_off, settle, take_in, tidy
from .search import Search
from .start import first_design
from .task import Support, Task
from .weights import thin, weigh

_MOST_ROUNDS = 500
_CREEPING = 5  # rounds that go on this long are creeping among many close peaks
_PATIENCE = 12  # rounds without progress before giving up


class Settings(NamedTuple):
    """`keep` is given each design in turn, so that one is at hand wherever the work is interrupted."""

    tol: float = 1e-6
    seed: int = 0
    search: str = "host"
    out_of_time: Callable[[], bool] = lambda: False
    on_round: Callable[[int, float], None] = lambda points, gap: None
    keep: Callable[[Task, Support], None] = lambda task, support: None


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
    search, tol = Search(task, settings.seed, settings.search, scout), settings.tol
    given = start and _given(task, *start)
    support = first_design(task, search, given)
    settings.keep(task, support)
    if not task.objective.smooth:
        task.objective = task.objective.tightened(task.judge(support))
    rounds, idle, working_tol = 0, 0, tol
    best_value, least_gap = -math.inf, math.inf
    try:
        # A neighbouring problem's design often needs only to be moved a little.
        if settled := support is given and len(support.points) <= task.capacity:
            support, reach = settle(task, weigh(task, support, 1e-4), tol)
        else:
            reach = lengths(task, support, task.judge(support))
        while True:
            settings.keep(task, support)
            refuse_poles(task, support, reach)
            standing = task.judge(support)
            if rounds == _CREEPING:
                search.widen_watch(standing)
            peaks = search.peaks(support, standing, reach, wide=False)
            appraisal = appraise(task, support, standing, tol)
            if settled and appraisal.gap(peaks.gap) <= tol:
                support, reach = tidy(task, support, reach, working_tol)
                if working_tol == tol:
                    support, reach = pruned(task, support, reach, tol)
                with_ridge = task.objective
                if working_tol == tol:
                    support, reach = released(task, support, reach, tol)
                standing = task.judge(support)
                peaks = search.peaks(support, standing, reach, wide=True)
                appraisal = appraise(task, support, standing, tol)
                if appraisal.gap(peaks.gap) <= tol:
                    return Outcome(appraisal.support, appraisal.gap(peaks.gap), rounds, search.exhaustive)
                task.objective = with_ridge  # the rounds to come may lead to a singular design
            gap = peaks.gap + appraisal.unrest
            settings.on_round(len(support.points), gap)
            idle = 0 if standing.value > best_value + 1e-9 or gap < 0.9 * least_gap else idle + 1
            best_value, least_gap = max(best_value, standing.value), min(least_gap, gap)
            if stopped := _reason_to_stop(settings, rounds, idle):
                break
            if idle:  # on a very flat peak, a merge that seems free can undo each round
                working_tol /= 100
            settled, rounds = not far_off(task, peaks), rounds + 1
            support, reach = _round(task, support, peaks, working_tol, tol)
    except KeyboardInterrupt:
        stopped = INTERRUPTED
    settings.keep(task, support)
    return Outcome(*_bounded(search, thin(task, support), tol), rounds, search.exhaustive, stopped)


def _given(task: Task, points: np.ndarray, weights: np.ndarray) -> Support:
    """The user's points may miss a constraint by their rounding."""
    return task.support(task.region.restored(points)[0], weights)


def certify(task: Task, support: Support) -> tuple[float, bool]:
    """The gap of any design that estimates the targets, and whether the search for it was exhaustive.

    Where the score is not smooth, the best subgradient is as hard to find as the optimum, so that is found.
    """
    own = copy.copy(task)
    if estimates_all(task, support) and not task.objective.terms.pooling.worst:
        own.objective = task.objective.with_ridge(None)
        search = Search(own, seed=0)
        return _bounded(search, support, Settings().tol)[1], search.exhaustive
    best = solve(own, Settings(tol=1e-7), (support.points, support.weights))
    ratio = task.objective.efficiency(score(own, best.support), score(own, support))
    return max((1 + best.gap) * ratio - 1, 0.0), best.exhaustive


def standing_of(task: Task, support: Support) -> Standing:
    """Under the score itself. Where that is not smooth, this has the subgradient that suits the optimum."""
    own = copy.copy(task)
    if estimates_all(task, support) and not task.objective.terms.pooling.worst:
        return task.objective.with_ridge(None).judge(support.roots, support.weights)
    best = solve(own, Settings(), (support.points, support.weights)).support
    as_good = task.objective.efficiency(score(own, support), score(own, best)) > 1 - 1e-5
    return own.judge(best if as_good else support)


def _bounded(search: Search, support: Support, tol: float) -> tuple[Support, float]:
    task = search.task
    standing = task.judge(support)
    heaviest = support.take(np.argsort(-support.weights)[: 4 * task.capacity])
    peaks = search.peaks(heaviest, standing, lengths(task, heaviest, standing), wide=True)
    appraisal = appraise(task, support, standing, tol, last=True)
    return appraisal.support, appraisal.gap(peaks.gap)


def _round(
    task: Task, support: Support, peaks: Peaks, working_tol: float, tol: float
) -> tuple[Support, np.ndarray]:
    support = take_in(task, support, peaks, working_tol)
    if far_off(task, peaks):
        return support, lengths(task, support, task.judge(support))
    goal = max(min(tol, 1e-6) / 10, peaks.gap / 30)
    return tighten(task, *settle(task, support, working_tol), goal, tol)


def _reason_to_stop(settings: Settings, rounds: int, idle: int) -> str | None:
    if settings.out_of_time():
        return "the time limit was reached"
    if idle > _PATIENCE:
        return (
            "it stopped improving. Rounding error may be larger than `tol`: centre any factor that lies "
            "far from 0, or raise `tol`"
        )
    return f"it took {_MOST_ROUNDS} rounds" if rounds >= _MOST_ROUNDS else None
