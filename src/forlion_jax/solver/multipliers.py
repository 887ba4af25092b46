"""Drawing a smooth stand-in toward a score that is not smooth. `criteria/objective.py` has the idea."""

import copy
import math
from typing import NamedTuple

import numpy as np

from ..criteria.standing import Standing, times, total
from .lengths import lengths
from .rank import score, scores
from .rounds import settle
from .task import Support, Task
from .weights import weigh

_STEPS = 5
_LIGHT = 1e-4
_STALLED = 1e3  # a firmness that only a target which needs vanishing weights reaches


class Appraisal(NamedTuple):
    """The design to report, and how far the stand-in is from its score.

    Attributes:
        slack: the log of the efficiency that the bound loses to that.
        unrest: the same, but finite for a design that misses its targets.
    """

    support: Support
    slack: float = 0.0
    unrest: float = 0.0

    def gap(self, peak_gap: float) -> float:
        return peak_gap + (1 + peak_gap) * math.expm1(self.slack) if self.slack < 500 else math.inf


def appraise(task: Task, support: Support, standing: Standing, tol: float, last: bool = False) -> Appraisal:
    """If all else has failed, or for the `last` design, a trace of the anchor makes targets estimable."""
    if task.objective.smooth:
        return Appraisal(support)

    def appraisal(design: Support) -> Appraisal:
        found = scores(task, design)
        excess = (standing.ceiling - task.objective.pooled(found)) / task.size
        slack = max(excess + math.log((standing.level + standing.given) / task.size), 0.0)
        return Appraisal(design, slack, max(slack if slack < math.inf else 0.0, 100 * found.miss))

    own = appraisal(support)
    if task.anchor is None or own.slack <= tol / 2 or not (last or task.objective.firmness >= _STALLED):
        return own
    shares = np.geomspace(tol / 16, 0.25, 12) if last else [tol / 16, tol / 4]
    best = min(
        [own, *(appraisal(support.mixed(task.anchor, share)) for share in shares)], key=lambda a: a.slack
    )
    return best._replace(unrest=min(best.unrest, own.unrest))


def tighten(
    task: Task, support: Support, reach: np.ndarray, goal: float, tol: float, move: bool = True
) -> tuple[Support, np.ndarray]:
    """Steps of the multipliers, each followed by the best design on these points, until `goal` is met."""
    before = math.inf
    for _ in range(0 if task.objective.smooth else _STEPS):
        standing = task.judge(support)
        unrest = appraise(task, support, standing, tol).unrest
        if unrest <= goal:
            break
        task.objective, before = task.objective.tightened(standing, firmer=unrest > before / 5), unrest
        support = weigh(task, support, max(min(unrest, 1.0) * 1e-4, 1e-13))
        if move:
            support, reach = settle(task, support, tol)
    return support, reach


def settle_fully(task: Task, support: Support, tol: float, move: bool = True) -> Support:
    """`settle` under the score itself, or without `move` only its weights."""
    support = weigh(task, support, tol)
    if move:
        support = settle(task, support, tol)[0]
    for _ in range(3):
        support = tighten(task, support, np.empty(0), tol / 10, tol, move)[0]
    return support


def released(task: Task, support: Support, reach: np.ndarray, tol: float) -> tuple[Support, np.ndarray]:
    """A design that is far from singular needs no ridge. Without it, the bound is the textbook's."""
    ridge, reference = task.objective.terms.ridge, task.objective.terms.reference
    if ridge is None or reference is None or not ridge.any() or _nearly_singular(task, support, reference):
        return support, reach
    own = copy.copy(task)
    own.objective = task.objective.with_ridge(0 * ridge)
    settled, its_reach = settle(own, weigh(own, support, tol * 1e-3), tol)
    if len(settled.points) < len(support.points) or _nearly_singular(task, settled, reference):
        return support, reach
    task.objective = own.objective
    return settled, its_reach


def _nearly_singular(task: Task, support: Support, reference: np.ndarray) -> bool:
    whole = task.whole(support)
    information = total(times(whole.roots, np.linalg.inv(reference)), whole.weights, task.groups)
    return bool(np.linalg.eigvalsh(information).min() < 1e-6)


def pruned(task: Task, support: Support, reach: np.ndarray, tol: float) -> tuple[Support, np.ndarray]:
    """Without its light points, if they only stood in for multipliers that had not settled."""
    heavy = support.weights > _LIGHT
    if task.objective.smooth or heavy.all():
        return support, reach
    own = copy.copy(task)
    fewer = settle_fully(own, support.take(heavy), tol)
    if not task.fits(fewer) or not score(task, fewer) > score(task, support) - task.size * tol / 10:
        return support, reach
    task.objective = own.objective
    return fewer, lengths(task, fewer, task.judge(fewer))
