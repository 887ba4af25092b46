"""Tables of settings, in the shapes that users have them."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..backend.arrays import Array, namespace
from ..base import limits
from ..base.checks import distinct_names, sequence
from ..base.errors import DesignError, listing, suggestion


def named_columns(what: str, table: Any) -> dict[str, Any] | None:
    """Return the columns of a data frame or a dict by name, or None if `table` has no names."""
    if isinstance(table, Mapping):
        names = list(table)
    elif any(isinstance(name, str) for name in getattr(table, "columns", ())):
        names = list(table.columns)
    else:
        return None
    return {name: table[name] for name in distinct_names(f"The names in {what}", names)}


def cells_of(what: str, column: Any) -> Any:
    """Return a column as a list, or as an array if it is one of plain numbers, which is far faster."""
    dtype = getattr(column, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind in "fi" and column.ndim == 1:
        limits.ITEMS.check(what, len(column))
        return np.asarray(column)
    return sequence(what, column)


def columns_for(what: str, table: Any, names: Sequence[str]) -> list[Any]:
    """Return one column for each of `names`, from a data frame, a dict of columns, or a list of rows."""
    named = named_columns(what, table)
    if isinstance(table, np.ndarray) and table.dtype.kind in "fi" and table.shape[1:] == (len(names),):
        columns: list[Any] = list(table.T)
    elif named is None:
        rows = sequence(what, table.to_numpy() if hasattr(table, "to_numpy") else table)
        columns = list(map(list, zip(*(_row(what, row, names) for row in rows), strict=True)))
    else:
        _require(what, named := with_times_apart(named, names), names)
        columns = [cells_of(f"Column {name!r} of {what}", named[name]) for name in names]
    if len({len(column) for column in columns}) > 1:
        raise DesignError(f"The columns of {what} differ in length. Give every row a value in each.")
    if not columns or not len(columns[0]):
        raise DesignError(f"There are no rows in {what}. Give at least one.")
    if any(isinstance(column[0], list | tuple) for column in columns):
        raise DesignError(f"The cells of {what} must be single values, not lists.")
    return columns


def with_times_apart(named: Mapping[str, Any], kept: Sequence[str] = ()) -> dict[str, Any]:
    """Return the columns, with each whose cells are lists of times split up: "t" becomes t1, t2 and so on.

    A column that is named in `kept` stays whole.
    """
    columns = {}
    for name, column in named.items():
        first = next(iter(column), None) if np.iterable(column) and name not in kept else None
        if not isinstance(first, list | tuple) and getattr(first, "ndim", 0) != 1:
            columns[name] = column
        elif any(not np.iterable(row) or len(row) != len(first) for row in column):  # type: ignore[arg-type]
            raise DesignError(f"The rows of {name!r} differ in length. Give each the same number of times.")
        else:
            columns |= {f"{name}{j + 1}": list(times) for j, times in enumerate(zip(*column, strict=True))}
    return columns


def _row(what: str, row: Any, names: Sequence[str]) -> list[Any]:
    """Return one row's values in the order of `names`, from a dict, a list or a single value."""
    if isinstance(row, Mapping):
        _require(what, row, names)
        return [row[name] for name in names]
    values = [row] if np.isscalar(row) else sequence(f"A row of {what}", row)
    if len(values) != len(names):
        raise DesignError(
            f"A row of {what} has {len(values)} values. Give one for each of {listing(names)}, in that order."
        )
    return values


def _require(what: str, named: Mapping[str, Any], names: Sequence[str]) -> None:
    """Raise if `named` lacks any of `names`, and suggest a near spelling that it has."""
    if missing := [name for name in names if name not in named]:
        hint = suggestion(missing[0], [name for name in map(str, named) if name not in names], "Is it")
        raise DesignError(f"Add {listing(missing)} to {what}, which has only {listing(named)}.{hint}")


def row_keys(rows: Array) -> Array:
    """Return a hash of each row. Sorting these is many times faster than sorting the rows.

    It has 64 bits. Under a trace it has 32, made from the rows in float32, and only tells most rows apart.
    """
    if namespace(rows) is jnp:
        words = jax.lax.bitcast_convert_type(rows.astype(np.float32), np.uint32)
        words = jnp.where(rows == 0, np.uint32(0), words ^ (words >> 15)) * np.uint32(0x9E3779B1)
        odd = np.random.default_rng(0).integers(2**32, size=rows.shape[1], dtype=np.uint32) | np.uint32(1)
        return ((words ^ (words >> 13)) * odd).sum(axis=1, dtype=np.uint32)
    keys = np.zeros(len(rows), np.uint64)
    for column in np.ascontiguousarray(rows.T + 0.0).view(np.uint64):  # Adding 0.0 turns -0.0 into 0.0.
        keys ^= column
        keys ^= keys >> np.uint64(32)
        keys *= np.uint64(0x9E3779B97F4A7C15)
        keys ^= keys >> np.uint64(29)
        keys *= np.uint64(0xBF58476D1CE4E5B9)
    return keys


def first_of_each(rows: np.ndarray) -> np.ndarray:
    """Return the index of each distinct row's first appearance, in increasing order."""
    return np.sort(np.unique(row_keys(rows), return_index=True)[1])


def tallied(rows: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct rows, sorted, and the sum of the counts of each."""
    distinct, which = np.unique(rows, axis=0, return_inverse=True)
    return distinct, np.bincount(which.ravel(), counts)
