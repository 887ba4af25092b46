"""Figures and their labels. matplotlib is loaded with this module, and pyplot never."""

import io
import textwrap
import warnings
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter, MaxNLocator

from ..base.errors import listing
from ..space.factors import Continuous, Factor, as_settings, is_boolean
from . import fonts
from .tables import width_of

INK, ACCENT, FAINT = "#1f5f99", "#c2410c", "#b8c2cc"
_MOST_TICKS = 6


class Plot(Figure):
    """A figure that shows itself in a notebook."""

    _as_text = False  # whether the viewer draws the characters, with fonts of its own

    def draw(self, renderer: Any) -> None:
        """Draw the figure with any further fonts that it needs, and warn if some characters have none."""
        if (missing := self._find_fonts()) and not self._as_text:
            warnings.warn(
                f"No font on this system has {listing(sorted(missing), 3)}, so the plot shows boxes. "
                "Install one that has, such as Noto Sans CJK for Chinese and Japanese.",
                stacklevel=1,  # from one place, so that Python shows it once
            )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
            super().draw(renderer)

    def image(self, kind: str) -> bytes:
        """Return the bytes of the figure as a file of this kind, such as "png" or "svg"."""
        from matplotlib import rc_context

        out, self._as_text = io.BytesIO(), kind == "svg" and bool(self._find_fonts())
        with rc_context({"svg.hashsalt": "forlion", "svg.fonttype": "none" if self._as_text else "path"}):
            self.savefig(out, format=kind, dpi=110, metadata={"Date": None} if kind == "svg" else None)
        self._as_text = False
        return out.getvalue()

    def _find_fonts(self) -> frozenset[str]:
        """Give the labels any further fonts that they need. Return the characters that still have none."""
        texts = self.findobj(Text)
        if (written := "".join(text.get_text() for text in texts).replace("\u2212", "")).isascii():
            return frozenset()
        if not (missing := fonts.lacking(written, findfont(FontProperties()))):
            return missing
        families, missing = fonts.families_for(missing)
        for text in texts:
            text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *families])))
        return missing

    def _repr_png_(self) -> bytes:
        """Return the image that a notebook shows."""
        return self.image("png")


def canvas(rows: int, columns: int, width: float, height: float, **options: Any) -> tuple[Plot, list[Any]]:
    """Return a figure of this size in inches, and its grid of panels as a list, row by row."""
    figure = Plot((width, height), layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=8.5)
        axes.set_title("", y=1)  # otherwise each drawing measures the axes again, to place a title
    return figure, panels


def heighten(figure: Plot, inches: float) -> None:
    """Make a figure taller by so many inches."""
    figure.set_figheight(figure.get_figheight() + inches)


def label(text: str, width: int = 60, lines: int = 2) -> str:
    """Return the user's text wrapped or cut to fit, and escaped so as not to be typeset as mathematics."""
    width = max(width * max(len(text), 1) // max(width_of(text), 1), 2)
    wrapped = textwrap.wrap(text, width) or [""]
    if len(wrapped) > lines:  # names that differ tend to do so at their ends
        wrapped = [*wrapped[: lines - 1], "…" + " ".join(text.split())[-width + 1 :]]
    return "\n".join(wrapped).replace("$", r"\$")


def factor_axis(axis: Any, name: str, factor: Factor, inches: float, *, ends_only: bool = False) -> float:
    """Name an axis of this length and mark the range or the levels. Return the extra inches that it needs."""
    upright = axis.axis_name == "y"
    axis.set_label_text(label(name, int(inches * 10.5), 6), size=9.5)
    if isinstance(factor, Continuous):
        low, high, pad = factor.low, factor.high, 0.14 if ends_only else 0.06
        ticks = np.array([low, high]) if ends_only else _round_ticks(low, high, inches)
        names = _numbers(ticks)
    else:
        low, high = factor.codes.min(), factor.codes.max()
        pad = 0.5 / max(len(factor.codes) - 1, 1) if len(factor.codes) <= _MOST_TICKS else 0.08
        ticks = np.sort(factor.codes)
        least_gap = 0.2 - 0.04 * (not upright) if factor.labels else 0.4
        if len(ticks) > 1 and np.diff(ticks).min() / (high - low) * inches <= least_gap:
            if factor.labels:
                ticks = np.unique(np.linspace(low, high, max(int(inches * 2), 2)).round())
            else:
                ticks = ticks[[0, -1]] if ends_only else _round_ticks(low, high, inches)
        is_text = factor.labels or is_boolean(factor)
        names = [str(level) for level in as_settings(factor, ticks)] if is_text else _numbers(ticks)
    span = (high - low) or abs(low) or 1.0
    getattr(axis.axes, f"set_{axis.axis_name}lim")(low - pad * span, high + pad * span)
    room = np.diff(ticks).min(initial=span) / (span * (1 + 2 * pad)) * inches
    crowded = not upright and max(map(width_of, names)) * 0.09 > room
    shown = [label(name, 24, int(np.clip(room / 0.17, 1, 3))) for name in names]
    axis.set_ticks(ticks, shown, rotation=90 if crowded else 0)
    lines = axis.get_label_text().count("\n")
    return 0.17 * lines + 0.08 * crowded * min(max(map(width_of, names)), 24)


def percent_axis(axis: Any, name: str) -> None:
    """Name an axis of shares, and show its ticks as percentages."""
    axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], min_n_ticks=3))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{100 * value:.8g}%"))
    axis.set_label_text(label(name), size=9.5)


def _round_ticks(low: float, high: float, inches: float) -> np.ndarray:
    """Return round ticks within a range for an axis of this length, or its ends if fewer than two fit."""
    locator = MaxNLocator(int(np.clip(inches * 1.4, 2, 8)), steps=[1, 2, 5, 10])
    ticks = np.asarray(locator.tick_values(low, high))
    ticks = ticks[np.abs(ticks - np.clip(ticks, low, high)) <= 1e-9 * (high - low)]
    return ticks if len(ticks) > 1 else np.array([low, high])


def _numbers(ticks: np.ndarray) -> list[str]:
    """Return the ticks as text, with enough digits to tell them apart and a true minus sign."""
    spread = float(np.ptp(ticks)) or 1.0
    ticks = np.where(np.abs(ticks) < 1e-12 * spread, 0.0, ticks)
    digits = 5 + int(np.log10(max(np.abs(ticks).max() / spread, 1.0)))
    return [f"{value:.{digits}g}".replace("-", "\u2212", value < 0) for value in ticks.tolist()]
