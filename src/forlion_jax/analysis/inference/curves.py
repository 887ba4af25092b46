"""The mean response along each factor, beside the data."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...space.factors import Continuous, Discrete, Factor
from ...space.region import Region
from ...space.rows import tallied
from ...space.space import Space, set_size_of, times_of
from ..fitting.pilot import Pilot
from .intervals import mean_intervals
from .means import MeanResponse

_MOST_PANELS, _MOST_CURVES, _MOST_AVERAGED, _PLACES = 8, 4, 16, 81


class Curve(NamedTuple):
    """A mean along one factor.

    Attributes:
        name: the response or the other factors' settings that it is for, if its panel has several curves.
        band: the ends of the 95% interval at each place, or None.
        data: the place and the value of each observation.
    """

    name: str
    places: Float[np.ndarray, " places"]
    means: Float[np.ndarray, " places"]
    band: tuple[np.ndarray, np.ndarray] | None
    data: tuple[np.ndarray, np.ndarray]


class Panel(NamedTuple):
    """The curves along one factor. If `is_averaged`, they are means over the data's other settings.

    The data are then the curve plus their residuals, which takes out what the other factors did.
    """

    name: str
    factor: Factor
    curves: list[Curve]
    is_averaged: bool


def panels(
    mean: MeanResponse,
    space: Space,
    points: np.ndarray,
    values: np.ndarray,
    names: Sequence[str],
    pilot: Pilot | None,
) -> list[Panel]:
    """Return a panel for each factor that can vary alone, with a band if the mean is that of a `pilot`.

    Args:
        points, values: the data, with a column of values for each of the responses in `names`.
    """
    if set_size_of(space) > 1 or times_of(space):
        return []
    varied = [j for j, name in enumerate(space.names) if name not in space.mixture and np.ptp(points[:, j])]
    varied.sort(key=lambda j: not isinstance(space.factors[space.names[j]], Continuous))
    residuals, shown = values - mean.at(points), list[Panel]()
    for j in varied[:_MOST_PANELS]:
        factor, places = _along(space.factors[space.names[j]], points[:, j])
        others = np.where(np.arange(points.shape[1]) == j, 0.0, points)
        distinct, groups = np.unique(others, axis=0, return_inverse=True)
        is_averaged = len(distinct) > max(_MOST_CURVES // len(names), 1)
        groups, curves = groups.ravel() * (not is_averaged), []
        for members in groups == np.arange(groups.max() + 1)[:, None]:
            means, band = _averaged(mean, others[members], j, places, pilot)
            setting = _described(space, others[members][0], np.ptp(others, axis=0) * (not is_averaged) > 0)
            for k, name in enumerate(names):
                at = points[members, j]
                seen = (
                    np.interp(at, places, means[:, k]) + residuals[members, k]
                    if is_averaged
                    else values[members, k]
                )
                label = ", ".join(filter(None, [name * (len(names) > 1), setting]))
                curves.append(
                    Curve(label, places, means[:, k], band and (band[0][:, k], band[1][:, k]), (at, seen))
                )
        shown.append(Panel(space.names[j], factor, curves, is_averaged))
        if not is_averaged:  # It shows all the data as they are.
            return shown[-1:]
    return shown


def _along(factor: Factor, seen: np.ndarray) -> tuple[Factor, np.ndarray]:
    """Return the factor, widened to hold the data, and the places to draw a curve at."""
    if not isinstance(factor, Continuous):
        places = np.union1d(factor.codes, seen)
        return factor if len(places) == len(factor.codes) else Discrete(places.tolist()), places
    wider = Continuous(min(factor.low, seen.min()), max(factor.high, seen.max()))
    return wider, np.linspace(wider.low, wider.high, _PLACES)


def _averaged(
    mean: MeanResponse, others: np.ndarray, column: int, places: np.ndarray, pilot: Pilot | None
) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray] | None]:
    """Return the mean over some settings of the other factors at each place, and the ends of any band."""
    settings, weights = tallied(others, np.ones(len(others)))
    if len(settings) > (most := _MOST_AVERAGED * (16 if mean.local.smooth else 1)):
        kept = np.random.default_rng(0).choice(len(settings), most, replace=False)
        settings, weights = settings[kept], weights[kept]
    grid = np.tile(settings, (len(places), 1))
    grid[:, column] = places.repeat(len(settings))

    def averaged(values: np.ndarray) -> np.ndarray:
        """Return the weighted mean over the settings, at each place."""
        return np.average(values.reshape(len(places), len(settings), *values.shape[1:]), 1, weights)

    means = averaged(mean.at(grid))
    if pilot is None:
        return means, None
    intervals = mean_intervals(pilot, mean, means, averaged(mean.gradients(grid)), 0.95)
    return means, (intervals.low, intervals.high)


def _described(space: Space, point: np.ndarray, shown: np.ndarray) -> str:
    """Return some factors of a point as text."""
    columns = zip(Region(space).decode(point[None]).items(), shown, strict=True)
    values = {name: column[0] for (name, column), is_shown in columns if is_shown}
    return ", ".join(
        f"{name} = {v}" if isinstance(v, str) else f"{name} = {v:.4g}" for name, v in values.items()
    )
