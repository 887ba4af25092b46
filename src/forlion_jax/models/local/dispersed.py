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
    """A gamma or a negative binomial family with its link. Its functions are NaN unless the mean is above 0.

    Attributes:
        name: "gamma" or "negative_binomial".
        power: the mean mu is this power of the linear predictor eta, or its exponential if the power is 0.
        dispersion: phi in the variance, which is phi mu^2 for a gamma and mu + phi mu^2 for a count.
    """

    name: str
    power: float
    dispersion: float

    def link(self) -> Link:
        """Return the `Link` that holds this family's functions."""
        return Link(_Part(self, "weight"), _Part(self, "mean"), _Part(self, "log_terms"), family=self)

    def log_mean(self, eta: jax.Array) -> jax.Array:
        """Return the log of the mean at a linear predictor."""
        return jnp.where(eta > 0, self.power * jnp.log(eta), jnp.nan) if self.power else eta

    def mean(self, eta: jax.Array) -> jax.Array:
        """Return the mean at a linear predictor."""
        return jnp.exp(self.log_mean(eta))

    def predictor(self, means: np.ndarray) -> np.ndarray:
        """Return the linear predictors that give these means."""
        return means ** (1 / self.power) if self.power else np.log(means)

    def weight(self, eta: jax.Array) -> jax.Array:
        """Return the GLM weight, (dmu/deta)^2 / Var(y)."""
        log_mean = self.log_mean(eta)
        share = (
            1 + 0 * log_mean if self.name == "gamma" else jax.nn.sigmoid(log_mean + np.log(self.dispersion))
        )
        return (jnp.square(self.power / eta) if self.power else 1.0) * share / self.dispersion

    def log_terms(self, eta: jax.Array) -> jax.Array:
        """Return what a setting's sum and its number of units multiply in the log-likelihood."""
        log_mean = self.log_mean(eta)
        if self.name == "gamma":
            return -jnp.concatenate([jnp.exp(-log_mean), log_mean]) / self.dispersion
        odds = log_mean + np.log(self.dispersion)
        return jnp.concatenate([jax.nn.log_sigmoid(odds), jax.nn.log_sigmoid(-odds) / self.dispersion])

    def variances(self, means: Any) -> Any:
        """Return the variance of one response with each of these means."""
        return self.dispersion * means**2 + means * (self.name != "gamma")

    def deviances(self, observed: np.ndarray, means: np.ndarray) -> np.ndarray:
        """Return the deviance for each unit at settings whose responses have these `observed` means."""
        from scipy.special import xlogy

        if self.name == "gamma":
            return 2 * (observed / means - 1 - np.log(observed / means)) / self.dispersion
        logs = np.log1p(self.dispersion * observed) - np.log1p(self.dispersion * means)
        return 2 * (xlogy(observed, observed / means) - (observed + 1 / self.dispersion) * logs)

    def sums(self, means: np.ndarray, units: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw the sum of the responses at each setting, given its mean and its number of units."""
        rates = rng.gamma(units / self.dispersion, means * self.dispersion)
        return rates if self.name == "gamma" else rng.poisson(rates)

    def estimated_dispersion(
        self, responses: np.ndarray, means: np.ndarray, degrees_of_freedom: int
    ) -> float:
        """Return the dispersion at which Pearson's statistic equals its degrees of freedom.

        It is 0 for counts that vary no more than Poisson counts would.
        """
        from scipy.optimize import brentq

        def excess(dispersion: float) -> float:
            """Return Pearson's statistic at this dispersion, minus its degrees of freedom."""
            variances = dataclasses.replace(self, dispersion=dispersion).variances(means)
            return float((np.square(responses - means) / variances).sum() - degrees_of_freedom)

        most = float(np.square(responses / means - 1).sum() / degrees_of_freedom)
        return most if self.name == "gamma" else brentq(excess, 0, 2 * most) if excess(0) > 0 else 0.0


@dataclasses.dataclass(frozen=True)
class _Part:
    """One of a family's methods. Unlike a bound method, it equals the same method of an equal family."""

    family: Dispersed
    name: str

    def __call__(self, eta: jax.Array) -> Any:
        return getattr(self.family, self.name)(eta)
