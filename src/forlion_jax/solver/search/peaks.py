"""Peaks of the sensitivity, each counted once."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ...backend.arrays import Array, highest_of_each, namespace, padded, put, rows_of, tiny
from ...criteria.evaluation import Evaluation
from ...criteria.matrices import traces
from ...space.rows import row_keys
from ..problem import Problem
from .ascent import ascend
from .bfgs import Accuracy

CLOSE = 0.8  # a peak below this share of the limit is of no interest
_PROBES = 8


class Peaks(NamedTuple):
    """Some points, with their roots and the ratios of their sensitivity to its limit.

    Under a trace, a row that is only padding has a root of 0.
    """

    points: Float[Array, "points factors"]
    roots: Float[Array, "points rows parameters"]
    ratios: Float[Array, " points"]

    def take(self, index: Any) -> "Peaks":
        """Return the peaks at `index`."""
        return Peaks(*(field[index] for field in self))

    def joined(self, other: "Peaks") -> "Peaks":
        """Return these peaks, followed by those of `other`."""
        return Peaks(*map(namespace(self.ratios, other.ratios).concatenate, zip(self, other, strict=True)))


def peaks_at(problem: Problem, evaluation: Evaluation, points: Array) -> Peaks:
    """Return the points as they are, with their roots and ratios."""
    roots, xp = problem.roots(points), namespace(points)
    return Peaks(points, roots, xp.fmin(evaluation.ratios(roots), 1 / tiny()))  # NaN is an overflow


def peaks_above(
    problem: Problem, evaluation: Evaluation, starts: Array, scales: Array, accuracy: Accuracy
) -> Peaks:
    """Return the distinct peaks that an ascent reaches from the starts.

    `scales` are each start's step scales. If there are fewer of them, the last serves all further starts.
    """
    xp, region = namespace(starts), problem.region
    if region.continuous:
        ascended = ascend(problem, evaluation, starts, padded(scales, len(starts)), accuracy)
        close = rows_of(ascended.logs >= xp.minimum(np.log(CLOSE), ascended.logs.max()))
        starts, logs = ascended.points[close], ascended.logs[close]
        # Roots may be large, and then copies of a peak are dropped first.
        if problem.groups > 1 or len(starts) > problem.room:
            cells = xp.rint(64 * (starts[:, region.continuous] - region.low) / scales.min(axis=0))
            keys = row_keys(region.join(cells, starts[:, region.discrete]))
            index = highest_of_each(keys, logs, 2 * problem.slots if problem.slots else problem.room)[0]
            starts = starts[index]
    elif len(starts) > problem.room:
        starts = starts[xp.argsort(-xp.fmin(problem.ratios(evaluation, starts), np.inf))[: problem.room]]
    return distinct(problem, evaluation, peaks_at(problem, evaluation, starts))


def distinct(problem: Problem, evaluation: Evaluation, peaks: Peaks) -> Peaks:
    """Return the peaks without duplicates, highest first.

    Points are duplicates if their ratios are close and random projections cannot tell their information
    apart. The highest of each such set is kept.
    """
    xp, p, roots = namespace(peaks.ratios), problem.size, evaluation.comparable(peaks.roots)
    projections = xp.square(roots.reshape(-1, p) @ _probes(p)).reshape(len(roots), -1, _PROBES)
    signatures = xp.sqrt(projections.sum(axis=1) / (traces(roots)[:, None] + tiny()))
    cells = xp.rint(xp.column_stack([signatures, xp.log(peaks.ratios + tiny())]) * 16)
    index, real = highest_of_each(row_keys(cells), peaks.ratios, problem.slots or len(roots))
    peaks = peaks.take(index)
    if not problem.slots:
        return peaks
    return peaks._replace(roots=xp.where(real[:, None, None], peaks.roots, 0.0), ratios=real * peaks.ratios)


def raised(problem: Problem, evaluation: Evaluation, peaks: Peaks, rows: Any, points: Array) -> Peaks:
    """Return the peaks, with each of `rows` moved to the matching one of `points` if that is higher.

    Padding stays as it is.
    """
    if not len(points):
        return peaks
    before, after = peaks.take(rows), peaks_at(problem, evaluation, points)
    xp, better = namespace(points), (after.ratios > before.ratios) & (before.ratios > 0)
    chosen = (xp.where(better, new.T, old.T).T for new, old in zip(after, before, strict=True))
    return Peaks(*(put(field, rows, values) for field, values in zip(peaks, chosen, strict=True)))


@functools.cache
def _probes(size: int) -> np.ndarray:
    """Return the fixed random directions onto which `distinct` projects the roots."""
    return np.random.default_rng(0).normal(size=(size, _PROBES))
