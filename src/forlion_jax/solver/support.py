"""A design as the solver holds it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..backend.arrays import Array, by_precision, highest, namespace, padded
from ..space.rows import row_keys


class Support(NamedTuple):
    """Points with their weights, and the roots of their information.

    Under a trace, a point that is dropped stays as an empty row, with a weight and a root of 0.
    """

    points: Array
    weights: Array
    roots: Array

    @property
    def count(self) -> Array:
        return (self.weights > 0).sum()

    def take(self, index: Array) -> "Support":
        """Some of the points, with weights that sum to 1 again."""
        return Support(self.points[index], self.weights[index] / self.weights[index].sum(), self.roots[index])

    def reweighted(self, weights: Array) -> "Support":
        """Without the points that get no weight."""
        if (xp := namespace(weights)) is np:
            return self._replace(weights=weights).take(weights > 0)
        return Support(
            self.points, weights / weights.sum(), xp.where(weights[:, None, None] > 0, self.roots, 0)
        )

    def extended(self, points: Array, roots: Array) -> "Support":
        """With more points, at weight 0."""
        xp, more = namespace(self.weights), (points, np.zeros(len(points)), roots)
        return Support(*map(xp.concatenate, zip(self, more, strict=True)))

    def mixed(self, other: "Support", share: float) -> "Support":
        """With `share` of the weight given to another design."""
        weights = np.concatenate([(1 - share) * self.weights, share * other.weights])
        return self.extended(other.points, other.roots).reweighted(weights)

    def in_rows(self, rows: int) -> "Support":
        """Padded with empty rows, or cut down to its heaviest."""
        if rows < len(self.weights):
            return self.take(highest(self.weights, rows))
        return Support(
            padded(self.points, rows), padded(self.weights, rows, 0.0), padded(self.roots, rows, 0.0)
        )


def joined(parts: Sequence[Support], groups: int) -> Support:
    """Return the points of all the parts, with their weights as they are. Short roots gain rows of zeros."""
    rank, size = max(part.roots.shape[1] for part in parts) // groups, parts[0].roots.shape[2]

    def lengthened(part: Support) -> Support:
        if not (missing := rank - part.roots.shape[1] // groups):
            return part
        roots = np.pad(
            part.roots.reshape(len(part.roots), groups, -1, size), [(0, 0), (0, 0), (0, missing), (0, 0)]
        )
        return part._replace(roots=roots.reshape(len(roots), -1, size))

    return Support(*map(np.concatenate, zip(*map(lengthened, parts), strict=True)))


def pooled(support: Support, *, empty: bool = False) -> Support:
    """Each setting once, in order of appearance. Those without weight are dropped, unless `empty`."""
    if (xp := namespace(support.weights)) is not np:
        same = (support.points[:, None] == support.points).all(axis=2) & (support.weights > 0)
        weights = xp.zeros_like(support.weights).at[same.argmax(axis=1)].add(support.weights)
        return support._replace(weights=weights, roots=xp.where(weights[:, None, None] > 0, support.roots, 0))
    _, first, group = np.unique(row_keys(support.points), return_index=True, return_inverse=True)
    weights = np.full(len(group), -1.0)
    weights[first] = np.bincount(group, support.weights)
    kept = weights >= 0 if empty else weights > 0
    return Support(support.points[kept], weights[kept], support.roots[kept])


def in_order(support: Support) -> tuple[Support, Array]:
    """Sorted by the first factor, then by the second, and so on, with any empty rows last; and that order.

    Rounding error does not decide the order.
    """
    xp, points = namespace(support.weights), support.points
    lowered = points - by_precision(1e-6, 1e-3) * xp.ptp(points, axis=0)
    if xp is np:
        ranks = [np.searchsorted(*pair) for pair in zip(np.sort(points.T), lowered.T, strict=True)]
    else:
        ranks = (points[:, None] < lowered).sum(axis=0).T
    order = xp.lexsort([support.weights == 0, *ranks, *points.T][::-1])
    return Support(*(field[order] for field in support)), order
