"""Plots of how good a design is, from plain numbers."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.lines import Line2D

from ..space.factors import Continuous
from .canvas import ACCENT, FAINT, INK, Plot, canvas, factor_axis, heighten, label, percent_axis
from .profiles import Profile
from .tables import correlation, percent, width_of


def sensitivity(profiles: Sequence[Profile], caption: str) -> Plot:
    """Plot the sensitivity over its limit, with a panel for each profile. `caption` names the lines."""
    across = min(len(profiles), 3 if len(profiles) in (5, 6, 9) else 2 if len(profiles) == 4 else 4)
    down, inches = -(-len(profiles) // across), 8.4 / across if across > 1 else 6.5
    titles = ["\n".join(label(line, int(inches * 11.5), 4) for line in profile.title) for profile in profiles]
    height = (1.5 if across > 2 else 2.6) + 0.16 * max(title.count("\n") + 1 for title in titles)
    figure, panels = canvas(down, across, inches * across + 0.6, down * height + 1, sharey=True)
    extra = 0.0
    for axes, profile, title in zip(panels, profiles, titles, strict=False):
        extra = max(extra, factor_axis(axes.xaxis, profile.name, profile.factor, inches - 0.3))
        width, alpha = (1.3, 1) if len(profile.sensitivity) == 1 else (0.8, 0.55)
        style = {"linewidth": width} if isinstance(profile.factor, Continuous) else {"ls": "", "marker": "."}
        axes.plot(profile.places, profile.sensitivity.T, color=INK, alpha=alpha, **style)
        axes.axhline(1, color="0.25", linestyle="--", linewidth=0.9)
        axes.plot(*profile.marks.T, "o", color=ACCENT, markersize=5)
        axes.set_title(title, size=8.5, y=1)
    heighten(figure, down * extra)
    if len({profile.name for profile in profiles}) == 1:
        for axes in panels[: len(profiles) - across]:
            axes.set_xlabel("")
    for axes in panels[len(profiles) :]:
        axes.set_visible(False)
    heights = [np.append(profile.sensitivity, profile.marks[:, 1]) for profile in profiles]
    panels[0].set_ylim(0, 1.1 * np.nanmax(np.concatenate(heights), initial=1.0))
    figure.supylabel("sensitivity / limit", size=9.5)
    keys = [
        Line2D([], [], color=INK),
        Line2D([], [], color="0.25", ls="--"),
        Line2D([], [], color=ACCENT, marker="o", ls=""),
    ]
    names = [caption, "limit", "settings"]
    figure.legend(keys, names, loc="outside upper center", ncols=3, frameon=False, fontsize=9)
    return figure


def efficiencies(values: np.ndarray, weights: np.ndarray, criterion: str) -> Plot:
    """Plot a weighted histogram of a design's efficiency at each draw, with the median marked."""
    figure, (axes,) = canvas(1, 1, 7, 3.2)
    values, weights = np.minimum(values[weights > 0], 1.0), weights[weights > 0]
    median = np.quantile(values, 0.5, weights=weights, method="inverted_cdf")
    axes.hist(values, np.linspace(min(values.min(), 0.99), 1, 31), weights=weights, color=INK, rwidth=0.92)
    axes.axvline(median, color=ACCENT, linewidth=1.5)
    title = f"median {percent(median)}, worst {percent(values.min())}, of {len(values):,} draws"
    axes.set_title(title, size=10)
    percent_axis(axes.xaxis, f"{criterion}-efficiency against each draw's own optimum")
    percent_axis(axes.yaxis, "share of the draws")
    return figure


def rounding(sizes: Sequence[int], curves: Mapping[str, Sequence[float]], criterion: str) -> Plot:
    """Plot efficiency against the number of runs, with a line for each of the named `curves`."""
    figure, (axes,) = canvas(1, 1, 7, 3.4 + 0.2 * sum(min(len(name) // 60 + 1, 4) for name in curves))
    colours = [INK, ACCENT, "#3f7d20", "#7c3aed", "0.3"]
    for i, (name, values) in enumerate(curves.items()):
        style = {"color": colours[i % 5], "marker": "os^Dv"[i % 5], "markersize": max(8 - 1.5 * i, 3)}
        axes.plot(sizes, values, label=label(name, 70, 4), **style)
    axes.set_xscale("log")
    ticks = [sizes[0]]
    for size in sizes[1:]:
        if np.log(size / ticks[-1]) > np.log(sizes[-1] / sizes[0]) * len(f"{size:,} ") / 55:
            ticks.append(size)
    axes.set_xticks(ticks, [f"{size:,}" for size in ticks])
    axes.minorticks_off()
    axes.set_xlabel("runs", size=9.5)
    axes.set_ylim(min(axes.get_ylim()[0], 0.99), max(axes.get_ylim()[1], 1.001))
    axes.grid(axis="y", color=FAINT, linewidth=0.5)
    percent_axis(axes.yaxis, f"{criterion}-efficiency")
    figure.legend(loc="outside upper center", frameon=False, fontsize=9)
    return figure


def fraction_of_design_space(shares: np.ndarray, variances: np.ndarray, name: str) -> Plot:
    """Plot for each share of the region the prediction variance that so much of it stays under."""
    figure, (axes,) = canvas(1, 1, 7, 3.2)
    axes.plot(shares, variances, color=INK, linewidth=2, clip_on=False)
    axes.set(xlim=(0, 1), ylim=(0, 1.08 * variances.max()))
    axes.grid(color=FAINT, linewidth=0.5)
    percent_axis(axes.xaxis, "fraction of the design space")
    axes.ticklabel_format(axis="y", scilimits=(-5, 6), useOffset=False)
    axes.set_ylabel(label(name, 40, 3), size=9.5)
    return figure


def correlations(names: Sequence[str], others: Sequence[str], matrix: np.ndarray) -> Plot:
    """Plot a heat map of the absolute correlations between terms.

    The matrix has a row for each of `names`, and a column for each of those and then for each of `others`.
    """
    rows, columns = matrix.shape
    cell = float(np.clip(7.4 / columns, 0.115, 0.42))
    size = min(cell * 56, 9.0)
    shown = [label(name, 36, 1) for name in (*names, *others)]
    left, below = (size * 0.0088 * max(map(width_of, labels)) + 0.3 for labels in (shown[:rows], shown))
    figure, (axes,) = canvas(1, 1, max(cell * columns, 1.8) + left + 1.2, max(cell * rows, 1.5) + below + 0.2)
    colours = LinearSegmentedColormap.from_list("", ["white", INK])
    mesh = axes.pcolormesh(matrix, cmap=colours, vmin=0, vmax=1, edgecolors="0.88", linewidth=0.3)
    axes.set_xticks(np.arange(columns) + 0.5, shown, rotation=90)
    axes.set_yticks(np.arange(rows) + 0.5, shown[:rows])
    axes.tick_params(length=0, labelsize=size)
    axes.spines[:].set_visible(False)
    axes.invert_yaxis()
    if others:
        axes.axvline(rows, color=ACCENT, linewidth=1.5)
    if cell > 0.3:
        for i, j in np.argwhere((matrix >= 0.005) & ~np.eye(rows, columns, dtype=bool)):
            colour = "white" if matrix[i, j] > 0.6 else "black"
            text = correlation(matrix[i, j])
            axes.text(j + 0.5, i + 0.5, text, ha="center", va="center", size=7, color=colour)
    bar = figure.colorbar(mesh, ticks=[0, 0.5, 1], format="%g", aspect=max(cell * rows, 1.5) / 0.14, pad=0.02)
    bar.set_label("correlation", size=9.5)
    bar.ax.tick_params(labelsize=8.5)
    return figure
