"""A cell, as text that remembers how it was stored, and the numbers that it may stand for."""

import numbers
import re
import unicodedata
from typing import Any

import numpy as np

Row = tuple[int, list[str]]  # its number as a spreadsheet shows it, and its cells

_SIGN = r"[+\u2212-]?"
PLAIN = re.compile(rf"{_SIGN}([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE]{_SIGN}[0-9]+)?")
_GROUPED = re.compile(
    rf"{_SIGN}[1-9][0-9]{{0,2}}(?P<by>[.,'\u2019 \xa0\u2009\u202f])[0-9]{{3}}"
    r"((?P=by)[0-9]{3})*(?P<rest>[.,][0-9]+)?"
)
CODE = re.compile(r"0[0-9]+")  # such as 007, which is read as text
TRUTHS = {"true": 1.0, "false": 0.0}
INFINITIES = {"inf": np.inf, "-inf": -np.inf}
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


def loosely(name: str) -> str:
    """Without what is hard to see: case, spaces and the form of an accent."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().split()).strip("\u200b\ufeff")


def as_text(value: Any) -> str:
    """A cell of a workbook or of a data frame."""
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, bool | np.bool_):
        return str(value)
    # NaN and NaT differ from themselves, and comparing pandas' NA gives NA.
    if value is None or not isinstance(same := value == value, bool | np.bool_) or not same:
        return ""
    if isinstance(value, numbers.Integral):
        return Number(value)
    return Number(repr(float(value)).removesuffix(".0")) if isinstance(value, numbers.Real) else str(value)


def readings(cell: str) -> dict[str, float]:
    """Its value under each decimal mark that suits it. A percent sign is left to the caller."""
    if isinstance(cell, Number) or (cell.isascii() and cell.isdigit()):
        return dict.fromkeys(".,", float(cell))
    text, found = cell.removesuffix("%").rstrip().replace("\u2212", "-"), dict[str, float]()
    if PLAIN.fullmatch(text):
        value = float(text.replace(",", "."))
        found = {mark: value for mark, other in (".,", ",.") if other not in text}
        if text[-4:-3] not in (".", ","):
            return found
    if (grouped := _GROUPED.fullmatch(text)) and (rest := grouped["rest"] or " ")[0] != grouped["by"]:
        value = float(text.replace(grouped["by"], "").replace(",", "."))
        found |= {mark: value for mark in ".," if mark != grouped["by"] and rest[0] in (mark, " ")}
    return found


def is_number(cell: str) -> bool:
    return not isinstance(cell, Text) and bool(readings(cell))


def is_ambiguous(cell: str) -> bool:
    """As 1.000 is."""
    return len(set(readings(cell).values())) > 1


def needs_guard(text: str) -> bool:
    """Whether a spreadsheet would run this text, or a reader take it for something else."""
    bare = text.lstrip("'")
    other = (bool(readings(bare.strip())) and not CODE.fullmatch(text)) or bare.lower() in TRUTHS | INFINITIES
    return other or bare != bare.strip() or bool(_FORMULA.match(bare))


def unguarded(cell: str) -> str:
    """A cell of a text file, as it was meant."""
    cell = cell.lstrip()
    return (
        Text(cell[1:]) if cell.startswith("'") and needs_guard(cell[1:]) and cell != "' " else cell.rstrip()
    )
