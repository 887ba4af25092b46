"""Distributions of NumPyro, and those of SciPy's newer kind, in the form of a frozen `scipy.stats` one."""

import contextlib
from typing import Any

import jax
import numpy as np

from ..backend.settings import eagerly
from ..base.errors import DesignError

# For each of NumPyro's: SciPy's name, and its arguments from the attributes. These can be saved by name.
_AS_IN_SCIPY: dict[str, tuple[str, Any]] = {
    "Normal": ("norm", lambda loc, scale: (loc, scale)),
    "Cauchy": ("cauchy", lambda loc, scale: (loc, scale)),
    "Laplace": ("laplace", lambda loc, scale: (loc, scale)),
    "Logistic": ("logistic", lambda loc, scale: (loc, scale)),
    "StudentT": ("t", lambda df, loc, scale: (df, loc, scale)),
    "Uniform": ("uniform", lambda low, high: (low, high - low)),
    "LogUniform": ("loguniform", lambda low, high: (low, high)),
    "LogNormal": ("lognorm", lambda loc, scale: (scale, 0, np.exp(loc))),
    "HalfNormal": ("halfnorm", lambda scale: (0, scale)),
    "HalfCauchy": ("halfcauchy", lambda scale: (0, scale)),
    "Exponential": ("expon", lambda rate: (0, 1 / rate)),
    "Gamma": ("gamma", lambda concentration, rate: (concentration, 0, 1 / rate)),
    "Chi2": ("chi2", lambda df: (df,)),
    "InverseGamma": ("invgamma", lambda concentration, rate: (concentration, 0, rate)),
    "Weibull": ("weibull_min", lambda concentration, scale: (concentration, 0, scale)),
    "Beta": ("beta", lambda concentration1, concentration0: (concentration1, concentration0)),
    "Poisson": ("poisson", lambda rate: (rate,)),
    "BernoulliProbs": ("bernoulli", lambda probs: (probs,)),
    "BinomialProbs": ("binom", lambda total_count, probs: (total_count, probs)),
    "DiscreteUniform": ("randint", lambda low, high: (low, high + 1)),
}
_SAMPLE_SIZE = 2**13
_SHARE_TOLERANCE = 0.035  # by the Dvoretzky-Kiefer-Wolfowitz inequality, chance exceeds it once in 2e8 times


def from_numpyro(given: Any) -> bool:
    return hasattr(given, "batch_shape") and hasattr(given, "event_shape") and hasattr(given, "log_prob")


def each_entry(given: Any) -> list[Any]:
    """The independent entries of one of NumPyro's, which has a single axis or none."""
    shape = (*given.batch_shape, *given.event_shape)
    while type(given).__name__ in ("Independent", "ExpandedDistribution"):
        given = given.base_dist
    if len(shape) > 1 or given.event_shape:
        raise DesignError(
            f"A Prior takes independent entries along one axis, or a joint normal, and not this "
            f"{type(given).__name__}. Pass Draws of a sample from it."
        )
    return [_entry(given, shape, i) for i in np.ndindex(shape)]


def _entry(given: Any, shape: tuple[int, ...], index: tuple[int, ...]) -> Any:
    from scipy import stats

    def value(name: str, owner: Any = given) -> float:
        return float(np.broadcast_to(np.asarray(getattr(owner, name), float), shape)[index])

    kind = type(given).__name__
    if kind == "Delta":
        return value("v")
    if "Truncated" in kind and type(getattr(given, "base_dist", None)).__name__ == "Normal":
        loc, scale = value("loc", given.base_dist), value("scale", given.base_dist)
        ends = (
            value(name) if hasattr(given, name) else far for name, far in (("low", -np.inf), ("high", np.inf))
        )
        return stats.truncnorm(*((end - loc) / scale for end in ends), loc, scale)
    if kind not in _AS_IN_SCIPY:
        return _checked_by_sampling(given, shape, index)
    name, arguments = _AS_IN_SCIPY[kind]
    return getattr(stats, name)(*arguments(*map(value, arguments.__code__.co_varnames)))


def _checked_by_sampling(given: Any, shape: tuple[int, ...], index: tuple[int, ...]) -> "ByQuantiles":
    """Return an entry of NumPyro's by its quantiles, if its own sample bears them out."""
    marginal, chances = ByQuantiles(given, shape, index), np.linspace(0.02, 0.98, 49)
    quantiles = marginal.ppf(chances)
    if not np.isfinite(quantiles).all():  # its arguments are invalid, as the caller will say
        return marginal
    with contextlib.suppress(NotImplementedError), eagerly():
        sample = np.asarray(given.sample(jax.random.key(0), (_SAMPLE_SIZE,))).reshape(_SAMPLE_SIZE, -1)
        entry = sample[:, index[0] if sample.shape[1] > 1 else 0]
        shares = (entry[:, None] <= quantiles).mean(axis=0)
        if np.abs(shares - chances).max() > _SHARE_TOLERANCE:
            raise DesignError(
                f"The quantiles of this {type(given).__name__} do not describe its own samples, as happens "
                "with one that is discrete. Give the same distribution from scipy.stats, or pass Draws of a "
                "sample from it."
            )
    return marginal


def from_scipys_newer_kind(given: Any) -> "ByQuantiles":
    """Return a distribution such as `scipy.stats.Normal()` or `scipy.stats.Binomial(n=5, p=0.2)`."""
    quantiles = ByQuantiles(given).ppf(0.3141), ByQuantiles(given).ppf(0.7183)
    whole = hasattr(given, "pmf") and not np.mod(quantiles, 1).any()
    return ByMasses(given) if whole and np.all(given.pmf(quantiles[0]) > 0) else ByQuantiles(given)


class ByQuantiles:
    """Any distribution that has `icdf`, or one entry of it."""

    def __init__(self, given: Any, shape: tuple[int, ...] = (), index: tuple[int, ...] = ()) -> None:
        self._given, self._shape, self._index = given, shape, index

    def ppf(self, chances: Any) -> Any:
        try:
            with eagerly():
                found = np.asarray(
                    self._given.icdf(np.reshape(chances, np.shape(chances) + (1,) * len(self._shape))), float
                )
        except (NotImplementedError, ImportError):
            raise DesignError(
                f"This {type(self._given).__name__} has no quantiles to integrate by. Give the same "
                "distribution from scipy.stats, or pass Draws of a sample from it."
            ) from None
        if not self._shape:
            return found[()]
        return np.broadcast_to(found, np.shape(chances) + self._shape)[..., self._index[0]][()]

    def isf(self, chances: Any) -> Any:
        return self.ppf(1 - np.asarray(chances))

    def support(self) -> tuple[float, float]:
        return self.ppf(0.0), self.ppf(1.0)


class ByMasses(ByQuantiles):
    """A distribution on the integers that has `icdf` and `pmf`."""

    def pmf(self, values: Any) -> Any:
        return self._given.pmf(values)
