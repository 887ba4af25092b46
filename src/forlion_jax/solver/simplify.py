"""The reduction of a design to fewer settings, for a stated loss of efficiency."""

from collections.abc import Iterator

import numpy as np

from .problem import Problem
from .rank import criterion_value
from .search.screen import Pools
from .search.search import find_peaks, nothing_found
from .steps.prune import independent
from .steps.reoptimise import reoptimise
from .support import Support
from .weights.newton import newton

_TRIES = 8


def simplify(problem: Problem, design: Support, efficiency: float) -> Support:
    """Drop the points that are missed least, and improve the rest, for as long as `efficiency` is kept."""
    reference, pools = criterion_value(problem, design), Pools(problem, 0)

    def keeps(trial: Support | None) -> bool:
        """Return whether a trial design is within its caps and keeps the wanted efficiency."""
        value = -np.inf if trial is None or not problem.fits(trial) else criterion_value(problem, trial)
        return problem.objective.efficiency(value, reference) >= efficiency

    best = design
    problem, improved = reoptimise(problem, design, 1e-6)
    if keeps(fewer := independent(problem, improved)) and len(fewer.points) < len(design.points):
        best = fewer
    at_once = max(len(best.points) // 16, 1)
    while True:
        trial = _best(problem, _without(problem, best, at_once, tries=1 if len(best.points) > 32 else 3))
        if not keeps(trial) and at_once > 1:
            at_once //= 2
            continue
        if not keeps(trial):
            trial = _best(problem, _without(problem, best, 1, _TRIES))
            while trial is not None and not keeps(trial):
                trial = _swap_one(problem, pools, trial)
        if trial is None:
            return best
        best = trial


def _best(problem: Problem, trials: Iterator[Support]) -> Support | None:
    """Return the trial design with the highest value, or None if there are no trials."""
    return max(trials, key=lambda trial: criterion_value(problem, trial), default=None)


def _without(problem: Problem, design: Support, count: int, tries: int) -> Iterator[Support]:
    """Yield up to `tries` improved designs that have `count` points fewer.

    Points are dropped in the order of the loss that a quadratic model predicts, w_i^2 / (C^-1)_ii, where C is
    the criterion's curvature in the weights.
    """
    evaluation = problem.evaluate(design)
    curvature = evaluation.curvature(evaluation.whiten(design.roots))
    flexibility = np.linalg.inv(curvature + 1e-9 * curvature.max() * np.eye(len(curvature))).diagonal()
    order = np.argsort(design.weights**2 / flexibility)
    for first in range(len(order) - count + 1 if len(order) > count else 0):
        rest = design.take(np.delete(order, slice(first, first + count)))
        # Moving the rest may yet make fewer targets than parameters estimable.
        has_room = problem.caps(rest.points).sum() >= 1 - 1e-12
        if has_room and (problem.objective.count < problem.size or criterion_value(problem, rest) > -np.inf):
            yield reoptimise(problem, rest, 1e-6)[1]
            if not (tries := tries - 1):
                return


def _swap_one(problem: Problem, pools: Pools, design: Support) -> Support | None:
    """Return a better design in which a peak of the sensitivity replaces a point, or else None."""
    evaluation = problem.evaluate(design)
    peaks = find_peaks(
        problem, pools, design, evaluation, nothing_found(problem, design), "host", wide=False
    ).peaks
    for i in np.flatnonzero(peaks.ratios > 1 + 1e-4)[:_TRIES]:
        larger = newton(problem, design.extended(peaks.points[i : i + 1], peaks.roots[i : i + 1]), 1e-6)
        trial = (
            _best(problem, _without(problem, larger, 1, 3))
            if len(larger.points) > len(design.points)
            else larger
        )
        if (
            trial is not None
            and problem.fits(trial)
            and criterion_value(problem, trial) > criterion_value(problem, design) + 1e-5 * problem.size
        ):
            return trial
    return None
