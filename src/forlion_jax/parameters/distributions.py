"""Distributions of NumPyro, and those of SciPy's newer kind, in the form of a frozen `scipy.stats` one."""

import contextlib
from typing import Any

import jax
import numpy as np

from ..backend.settings import eagerly
from ..base.errors import DesignError

# Each NumPyro class has SciPy's name for it, and a function from its attributes to SciPy's arguments.
# These distributions can be saved by name.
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
# By the Dvoretzky-Kiefer-Wolfowitz inequality, chance exceeds this tolerance at most once in 2e8 times.
_SHARE_TOLERANCE = 0.035


def from_numpyro(distribution: Any) -> bool:
    """Return whether the object is a NumPyro distribution, judged by its attributes."""
    return all(hasattr(distribution, name) for name in ("batch_shape", "event_shape", "log_prob"))


def each_entry(distribution: Any) -> list[Any]:
    """Return the marginals of a NumPyro distribution, which must be independent and on at most one axis."""
    shape = (*distribution.batch_shape, *distribution.event_shape)
    while type(distribution).__name__ in ("Independent", "ExpandedDistribution"):
        distribution = distribution.base_dist
    if len(shape) > 1 or distribution.event_shape:
        raise DesignError(
            f"A Prior takes independent entries along one axis, or a joint normal, and not this "
            f"{type(distribution).__name__}. Pass Draws of a sample from it."
        )
    return [_entry(distribution, shape, i) for i in np.ndindex(shape)]


def _entry(distribution: Any, shape: tuple[int, ...], index: tuple[int, ...]) -> Any:
    """Return one entry of a NumPyro distribution as a constant, as SciPy's equivalent, or by quantiles."""
    from scipy import stats

    def value(name: str, owner: Any = distribution) -> float:
        return float(np.broadcast_to(np.asarray(getattr(owner, name), float), shape)[index])

    kind = type(distribution).__name__
    if kind == "Delta":
        return value("v")
    if "Truncated" in kind and type(getattr(distribution, "base_dist", None)).__name__ == "Normal":
        loc, scale = value("loc", distribution.base_dist), value("scale", distribution.base_dist)
        ends = (
            value(name) if hasattr(distribution, name) else far
            for name, far in (("low", -np.inf), ("high", np.inf))
        )
        return stats.truncnorm(*((end - loc) / scale for end in ends), loc, scale)
    if kind not in _AS_IN_SCIPY:
        return _checked_by_sampling(distribution, shape, index)
    name, arguments = _AS_IN_SCIPY[kind]
    return getattr(stats, name)(*arguments(*map(value, arguments.__code__.co_varnames)))


def _checked_by_sampling(distribution: Any, shape: tuple[int, ...], index: tuple[int, ...]) -> "ByQuantiles":
    """Return one entry of a NumPyro distribution by its quantiles, and raise if its sample disagrees."""
    marginal, chances = ByQuantiles(distribution, shape, index), np.linspace(0.02, 0.98, 49)
    quantiles = marginal.ppf(chances)
    if not np.isfinite(quantiles).all():  # Its arguments are invalid, as the caller will say.
        return marginal
    with contextlib.suppress(NotImplementedError), eagerly():
        sample = np.asarray(distribution.sample(jax.random.key(0), (_SAMPLE_SIZE,))).reshape(_SAMPLE_SIZE, -1)
        entry = sample[:, index[0] if sample.shape[1] > 1 else 0]
        shares = (entry[:, None] <= quantiles).mean(axis=0)
        if np.abs(shares - chances).max() > _SHARE_TOLERANCE:
            raise DesignError(
                f"The quantiles of this {type(distribution).__name__} do not describe its own samples, as "
                "happens with one that is discrete. Give the same distribution from scipy.stats, or pass "
                "Draws of a sample from it."
            )
    return marginal


def from_scipys_newer_kind(distribution: Any) -> "ByQuantiles":
    """Wrap a distribution such as `scipy.stats.Normal()` or `scipy.stats.Binomial(n=5, p=0.2)`."""
    marginal = ByQuantiles(distribution)
    quantiles = marginal.ppf(0.3141), marginal.ppf(0.7183)
    whole = hasattr(distribution, "pmf") and not np.mod(quantiles, 1).any()
    return ByMasses(distribution) if whole and np.all(distribution.pmf(quantiles[0]) > 0) else marginal


class ByQuantiles:
    """A distribution that has `icdf`, or one entry of it, with the methods of a frozen SciPy distribution."""

    def __init__(self, distribution: Any, shape: tuple[int, ...] = (), index: tuple[int, ...] = ()) -> None:
        self._distribution, self._shape, self._index = distribution, shape, index

    def ppf(self, chances: Any) -> Any:
        """Return the quantiles at these probabilities."""
        column = np.reshape(chances, np.shape(chances) + (1,) * len(self._shape))
        try:
            with eagerly():
                quantiles = np.asarray(self._distribution.icdf(column), float)
        except (NotImplementedError, ImportError):
            raise DesignError(
                f"This {type(self._distribution).__name__} has no quantiles to integrate by. Give the same "
                "distribution from scipy.stats, or pass Draws of a sample from it."
            ) from None
        if not self._shape:
            return quantiles[()]
        return np.broadcast_to(quantiles, np.shape(chances) + self._shape)[..., self._index[0]][()]

    def isf(self, chances: Any) -> Any:
        """Return the values that are exceeded with these probabilities."""
        return self.ppf(1 - np.asarray(chances))

    def support(self) -> tuple[float, float]:
        """Return the lower and the upper end of the distribution."""
        return self.ppf(0.0), self.ppf(1.0)


class ByMasses(ByQuantiles):
    """A distribution on the integers that has `icdf` and `pmf`."""

    def pmf(self, values: Any) -> Any:
        """Return the probability of each value."""
        return self._distribution.pmf(values)
