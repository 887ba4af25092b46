"""A binary response or a Poisson count, whose mean is any function of the point and theta."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...backend.arrays import Array, by_precision
from ...backend.rows import on_each_row
from ..base import Fault, Local, Moments, Parts
from ..gradients.slopes import with_slopes
from ..responses.base import Observed, Responses, Units
from ..responses.counts import tallies_of
from ..responses.curved import CurvedCounts
from ..responses.distributions import Categorical, Count, Distribution
from ..traits import ResponseKind, Traits
from .links import LINKS, Link
from .normal import Normal

_STEADY = 1e-7  # A mean at the end of its range, with a gradient below this, has only been rounded to it.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Counted(Normal):
    """The information J'J / V of a response whose mean has the gradient J, and the variance V.

    It is written as a GLM's is, on the logit or the log of the mean: X is J / V, and U is V. A response that
    is certain has no information.

    Attributes:
        is_binary: whether the mean is a probability, and not the rate of a Poisson count.
    """

    is_binary: bool = eqx.field(static=True, default=True)

    @property
    def link(self) -> Link:
        """The logit or the log link."""
        return LINKS["logit" if self.is_binary else "log"]

    def parts(self, point: jax.Array, theta: jax.Array) -> Parts:
        mean, rows = self.with_rows(point, theta)
        variance = self._variance(mean)
        return rows, jnp.where(self.is_certain(mean), 1.0, variance)[None]

    def with_rows(self, point: jax.Array, theta: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the mean, and X. X is NaN if the mean is out of its range, or would leave it with theta."""
        mean, gradient = with_slopes(
            lambda theta: self.mean(point, theta).ravel(), theta, reverse=self.reverse, fallback=self.fallback
        )
        is_certain, variance = self.is_certain(mean), self._variance(mean)
        rows = jnp.where(is_certain, 0.0, gradient / jnp.where(is_certain, 1.0, variance))
        is_sound = jnp.where(is_certain, jnp.abs(gradient).max() < _STEADY, variance > 0)
        return mean, jnp.where(is_sound, rows, jnp.nan)

    def is_certain(self, mean: jax.Array) -> jax.Array:
        """Return whether the mean is 0, or a probability of 1, to within rounding."""
        variance = self._variance(mean)
        return (variance < by_precision(1e-100, 1e-15)) & (variance > -by_precision(1e-15, 3e-7))

    def predictor(self, mean: jax.Array) -> jax.Array:
        """Return the logit or the log of the mean. It is far out, but finite, if the response is certain."""
        safe = jnp.where(is_certain := self.is_certain(mean), 0.5, mean)
        far = jnp.sign(mean - 0.5) * by_precision(230.0, 35.0)
        return jnp.where(is_certain, far, jnp.log(safe) - (jnp.log1p(-safe) if self.is_binary else 0.0))

    def _variance(self, mean: jax.Array) -> jax.Array:
        """Return the variance of one unit's response."""
        return mean * (1 - mean) if self.is_binary else mean

    def moments(self, point: jax.Array, theta: jax.Array, effect: jax.Array) -> Moments:
        mean = self.mean(point, theta).ravel()
        mean = jnp.where(self.is_certain(mean), mean, self.link.mean(self.predictor(mean) + effect))
        return mean, self._variance(mean)

    def responses_of(self, units: Units, traits: Traits) -> Responses:
        return CurvedCounts(np.eye(self.shape[1]), units.totals, self.link, units.points, self)

    def likelihood_of(self, observed: Observed, kind: ResponseKind, scaled: bool) -> tuple[Responses, Array]:
        likelihood = CurvedCounts(jnp.eye(self.shape[1]), observed.weights, self.link, observed.points, self)
        return likelihood, tallies_of(observed, self.link, kind, 2)

    def distribution(self, point: jax.Array, theta: jax.Array, kind: ResponseKind) -> Distribution:
        predictor = self.predictor(self.mean(point, theta).ravel())
        return (
            Categorical(self.link.log_terms(predictor), (1, 0))
            if self.is_binary
            else Count(predictor[0], 0.0)
        )

    def predictions(self) -> Local:
        return Normal(self.mean, None, self.shape, self.smooth, self.reverse, self.fallback)

    def block_effects(self, rows: Array) -> Array:
        """Return one effect, which adds to the logit or the log of the mean."""
        return np.ones((1, 1))

    def fault(self, point: Any, draws: np.ndarray) -> Fault:
        def measured(theta: jax.Array) -> tuple[jax.Array, jax.Array]:
            """Return the mean, and whether X is finite."""
            mean, rows = self.with_fallback().with_rows(point, theta)
            return mean[0], jnp.isfinite(rows).all()

        means, is_finite = map(np.asarray, on_each_row(measured)(draws))
        mean, most = means[draw := int(is_finite.argmin())], 1 if self.is_binary else np.inf
        if 0 < mean < most or not np.isfinite(mean):
            return self.predictions().fault(point, draws)
        wanted = "a probability between 0 and 1" if self.is_binary else "a rate above 0"
        return Fault(
            draw, f"The mean is {mean:.6g}, which is not {wanted},", "Narrow the region, or check theta."
        )
