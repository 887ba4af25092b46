"""Runs that have some of their several responses and lack others.

Leaving a normal response out of the likelihood is the same as giving it a value and a mean of 0, a variance
of 1 and no covariance. So each point is followed by a flag for each response, which says whether it was
measured, and the model is wrapped to read those flags.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from ...models.local.normal import Normal
from ..observations import Settings


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _MeasuredMeans:
    """A model's means, with 0 for the responses that were not measured."""

    mean: Any

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the means, flattened to a vector."""
        return (math.prod(self.mean.shape),)

    def __call__(self, flagged: jax.Array, theta: jax.Array) -> jax.Array:
        point, flags = jnp.split(flagged, [len(flagged) - self.shape[0]])
        return jnp.where(flags > 0, self.mean(point, theta).ravel(), 0.0)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _MeasuredVariance:
    """The variances or the covariance matrix of `count` responses, with 1 for those not measured."""

    variance: Any
    count: int

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the result: a vector of variances, or a covariance matrix."""
        return (self.count,) * max(len(self.variance.shape), 1)

    @property
    def reads(self) -> tuple[bool, ...]:
        """Whether the variance may depend on the point, and whether it may depend on theta."""
        return self.variance.reads

    def __call__(self, flagged: jax.Array, theta: jax.Array) -> jax.Array:
        point, flags = jnp.split(flagged, [len(flagged) - self.count])
        if (variance := self.variance(point, theta)).ndim < 2:
            return jnp.where(flags > 0, variance, 1.0)
        return jnp.where(jnp.outer(flags, flags) > 0, variance, jnp.eye(self.count))


def with_gaps(
    local: Normal, settings: Settings, measured: Bool[np.ndarray, "units responses"]
) -> tuple[Normal, Settings]:
    """Return the model and the settings for data that have only the responses where `measured` is true."""
    flagged = np.hstack([settings.points[settings.rows], measured])
    points, rows = np.unique(flagged, axis=0, return_inverse=True)
    variance = local.variance and _MeasuredVariance(local.variance, measured.shape[1])
    local = dataclasses.replace(local, mean=_MeasuredMeans(local.mean), variance=variance)
    return local, Settings(points, rows.ravel(), settings.space)
