"""Results as text and as data frames."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import DesignError


def frame(settings: Mapping[str, np.ndarray], name: str, values: np.ndarray, *, first: bool = False) -> Any:
    """The factors' columns, and one more."""
    import pandas as pd

    if name in settings:
        raise DesignError(f"A factor is named {name!r}, like the table's own column. Pass another `column=`.")
    return pd.DataFrame({name: values, **settings} if first else {**settings, name: values})


def text_table(columns: Sequence[tuple[str, Sequence[str]]]) -> str:
    widths = [max(map(len, [name, *cells])) for name, cells in columns]
    rows = zip(*([name, *cells] for name, cells in columns), strict=True)
    return "\n".join("  " + "  ".join(map(str.rjust, row, widths)) for row in rows)


def exact_cells(column: np.ndarray) -> list[str]:
    return [value if isinstance(value, str) else f"{value:.15g}" for value in column.tolist()]


def rounded_cells(column: np.ndarray) -> list[str]:
    """Six digits of the column's spread, so that 2010.53 keeps its decimals and 1e-17 reads as 0."""
    spread = float(np.ptp(column) or np.abs(column).max() or 1.0)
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
