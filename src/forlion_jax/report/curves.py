"""The plot of a population study's samples, on the typical subject's curve."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from .canvas import ACCENT, INK, Plot, canvas, label


class Group(NamedTuple):
    """The curves and the samples of one protocol.

    Attributes:
        typical: the typical subject's responses, at each time of the curve.
        band: the 5th and the 95th percentile of the subjects, at each of those times.
        times, values: the samples, in rising order, and the typical responses at them.
    """

    title: str
    typical: Float[np.ndarray, "times responses"]
    band: Float[np.ndarray, "2 times responses"]
    times: Float[np.ndarray, " samples"]
    values: Float[np.ndarray, "samples responses"]


def samples(name: str, times: np.ndarray, groups: Sequence[Group], left_out: int) -> Plot:
    """Plot the samples on their curves, with a row for each protocol and a column for each response.

    Args:
        name: the label of the time axis.
        left_out: the number of protocols that are not shown.
    """
    across = min(groups[0].typical.shape[1], 4)
    width = 7 if across == 1 else 9
    figure, panels = canvas(len(groups), across, width, 0.8 + 2.2 * len(groups), sharex=True, sharey="col")
    for place, axes in enumerate(panels):
        group, j = groups[place // across], place % across
        axes.fill_between(times, *group.band[:, :, j], color=INK, alpha=0.18, linewidth=0)
        axes.plot(times, group.typical[:, j], color=INK, linewidth=1.5)
        axes.plot(group.times, group.values[:, j], "o", color=ACCENT, markersize=5.5, clip_on=False, zorder=3)
        apart = np.diff(group.times, prepend=-np.inf) > 0.006 * np.ptp(times)
        apart |= np.abs(np.diff(group.values[:, j], prepend=np.inf)) > 0.025 * np.ptp(group.band[:, :, j])
        together = np.cumsum(apart)
        for _, first, count in zip(*np.unique(together, return_index=True, return_counts=True), strict=True):
            if count > 1:
                at = group.times[first], group.values[first, j]
                axes.annotate(f"\u00d7{count}", at, (4, 6), textcoords="offset points", color=ACCENT, size=9)
        axes.set_ylabel("response" + f" {j + 1}" * (across > 1), size=9.5)
        axes.set_title(label(group.title, 12 * width // across) * (j == 0), size=9.5, loc="left")
    for axes in panels[-across:]:
        axes.set_xlabel(label(name), size=9.5)
    keys = [
        Line2D([], [], color=INK),
        Patch(color=INK, alpha=0.18),
        Line2D([], [], color=ACCENT, marker="o", ls=""),
    ]
    names = ["typical subject", "90% of subjects", "samples"]
    title = f"The {len(groups)} busiest of {len(groups) + left_out} protocols" if left_out else None
    figure.legend(keys, names, title=title, loc="outside upper center", ncols=3, frameon=False, fontsize=9)
    return figure
