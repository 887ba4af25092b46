"""Reading a delimited table, as spreadsheets and R save it."""

import codecs
import csv
import io
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from ..errors import DesignError, distinct_names, listing
from ..report.files import unguarded

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_CODE = re.compile(r"0\d+")  # such as 007

Row = tuple[int, list[str]]  # a line's number, and its cells


def read_text(path: Path) -> str:
    """UTF-8 with or without a mark, UTF-16, or Windows-1252."""
    try:
        data = path.read_bytes()
    except (OSError, ValueError) as error:
        raise DesignError(
            f"Cannot read {path}: {getattr(error, 'strerror', error)}. Check the path."
        ) from None
    marked = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    for encoding in ["utf-16"] if marked else ["utf-8-sig", "cp1252"]:
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text
    raise DesignError(f"{path} is not a text file. Save it as text, in UTF-8.")


class Table:
    """A file's cells as text. Empty rows, a title above the header and R's row names are passed over.

    Args:
        expected: column names. A header that differs from one only in case and spaces is taken to be it.

    Attributes:
        names: the header, or None if the first row is all numbers.
    """

    def __init__(self, path: Path, expected: Sequence[str] = ()) -> None:
        self.path = path
        self._delimiter, rows = _split(read_text(path), path)
        header, self._rows = _header_and_body(rows, path)
        by_case = {_loosely(name): name for name in expected}
        self.names = header and distinct_names(
            f"The column names of {path}",
            [n if n in expected else by_case.get(_loosely(n), n) for n in header],
        )
        self.width = len(self._rows[0][1])
        self._wrong_mark = self._mark_that_is_not_decimal()

    def text(self, column: int) -> list[str]:
        for line, cells in self._rows:
            if not cells[column]:
                raise DesignError(f"{self._place(line, column)} is empty. Fill it in, or delete the row.")
        return [cells[column] for _, cells in self._rows]

    def is_numeric(self, column: int) -> bool:
        """Whether most cells are numbers, and none a code. Any others are slips, which `numbers` reports."""
        cells = self.text(column)
        return 2 * sum(bool(_NUMBER.fullmatch(cell)) for cell in cells) > len(cells) and not any(
            map(_CODE.fullmatch, cells)
        )

    def values(self, column: int) -> list[str] | list[int] | list[float]:
        if not self.is_numeric(column):
            return self._levels(column)
        numbers = self.numbers(column)
        return list(map(int, numbers)) if all(n.is_integer() and abs(n) < 2**53 for n in numbers) else numbers

    def _levels(self, column: int) -> list[str]:
        """A second spelling of a level would become a level of its own, with a parameter of its own."""
        cells, spellings = self.text(column), dict[str, str]()
        for (line, _), cell in zip(self._rows, cells, strict=True):
            # Short names may differ by case alone on purpose, as the genotypes Aa and AA do.
            key = _loosely(cell).rstrip(".") if len(cell) > 2 else cell
            if (first := spellings.setdefault(key, cell)) != cell:
                raise DesignError(
                    f"{self._place(line, column)} holds {cell!r}, and an earlier row {first!r}. Spell a "
                    "level the same way throughout, and give different levels clearly different names."
                )
        return cells

    def numbers(self, column: int) -> list[float]:
        values = []
        for (line, _), cell in zip(self._rows, self.text(column), strict=True):
            readable = _NUMBER.fullmatch(cell) and self._wrong_mark not in cell
            values.append(float(cell.replace(",", ".")) if readable else math.nan)
            if not math.isfinite(values[-1]):
                raise DesignError(
                    f"{self._place(line, column)} holds {cell!r}. Give a plain number, with the same decimal "
                    "mark throughout and no thousands separator."
                )
        return values

    def _mark_that_is_not_decimal(self) -> str:
        """A file has one decimal mark. One that is unusual for the delimiter must not look like thousands."""
        usual, other = ",." if self._delimiter == ";" else ".,"
        cells = (cell for _, row in self._rows for cell in row if other in cell and _NUMBER.fullmatch(cell))
        return other if all(map(_THOUSANDS.fullmatch, cells)) else usual

    def _place(self, line: int, column: int) -> str:
        return f"{self.path}, line {line}, column {repr(self.names[column]) if self.names else column + 1},"


def _loosely(name: str) -> str:
    return "".join(unicodedata.normalize("NFKC", name).casefold().split())


def _split(text: str, path: Path) -> tuple[str, list[Row]]:
    """The delimiter is the first of tab, semicolon and comma that divides most rows."""
    for delimiter in "\t;,":
        reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [
                (reader.line_num, [unguarded(c.strip().replace("\u2212", "-")) for c in row])
                for row in reader
            ]
        except csv.Error as error:
            raise DesignError(
                f"{path}, line {reader.line_num}: {error}. Check its quotation marks."
            ) from None
        rows = [row for row in rows if any(row[1]) and not row[1][0].lower().startswith("sep=")]
        if 2 * sum(len(cells) > 1 for _, cells in rows) > len(rows):
            break
    return delimiter, rows


def _header_and_body(rows: list[Row], path: Path) -> tuple[list[str] | None, list[Row]]:
    if not rows:
        raise DesignError(f"{path} is empty. Give a header, and a row for each entry.")
    filled = Counter(sum(map(bool, cells)) for _, cells in rows[len(rows) // 2 :]).most_common(1)[0][0]
    # A title fills one cell. So does the header of R's row names beside a single column.
    while filled > 1 and _is_title(rows[0][1]) and (filled > 2 or not _numbered(rows[1:])):
        rows = rows[1:]
    width = max(max(j for j, cell in enumerate(cells) if cell) for _, cells in rows) + 1
    first = rows[0][1][:width]
    header = None if all(_NUMBER.fullmatch(cell) for cell in first if cell) else first
    body = rows if header is None else rows[1:]
    if not body:
        raise DesignError(f"{path} has only a header. Add a row for each entry.")
    if header is not None and len(header) == width - 1 and _numbered(body):
        header = ["", *header]
    for line, cells in body:
        if (len(cells) < width and len(header or cells) == width) or any(cells[len(header or first) :]):
            raise DesignError(
                f"{path}, line {line}, has {len(cells)} cells under {listing(header or first)}. "
                "Give one for each."
            )
    skip = int(header is not None and not header[0])
    return header and header[skip:], [(line, (cells + [""] * width)[skip:width]) for line, cells in body]


def _is_title(cells: list[str]) -> bool:
    return sum(map(bool, cells)) == 1 and not _NUMBER.fullmatch("".join(cells))


def _numbered(rows: list[Row]) -> bool:
    """Whether the first column could be R's row names."""
    return len({cells[0] for _, cells in rows if cells[0].isdecimal()}) == len(rows)
