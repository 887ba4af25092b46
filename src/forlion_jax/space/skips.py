"""Subjects who give fewer samples than the space has times for.

Users write such a time as NaN. Within the package it is `SKIPPED`, which unlike NaN equals itself, and sorts
last.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from ..backend.arrays import Array, namespace, put
from ..base.checks import finite_array
from ..base.errors import DesignError
from .factors import ends_of
from .rows import columns_for, named_columns, with_times_apart
from .space import Space, times_of

SKIPPED = 2.0**100


def has_skips(points: np.ndarray) -> bool:
    """Return whether any subject lacks a sample."""
    return bool((points == SKIPPED).any())


def as_nan(points: np.ndarray) -> np.ndarray:
    """Return the points as users see them."""
    return np.where(points == SKIPPED, np.nan, points) if has_skips(points) else points


def from_nan(points: np.ndarray) -> np.ndarray:
    """Return points as the package holds them, from those that users see."""
    return np.where(np.isnan(points), SKIPPED, points) if np.isnan(points).any() else points


def skippable(space: Space) -> tuple[int, ...]:
    """Return the columns that may be skipped, which are those of a space's only `Times`."""
    return times_of(space)[0][1] if len(times_of(space)) == 1 else ()


def repeated(points: Float[Array, "... factors"], columns: tuple[int, ...]) -> Array:
    """Return the points with each skipped time set to the last one taken, where the model is defined."""
    xp, index = namespace(points), (..., np.array(columns, int))
    is_taken = points[index] < SKIPPED
    last = xp.where(is_taken, points[index], -SKIPPED).max(axis=-1, keepdims=True)
    return put(points, index, xp.where(is_taken, points[index], xp.where(last > -SKIPPED, last, 0.0)))


def within_windows(space: Space, points: np.ndarray) -> np.ndarray:
    """Return the points with each skipped time at the end of its window."""
    return np.where(points == SKIPPED, [ends_of(factor)[1] for factor in space.factors.values()], points)


def with_stand_ins(space: Space, what: str, table: Any, names: Any = None) -> tuple[Any, np.ndarray | bool]:
    """Return a table in which each skipped time is the end of its window, and a mask of those cells.

    Args:
        names: the factors that the table has, if not all.
    """
    if not (columns := skippable(space)):
        return table, False
    names = space.names if names is None else names
    cells = dict(zip(names, columns_for(what, padded_table(space, what, table), names), strict=True))
    skipped = []
    for name, column in cells.items():
        is_time = space.names.index(name) in columns
        skipped.append([is_time and _is_empty(cell) for cell in column])
        if any(skipped[-1]):
            end = ends_of(space.factors[name])[1]
            cells[name] = finite_array(
                name, [end if empty else cell for empty, cell in zip(skipped[-1], column, strict=True)]
            )
    return cells, np.transpose(skipped)


def padded_table(space: Space, what: str, table: Any) -> Any:
    """Return a table whose short lists of times, or short rows that end in times, are filled with NaN."""
    if not (columns := skippable(space)):
        return table
    name, named = times_of(space)[0][0], named_columns(what, table)

    def filled(row: Any, length: int) -> Any:
        """Return a list filled up to this length, and anything else as it is."""
        is_list = isinstance(row, list | tuple) or getattr(row, "ndim", 0) == 1
        return [*row, *[np.nan] * (length - len(row))] if is_list else row

    if named is not None:
        if name in named and np.iterable(named[name]):
            named[name] = [filled(row, len(columns)) for row in named[name]]
        return with_times_apart(named, space.names)
    if not isinstance(table, list | tuple) or columns[-1] != len(space.names) - 1:
        return table
    return [row if isinstance(row, Mapping) else filled(row, len(space.names)) for row in table]


def _is_empty(cell: Any) -> bool:
    """Return whether a cell is None, NaN or pandas' NA."""
    return cell is None or not isinstance(cell == cell, bool | np.bool_) or cell != cell or cell == SKIPPED


def check_no_skips(points: np.ndarray) -> None:
    """Raise if a design that is to be changed or plotted has subjects with fewer samples."""
    if has_skips(points):
        raise DesignError(
            "In this design some subjects give fewer samples, so it can only be scored. To plan such an "
            "arm, give exact_design its skipped times as NaN in `given`."
        )
