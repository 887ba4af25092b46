"""The runs that a config says must be made: those of `include`, and centre points."""

from typing import Any

import numpy as np

from ..base import limits
from ..base.checks import whole
from ..base.errors import DesignError
from ..exact.grid import Grid
from ..space.factors import Continuous, Factor
from ..space.region import Region
from ..space.space import Space, set_size_of, times_of
from .designs import read_design
from .entries import Folder, Section, checked_table, file_keys


def read_included(design: Section, space: Space, grid: dict[str, Any], folder: Folder) -> np.ndarray:
    """Return a point for each run of `include` and `center_points` in [design]."""
    count = whole("`center_points`", design.get("center_points", 0), 0)
    limits.GROUPED_RUNS.check("`center_points`", count)
    parts, entry = [_centre_points(count, space, grid)], design.get("include", [])
    if not isinstance(entry, list):
        keys = file_keys("`include`", entry)
        path = folder.file("`include`", keys["file"])
        stage = read_design(
            path, space, None, keys.get("sheet"), "a column `count`", made=True, as_units=False
        )
        limits.GROUPED_RUNS.check("`include`", stage.counts.sum())
        points = (
            Region(space).coordinates(stage.settings) if isinstance(stage.settings, dict) else stage.settings
        )
        parts.append(points.repeat([whole("A count", runs, 0) for runs in stage.counts], axis=0))
    elif entry:
        rows = [checked_table("each of `include`", row, space.names, space.names) for row in entry]
        parts.append(Region(space).coordinates({name: [row[name] for row in rows] for name in space.names}))
    return np.vstack(parts)


def _centre_points(count: int, space: Space, grid: dict[str, Any]) -> np.ndarray:
    """Return so many points at the middle of each range. Other factors take their levels in turn."""
    if not count:
        return np.zeros((0, len(space.names)))
    region, middles = Region(space), np.array([_middle(factor) for factor in space.factors.values()])
    if np.isnan(middles).all() or set_size_of(space) > 1 or times_of(space):
        raise DesignError(
            "This space has no centre. Give a factor a range or a middle level, or leave out `center_points`."
        )
    levels = region.combinations(4096, np.random.default_rng(0))
    points = np.where(
        np.isnan(middles), region.join(np.zeros((len(levels), len(region.continuous))), levels), middles
    )
    points, found = Grid(region, grid).nearest(np.unique(points, axis=0))
    if not len(points := points[found & region.allows(points)]):
        raise DesignError("The centre of the space breaks its rules. List the runs in `include` instead.")
    # With fewer runs than combinations, taking from both ends in turn keeps each factor's levels even.
    order = np.column_stack([np.arange(len(points)), np.arange(len(points))[::-1]]).ravel()[: len(points)]
    return points[np.resize(order, count)]


def _middle(factor: Factor) -> float:
    """Return the middle of a range, or the level nearest the middle of three or more numbers, or else NaN."""
    if isinstance(factor, Continuous):
        return (factor.low + factor.high) / 2
    codes = factor.codes
    if factor.labels or len(codes) < 3:
        return np.nan
    return float(codes[np.abs(codes - (codes.min() + codes.max()) / 2).argmin()])
