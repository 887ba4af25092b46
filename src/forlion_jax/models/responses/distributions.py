"""The distribution of one run's response, at one point and one theta. Every method can be traced."""

import abc
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Float

from ...backend.arrays import Array, namespace, summed
from ..local.outcomes import is_interval


class Draw(NamedTuple):
    """A random response, with what it takes to differentiate an expectation over it.

    The derivative of E[f(y)] is that of the mean of `f(response) * exp(log_weight)`. The log weight is 0,
    and has the score as its derivative. A response that itself moves with the distribution has no score.
    """

    response: jax.Array
    log_weight: jax.Array


class Distribution(eqx.Module):
    """The distribution of one run's response."""

    @abc.abstractmethod
    def log_likelihood(self, response: jax.Array) -> jax.Array:
        """Return the log density of a response, apart from terms that depend on the response alone."""

    @abc.abstractmethod
    def draw(self, key: jax.Array) -> Draw:
        """Draw one response. It is NaN if the model is not finite."""

    def listed_log_chances(self) -> Float[jax.Array, " outcomes"] | None:
        """Return the log probability of each possible response, or None if those cannot be listed."""
        return None

    def _scored(self, response: jax.Array, log_jacobian: Any = 0.0) -> Draw:
        """Return the draw of a response that does not move with the distribution."""
        log_density = self.log_likelihood(response) + log_jacobian
        return Draw(response, log_density - stop_gradient(log_density))


class Gaussian(Distribution):
    """Independent normal responses. `log_scale` is the sum of the logs of their standard deviations."""

    mean: jax.Array
    inverse_scale: jax.Array
    log_scale: jax.Array

    @classmethod
    def of(cls, mean: jax.Array, variance: jax.Array) -> "Gaussian":
        """Return the distribution with this mean, and one variance or one for each response."""
        variance = jnp.broadcast_to(variance, (mean.size,))
        return cls(mean, jax.lax.rsqrt(variance).reshape(mean.shape), summed(jnp.log(variance)) / 2)

    def log_likelihood(self, response: jax.Array) -> jax.Array:
        errors = (response - self.mean) * self.inverse_scale
        return -summed(jnp.square(errors).ravel()) / 2 - self.log_scale

    def draw(self, key: jax.Array) -> Draw:
        noise = jax.random.normal(key, self.mean.shape, self.mean.dtype)
        return Draw(self.mean + noise / self.inverse_scale, jnp.zeros_like(self.log_scale))


class CorrelatedGaussian(Distribution):
    """Normal responses whose covariance has the lower Cholesky factor `factor`."""

    mean: jax.Array
    factor: Float[jax.Array, "responses responses"]

    def log_likelihood(self, response: jax.Array) -> jax.Array:
        errors, scores = (response - self.mean).ravel(), list[jax.Array]()
        for i, row in enumerate(self.factor):  # This is forward substitution.
            scores.append((errors[i] - sum(row[j] * score for j, score in enumerate(scores))) / row[i])
        return -summed(jnp.square(jnp.stack(scores)) / 2 + jnp.log(jnp.diag(self.factor)))

    def draw(self, key: jax.Array) -> Draw:
        noise = self.factor @ jax.random.normal(key, (self.mean.size,), self.mean.dtype)
        return Draw(self.mean + noise.reshape(self.mean.shape), jnp.zeros((), self.mean.dtype))


class Categorical(Distribution):
    """One of some `outcomes`, each with its log probability."""

    log_chances: Float[jax.Array, " outcomes"]
    outcomes: tuple[float, ...] = eqx.field(static=True)

    def log_likelihood(self, response: jax.Array) -> jax.Array:
        matches = response == jnp.array(self.outcomes, self.log_chances.dtype)
        return jnp.where(matches.any(), summed(jnp.where(matches, self.log_chances, 0.0)), -jnp.inf)

    def draw(self, key: jax.Array) -> Draw:
        cumulative = jnp.cumsum(jnp.exp(stop_gradient(self.log_chances)))
        index = (cumulative[:-1] <= jax.random.uniform(key, dtype=cumulative.dtype)).sum()
        response = jnp.array(self.outcomes, cumulative.dtype)[index]
        return self._scored(jnp.where(jnp.abs(cumulative[-1] - 1) < 1e-3, response, jnp.nan))

    def listed_log_chances(self) -> jax.Array:
        return self.log_chances


class Count(Distribution):
    """A count with the variance mean + dispersion * mean^2: Poisson, or else negative binomial."""

    log_mean: jax.Array
    dispersion: float = eqx.field(static=True)

    def log_likelihood(self, response: jax.Array) -> jax.Array:
        if self.dispersion:
            odds = self.log_mean + math.log(self.dispersion)
            value = response * jax.nn.log_sigmoid(odds) + jax.nn.log_sigmoid(-odds) / self.dispersion
        else:  # Against the mean that fits exactly, a large count loses no digits.
            size = jnp.maximum(response, 1.0)
            log_ratio = self.log_mean - jnp.log(size)
            value = response * log_ratio - size * jnp.expm1(log_ratio)
        return jnp.where((response >= 0) & (response % 1 == 0), value, -jnp.inf)

    def draw(self, key: jax.Array) -> Draw:
        rate_key, count_key, normal_key = jax.random.split(key, 3)
        rate = jnp.exp(stop_gradient(self.log_mean))
        if self.dispersion:
            rate *= self.dispersion * jax.random.gamma(rate_key, 1 / self.dispersion, dtype=rate.dtype)
        # JAX's sampler works in float32, and is inexact for a large rate. There the first terms of the
        # Cornish-Fisher expansion serve.
        score = jax.random.normal(normal_key, dtype=rate.dtype)
        large = jnp.round(rate + jnp.sqrt(rate) * score + (score**2 - 1) / 6)
        is_small = rate < 1000
        small = jax.random.poisson(count_key, jnp.where(is_small, rate, 0.0))
        return self._scored(jnp.where(is_small, small, large))


class Gamma(Distribution):
    """A positive measurement with the variance dispersion * mean^2."""

    log_mean: jax.Array
    dispersion: float = eqx.field(static=True)

    def log_likelihood(self, response: jax.Array) -> jax.Array:
        log_ratio = jnp.log(response) - self.log_mean
        return (log_ratio - jnp.expm1(log_ratio)) / self.dispersion

    def draw(self, key: jax.Array) -> Draw:
        ratio = self.dispersion * jax.random.gamma(key, 1 / self.dispersion, dtype=self.log_mean.dtype)
        response = jnp.maximum(jnp.exp(self.log_mean) * ratio, jnp.finfo(ratio.dtype).tiny)
        return Draw(response, jnp.zeros_like(response))


class FromDensity(Distribution):
    """A count or a measurement with the user's log density.

    Attributes:
        local: the model, which is a `Density`.
        log_survival: the log probability that the response is censored, or None if it cannot be.
    """

    local: Any
    point: Float[jax.Array, " factors"]
    theta: Float[jax.Array, " parameters"]
    log_survival: jax.Array | None

    def log_likelihood(self, response: jax.Array) -> jax.Array:
        def log_density(outcome: jax.Array) -> jax.Array:
            value = self.local.log_density(self.point, self.theta, outcome[None]).reshape(())
            low, high = self.local.outcomes if is_interval(self.local.outcomes) else (0, math.inf)
            return jnp.where((outcome >= low) & (outcome <= high), value, -jnp.inf)

        if self.log_survival is None:
            return log_density(response)
        ending = self.local.ending(self.point)
        seen = log_density(jnp.where(response < ending, response, ending))
        return jnp.where(self._is_seen(response), seen, self.log_survival)

    def draw(self, key: jax.Array) -> Draw:
        local, point, theta = stop_gradient((self.local, self.point, self.theta))
        outcomes, weights, logs = local.nodes(point, theta, even=True)
        chances, uniform = weights * jnp.exp(logs), jax.random.uniform(key, dtype=point.dtype)
        response = quantiles(local.outcomes, outcomes, chances, uniform)
        response = jnp.where(jnp.abs(chances.sum() - 1) < 0.02, response, jnp.nan)
        if self.log_survival is None:
            return self._scored(response)
        # The time of censoring may move with the point. Times stretch with it, so that none crosses it.
        ending, low = self.local.ending(self.point), local.outcomes[0]
        shift = ending - stop_gradient(ending)
        if math.isinf(low):
            return self._scored(response + shift)
        stretch = shift / stop_gradient(ending - low)
        return self._scored(response + stretch * (response - low), self._is_seen(response) * stretch)

    def _is_seen(self, response: jax.Array) -> jax.Array:
        """Return whether a time comes before that of censoring."""
        ending = self.local.ending(self.point)
        return response < ending - 1e-9 * jnp.abs(ending)


def quantiles(
    kind: Any, outcomes: Float[Array, " nodes"], chances: Float[Array, " nodes"], shares: Array
) -> Array:
    """Return the responses below which a distribution on a fine grid has these `shares` of its probability.

    `kind` is the model's `outcomes`: a list, "counts" or an interval.
    """
    xp = namespace(outcomes, chances, shares)
    order = xp.argsort(outcomes, stable=True)
    outcomes, chances = outcomes[order], chances[order] / chances.sum()
    cumulative = xp.cumsum(chances)
    drawn = outcomes[xp.searchsorted(cumulative, shares).clip(0, len(cumulative) - 1)]
    if not is_interval(kind):
        return xp.round(drawn) if kind == "counts" else drawn
    # A continuous response is interpolated between the nodes, unless it is a censored time.
    return xp.where(shares > cumulative[-2], drawn, xp.interp(shares, cumulative - chances / 2, outcomes))
