"""The reading of a table's numbers: its decimal mark, its thousands separators and its percentages."""

import math
import re
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from .cells import TRUTHS, Number, Share, is_ambiguous, is_plain, plain_values, readings

IN_PERCENT = re.compile(r"%|pct|per\s?cent|prozent", re.I)  # in a column's name
_THREE_DECIMALS = re.compile(r"\n[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}(?=\n)")  # as in 1.000, which may be 1000

Fault = Callable[[int, str], Exception]  # it makes an error from a row and a remedy


def decimal_mark(columns: Sequence[Sequence[str]], delimiter: str) -> tuple[str, bool]:
    """Return the decimal mark that most numbers show, and whether it is sure enough to settle 1.000.

    Commas between the cells speak for a point. Other delimiters say nothing, except that a tie goes to the
    comma in a file with semicolons.
    """
    shown = Counter[str]()
    for column in columns:
        shown += _marks_shown(column)
    mark = max(",." if delimiter == ";" else ".,", key=lambda mark: shown[mark])
    return mark, len(shown) == 1


def _marks_shown(column: Sequence[str]) -> Counter[str]:
    """Count the cells that can be read with only one of the decimal marks, by that mark."""
    text = "\n".join(["", *column, ""])
    if not (marks := [mark for mark in ".," if mark in text]):
        return Counter()
    if set(map(type, column)) == {str} and is_plain(column, marks[0]):
        return Counter({marks[0]: text.count(marks[0]) - len(_THREE_DECIMALS.findall(text))})
    cells = (cell for cell in column if ("." in cell or "," in cell) and not isinstance(cell, Number))
    return Counter(next(iter(by_mark)) for by_mark in map(readings, cells) if len(by_mark) == 1)


def parsed(cells: Sequence[str], mark: str, sure: bool, delimiter: str, fault: Fault) -> np.ndarray:
    """Return the cells as numbers under this decimal mark, with NaN for an empty cell.

    Raise if a cell is not a number, or if it is one such as 1.000 that the table does not settle.
    """
    if (values := plain_values(cells, mark)) is None:
        values = np.array([readings(cell).get(mark, TRUTHS.get(cell.lower(), math.nan)) for cell in cells])
    for row in np.flatnonzero(~np.isfinite(values)).tolist():
        if cells[row]:
            raise fault(row, "Give a plain number, with the same decimal mark throughout.")
    text = "".join(cells)
    for shown in (shown for shown in ".," if shown in text):  # all such cells get the same verdict
        ambiguous = (row for row, cell in enumerate(cells) if shown in cell[-6:-3] and is_ambiguous(cell))
        if (first := next(ambiguous, None)) is None:
            continue
        if shown == mark:
            settled = not _mixes_forms(cells, mark, delimiter == ",") and (sure or delimiter + mark == ",.")
        else:  # another column's codes, such as 1.2, must not turn the usual decimal mark into a separator
            settled = sure and {",": ".", ";": ","}.get(delimiter) in (mark, None)
        if not settled:
            small, large = sorted(readings(cells[first]).values(), key=abs)
            raise fault(
                first,
                f"That may be {small:g} or {large:.0f}. Leave out a thousands separator, or add a 0 to the "
                "decimals.",
            )
    return values


def _mixes_forms(cells: Sequence[str], mark: str, commas: bool) -> bool:
    """Return whether a column is like 400, 700, 1.000, where no number is sure to show a decimal mark."""
    marked = [cell for cell in cells if mark in cell]
    whole = [abs(by_mark[mark]) for cell in cells if mark not in cell and mark in (by_mark := readings(cell))]
    # Commas between the cells speak for a decimal point, so there it takes both signs.
    signs = any(cell.endswith("0") for cell in marked), max(whole, default=0) >= 100
    return (
        bool(whole)
        and max(whole) < 1000
        and (all if commas else any)(signs)
        and all(map(is_ambiguous, marked))
    )


def in_scale(
    cells: Sequence[str], values: np.ndarray, name: str, size: float | None, fault: Fault
) -> tuple[np.ndarray, bool]:
    """Return the values with any percentages on the right scale, and whether that scale is a guess.

    61% is 0.61, unless a factor's `size` or the column's name asks for 61.
    """
    if "%" not in "".join(cells) and Share not in set(map(type, cells)):
        return values, False
    signed = [cell.endswith("%") for cell in cells]
    shown = [isinstance(cell, Share) for cell in cells]
    if not any(signed) and not any(shown):
        return values, False
    plain = ~np.logical_or(signed, shown) & (np.nan_to_num(values) != 0)
    named = bool(IN_PERCENT.search(name))
    if plain.any() and not named:
        if any(signed):
            raise fault(int(plain.argmax()), "Other cells there are percentages. Write them all in one way.")
        return values, False
    percents = np.where(shown, _shifted(values, 2), values)
    if size:  # a pilot may lie some way outside the range
        in_percents = np.nanmax(np.abs(percents), initial=0.0) <= (2.5 * size if size > 1 else size)
        guessed = bool(in_percents and size <= 1)
        in_percents &= not (guessed and any(shown))
    else:
        in_percents, guessed = named and any(signed), any(signed) and not named
    if in_percents or plain.any():
        return percents, guessed
    return np.where(shown, values, _shifted(values, -2)), guessed and any(signed)


def _shifted(values: np.ndarray, places: int) -> np.ndarray:
    """Return the values times 10**places, to 15 digits, so that 7% is 0.07 and not 0.07000000000000001."""
    return np.array([float(f"{value * 10.0**places:.15g}") for value in values])
