"""Results as text, as HTML and as data frames."""

import html
import math
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..base.errors import DesignError

_ROUNDING = 1e-9  # of the arithmetic, in tenths of a percent


def frame(settings: Mapping[str, np.ndarray], name: str, values: np.ndarray, *, first: bool = False) -> Any:
    """The factors' columns, and one more."""
    import pandas as pd

    if name in settings:
        raise DesignError(f"A factor is named {name!r}, like the table's own column. Pass another `column=`.")
    return pd.DataFrame({name: values, **settings} if first else {**settings, name: values})


Columns = Sequence[tuple[str, Sequence[str]]]


class Summary(NamedTuple):
    """A result as it is shown. Empty notes are left out."""

    title: str
    columns: Columns
    notes: Sequence[str] = ()

    def text(self) -> str:
        widths = [max(map(width_of, [name, *cells])) for name, cells in self.columns]
        rows = zip(*([name, *cells] for name, cells in self.columns), strict=True)
        table = [
            "".join(
                " " * (2 + width - width_of(cell)) + cell for cell, width in zip(row, widths, strict=True)
            )
            for row in rows
        ]
        return "\n".join(filter(None, [self.title, *table, *self.notes])) + "\n"

    def html(self) -> str:
        def row(tag: str, cells: Iterable[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        head = row("th", (name for name, _ in self.columns))
        body = "".join(row("td", cells) for cells in zip(*(cells for _, cells in self.columns), strict=True))
        title, *notes = (line and f"<p>{html.escape(line)}</p>" for line in [self.title, *self.notes])
        table = f'<div class="table"><table><thead>{head}</thead><tbody>{body}</tbody></table></div>'
        table *= bool(self.columns)
        # These classes keep a notebook from typesetting text between dollar signs.
        return f'<div class="tex2jax_ignore mathjax_ignore">{title}{table}{"".join(notes)}</div>'


class Summarised:
    """Prints as a table, and shows as one in a notebook."""

    def _summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()


def exact_cells(column: np.ndarray) -> list[str]:
    return [str(value) if isinstance(value, str | bool) else f"{value:.15g}" for value in column.tolist()]


def width_of(text: str) -> int:
    """In a terminal's columns. A Chinese or Japanese character takes two."""
    if text.isascii():
        return len(text)
    return sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in text if not unicodedata.combining(c))


def rounded_cells(column: np.ndarray, width: float) -> list[str]:
    """Four or five digits of the column's spread: 2010.53 keeps its decimals, and 184.9998 reads as 185."""
    spread = float(np.ptp(column))
    if spread < 1e-7 * width:
        spread = min(width, float(np.abs(column).max())) or width
    magnitude = math.floor(math.log10(spread) + 1e-4)
    near = np.round(column, 2 - magnitude)
    clean = np.where(np.abs(column - near) < 3e-5 * spread, near, column)
    if (
        column.min() >= 0 or column.max() <= 0
    ):  # a dose of 0.001 is not one of 0, however great the others are
        clean = np.where(np.abs(column) < 1e-3 * spread, column, clean)
    clean = np.where(np.abs(clean) < 1e-7 * spread, 0.0, clean)
    small = (clean != 0) & (np.abs(clean) < 1e-3 * spread)
    if not -4 <= magnitude <= 9 or (small.any() and not column.min() < 0 < column.max()):
        digits = 5 + max(math.floor(math.log10(np.abs(column).max() or 1.0)) - magnitude, 0)
        return [f"{value:.{digits}g}" for value in clean]
    clean = np.round(clean, most := max(4 - math.floor(math.log10(3 * spread)), 0)) + 0.0
    decimals = next((d for d in range(most) if (np.round(clean, d) == clean).all()), most)
    return [f"{value:.{decimals}f}" for value in clean]


def weight_cells(weights: np.ndarray) -> list[str]:
    return [f"{weight:.4f}" if weight >= 5e-5 or not weight else f"{weight:.0e}" for weight in weights]


def percent_at_least(share: float) -> str:
    """Rounded down, so that a bound stays a bound."""
    return f"{math.floor(share * 1000 + _ROUNDING) / 10:g}%"


def at_least(share: float, proved: bool = True) -> str:
    """A search cannot show that nothing at all is better."""
    shown = percent_at_least(share if proved else min(share, 0.999))
    return shown if shown == "100%" else f"at least {shown}"


def percent(share: float) -> str:
    """To a tenth, and 100% only if it is."""
    tenths = round(share * 1000)
    return f"{(min(tenths, 999) if share * 1000 + _ROUNDING < 1000 else tenths) / 10:g}%"


def chance(share: float) -> str:
    """In whole percent, and never as certain."""
    return {0: "under 1%", 100: "over 99%"}.get(whole := round(100 * share), f"{whole}%")


def correlation(size: float) -> str:
    """1 only if it is."""
    return "1" if size > 1 - 1e-9 else f"{min(size, 0.99):.2f}"


def significant(value: float, digits: int = 3) -> str:
    """So many significant digits, with an exponent only for what is very large or small."""
    short = float(f"{value:.{digits}g}")
    return f"{short:,.15g}" if 1e-4 <= abs(short) < 1e9 else f"{short:.{digits}g}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
