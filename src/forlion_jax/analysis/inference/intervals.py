"""Confidence intervals from a fit, by the delta method. They use t where a variance was estimated."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ...backend.traces.tracing import values_at
from ...models.traits import Traits
from ..fitting.pilot import Pilot
from .means import Gradients, MeanResponse, Means


class Intervals(NamedTuple):
    """Estimates of some quantities, each with an interval and the p-value of the test that it is 0."""

    estimate: np.ndarray
    standard_error: np.ndarray
    low: np.ndarray
    high: np.ndarray
    p_value: np.ndarray


def wald_intervals(
    pilot: Pilot,
    values: Float[np.ndarray, "..."],
    gradients: Float[np.ndarray, "... parameters"],
    level: float,
) -> Intervals:
    """Return the intervals of quantities that have these values and gradients at the estimates."""
    from scipy.special import stdtr, stdtrit

    errors = np.sqrt(np.maximum((gradients @ pilot.covariance * gradients).sum(axis=-1), 0.0))
    varies, freedom = errors > 0, np.full(errors.shape, np.inf)
    if not pilot.ratios:  # Without blocks, every quantity has the same degrees of freedom.
        freedom[...] = pilot.freedom(np.ones((1, len(pilot.theta))))
    else:
        freedom[varies] = [pilot.freedom(gradient[None]) for gradient in gradients[varies]]
    freedom = np.minimum(freedom, 1e15)
    margins = stdtrit(freedom, (1 + level) / 2) * errors
    p_values = 2 * stdtr(freedom, -np.abs(values) / np.where(varies, errors, np.nan))
    return Intervals(values, errors, values - margins, values + margins, p_values)


def mean_intervals(
    pilot: Pilot, mean: MeanResponse, means: Means, gradients: Gradients, level: float
) -> Intervals:
    """Return the intervals of some means, made on a scale that keeps them within the means' range."""
    plain, scale = wald_intervals(pilot, means, gradients, level), mean.scale
    centres = scale.of(np, means)
    margins = (plain.high - plain.low) / 2 * scale.derivative(np, means)
    return plain._replace(low=scale.inverse(np, centres - margins), high=scale.inverse(np, centres + margins))


def predictions(
    pilot: Pilot, mean: MeanResponse, traits: Traits, points: np.ndarray, level: float
) -> Intervals:
    """Return the mean responses at some points. A GLM's intervals are made on its link's scale."""
    intervals = mean_intervals(pilot, mean, mean.at(points), mean.gradients(points), level)
    if traits.link is None or mean.size > 1:
        return intervals
    local: Any = mean.local
    rows = local.rows_at(points)
    linear = wald_intervals(pilot, rows @ pilot.theta + local.offsets_at(points), rows, level)
    least = (
        1e-100 if local.link.family and local.link.family.power else -np.inf
    )  # Such a predictor is above 0.
    ends = [values_at(local.link.mean, np.maximum(end, least)) for end in (linear.low, linear.high)]
    return intervals._replace(low=np.minimum(*ends), high=np.maximum(*ends))
