"""The one reader of tables: pilot data, draws, candidates and designs."""

import functools
import math
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..base.checks import distinct_names
from ..base.errors import DesignError, listing, suggestion
from ..space.factors import Discrete, Factor
from ..space.rows import cells_of, named_columns
from .header import chosen, header_and_body, loosely
from .sheets import NUMBER, Number, as_text, read_sheets
from .writing import unguarded

_THOUSANDS = re.compile(r"[+\u2212-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_CODE = re.compile(r"0[0-9]+")  # such as 007
_TRUTHS = {"true": 1.0, "false": 0.0}

Column = int | str


class Table:
    """The cells of a file, a data frame or a dict of columns. A message about one names its row and column.

    Args:
        expected: column names, which tell the header from a title and the right sheet from the others.

    Attributes:
        names: the header, or None if a file's first row is all numbers.
    """

    def __init__(self, source: Any, expected: Sequence[str] = (), sheet: str | None = None) -> None:
        self._labels: Sequence[Any]
        if isinstance(source, str | os.PathLike):
            self.what = str(source)
            found = chosen(read_sheets(Path(source)), sheet, expected, self.what)
            self.names, rows = header_and_body(found, expected, self.what)
            self._labels, self._delimiter = [number for number, _ in rows], found.delimiter
            self._columns = list(map(list, zip(*(cells for _, cells in rows), strict=True)))
            return
        if not (named := named_columns("the data", source)):
            raise DesignError("Give a data frame or a dict with named columns, or the path of a file.")
        self.what, self._delimiter, self.names = "The data", "", list(named)
        listed = [cells_of(f"Column {name!r}", column) for name, column in named.items()]
        if len(lengths := set(map(len, listed))) > 1 or lengths == {0}:
            raise DesignError("The data's columns are empty or differ in length. Give each a value a row.")
        self._columns = [list(map(as_text, cells)) for cells in listed]
        self._labels = list(getattr(source, "index", range(len(listed[0]))))

    def __len__(self) -> int:
        return len(self._labels)

    @property
    def width(self) -> int:
        return len(self._columns)

    def header(self) -> tuple[str, ...]:
        if self.names is None:
            raise DesignError(f"{self.what} has no header. Put the columns' names in its first row.")
        return distinct_names(f"The column names of {self.what}", self.names)

    def has(self, name: str) -> bool:
        return bool(self._named(name))

    def index(self, column: Column) -> int:
        """A header that differs from the name only in case and spaces is taken to be it."""
        if isinstance(column, int):
            return column
        names, found = self.names or self.header(), self._named(column)
        if not found:
            hint = suggestion(column, names, "Is it")
            raise DesignError(
                f"{self.what} has no column {column!r}, only {listing(names)}.{hint} Add it, or rename one."
            )
        filled = [j for j in found if any(self._columns[j])] or found[:1]
        if len(filled) > 1:
            raise DesignError(f"{self.what} has {len(filled)} columns named {column!r}. Keep one.")
        return filled[0]

    def text(self, column: Column) -> list[str]:
        cells = self._columns[self.index(column)]
        if not all(cells):
            raise DesignError(
                f"{self.place(cells.index(''), column)} is empty. Fill it in, or delete the row."
            )
        return cells

    def is_numeric(self, column: Column) -> bool:
        """Whether most cells are numbers, and none a code. Any others are slips, which `numbers` reports."""
        cells = [cell for cell in self._columns[self.index(column)] if cell]
        numeric = sum(bool(NUMBER.fullmatch(cell)) for cell in cells)
        return 2 * numeric > len(cells) and not any(map(_CODE.fullmatch, cells))

    def values(self, column: Column, *, gaps: bool = False) -> list[Any]:
        """Numbers or levels, as the cells suggest. With `gaps`, an empty cell is NaN, or None among text."""
        cells = self._columns[self.index(column)] if gaps else self.text(column)
        if not self.is_numeric(column):
            # A column of notes, which has gaps, may say one thing in two ways.
            return self._levels(column) if all(cells) else [cell or None for cell in cells]
        numbers = self._parsed(cells, column)
        whole = np.isfinite(numbers).all() and not (numbers % 1).any() and np.abs(numbers).max() < 2**53
        return (numbers.astype(int) if whole else numbers).tolist()

    def numbers(self, column: Column) -> np.ndarray:
        return self._parsed(self.text(column), column)

    def positions(self, column: Column, levels: Sequence[str]) -> np.ndarray:
        """Which of `levels` each cell is. Case and spaces count only where they tell two levels apart."""
        keys, cells = list(map(loosely, levels)), self.text(column)
        known = {level: i for i, level in enumerate(levels)}
        for cell in dict.fromkeys(cells):
            if cell not in known and unguarded(cell) in known:  # as when a run sheet is saved as xlsx
                known[cell] = known[unguarded(cell)]
            if cell not in known and keys.count(loosely(cell)) != 1:
                raise self.fault(cells.index(cell), column, f"Give one of {listing(levels)}.")
            known[cell] = known[cell] if cell in known else keys.index(loosely(cell))
        return np.array([known[cell] for cell in cells])

    def coordinates(self, name: str, factor: Factor) -> np.ndarray:
        """A factor's column, with string levels as their index. Numbers may lie outside the region."""
        if isinstance(factor, Discrete) and factor.labels:
            return self.positions(name, factor.labels).astype(float)
        return self.numbers(name)

    def place(self, row: int, column: Column) -> str:
        j = self.index(column)
        return f"{self.what}, row {self._labels[row]}, column {repr(self.names[j]) if self.names else j + 1},"

    def fault(self, row: int, column: Column, remedy: str) -> DesignError:
        return DesignError(
            f"{self.place(row, column)} holds {self._columns[self.index(column)][row]!r}. {remedy}"
        )

    def _named(self, name: str) -> list[int]:
        exact = [j for j, own in enumerate(self.names or ()) if own == name]
        return exact or [j for j, own in enumerate(self.names or ()) if loosely(own) == loosely(name)]

    def _levels(self, column: Column) -> list[str]:
        """A second spelling of a level would become a level of its own, with a parameter of its own."""
        cells, spellings = self.text(column), dict[str, str]()
        for cell in dict.fromkeys(cells):
            # Short names may differ by case alone on purpose, as the genotypes Aa and AA do.
            key = loosely(cell).rstrip(".") if len(cell) > 2 else cell
            if (first := spellings.setdefault(key, cell)) != cell:
                raise DesignError(
                    f"{self.place(cells.index(cell), column)} holds {cell!r}, and an earlier row {first!r}. "
                    "Spell a level the same way throughout, and give other levels clearly different names."
                )
        return list(map(str, cells))

    def _parsed(self, cells: list[str], column: Column) -> np.ndarray:
        values = []
        for row, cell in enumerate(cells):
            if isinstance(cell, Number):
                value = float(cell)
            elif NUMBER.fullmatch(cell) and self._doubtful_mark not in cell:
                value = float(cell.replace(",", ".").replace("\u2212", "-"))
            else:
                value = _TRUTHS.get(cell.lower(), math.nan)
            if cell and not math.isfinite(value):
                remedy = (
                    "Give a plain number, with the same decimal mark throughout and no thousands separator."
                )
                raise self.fault(row, column, remedy)
            values.append(value)
        return np.array(values)

    @functools.cached_property
    def _doubtful_mark(self) -> str:
        """A file has one decimal mark, and it shows in any number that cannot be read as thousands.

        Failing that, a point is decimal beside commas and tabs, and a comma beside semicolons.
        """
        usual, other = ",." if self._delimiter == ";" else ".,"

        def shown(mark: str) -> int:
            cells = (cell for column in self._columns for cell in column if mark in cell)
            numbers = (cell for cell in cells if NUMBER.fullmatch(cell) and not isinstance(cell, Number))
            return sum(not _THOUSANDS.fullmatch(cell) for cell in numbers)

        return usual if (count := shown(other)) and count > shown(usual) else other
