"""The four plots, from plain numbers."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from ..space.factors import Continuous
from ..space.space import Space
from .canvas import ACCENT, FAINT, INK, Plot, canvas, factor_axis, heighten, label, percent_axis
from .profiles import Profile

_MOST_ROWS, _ACROSS = 48, 8


def design(space: Space, points: np.ndarray, shares: np.ndarray, counts: np.ndarray | None) -> Plot:
    """Stems for one factor and a map for two. For more, a row for each setting, across the factors."""
    amounts, name = (shares, "weight") if counts is None else (counts, "runs")
    points, amounts = points[amounts > 0], amounts[amounts > 0]
    if len(space.names) > 2:
        return _rows(space, points, amounts, name)
    factors = list(space.factors.items())
    figure, (axes,) = canvas(1, 1, 7, 3.4 if len(factors) == 1 else 4.8)
    heighten(figure, factor_axis(axes.xaxis, *factors[0], 5.5 if len(factors) == 1 else 4))
    if len(factors) == 1:
        axes.vlines(points[:, 0], 0, amounts, color=INK, linewidth=2)
        axes.plot(points[:, 0], amounts, "o", color=INK)
        axes.set_ylim(0, 1.12 * amounts.max())
        _amount_axis(axes.yaxis, name, 5)
    else:
        factor_axis(axes.yaxis, *factors[1], 3)
        _outline(axes, space)
        scale = 420 / amounts.max()
        axes.scatter(*points.T, np.maximum(scale * amounts, 6), INK, alpha=0.8, linewidths=0, zorder=3)
        shown = dict.fromkeys(
            float(f"{amount:.2g}") if counts is None else amount for amount in (amounts.max(), amounts.min())
        )
        keys = [
            Line2D([], [], color=INK, alpha=0.8, marker="o", ls="", ms=max(scale * a, 6) ** 0.5, mew=0)
            for a in shown
        ]
        figure.legend(
            keys,
            [f"{a:g}" for a in shown],
            title=name,
            loc="outside right upper",
            frameon=False,
            labelspacing=1.6,
            borderpad=1,
        )
    return figure


def _outline(axes: Any, space: Space) -> None:
    first, second = (
        np.array([f.low, f.high]) if isinstance(f, Continuous) else f.codes for f in space.factors.values()
    )
    ranges = [isinstance(factor, Continuous) for factor in space.factors.values()]
    if all(ranges):
        axes.fill_between(first, *second, color=FAINT, alpha=0.35, linewidth=0)
    elif any(ranges):
        levels = (second if ranges[0] else first) if space.allowed is None else space.allowed[:, 0]
        (axes.hlines if ranges[0] else axes.vlines)(levels, *(first if ranges[0] else second), color=FAINT)
    else:
        rows = (
            np.dstack(np.meshgrid(first[:300], second[:300])).reshape(-1, 2)
            if space.allowed is None
            else space.allowed
        )
        axes.plot(*rows.T, ".", color=FAINT, markersize=4, rasterized=len(rows) > 2000)


def _rows(space: Space, points: np.ndarray, amounts: np.ndarray, name: str) -> Plot:
    kept = np.sort(np.argsort(-amounts, kind="stable")[:_MOST_ROWS])
    places, columns = np.arange(len(kept)), len(space.names) + 1
    bands = -(-columns // _ACROSS)
    across = -(-columns // bands)
    inches = min(8.4 / across, 1.7)
    figure, panels = canvas(
        bands, across, inches * across + 0.6, bands * (0.19 * len(kept) + 1.1), sharey=True
    )
    extra = 0.0
    for axes, (title, factor), column in zip(panels, space.factors.items(), points[kept].T, strict=False):
        extra = max(extra, factor_axis(axes.xaxis, title, factor, inches - 0.15, ends_only=True))
        axes.hlines(places, *axes.get_xlim(), color=FAINT, linewidth=0.6)
        axes.plot(column, places, "o", color=INK, markersize=5)
    heighten(figure, bands * extra)
    panels[columns - 1].barh(places, amounts[kept], 0.6, color=ACCENT)
    _amount_axis(panels[columns - 1].xaxis, name, 2)
    for axes in panels[columns:]:
        axes.set_visible(False)
    panels[0].set_yticks(places, map(str, kept + 1))
    panels[0].set_ylim(len(kept) - 0.4, -0.6)
    for axes in panels[::across]:
        axes.set_ylabel("setting", size=9.5)
    if len(kept) < len(points):
        figure.suptitle(f"The {len(kept)} busiest of {len(points)} settings", size=10)
    return figure


def _amount_axis(axis: Any, name: str, bins: int) -> None:
    axis.set_label_text(name, size=9.5)
    axis.set_major_locator(MaxNLocator(bins, steps=[1, 2, 5, 10], integer=name == "runs"))


def sensitivity(profiles: Sequence[Profile], caption: str) -> Plot:
    across = min(len(profiles), 3 if len(profiles) in (5, 6, 9) else 2 if len(profiles) == 4 else 4)
    down, inches = -(-len(profiles) // across), 8.4 / across if across > 1 else 6.5
    titles = ["\n".join(label(line, int(inches * 11.5), 4) for line in own.title) for own in profiles]
    height = (1.5 if across > 2 else 2.6) + 0.16 * max(title.count("\n") + 1 for title in titles)
    figure, panels = canvas(down, across, inches * across + 0.6, down * height + 1, sharey=True)
    extra = 0.0
    for axes, own, title in zip(panels, profiles, titles, strict=False):
        extra = max(extra, factor_axis(axes.xaxis, own.name, own.factor, inches - 0.3))
        style = (
            {"linewidth": 1.3 if len(own.heights) == 1 else 0.8}
            if isinstance(own.factor, Continuous)
            else {"ls": "", "marker": "."}
        )
        axes.plot(own.places, own.heights.T, color=INK, alpha=1 if len(own.heights) == 1 else 0.55, **style)
        axes.axhline(1, color="0.25", linestyle="--", linewidth=0.9)
        axes.plot(*own.marks.T, "o", color=ACCENT, markersize=5)
        axes.set_title(title, size=8.5)
    heighten(figure, down * extra)
    if len({own.name for own in profiles}) == 1:
        for axes in panels[: len(profiles) - across]:
            axes.set_xlabel("")
    for axes in panels[len(profiles) :]:
        axes.set_visible(False)
    panels[0].set_ylim(0, 1.1 * max(1.0, *(np.nanmax(own.heights) for own in profiles)))
    figure.supylabel("sensitivity / limit", size=9.5)
    keys = [
        Line2D([], [], color=INK),
        Line2D([], [], color="0.25", ls="--"),
        Line2D([], [], color=ACCENT, marker="o", ls=""),
    ]
    figure.legend(
        keys, [caption, "limit", "settings"], loc="outside upper center", ncols=3, frameon=False, fontsize=9
    )
    return figure


def efficiencies(values: np.ndarray, weights: np.ndarray, criterion: str) -> Plot:
    figure, (axes,) = canvas(1, 1, 7, 3.2)
    values, weights = np.minimum(values[weights > 0], 1.0), weights[weights > 0]
    median = np.quantile(values, 0.5, weights=weights, method="inverted_cdf")
    axes.hist(values, np.linspace(min(values.min(), 0.99), 1, 31), weights=weights, color=INK, rwidth=0.92)
    axes.axvline(median, color=ACCENT, linewidth=1.5)
    axes.set_title(f"median {median:.1%}, worst {values.min():.1%}, of {len(values):,} draws", size=10)
    percent_axis(axes.xaxis, f"{criterion}-efficiency against each draw's own optimum")
    percent_axis(axes.yaxis, "share of the draws")
    return figure


def rounding(sizes: Sequence[int], curves: Mapping[str, Sequence[float]], criterion: str) -> Plot:
    figure, (axes,) = canvas(1, 1, 7, 3.4 + 0.2 * sum(min(len(name) // 60 + 1, 4) for name in curves))
    colours = [INK, ACCENT, "#3f7d20", "#7c3aed", "0.3"]
    for i, (name, values) in enumerate(curves.items()):
        style = {"color": colours[i % 5], "marker": "os^Dv"[i % 5], "markersize": max(8 - 1.5 * i, 3)}
        axes.plot(sizes, values, label=label(name, 70, 4), **style)
    axes.set_xscale("log")
    ticks = [sizes[0]]
    for size in sizes[1:]:
        ticks += [size] * bool(
            np.log(size / ticks[-1]) > np.log(sizes[-1] / sizes[0]) * len(f"{size:,} ") / 55
        )
    axes.set_xticks(ticks, [f"{size:,}" for size in ticks])
    axes.minorticks_off()
    axes.set_xlabel("runs", size=9.5)
    axes.set_ylim(min(axes.get_ylim()[0], 0.99), max(axes.get_ylim()[1], 1.001))
    axes.grid(axis="y", color=FAINT, linewidth=0.5)
    percent_axis(axes.yaxis, f"{criterion}-efficiency")
    figure.legend(loc="outside upper center", frameon=False, fontsize=9)
    return figure
