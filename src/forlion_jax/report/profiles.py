"""The sensitivity along lines through the region."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..space.factors import Continuous, Discrete, Factor
from ..space.region import Region
from ..space.rows import first_of_each

_MOST_PANELS, _MOST_LINES, _PLACES = 16, 24, 161

Sensitivity = Callable[[np.ndarray], np.ndarray]


class Profile(NamedTuple):
    """One panel of the sensitivity plot, along one factor.

    Attributes:
        places: the factor's values along the horizontal axis.
        sensitivity: a row for each line along the factor, which is NaN outside the region.
        marks: the place and the sensitivity of each of the design's settings.
    """

    name: str
    factor: Factor
    places: Float[np.ndarray, " places"]
    sensitivity: Float[np.ndarray, "lines places"]
    marks: Float[np.ndarray, "points 2"]
    title: tuple[str, ...] = ()


def profiles(region: Region, points: np.ndarray, sensitivity: Sensitivity) -> tuple[list[Profile], str]:
    """Return the panels, and a caption for their lines. They cover the whole region where they can."""
    marks, rng = sensitivity(points), np.random.default_rng(0)
    if len(region.continuous) == 1 and region.combination_count <= _MOST_PANELS:
        combinations = region.combinations(_MOST_PANELS, rng)
        origins, panels = region.join(np.tile(region.low, (len(combinations), 1)), combinations), []
        for origin, key in zip(origins, region.combination_keys(origins), strict=True):
            here = region.combination_keys(points) == key
            panel = _along(region, region.continuous[0], origin[None], points[here], marks[here], sensitivity)
            panels.append(panel._replace(title=_levels(region, origin)))
        return panels, "sensitivity"
    if not region.continuous:
        candidates = np.vstack([points, region.combinations(2**14, rng)])
        candidates = candidates[first_of_each(candidates)]
        candidates = candidates[region.feasible(candidates)]
        values = sensitivity(candidates)
        ranks = np.argsort(np.argsort(-values, kind="stable")) + 1.0
        design_marks = np.column_stack([ranks, values])[: len(first_of_each(points))]
        factor = Continuous(1, len(values)) if len(values) > 24 else Discrete(range(1, len(values) + 1))
        heights = -np.sort(-values)[None]
        panel = Profile("candidates, highest first", factor, np.sort(ranks), heights, design_marks)
        return [panel], "sensitivity" + " of a sample" * (region.combination_count > 2**14)
    panels = [_along(region, j, points, points, marks, sensitivity) for j in region.continuous[:_MOST_PANELS]]
    return panels, "sensitivity along lines through the settings"


def _along(
    region: Region,
    column: int,
    origins: np.ndarray,
    points: np.ndarray,
    marks: np.ndarray,
    sensitivity: Sensitivity,
) -> Profile:
    """Return the panel of lines along one factor through the `origins`, with `points` at heights `marks`."""
    name, j = region.space.names[column], region.continuous.index(column)
    low, high = region.low[j], region.high[j]
    origins = origins[first_of_each(np.delete(origins, column, axis=1))][:_MOST_LINES]
    # Peaks can be narrow, so the places crowd around the settings.
    offsets = (high - low) * np.geomspace(1e-4, 0.03, 12 if len(origins) == 1 else 2)
    near = np.unique(points[:, column])[:64, None] + np.concatenate([[0], offsets, -offsets])
    places = np.unique(np.clip(np.append(np.linspace(low, high, _PLACES), near), low, high))
    lines = lines_along(region, column, origins, places).reshape(-1, points.shape[1])
    values, inside = np.full(len(lines), np.nan), region.feasible(lines)
    values[inside] = sensitivity(lines[inside])
    design_marks = np.column_stack([points[:, column], marks])
    return Profile(name, region.space.factors[name], places, values.reshape(len(origins), -1), design_marks)


def lines_along(
    region: Region, column: int, origins: np.ndarray, places: np.ndarray
) -> Float[np.ndarray, "points places factors"]:
    """Return each origin with the factor in `column` set to each of the `places`.

    A mixture's other parts keep their proportions above their low ends.
    """
    lines, names = np.repeat(origins[:, None], len(places), axis=1), region.space.names
    lines[:, :, column] = places
    others = [j for j in region.mixed if region.continuous[j] != column]
    if names[column] in region.space.mixture and others:
        columns, low = np.array(region.continuous)[others], region.low[others]
        shares = origins[:, columns] - low + 1e-15
        shares /= shares.sum(axis=1, keepdims=True)
        freed = (origins[:, [column]] - places)[..., None] * shares[:, None]
        lines[:, :, columns] = np.clip(lines[:, :, columns] + freed, low, region.high[others])
    return lines


def _levels(region: Region, point: np.ndarray) -> tuple[str, ...]:
    """Return the lines of a panel's title, which name a point's level of each discrete factor."""
    values = list(region.decode(point[None]).items())
    parts = [f"{values[j][0]} = {values[j][1][0]}" for j in region.discrete]
    pairs = [", ".join(parts[i : i + 2]) for i in range(0, len(parts), 2)]
    # The choice is the same for every panel, whatever the lengths of its own levels.
    short = all(
        len(values[j][0]) <= 6 and not getattr(region.space.factors[values[j][0]], "labels", None)
        for j in region.discrete
    )
    return tuple(pairs if short and len(parts) > 2 else parts)
