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


def parsed(cells: Sequence[str], mark: str, sure: bool, delimiter: str, fault: Fault) -> np.ndarray:
    """NaN for an empty cell."""
    values, doubtful = [], None
    usual = {",": ".", ";": ","}.get(delimiter)
    for row, cell in enumerate(cells):
        found = readings(cell)
        value = found.get(mark, TRUTHS.get(cell.lower(), math.nan))
        if cell and not math.isfinite(value):
            raise fault(row, "Give a plain number, with the same decimal mark throughout.")
        if len(found) == 2 and found["."] != found[","]:
            doubtful = _mixes_forms(cells, mark, delimiter == ",") if doubtful is None else doubtful
            as_decimal = not doubtful and (sure or (delimiter == "," and mark == "."))
            # Another column's codes, such as 1.2, must not turn the usual decimal mark into a separator.
            if not (as_decimal if mark in cell else sure and usual in (mark, None)):
                raise fault(
                    row,
                    f"That may be {min(found.values()):g} or {max(found.values()):.0f}. Leave out a "
                    "thousands separator, or add a 0 to the decimals.",
                )
        values.append(value)
    return np.array(values)


def _mixes_forms(cells: Sequence[str], mark: str, commas: bool) -> bool:
    """Whether a column is like 400, 700, 1.000, and none of its own numbers shows a decimal mark."""
    marked = [cell for cell in cells if mark in cell]
    whole = [abs(found[mark]) for cell in cells if mark not in cell and mark in (found := readings(cell))]
    # Commas between the cells speak for a decimal point, so there it takes both signs.
    signs = any(cell.endswith("0") for cell in marked), max(whole, default=0) >= 100
    return (
        all(map(is_ambiguous, marked))
        and bool(whole)
        and max(whole) < 1000
        and (all if commas else any)(signs)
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
    """By moving the decimal point, so that 7% is 0.07 and not 0.07000000000000001."""
    return np.array([float(f"{value * 10.0**places:.15g}") for value in values])
