"""A table's numbers: its decimal mark, its thousands separators and its percentages."""

import math
import re
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from .cells import TRUTHS, Number, Share, is_ambiguous, readings

IN_PERCENT = re.compile(r"%|pct|per\s?cent|prozent", re.I)  # in a column's name

Fault = Callable[[int, str], Exception]  # from a row and a remedy


def decimal_mark(columns: Sequence[Sequence[str]], delimiter: str) -> tuple[str, bool]:
    """The mark that most numbers show, and whether it is sure enough to settle one such as 1.000.

    Commas between the cells speak for a point. Other delimiters say nothing.
    """
    shown = Counter[str]()
    for column in columns:
        cells = (cell for cell in column if ("." in cell or "," in cell) and not isinstance(cell, Number))
        shown.update(next(iter(found)) for found in map(readings, cells) if len(found) == 1)
    mark = max(",." if delimiter == ";" else ".,", key=lambda mark: shown[mark])
    return mark, len(shown) == 1


def parsed(cells: Sequence[str], mark: str, sure: bool, commas: bool, fault: Fault) -> np.ndarray:
    """NaN for an empty cell. `commas` says whether those divide the file's cells."""
    values, doubtful = [], None
    for row, cell in enumerate(cells):
        found = readings(cell)
        value = found.get(mark, TRUTHS.get(cell.lower(), math.nan))
        if cell and not math.isfinite(value):
            raise fault(row, "Give a plain number, with the same decimal mark throughout.")
        if len(found) == 2 and found["."] != found[","]:
            doubtful = _mixes_forms(cells, mark) if doubtful is None else doubtful
            if (doubtful and mark in cell) or not (sure or (commas and mark == "." and "." in cell)):
                raise fault(
                    row,
                    f"That may be {min(found.values()):g} or {max(found.values()):.0f}. Leave out a "
                    "thousands separator, or add a 0 to the decimals.",
                )
        values.append(value)
    return np.array(values)


def _mixes_forms(cells: Sequence[str], mark: str) -> bool:
    """Whether a column is like 400, 700, 1.000, and none of its own numbers shows a decimal mark."""
    marked = [cell for cell in cells if mark in cell]
    whole = [abs(found[mark]) for cell in cells if mark not in cell and mark in (found := readings(cell))]
    padded = any(cell.endswith("0") for cell in marked)
    return (
        all(map(is_ambiguous, marked)) and bool(whole) and max(whole) < 1000 and (padded or max(whole) >= 100)
    )


def in_scale(
    cells: Sequence[str], values: np.ndarray, name: str, size: float | None, fault: Fault
) -> tuple[np.ndarray, bool]:
    """61% is 0.61, unless a factor's `size` or the column's name asks for 61. Also, if that is a guess."""
    signed, shown = (
        [test(cell) for cell in cells] for test in (lambda c: c.endswith("%"), lambda c: isinstance(c, Share))
    )
    if not any(signed) and not any(shown):
        return values, False
    plain = ~np.logical_or(signed, shown) & (np.nan_to_num(values) != 0)
    named = bool(IN_PERCENT.search(name))
    if plain.any() and not named:
        if any(signed):
            raise fault(int(plain.argmax()), "Other cells there are percentages. Write them all in one way.")
        return values, False
    percents = np.where(shown, _shifted(values, 2), values)
    if size:
        in_percents = np.nanmax(np.abs(percents), initial=0.0) < 10 * size
    else:
        in_percents = named and (any(signed) or plain.any())
    if in_percents or plain.any():
        return percents, False
    return np.where(shown, values, _shifted(values, -2)), any(signed) and not size


def _shifted(values: np.ndarray, places: int) -> np.ndarray:
    """By moving the decimal point, so that 7% is 0.07 and not 0.07000000000000001."""
    return np.array([float(f"{value * 10.0**places:.15g}") for value in values])
