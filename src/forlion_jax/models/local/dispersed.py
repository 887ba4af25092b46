"""The gamma and the negative binomial family. As with Poisson counts, a fit needs only each setting's sum."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .links import Link

# The mean is this power of the linear predictor, with 0 for its exponential.
POWERS = {"log": 0.0, "identity": 1.0, "inverse": -1.0, "inverse_squared": -0.5, "sqrt": 2.0}
DISPERSED = ("gamma", "negative_binomial")


@dataclasses.dataclass(frozen=True)
class Dispersed:
    """Its functions are NaN where the mean is not above 0."""

    name: str
    power: float
    dispersion: float

    def link(self) -> Link:
        return Link(_Part(self, "weight"), _Part(self, "mean"), _Part(self, "log_terms"), family=self)

    def log_mean(self, eta: jax.Array) -> jax.Array:
        return jnp.where(eta > 0, self.power * jnp.log(eta), jnp.nan) if self.power else eta

    def mean(self, eta: jax.Array) -> jax.Array:
        return jnp.exp(self.log_mean(eta))

    def predictor(self, means: np.ndarray) -> np.ndarray:
        return means ** (1 / self.power) if self.power else np.log(means)

    def weight(self, eta: jax.Array) -> jax.Array:
        log_mean = self.log_mean(eta)
        share = (
            1 + 0 * log_mean if self.name == "gamma" else jax.nn.sigmoid(log_mean + np.log(self.dispersion))
        )
        return (jnp.square(self.power / eta) if self.power else 1.0) * share / self.dispersion

    def log_terms(self, eta: jax.Array) -> jax.Array:
        """What a setting's sum and its number of units multiply in the log-likelihood."""
        log_mean = self.log_mean(eta)
        if self.name == "gamma":
            return -jnp.concatenate([jnp.exp(-log_mean), log_mean]) / self.dispersion
        odds = log_mean + np.log(self.dispersion)
        return jnp.concatenate([jax.nn.log_sigmoid(odds), jax.nn.log_sigmoid(-odds) / self.dispersion])

    def sums(self, means: np.ndarray, units: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Random ones, each of so many units."""
        rates = rng.gamma(units / self.dispersion, means * self.dispersion)
        return rates if self.name == "gamma" else rng.poisson(rates)

    def estimated_dispersion(self, responses: np.ndarray, means: np.ndarray, freedom: int) -> float:
        """That for which Pearson's statistic equals its degrees of freedom."""
        from scipy.optimize import brentq

        def excess(dispersion: float) -> float:
            variances = dispersion * means**2 + means * (self.name != "gamma")
            return float((np.square(responses - means) / variances).sum() - freedom)

        most = float(np.square(responses / means - 1).sum() / freedom)
        return most if self.name == "gamma" else brentq(excess, 0, 2 * most) if excess(0) > 0 else 0.0


@dataclasses.dataclass(frozen=True)
class _Part:
    """One of a family's functions. Unlike a bound method, it equals that of an equal family."""

    family: Dispersed
    name: str

    def __call__(self, eta: jax.Array) -> Any:
        return getattr(self.family, self.name)(eta)
