"""Plots of a model's mean response, beside its data and its residuals."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..analysis.inference.curves import Panel
from ..space.factors import Continuous
from .canvas import ACCENT, FAINT, INK, Plot, canvas, factor_axis, heighten, label, percent_axis

_COLOURS = [INK, ACCENT, "#3f7d20", "#7c3aed", "#a16207", "#0f766e", "0.3"]
_MOST_MARKS = 2000


def fit(
    panels: Sequence[Panel], name: str, is_share: bool, residuals: tuple[np.ndarray, np.ndarray] | None = None
) -> Plot:
    """Plot each panel's curves and data, and then any `residuals` against their fitted means.

    Args:
        name: what the means are of.
        is_share: whether they are probabilities.
    """
    count = len(panels) + (residuals is not None)
    across = min(count, 2 if count == 4 else 3)
    down, inches = -(-count // across), 8.4 / across if across > 1 else 6.5
    figure, all_axes = canvas(down, across, inches * across + 0.4, down * (2.6 if across > 2 else 3.3))
    extra = 0.0
    for index, (axes, panel) in enumerate(zip(all_axes, panels, strict=False)):
        extra = max(extra, factor_axis(axes.xaxis, panel.name, panel.factor, inches - 0.7))
        _curves(axes, panel)
        if index:
            axes.sharey(all_axes[0])
        shown = label(f"{name}, adjusted" if panel.is_averaged else name, 30) * (not index % across)
        percent_axis(axes.yaxis, shown) if is_share else axes.set_ylabel(shown, size=9.5)
    if len(panels) > 1:
        ends = [end for axes in all_axes[: len(panels)] for end in axes.dataLim.intervaly]
        pad = 0.05 * (np.ptp(ends) or 1.0)
        all_axes[0].set_ylim(min(ends) - pad, max(ends) + pad)
    if residuals is not None:
        _residuals(all_axes[len(panels)], *residuals, is_share, in_colour=bool(panels))
    for axes in all_axes[count:]:
        axes.set_visible(False)
    heighten(figure, down * extra)
    if panels and len(panels[0].curves) > 1:
        keys = all_axes[0].get_legend_handles_labels()[0]
        names = [label(curve.name, 40) for curve in panels[0].curves]
        figure.legend(
            keys, names, loc="outside upper center", ncols=min(len(keys), 4), frameon=False, fontsize=9
        )
    return figure


def _curves(axes: Any, panel: Panel) -> None:
    """Draw a panel's means with their bands, and its data. At discrete levels, the means are dashes."""
    for index, (_, places, means, band, data) in enumerate(panel.curves):
        colour, shift = _COLOURS[index % len(_COLOURS)], 0.0
        if isinstance(panel.factor, Continuous):
            axes.plot(places, means, color=colour, linewidth=1.8, label="curve")
            if band is not None:
                axes.fill_between(places, *band, color=colour, alpha=0.13, linewidth=0)
        else:
            gap = np.diff(places).min(initial=np.ptp(places) or 1.0) / (len(panel.curves) + 3)
            shift = gap * (index - (len(panel.curves) - 1) / 2)
            axes.plot(
                places + shift, means, "_", color=colour, markersize=18, markeredgewidth=2, label="curve"
            )
            if band is not None:
                axes.vlines(places + shift, *band, color=colour, alpha=0.2, linewidth=10)
        _marks(axes, data[0] + shift, data[1], colour)


def _residuals(axes: Any, fitted: np.ndarray, residuals: np.ndarray, is_share: bool, in_colour: bool) -> None:
    """Draw the residuals against the fitted means, with lines at 0 and at 2 on either side.

    Args:
        in_colour: whether several responses get the colours of their curves.
    """
    for height, style in [(0, "-"), (2, ":"), (-2, ":")]:
        axes.axhline(height, color=FAINT, linestyle=style, linewidth=1)
    for index, columns in enumerate(zip(fitted.T, residuals.T, strict=True)):
        _marks(
            axes, *columns, _COLOURS[index % len(_COLOURS)] if in_colour and fitted.shape[1] > 1 else "0.25"
        )
    percent_axis(axes.xaxis, "fitted probability") if is_share else axes.set_xlabel("fitted mean", size=9.5)
    axes.set_ylabel("Pearson residual", size=9.5)


def _marks(axes: Any, places: np.ndarray, values: np.ndarray, colour: str) -> None:
    """Draw observations as dots. Very many are drawn as an image, which keeps a page small."""
    many = len(places) > _MOST_MARKS
    size, alpha = (2, 0.2) if many else (4, 0.55) if len(places) > 12 else (6, 0.9)
    axes.plot(
        places, values, "o", color=colour, markersize=size, alpha=alpha, markeredgewidth=0, rasterized=many
    )
