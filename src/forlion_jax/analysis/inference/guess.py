"""Theta from the mean responses that an experimenter expects at a few settings."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...base.errors import DesignError, warn
from ...models.base import Local
from ...models.local.normal import Normal
from ...models.responses.base import Responses, Units
from ...models.responses.measurements import Measurements
from ...models.traits import ResponseKind, Traits
from ...space.region import Region
from ..fitting.data import not_finite
from ..fitting.fitter import Fitter
from ..fitting.pilot import fitted
from .means import MeanResponse

_UNITS = 10_000  # Each expectation counts as the mean of so many units, or as known to 1 part in its root.
_CLOSE = 0.05  # This is a miss in a probability, or as a share of the range of the other means.


def guessed_theta(
    local: Local,
    traits: Traits,
    region: Region,
    points: Float[np.ndarray, "points factors"],
    expected: Float[np.ndarray, "points responses"],
    names: Sequence[str],
    start: np.ndarray | None,
) -> np.ndarray:
    """Return the theta whose means come closest to the `expected` ones, and warn if that is not close."""
    free = expected.shape[1] - (traits.response.is_category and expected.shape[1] > 1)
    if (count := len(np.unique(points, axis=0)) * free) < len(names):
        raise DesignError(
            f"{count} expected response{'s' * (count != 1)} cannot determine {len(names)} parameters. Give "
            "responses at more settings, or make some parameters `known`."
        )
    likelihood, responses = _as_data(local, traits, points, expected)
    if start is None and not traits.needs_theta:
        start = np.zeros(len(names))
    if start is None and traits.response in (ResponseKind.CENSORED, ResponseKind.OTHER):
        # Each mean takes a quadrature, which is too slow for a climb from every guess.
        start = local.responses_of(_one_each(points), traits).first_guess(expected[:, 0])
    try:
        pilot = fitted(
            Fitter(likelihood, names, functools.partial(not_finite, local, points, region)), responses, start
        )
    except DesignError as error:
        certain = traits.response.is_category and np.isin(expected, [0, 1]).any()
        advice = " In place of a probability of 0 or 1, give one such as 0.02 or 0.98." * bool(certain)
        raise DesignError(
            f"The expected responses do not determine theta.{advice} Taken as data: {error}"
        ) from None
    theta = np.where(np.abs(pilot.theta) < 1e-9 * np.sqrt(pilot.covariance.diagonal()), 0.0, pilot.theta)
    means = MeanResponse(local, theta, traits.response).at(points)
    sizes = (
        1.0 if traits.response.is_category else np.maximum(np.ptp(expected, 0), 1e-3 * np.abs(expected).max())
    )
    if (misses := np.abs(means - expected) - _CLOSE * sizes).max() > 1e-12:
        row, column = np.unravel_index(misses.argmax(), misses.shape)
        warn(
            f"The model cannot come close to the expected responses. At {region.describe(points[row])} it "
            f"gives {means[row, column]:.3g}, and {expected[row, column]:.3g} is expected. Add a term, or "
            "check them."
        )
    return theta


def _one_each(points: np.ndarray) -> Units:
    """Return one unit at each point."""
    return Units(points, np.arange(len(points)), np.ones(len(points), int))


def _as_data(
    local: Local, traits: Traits, points: np.ndarray, expected: np.ndarray
) -> tuple[Responses, np.ndarray]:
    """Return a likelihood, and responses to it that are exactly as expected.

    Categories and counts have their own likelihood, and any other means are fitted by least squares.
    """
    units, kind = _one_each(points), traits.response
    if kind.is_tallied:
        rest = 1 - expected if kind is ResponseKind.BINARY else np.ones((len(points), 1 - kind.is_category))
        return local.responses_of(units._replace(counts=_UNITS * units.counts), traits), _UNITS * np.hstack(
            [expected, rest]
        ).T
    model: Any = local.predictions()
    if kind is not ResponseKind.NORMAL:
        model = Normal(_MeanOf(model), None, model.shape, model.smooth)
    weights = np.full(len(points), _UNITS / (np.square(expected).mean() or 1.0))
    return dataclasses.replace(Measurements.of(model, units, scaled=False), weights=weights), expected


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _MeanOf:
    """The mean of a response with the user's own density, as a function of a point and theta."""

    local: Local
    shape = (1,)

    def __call__(self, point: jax.Array, theta: jax.Array) -> jax.Array:
        return self.local.moments(point, theta, jnp.zeros(()))[0]
