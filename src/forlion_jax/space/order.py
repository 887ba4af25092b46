"""Parts of a point whose order does not matter: sampling times with one window, and a set's alternatives."""

from collections.abc import Sequence

import numpy as np

from ..backend.arrays import Array, namespace, put

Members = tuple[tuple[int, ...], ...]  # the columns of each


def in_standard_order(points: Array, interchangeable: Sequence[Members]) -> Array:
    """Each group's members sorted by their first column, then by their second, and so on."""
    for columns in map(np.array, interchangeable):
        points = put(points, (..., columns), sorted_rows(points[..., columns]))
    return points


def sorted_rows(rows: Array) -> Array:
    """Of matrices in the last two axes. For a few rows, comparing all pairs is faster than XLA's sort."""
    xp, index = namespace(rows), np.arange(rows.shape[-2])
    if xp is np and rows.shape[-1] == 1:
        return np.sort(rows, axis=-2)
    before = index[:, None] < index
    for j in reversed(range(rows.shape[-1])):
        one, other = rows[..., :, None, j], rows[..., None, :, j]
        before = (one < other) | ((one == other) & before)
    places = before.sum(axis=-2)[..., None, :] == index[:, None]
    return xp.where(places[..., None], rows[..., None, :, :], 0.0).sum(axis=-2)
