"""The plot of a design on its region."""

from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from ..space.constraints import unsaved
from ..space.factors import Continuous, Discrete, Factor, as_settings
from ..space.region import Region
from ..space.rows import tallied
from ..space.space import Space
from .canvas import ACCENT, FAINT, INK, Plot, canvas, factor_axis, heighten, label
from .profiles import lines_along

_MOST_ROWS, _ACROSS = 48, 8
_EARLIER: dict[str, Any] = {"color": ACCENT, "marker": "s", "mfc": "none", "ls": ""}

Runs = tuple[np.ndarray, np.ndarray]  # points and counts


def design(
    space: Space, points: np.ndarray, shares: np.ndarray, counts: np.ndarray | None, earlier: Runs | None
) -> Plot:
    """Plot a design's settings on their region, with their counts or else their shares.

    One factor gives stems, two a map, and a mixture of three a triangle. With more, each setting has a row
    across the factors.

    Args:
        earlier: the points and counts of any runs that were already made.
    """
    amounts, name = (shares, "weight") if counts is None else (counts, "runs")
    points, amounts = points[amounts > 0], amounts[amounts > 0]
    if earlier is not None:
        earlier = tallied(*earlier)
    if len(space.names) == len(space.mixture) == len(Region(space).continuous) == 3:
        return _triangle(space, points, amounts, name, earlier)
    if len(space.names) > 2:
        return _rows(space, points, amounts, name, earlier)
    factors = _shown_factors(space, earlier)
    figure, (axes,) = canvas(1, 1, 7, 3.4 if len(factors) == 1 else 4.8)
    heighten(figure, factor_axis(axes.xaxis, *factors[0], 5.5 if len(factors) == 1 else 4))
    if len(factors) == 1:
        _allowed_lines(axes, space, 0, points[:1], [0.0], linewidth=8)
        axes.vlines(points[:, 0], 0, amounts, color=INK, linewidth=2)
        axes.plot(points[:, 0], amounts, "o", color=INK)
        top = amounts.max()
        if earlier is not None:  # weights and counts share no scale
            heights = earlier[1] * (counts is not None)
            axes.vlines(earlier[0][:, 0], 0, heights, color=_EARLIER["color"], linewidth=1, linestyle=":")
            axes.plot(earlier[0][:, 0], heights, **_EARLIER, ms=9, clip_on=False)
            top = max(top, heights.max())
            _key_to_earlier(figure)
        axes.set_ylim(0, 1.12 * top)
        _amount_axis(axes.yaxis, name, 5)
    else:
        tall = max(3.0, min(0.25 * len(getattr(factors[1][1], "labels", None) or ()), 12))
        heighten(figure, tall - 3)
        factor_axis(axes.yaxis, *factors[1], tall)
        _outline(axes, space)
        _bubbles(axes, points, amounts, name, None if earlier is None else earlier[0])
    return figure


def _shown_factors(space: Space, earlier: Runs | None) -> list[tuple[str, Factor]]:
    """Return the factors by name, widened to reach any earlier runs that lie outside the region."""
    factors = list(space.factors.items())
    if earlier is None:
        return factors

    def wider(factor: Factor, made: np.ndarray) -> Factor:
        """Return the factor with a range or levels that include the values in `made`."""
        if isinstance(factor, Continuous):
            return Continuous(min(factor.low, made.min()), max(factor.high, made.max()))
        return factor if np.isin(made, factor.codes).all() else Discrete(np.union1d(factor.codes, made))

    return [(name, wider(factor, made)) for (name, factor), made in zip(factors, earlier[0].T, strict=True)]


def _key_to_earlier(figure: Plot) -> None:
    """Add a legend that tells new runs from those already made."""
    keys = [Line2D([], [], color=INK, marker="o", ls=""), Line2D([], [], **_EARLIER)]
    style: dict[str, Any] = {"loc": "outside lower center", "ncols": 2, "frameon": False, "fontsize": 9}
    figure.legend(keys, ["to run", "already made"], **style)
    heighten(figure, 0.3)


def _bubbles(
    axes: Any, places: np.ndarray, amounts: np.ndarray, name: str, earlier: np.ndarray | None
) -> None:
    """Draw a disc at each place, with an area in proportion to its amount, and mark any earlier runs."""
    scale = (420 if len(amounts) <= 16 else 150) / amounts.max()
    areas = np.maximum(scale * amounts, 6)
    axes.scatter(*places.T, areas, INK, alpha=0.8, linewidths=0, zorder=3, clip_on=False)
    extremes = amounts.max(), amounts.min()
    shown = dict.fromkeys(float(f"{a:.2g}") if name == "weight" else a for a in extremes)
    keys = [
        Line2D([], [], color=INK, alpha=0.8, marker="o", ls="", ms=max(scale * a, 6) ** 0.5, mew=0)
        for a in shown
    ]
    style = {"loc": "outside right upper", "frameon": False, "labelspacing": 1.6, "borderpad": 1}
    axes.figure.legend(keys, [f"{a:g}" for a in shown], title=name, **style)
    if earlier is not None:
        axes.plot(*earlier.T, **_EARLIER, ms=9, zorder=4)
        _key_to_earlier(axes.figure)


def _triangle(space: Space, points: np.ndarray, amounts: np.ndarray, name: str, earlier: Runs | None) -> Plot:
    """Plot a mixture of three parts on a triangle.

    Each corner has as much of one part as the others' low ends leave.
    """
    region, corners = Region(space), np.array([[0, 0], [1, 0], [0.5, 0.75**0.5]])
    figure, (axes,) = canvas(1, 1, 7, 5.2)
    room = max(space.total - region.low.sum(), 1e-12 * space.total)
    x, y = np.meshgrid(np.linspace(-0.01, 1.01, 401), np.linspace(-0.01, 0.88, 401))
    mesh = np.column_stack([x.ravel(), y.ravel(), np.ones(x.size)])
    blends = region.low + room * (mesh @ np.linalg.inv(np.c_[corners, np.ones(3)]))
    in_range = ((blends >= region.low) & (blends <= region.high)).all(axis=1)
    _shade(axes, x, y, in_range & _inside(space, blends))
    axes.plot(*corners[[0, 1, 2, 0]].T, color=FAINT, linewidth=0.8)
    for part, most, (left, up) in zip(space.names, region.low + room, corners, strict=True):
        text, side = label(f"{part} = {most:.4g}", 24, 4), "bottom" if up else "top"
        axes.text(left, up + (0.06 if up else -0.06), text, ha="center", va=side, size=9.5)
    made = None if earlier is None else (earlier[0] - region.low) / room @ corners
    _bubbles(axes, (points - region.low) / room @ corners, amounts, name, made)
    seen = np.vstack([[[-0.2, -0.2], [1.2, 1.05]], *([] if made is None else [made - 0.05, made + 0.05])])
    xlim, ylim = zip(seen.min(axis=0), seen.max(axis=0), strict=True)
    axes.set(aspect="equal", xlim=xlim, ylim=ylim)
    axes.set_axis_off()
    return figure


def _shade(axes: Any, x: np.ndarray, y: np.ndarray, inside: np.ndarray) -> None:
    """Shade the part of a mesh that is `inside`, and draw its border."""
    if inside.any():
        axes.contourf(x, y, 1.0 * inside.reshape(x.shape), [0.5, 2], colors=[FAINT], alpha=0.35)
    if inside.any() and not inside.all():
        axes.contour(x, y, 1.0 * inside.reshape(x.shape), [0.5], colors=["0.4"], linewidths=0.9)


def _inside(space: Space, points: np.ndarray) -> np.ndarray:
    """Return whether each point is feasible. All are, if the constraints were not saved with the design."""
    return np.ones(len(points), bool) if unsaved in space.constraints else Region(space).feasible(points)


def _outline(axes: Any, space: Space) -> None:
    """Draw the region of two factors: an area, lines or dots, as two, one or none are continuous."""
    region = Region(space)
    if len(region.continuous) == 2:
        (low, high), shares = (region.low, region.high), np.r_[-1e-3, np.linspace(0, 1, 301), 1 + 1e-3]
        x, y = np.meshgrid(*(low + np.outer(shares, high - low)).T)
        mesh = np.column_stack([x.ravel(), y.ravel()])
        in_range = ((mesh >= low) & (mesh <= high)).all(axis=1)
        _shade(axes, x, y, in_range & _inside(space, region.clipped(mesh, mesh)))
        if space.mixture:
            axes.axline((0, space.total), slope=-1, color="0.4", linewidth=0.9)
        return
    combinations = region.combinations(2**15 if not region.continuous else 64, np.random.default_rng(0))
    origins = region.join(np.tile(region.low, (len(combinations), 1)), combinations)
    if region.continuous:
        [column] = region.continuous
        _allowed_lines(axes, space, column, origins, combinations[:, 0], upright=column == 1)
    else:
        allowed = origins[_inside(space, origins)]
        axes.plot(*allowed.T, ".", color=FAINT, markersize=4, rasterized=len(origins) > 2000)


def _allowed_lines(
    axes: Any,
    space: Space,
    column: int,
    origins: np.ndarray,
    heights: Any,
    upright: bool = False,
    linewidth: float = 1.5,
) -> None:
    """Draw for each origin the values that one continuous factor can take while the others keep theirs."""
    if not isinstance(factor := space.factors[space.names[column]], Continuous):
        return
    lines = lines_along(Region(space), column, origins, places := np.linspace(factor.low, factor.high, 201))
    inside = _inside(space, lines.reshape(-1, origins.shape[1])).reshape(len(origins), -1)
    for along, height in zip(np.where(inside, places, np.nan), heights, strict=True):
        across = np.full(len(places), height)
        x, y = (across, along) if upright else (along, across)
        axes.plot(x, y, color=FAINT, linewidth=linewidth, solid_capstyle="butt", zorder=1)


def _rows(space: Space, points: np.ndarray, amounts: np.ndarray, name: str, earlier: Runs | None) -> Plot:
    """Plot a row for each setting and a panel for each factor. Earlier runs follow the new ones."""
    kept, title = _busiest(amounts), ""
    if len(kept) < len(points):
        title = f"The {len(kept)} busiest of {len(points)} settings"
    made, counts = earlier or (points[:0], amounts[:0])
    if len(old := _busiest(counts)) < len(made):
        title = f"{title}, and the" if title else "With the"
        title += f" {len(old)} busiest of {len(made)} earlier settings"
    rows, new = np.vstack([points[kept], made[old]]), len(kept)
    places, columns = np.arange(len(rows)), len(space.names) + 1
    bands = -(-columns // _ACROSS)
    across = -(-columns // bands)
    inches = min(8.4 / across, 1.7)
    height = bands * (0.19 * len(rows) + 1.1)
    figure, panels = canvas(bands, across, inches * across + 0.6, height, sharey=True)
    factors, extra = _shown_factors(space, earlier), 0.0
    for axes, (factor_name, factor), column in zip(panels, factors, rows.T, strict=False):
        extra = max(extra, factor_axis(axes.xaxis, factor_name, factor, inches - 0.15, ends_only=True))
        if len(getattr(factor, "labels", None) or ()) > len(axes.get_xticks()):  # too many levels to mark
            axes.set(xticks=[], xlim=(0, 1))
            for level, place in zip(as_settings(factor, column), places, strict=True):
                colour = "black" if place < new else ACCENT
                axes.text(0.05, place, label(level, int(inches * 12), 1), va="center", size=8, color=colour)
            continue
        axes.hlines(places, *axes.get_xlim(), color=FAINT, linewidth=0.4)
        _allowed_lines(axes, space, space.names.index(factor_name), rows[:new], places[:new], linewidth=3)
        axes.plot(column[:new], places[:new], "o", color=INK, markersize=5)
        axes.plot(column[new:], places[new:], **_EARLIER, ms=5)
    heighten(figure, bands * extra)
    panels[columns - 1].barh(places[:new], amounts[kept], 0.6, color=INK)
    if name == "runs":
        panels[columns - 1].barh(places[new:], counts[old], 0.6, fill=False, edgecolor=ACCENT)
    _amount_axis(panels[columns - 1].xaxis, name, 2)
    for axes in panels[columns:]:
        axes.set_visible(False)
    panels[0].set_yticks(places[:new], map(str, kept + 1))
    panels[0].set_ylim(len(rows) - 0.4, -0.6)
    for axes in panels[::across]:
        axes.set_ylabel("setting", size=9.5)
    if title:
        figure.suptitle(title, size=10)
    if earlier is not None:
        _key_to_earlier(figure)
    return figure


def _busiest(amounts: np.ndarray) -> np.ndarray:
    """Return the indices of the largest amounts, in their original order, up to the most rows in a plot."""
    return np.sort(np.argsort(-amounts, kind="stable")[:_MOST_ROWS])


def _amount_axis(axis: Any, name: str, bins: int) -> None:
    """Label an axis of weights or runs, and give it round ticks, which are whole numbers for runs."""
    axis.set_label_text(name, size=9.5)
    axis.set_major_locator(MaxNLocator(bins, steps=[1, 2, 5, 10], integer=name == "runs"))
