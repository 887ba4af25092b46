"""Results as text, as HTML and as data frames."""

import html
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..base.errors import DesignError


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
        widths = [max(map(len, [name, *cells])) for name, cells in self.columns]
        rows = zip(*([name, *cells] for name, cells in self.columns), strict=True)
        table = ["  " + "  ".join(map(str.rjust, row, widths)) for row in rows]
        return "\n".join(filter(None, [self.title, *table, *self.notes])) + "\n"

    def html(self) -> str:
        def row(tag: str, cells: Iterable[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        head = row("th", (name for name, _ in self.columns))
        body = "".join(row("td", cells) for cells in zip(*(cells for _, cells in self.columns), strict=True))
        title, *notes = (f"<p>{html.escape(line)}</p>" for line in filter(None, [self.title, *self.notes]))
        table = f'<div class="table"><table><thead>{head}</thead><tbody>{body}</tbody></table></div>'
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


def rounded_cells(column: np.ndarray, width: float) -> list[str]:
    """Six digits of the column's spread, so that 2010.53 keeps its decimals and 1e-17 reads as 0."""
    spread = float(np.ptp(column) or width)
    clean = np.where(np.abs(column) < 1e-7 * spread, 0.0, column)
    magnitude = math.floor(math.log10(spread))
    if not -4 <= magnitude <= 9 or (np.abs(clean[clean != 0]) < 1e-3 * spread).any():
        digits = 6 + max(math.floor(math.log10(np.abs(column).max() or 1.0)) - magnitude, 0)
        return [f"{value:.{digits}g}" for value in clean]
    return [f"{value:.{max(5 - magnitude, 0)}f}" for value in clean]


def weight_cells(weights: np.ndarray) -> list[str]:
    return [f"{weight:.4f}" if weight >= 5e-5 or not weight else f"{weight:.0e}" for weight in weights]


def percent_at_least(share: float) -> str:
    """Rounded down, so that a bound stays a bound."""
    return f"{math.floor(share * 1e7) / 1e5:.5f}%"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
