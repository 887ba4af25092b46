"""Several tables read as one, such as the stages of an experiment."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..base.errors import DesignError
from ..space.factors import Factor
from .table import Column, Table


def stacked(
    source: Any, expected: Sequence[str] = (), sheet: str | None = None, doubts: str = "refuse"
) -> Table:
    """Return one table from a source that `Table` takes, or from a list of such sources and tables."""
    listed = isinstance(source, list | tuple) and len(source) > 0
    if not listed or not all(isinstance(s, str | os.PathLike | Table) or hasattr(s, "keys") for s in source):
        return Table(source, expected, sheet, doubts)
    paths = [os.path.realpath(part) for part in source if isinstance(part, str | os.PathLike)]
    if twice := [path for path in paths if paths.count(path) > 1]:
        raise DesignError(f"{twice[0]} is listed twice, so its runs would count twice. List it once.")
    parts = [part if isinstance(part, Table) else Table(part, expected, sheet, doubts) for part in source]
    for number, (part, original) in enumerate(zip(parts, source, strict=True), 1):
        if hasattr(original, "keys"):
            part.what = f"Table {number} of the data"
    return parts[0] if len(parts) == 1 else Stack(parts)


class Stack(Table):
    """Several tables, one below another, with their columns matched by name.

    Each table keeps its own order of columns, decimal mark and row numbers.
    """

    def __init__(self, parts: Sequence[Table]) -> None:
        self._parts, self._starts = parts, np.cumsum([0, *map(len, parts)])
        self.what = " and ".join(part.what for part in parts)
        self.names = [name for name in parts[0].names or () if self.has(name)]

    def __len__(self) -> int:
        return int(self._starts[-1])

    def has(self, name: str) -> bool:
        """Return whether every table has a column of this name."""
        return all(part.has(name) for part in self._parts)

    def has_anywhere(self, name: str) -> bool:
        return any(part.has_anywhere(name) for part in self._parts)

    def text(self, column: Column) -> list[str]:
        return [cell for part in self._parts for cell in part.text(column)]

    def cells(self, column: Column) -> list[str]:
        return [cell for part in self._parts for cell in part.cells(column)]

    def subset(self, rows: np.ndarray) -> Table:
        """Return a stack of these rows. They stay in their own tables, and the tables in their order."""
        ends = zip(self._parts, self._starts, self._starts[1:], strict=False)
        kept = [(part, rows[(rows >= start) & (rows < end)] - start) for part, start, end in ends]
        return Stack([part.subset(rows) for part, rows in kept if len(rows)])

    def is_numeric(self, column: Column) -> bool:
        """Return whether a column holds numbers. Raise if it does in some tables and not in others."""
        for part in self._parts:
            part.text(column)  # an empty column is neither kind
        kinds = {part.is_numeric(column): part.what for part in self._parts}
        if len(kinds) > 1:
            raise DesignError(
                f"Column {column!r} holds numbers in {kinds[True]} and text in {kinds[False]}. "
                "Write it the same way in both."
            )
        return True in kinds

    def numbers(self, column: Column, size: float | None = None) -> np.ndarray:
        return np.concatenate([part.numbers(column, size) for part in self._parts])

    def positions(self, column: Column, levels: Sequence[str]) -> np.ndarray:
        return np.concatenate([part.positions(column, levels) for part in self._parts])

    def groups(self, column: Column) -> np.ndarray:
        """Return a group number for each row. Rows of different tables never share one."""
        return np.concatenate(
            [start + part.groups(column) for start, part in zip(self._starts, self._parts, strict=False)]
        )

    def coordinates(self, name: str, factor: Factor) -> np.ndarray:
        return np.concatenate([part.coordinates(name, factor) for part in self._parts])

    def place(self, row: int, column: Column) -> str:
        part, row = self._holding(row)
        return part.place(row, column)

    def fault(self, row: int, column: Column, remedy: str) -> DesignError:
        part, row = self._holding(row)
        return part.fault(row, column, remedy)

    def _holding(self, row: int) -> tuple[Table, int]:
        """Return the table that holds a row of the stack, and the row's index in that table."""
        index = int(np.searchsorted(self._starts, row, "right")) - 1
        return self._parts[index], row - int(self._starts[index])
