"""A table's cells, as text that remembers how it was stored, and the numbers that they may stand for."""

import numbers
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

Row = tuple[int, list[str]]  # its number as a spreadsheet shows it, and its cells

_SIGN = r"[+\u2212-]?"
PLAIN = re.compile(rf"{_SIGN}([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE]{_SIGN}[0-9]+)?")
_GROUPED = re.compile(
    rf"{_SIGN}[1-9][0-9]{{0,2}}(?P<by>[.,'\u2019 \xa0\u2009\u202f])[0-9]{{3}}"
    r"((?P=by)[0-9]{3})*(?P<rest>[.,][0-9]+)?"
)
_PLAIN_LINES = {
    mark: re.compile(
        rf"(?:(?:[+-]?+(?:[0-9]++[{mark}]?+[0-9]*+|[{mark}][0-9]++)(?:[eE][+-]?[0-9]++)?+)?+\n)*+"
    )
    for mark in ".,"
}
CODE = re.compile(r"0[0-9]+")  # such as 007, which is read as text
TRUTHS = {"true": 1.0, "false": 0.0}
INFINITIES = {"inf": np.inf, "-inf": -np.inf}
# Among numbers, these stand for a missing value.
MISSING = frozenset({".", "NA", "na", "NaN", "nan", "NAN", "N/A", "n/a", "N/a", "N.A.", "n.a."})
_FULL_WIDTH = {ord(plain) + 0xFEE0: plain for plain in "0123456789.,+-%eE"}
# A spreadsheet runs a cell that begins like this, unless it is a plain number or a lone sign.
_FORMULA = re.compile(r"(?![+-]([\d.]*)\Z)[=+\-@\t\r]")


class Number(str):
    """A cell that was stored as a number, so its decimal mark is in no doubt."""

    __slots__ = ()


class Share(Number):
    """A number that a workbook shows as a percentage."""

    __slots__ = ()


class Text(str):
    """A cell that was marked as text, by a leading apostrophe."""

    __slots__ = ()


class Uncomputed(str):
    """A formula whose value the workbook does not hold."""

    __slots__ = ()


class Response(str):
    """The name of an expected column that holds results, and so may have empty cells."""

    __slots__ = ()


def loosely(name: str) -> str:
    """Return a name without the differences that are hard to see: case, spaces and the form of an accent."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().split()).strip("\u200b\ufeff")


def as_text(value: Any) -> str:
    """Return a value from a workbook or a data frame as a cell, which is empty if the value is missing."""
    if type(value) is int:  # this and the next are short cuts, for long tables
        return Number(value)
    if type(value) is float:
        return Number(repr(value).removesuffix(".0")) if value == value else ""
    if isinstance(value, str):
        return narrowed(value.strip())
    if isinstance(value, bool | np.bool_):
        return str(value)
    # NaN and NaT differ from themselves, and comparing pandas' NA gives NA.
    if value is None or not isinstance(same := value == value, bool | np.bool_) or not same:
        return ""
    if isinstance(value, numbers.Integral):
        return Number(value)
    return Number(repr(float(value)).removesuffix(".0")) if isinstance(value, numbers.Real) else str(value)


def narrowed(cell: str) -> str:
    """Return a number typed in full-width characters as plain ASCII, and any other cell as it is."""
    if cell.isascii():
        return cell
    return plain if readings(plain := cell.translate(_FULL_WIDTH)) else cell


def is_plain(cells: Sequence[str], mark: str = ".") -> bool:
    """Return whether each cell of a column is empty, or a bare number with this decimal mark."""
    text = "\n".join(cells) + "\n"
    if not text.encode(errors="replace").translate(None, b"0123456789\n") or _PLAIN_LINES[mark].fullmatch(
        text
    ):
        return text.count("\n") == len(cells) and Text not in set(map(type, cells))
    return False


def plain_values(cells: Sequence[str], mark: str = ".") -> np.ndarray | None:
    """Return the values of a column that `is_plain`, with NaN for an empty cell, or else None.

    This is far faster than `readings` on each cell.
    """
    if not is_plain(cells, mark):
        return None
    pointed = cells if mark == "." else "\n".join(cells).replace(",", ".").split("\n")
    return np.array([cell or "nan" for cell in pointed] if "" in pointed else pointed, float)


def readings(cell: str) -> dict[str, float]:
    """Return a cell's value under each decimal mark, "." or ",", that makes it a number.

    A percent sign is ignored here, and left to the caller.
    """
    if isinstance(cell, Number) or (cell.isascii() and cell.isdigit()):
        return dict.fromkeys(".,", float(cell))
    text, by_mark = cell.removesuffix("%").rstrip().replace("\u2212", "-"), dict[str, float]()
    if PLAIN.fullmatch(text):
        value = float(text.replace(",", "."))
        by_mark = {mark: value for mark, other_mark in (".,", ",.") if other_mark not in text}
        if text[-4:-3] not in (".", ","):
            return by_mark
    if (grouped := _GROUPED.fullmatch(text)) and (rest := grouped["rest"] or " ")[0] != grouped["by"]:
        value = float(text.replace(grouped["by"], "").replace(",", "."))
        by_mark |= {mark: value for mark in ".," if mark != grouped["by"] and rest[0] in (mark, " ")}
    return by_mark


def is_number(cell: str) -> bool:
    """Return whether a cell can be read as a number, and was not marked as text."""
    return not isinstance(cell, Text) and bool(readings(cell))


def is_ambiguous(cell: str) -> bool:
    """Return whether a cell's value depends on the decimal mark, as that of 1.000 does."""
    return len(set(readings(cell).values())) > 1


def needs_guard(text: str) -> bool:
    """Return whether text needs a leading apostrophe, lest a spreadsheet run it or a reader misread it."""
    bare = text.lstrip("'")
    reads_as_value = (
        bool(readings(narrowed(bare.strip()))) and not CODE.fullmatch(text)
    ) or bare.lower() in TRUTHS | INFINITIES
    return reads_as_value or bare != bare.strip() or bool(_FORMULA.match(bare))


def unguarded(cell: str) -> str:
    """Return a cell of a text file as it was meant: stripped, or as `Text` if an apostrophe guarded it."""
    cell = cell.lstrip()
    guarded = cell.startswith("'") and needs_guard(cell[1:]) and cell != "' "
    return Text(cell[1:]) if guarded else narrowed(cell.rstrip())
