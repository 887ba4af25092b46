"""A design as the solver holds it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..backend.arrays import Array, by_precision, highest, namespace, padded
from ..space.rows import row_keys


class Support(NamedTuple):
    """A design's points, with their weights and the roots of their information.

    A point's root Z has the same number of rows for each group, and a group's information is F = Z'Z over its
    rows. Under a trace, a point that is dropped stays as an empty row, with a weight and a root of 0.
    """

    points: Float[Array, "points factors"]
    weights: Float[Array, " points"]
    roots: Float[Array, "points rows parameters"]

    @property
    def count(self) -> Array:
        """The number of points that have weight."""
        return (self.weights > 0).sum()

    def take(self, index: Array) -> "Support":
        """Return the points at `index`, with their weights scaled to sum to 1 again."""
        return Support(self.points[index], self.weights[index] / self.weights[index].sum(), self.roots[index])

    def reweighted(self, weights: Array) -> "Support":
        """Return the design with these weights, scaled to sum to 1. Points that get no weight are dropped."""
        if (xp := namespace(weights)) is np:
            return self._replace(weights=weights).take(weights > 0)
        return Support(
            self.points, weights / weights.sum(), xp.where(weights[:, None, None] > 0, self.roots, 0)
        )

    def extended(self, points: Array, roots: Array) -> "Support":
        """Return the design with more points, at weight 0."""
        xp, more = namespace(self.weights), (points, np.zeros(len(points)), roots)
        return Support(*map(xp.concatenate, zip(self, more, strict=True)))

    def mixed(self, other: "Support", share: float) -> "Support":
        """Return the mixture of two designs in which `other` has `share` of the weight."""
        weights = np.concatenate([(1 - share) * self.weights, share * other.weights])
        return self.extended(other.points, other.roots).reweighted(weights)

    def in_rows(self, rows: int) -> "Support":
        """Return the design in exactly `rows` rows: padded with empty ones, or cut down to its heaviest."""
        if rows < len(self.weights):
            return self.take(highest(self.weights, rows))
        return Support(
            padded(self.points, rows), padded(self.weights, rows, 0.0), padded(self.roots, rows, 0.0)
        )


def joined(parts: Sequence[Support], groups: int) -> Support:
    """Return the points of all the parts, with their weights as they are. Short roots gain rows of zeros."""
    rank, size = max(part.roots.shape[1] for part in parts) // groups, parts[0].roots.shape[2]

    def lengthened(part: Support) -> Support:
        """Return a part with rows of zeros added to its roots, up to `rank` for each group."""
        if not (missing := rank - part.roots.shape[1] // groups):
            return part
        roots = np.pad(
            part.roots.reshape(len(part.roots), groups, -1, size), [(0, 0), (0, 0), (0, missing), (0, 0)]
        )
        return part._replace(roots=roots.reshape(len(roots), -1, size))

    return Support(*map(np.concatenate, zip(*map(lengthened, parts), strict=True)))


def pooled(support: Support, *, empty: bool = False) -> Support:
    """Return the design with each setting once, in order of appearance, and the weights of repeats added up.

    Settings without weight are dropped, unless `empty` is true.
    """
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
    """Return the design sorted by the first factor, then by the second, and so on; and that order.

    Any empty rows come last. Rounding error does not decide the order.
    """
    xp, points = namespace(support.weights), support.points
    lowered = points - by_precision(1e-6, 1e-3) * xp.ptp(points, axis=0)
    if xp is np:
        ranks = [np.searchsorted(*pair) for pair in zip(np.sort(points.T), lowered.T, strict=True)]
    else:
        ranks = (points[:, None] < lowered).sum(axis=0).T
    order = xp.lexsort([support.weights == 0, *ranks, *points.T][::-1])
    return Support(*(field[order] for field in support)), order
