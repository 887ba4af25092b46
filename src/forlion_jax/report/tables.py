"""Results as text, as HTML and as data frames."""

import html
import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..base.errors import DesignError

_ROUNDING = 1e-9  # the allowance for floating-point error, in tenths of a percent


def frame(settings: Mapping[str, np.ndarray], name: str, values: np.ndarray, *, first: bool = False) -> Any:
    """Return a data frame of the factors' columns and one more, which comes last unless it is `first`."""
    import pandas as pd

    if name in settings:
        raise DesignError(f"A factor is named {name!r}, like the table's own column. Pass another `column=`.")
    return pd.DataFrame({name: values, **settings} if first else {**settings, name: values})


Columns = Sequence[tuple[str, Sequence[str]]]


class Summary(NamedTuple):
    """A result as it is shown: a title, a table and notes. Empty notes are left out."""

    title: str
    columns: Columns
    notes: Sequence[str] = ()

    def text(self) -> str:
        """Return the summary as plain text, with the columns aligned on the right."""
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
        """Return the summary as HTML, with all of its text escaped."""

        def row(tag: str, cells: Iterable[str]) -> str:
            """Return a table row with each cell escaped and wrapped in `tag`."""
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        head = row("th", (name for name, _ in self.columns))
        # A formula's backticks only quote a name.
        columns = [
            [cell.replace("`", "") for cell in cells] if name == "parameter" else cells
            for name, cells in self.columns
        ]
        body = "".join(row("td", cells) for cells in zip(*columns, strict=True))
        title, *notes = (line and f"<p>{marked_up(line)}</p>" for line in [self.title, *self.notes])
        table = f'<div class="table"><table><thead>{head}</thead><tbody>{body}</tbody></table></div>'
        table *= bool(self.columns)
        # These classes keep a notebook from typesetting text between dollar signs.
        return f'<div class="tex2jax_ignore mathjax_ignore">{title}{table}{"".join(notes)}</div>'


def marked_up(sentences: str) -> str:
    """Return sentences as HTML, escaped, with what stands between backticks shown as code."""
    return re.sub(r"`([^`]+)`", r"<code>\1</code>", html.escape(sentences))


class Summarised:
    """A base class for results that print as a table, and show as one in a notebook."""

    def _summary(self) -> Summary:
        """Return the title, table and notes to show."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        """Return the HTML that a notebook shows."""
        return self._summary().html()


def exact_cells(column: np.ndarray) -> list[str]:
    """Return a column's values as text, with numbers to 15 significant digits."""
    return [str(value) if isinstance(value, str | bool) else f"{value:.15g}" for value in column.tolist()]


def width_of(text: str) -> int:
    """Return the width of a text in a terminal's columns. A Chinese or Japanese character takes two."""
    if text.isascii():
        return len(text)
    return sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in text if not unicodedata.combining(c))


def rounded_cells(column: np.ndarray, width: float) -> list[str]:
    """Return a column's numbers as text, to four or five digits of the column's spread.

    So 2010.53 keeps its decimals, and 184.9998 reads as 185.

    Args:
        width: the length of the factor's range, which sets the scale if the column has next to no spread.
    """
    spread = float(np.ptp(column))
    if spread < 1e-7 * width:
        spread = min(width, float(np.abs(column).max())) or width
    magnitude = math.floor(math.log10(spread) + 1e-4)
    near = np.round(column, 2 - magnitude)
    clean = np.where(np.abs(column - near) < 3e-5 * spread, near, column)
    # A dose of 0.001 is not one of 0, however great the others are.
    if column.min() >= 0 or column.max() <= 0:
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
    """Return weights as text to four decimals, or with an exponent where a positive one would read as 0."""
    return [f"{weight:.4f}" if weight >= 5e-5 or not weight else f"{weight:.0e}" for weight in weights]


def percent_at_least(share: float) -> str:
    """Return a share as a percentage, rounded down to a tenth so that a lower bound stays one."""
    return f"{math.floor(share * 1000 + _ROUNDING) / 10:g}%"


def at_least(share: float, proved: bool = True) -> str:
    """Return a lower bound in words, such as "at least 99.9%".

    Only a `proved` bound can read as 100%, because a search cannot show that nothing at all is better.
    """
    shown = percent_at_least(share if proved else min(share, 0.999))
    return shown if shown == "100%" else f"at least {shown}"


def percent(share: float) -> str:
    """Return a share as a percentage to a tenth. A share under 1 is never rounded up to 100%."""
    tenths = round(share * 1000)
    return f"{(min(tenths, 999) if share * 1000 + _ROUNDING < 1000 else tenths) / 10:g}%"


def chance(share: float) -> str:
    """Return a probability in whole percent, and never as 0% or 100%."""
    return {0: "under 1%", 100: "over 99%"}.get(whole := round(100 * share), f"{whole}%")


def correlation(size: float) -> str:
    """Return the size of a correlation to two decimals. A size under 1 is never rounded up to 1."""
    return "1" if size > 1 - 1e-9 else f"{min(size, 0.99):.2f}"


def significant(value: float, digits: int = 3) -> str:
    """Return a number to so many significant digits, with an exponent only if it is very large or small."""
    short = float(f"{value:.{digits}g}")
    return f"{short:,.15g}" if 1e-4 <= abs(short) < 1e9 else f"{short:.{digits}g}"


def in_turn(texts: Iterable[str]) -> str:
    """Return some texts as a list in words, such as "1, 2 and 3"."""
    *others, last = texts
    return f"{', '.join(others)} and {last}" if others else last


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, in the plural unless the count is 1."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
