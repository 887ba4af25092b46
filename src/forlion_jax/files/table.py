"""The one reader of tables: pilot data, draws, candidates and designs."""

import functools
import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from ..base.checks import distinct_names
from ..base.copies import with_fields
from ..base.errors import DesignError, listing, suggestion, warn
from ..space.factors import Discrete, Factor, ends_of
from ..space.rows import cells_of, named_columns
from ..space.skips import SKIPPED, skippable
from ..space.space import Space
from . import numerals
from .cells import (
    CODE,
    INFINITIES,
    MISSING,
    TRUTHS,
    Text,
    Uncomputed,
    as_text,
    is_number,
    is_plain,
    loosely,
    unguarded,
)
from .header import chosen, header_and_body
from .sheets import sheets_in
from .summaries import without_summaries
from .writing import read_bytes

Column = int | str

_CODE_ON_A_LINE = re.compile(rf"\n{CODE.pattern}\n")


class Table:
    """The cells of a file, a data frame or a dict of columns. A message about one names its row and column.

    Args:
        expected: column names, which tell the header from a title and the right sheet from the others.
        doubts: what to do with a row that may be a summary, as `without_summaries` takes it.

    Attributes:
        names: the header, or None if a file's first row is all numbers.
    """

    def __init__(
        self, source: Any, expected: Sequence[str] = (), sheet: str | None = None, doubts: str = "refuse"
    ) -> None:
        self._labels: Sequence[Any]
        if isinstance(source, str | os.PathLike):
            self.what = str(source)
            sheets = sheets_in(read_bytes(Path(source)), Path(source))
            chosen_sheet = chosen(sheets, sheet, expected, self.what)
            self.names, rows = header_and_body(chosen_sheet, expected, self.what, doubts)
            self._labels, self._delimiter = [number for number, _ in rows], chosen_sheet.delimiter
            self._columns = list(map(list, zip(*(cells for _, cells in rows), strict=True)))
            return
        if not (named := named_columns("the data", source)):
            raise DesignError("Give a data frame or a dict with named columns, or the path of a file.")
        self.what, self._delimiter, self.names = "The data", "", list(named)
        listed = [cells_of(f"Column {name!r}", column) for name, column in named.items()]
        if len(lengths := set(map(len, listed))) > 1 or lengths == {0}:
            raise DesignError("The data's columns are empty or differ in length. Give each a value a row.")
        labels = getattr(source, "index", range(len(listed[0])))
        # A data frame may have a summary's label in its index.
        cells = zip(map(as_text, labels), *(map(as_text, cells) for cells in listed), strict=True)
        rows = [
            (label, [label_text if isinstance(label, str) else "", *rest])
            for label, (label_text, *rest) in zip(labels, cells, strict=True)
        ]
        if not (rows := without_summaries(["", *self.names], rows, expected, self.what, doubts)):
            raise DesignError("The data has only summaries. Add a row for each entry.")
        self._labels = [label for label, _ in rows]
        self._columns = list(map(list, zip(*(cells[1:] for _, cells in rows), strict=True)))

    @property
    def described(self) -> str:
        """The file's path, or "the data", for the middle of a sentence."""
        return "the data" if self.what == "The data" else self.what

    def __len__(self) -> int:
        return len(self._labels)

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self._columns)

    def header(self) -> tuple[str, ...]:
        """Return the column names. Raise if there are none, or if they are not distinct."""
        if self.names is None:
            raise DesignError(f"{self.what} has no header. Put the columns' names in its first row.")
        return distinct_names(f"The column names of {self.described}", self.names)

    def has(self, name: str) -> bool:
        """Return whether there is a column of this name, ignoring case and spaces."""
        return bool(self._named(name))

    def has_anywhere(self, name: str) -> bool:
        """Return whether there is a column of this name. In a stack of tables, one that has it is enough."""
        return self.has(name)

    def index(self, column: Column) -> int:
        """Return a column's position. A header that differs from the name only in case and spaces matches."""
        if isinstance(column, int):
            return column
        names, matches = self.names or self.header(), self._named(column)
        if not matches:
            hint = suggestion(column, names, "Is it")
            raise DesignError(
                f"{self.what} has no column {column!r}, only {listing(names)}.{hint} Add it, or rename one."
            )
        filled = [j for j in matches if any(self._columns[j])] or matches[:1]
        if len(filled) > 1:
            raise DesignError(f"{self.what} has {len(filled)} columns named {column!r}. Keep one.")
        return filled[0]

    def text(self, column: Column) -> list[str]:
        """Return a column's cells. Raise if one is empty, or is a formula with no saved value."""
        if not all(cells := self._cells(column)):
            raise DesignError(
                f"{self.place(cells.index(''), column)} is empty. Fill it in, or delete the row."
            )
        return cells

    def cells(self, column: Column) -> list[str]:
        """Return a column as it is, with any empty cells."""
        return self._columns[self.index(column)]

    def empty(self, column: Column, levels: Sequence[Any] = ()) -> Bool[np.ndarray, " rows"]:
        """Return which cells are empty or say NA or the like, unless that is one of `levels`."""
        markers = {"", *MISSING} - {level for level in levels if isinstance(level, str)}
        return np.array([cell in markers and not isinstance(cell, Text) for cell in self.cells(column)])

    def subset(self, rows: np.ndarray) -> "Table":
        """Return a table of these rows, which keep their numbers in messages."""
        if np.array_equal(rows, np.arange(len(self))):
            return self
        kept = rows.tolist()
        labels = [self._labels[row] for row in kept]
        columns = [[column[row] for row in kept] for column in self._columns]
        return with_fields(self, _labels=labels, _columns=columns, _decimal_mark=self._decimal_mark)

    def is_numeric(self, column: Column) -> bool:
        """Return whether most of a column's cells are numbers, and none is a code such as 007.

        Any other cells are then mistakes, which `numbers` reports.
        """
        cells = [
            str(cell) if isinstance(cell, Text) else cell for cell in self._without_markers(column) if cell
        ]
        count = len(cells) if is_plain(cells) else sum(map(is_number, cells))
        return 2 * count > len(cells) and not any(map(CODE.fullmatch, cells))

    def levels(self, column: Column) -> list[Any]:
        """Return a factor's column as numbers, or else as text. Here a percentage such as 5% is text."""
        cells = self.text(column)
        if any(isinstance(cell, Text) or cell.endswith("%") for cell in cells) or not self.is_numeric(column):
            return self._spelt_alike(column)
        return _plain(self.numbers(column))

    def values(self, column: Column) -> list[Any]:
        """Return a column as numbers, booleans or text, as its cells suggest.

        An empty cell is NaN among numbers, and otherwise None.
        """
        cells = self._without_markers(column)
        bare = any(cells) and is_plain(cells, self._decimal_mark[0])
        if bare and not _CODE_ON_A_LINE.search("\n".join(["", *cells, ""])):
            return _plain(self._parsed(cells, column))
        words = {"" if isinstance(cell, Text) else cell.lower() for cell in cells if cell}
        if words and words <= set(TRUTHS):
            return [bool(TRUTHS[cell.lower()]) if cell else None for cell in cells]
        finite = [cell for cell in cells if cell and cell.lower() not in INFINITIES]
        if (
            "" in words
            or not words
            or 2 * sum(map(is_number, finite)) < len(finite) + bool(finite)
            or any(map(CODE.fullmatch, finite))
        ):
            return [cell or None for cell in (self._spelt_alike(column) if all(cells) else map(str, cells))]
        numbers = self._parsed(["" if cell.lower() in INFINITIES else cell for cell in cells], column)
        filled = [INFINITIES.get(cell.lower(), number) for cell, number in zip(cells, numbers, strict=True)]
        return _plain(np.array(filled))

    def numbers(self, column: Column, size: float | None = None) -> Float[np.ndarray, " rows"]:
        """Return a column as numbers. Raise if a cell is empty or is not a number.

        `size` is roughly the largest magnitude, if that is known. It tells whether 61% is 61 or 0.61.
        """
        return self._parsed(self.text(column), column, size)

    def positions(self, column: Column, levels: Sequence[str]) -> Int[np.ndarray, " rows"]:
        """Return each cell's index in `levels`. Case and spaces count only where they tell levels apart."""
        keys, cells = list(map(loosely, levels)), self.text(column)
        known = {level: i for i, level in enumerate(levels)}
        for cell in dict.fromkeys(cells):
            if cell not in known and unguarded(cell) in known:  # as when a run sheet is saved as xlsx
                known[cell] = known[unguarded(cell)]
            if cell not in known and keys.count(loosely(cell)) != 1:
                raise self.fault(cells.index(cell), column, f"Give one of {listing(levels)}.")
            known[cell] = known[cell] if cell in known else keys.index(loosely(cell))
        return np.array([known[cell] for cell in cells])

    def groups(self, column: Column) -> Int[np.ndarray, " rows"]:
        """Return, for each row, the index of its label among the column's sorted distinct labels."""
        return np.unique(self.levels(column), return_inverse=True)[1]

    def coordinates(self, name: str, factor: Factor) -> Float[np.ndarray, " rows"]:
        """Return a factor's column, with string levels as indices. Numbers may lie outside the region."""
        if isinstance(factor, Discrete) and factor.labels:
            return self.positions(name, factor.labels).astype(float)
        return self.numbers(name, float(np.abs(ends_of(factor)).max()))

    def settings(self, name: str, space: Space) -> Float[np.ndarray, " rows"]:
        """Return a design's `coordinates` for a factor of this space, in which an empty time is skipped."""
        if space.names.index(name) not in skippable(space):
            return self.coordinates(name, space.factors[name])
        column = np.full(len(self), SKIPPED)
        if len(taken := np.flatnonzero(~self.empty(name))):
            column[taken] = self.subset(taken).coordinates(name, space.factors[name])
        return column

    def place(self, row: int, column: Column) -> str:
        """Return the words that name a cell in a message: its table, its row and its column."""
        j = self.index(column)
        return f"{self.what}, row {self._labels[row]}, column {repr(self.names[j]) if self.names else j + 1},"

    def fault(self, row: int, column: Column, remedy: str) -> DesignError:
        """Return an error that names a cell, quotes it and gives the remedy."""
        return DesignError(f"{self.place(row, column)} holds {self.cells(column)[row]!r}. {remedy}")

    def _named(self, name: str) -> list[int]:
        """Return the positions of the columns with exactly this name, or else with it loosely."""
        exact = [j for j, heading in enumerate(self.names or ()) if heading == name]
        return exact or [j for j, heading in enumerate(self.names or ()) if loosely(heading) == loosely(name)]

    def _cells(self, column: Column) -> list[str]:
        """Return a column's cells, empty ones too. Raise if one is a formula with no saved value."""
        cells = self.cells(column)
        if Uncomputed in set(map(type, cells)):
            raise self.fault(
                list(map(type, cells)).index(Uncomputed),
                column,
                "That is a formula, and the file has no saved value for it. Open it in a spreadsheet program "
                "and save it again.",
            )
        return cells

    def _without_markers(self, column: Column) -> list[str]:
        """Return a column with NA and the like as empty cells, except among text, where NA is a level."""
        if MISSING.isdisjoint(cells := self._cells(column)):
            return cells
        blanked = ["" if cell in MISSING and not isinstance(cell, Text) else cell for cell in cells]
        rest = [cell for cell in blanked if cell][:200]
        numbers = sum(is_number(cell) or cell.lower() in TRUTHS | INFINITIES for cell in rest)
        return blanked if 2 * numbers > len(rest) else cells

    def _spelt_alike(self, column: Column) -> list[str]:
        """Return a column of text with each level in its commonest spelling, and warn of any change.

        A second spelling of a level would become a level of its own, with a parameter of its own.
        """
        cells, spellings, usual = self.text(column), dict[str, str](), {}
        for cell, _ in Counter(cells).most_common():
            # Short names may differ by case alone on purpose, as the genotypes Aa and AA do.
            key = loosely(cell).rstrip(".") if len(cell) > 2 and not isinstance(cell, Text) else f"'{cell}"
            usual[cell] = str(spellings.setdefault(key, cell))
            if usual[cell] != cell:
                warn(
                    f"{self.place(cells.index(cell), column)} holds {cell!r}, which is read as "
                    f"{usual[cell]!r}."
                )
        return [usual[cell] for cell in cells]

    def _parsed(self, cells: list[str], column: Column, size: float | None = None) -> np.ndarray:
        """Return a column's cells as numbers, and warn if the scale of a percentage had to be guessed."""

        def fault(row: int, remedy: str) -> DesignError:
            return self.fault(row, column, remedy)

        values = numerals.parsed(cells, *self._decimal_mark, self._delimiter * (self.width > 1), fault)
        name = self.names[self.index(column)] if self.names else ""
        values, assumed = numerals.in_scale(cells, values, name, size, fault)
        if assumed:
            row = next((i for i, cell in enumerate(cells) if cell.endswith("%")), 0)
            warn(f"{self.place(row, column)} holds {cells[row]!r}, which is read as {values[row]:g}.")
        return values

    @functools.cached_property
    def _decimal_mark(self) -> tuple[str, bool]:
        """The table's decimal mark, and whether it is sure enough to settle a number such as 1.000."""
        return numerals.decimal_mark(self._columns, self._delimiter)


def _plain(numbers: np.ndarray) -> list[Any]:
    """Return an array as a list of integers if its numbers are all whole, and otherwise of floats."""
    whole = np.isfinite(numbers).all() and not (numbers % 1).any() and np.abs(numbers).max() < 2**53
    return (numbers.astype(int) if whole else numbers).tolist()
