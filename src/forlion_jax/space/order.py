"""Parts of a point whose order does not matter: sampling times with one window, and a set's alternatives."""

from collections.abc import Sequence

import numpy as np

from ..backend.arrays import Array, namespace, put

Members = tuple[tuple[int, ...], ...]  # Each member of a group is given by its columns in a point.


def in_standard_order(points: Array, interchangeable: Sequence[Members]) -> Array:
    """Return the points with each group's members sorted lexicographically by their columns."""
    for columns in map(np.array, interchangeable):
        points = put(points, (..., columns), sorted_rows(points[..., columns]))
    return points


def sorted_rows(rows: Array) -> Array:
    """Return the matrices in the last two axes, each with its rows in lexicographic order.

    For a few rows, comparing all pairs is faster than XLA's sort.
    """
    xp, index = namespace(rows), np.arange(rows.shape[-2])
    if xp is np and rows.shape[-1] == 1:
        return np.sort(rows, axis=-2)
    before = index[:, None] < index
    for j in reversed(range(rows.shape[-1])):
        left, right = rows[..., :, None, j], rows[..., None, :, j]
        before = (left < right) | ((left == right) & before)
    places = before.sum(axis=-2)[..., None, :] == index[:, None]
    return xp.where(places[..., None], rows[..., None, :, :], 0.0).sum(axis=-2)
