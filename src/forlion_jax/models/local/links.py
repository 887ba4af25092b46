"""GLM links. Each gives the weight (dmu/deta)^2 / Var(y), with a finite derivative however large eta is."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import sigmoid
from jax.scipy.special import log_ndtr, ndtr

OfEta = Callable[[jax.Array], jax.Array]


def beats_the_rest(j: int, logits: int) -> np.ndarray:
    """Return the matrix A for which A d >= 0 says that category j loses to no other along d.

    Here d is a change in the logits against the last category.
    """
    categories = np.eye(logits + 1, logits)
    return np.delete(categories[j] - categories, j, axis=0)


class Link(NamedTuple):
    """A link, as the functions of the linear predictors eta that designs and fits need.

    Attributes:
        weight: the information about eta in one unit's response.
        mean: the mean response, or for an MLM each category's probability.
        log_terms: what a setting's counts multiply in the log-likelihood: each category's log probability,
            with success first; or for a Poisson mean, its log and minus itself. A normal mean has none.
        favours: for category j and so many logits, a matrix A. Along a change d of the logits, that
            category's probability stays away from 0 just if A d >= 0.
        rising: whether each predictor must be above the last.
        family: a `Dispersed`, for a gamma or a negative binomial response.
    """

    weight: OfEta
    mean: OfEta
    log_terms: OfEta = jnp.zeros_like
    favours: Callable[[int, int], np.ndarray] = beats_the_rest
    rising: bool = False
    family: Any = None

    @property
    def summed(self) -> bool:
        """Whether a setting's responses are a sum and its number of units, as a Poisson count's are."""
        return self.mean is jnp.exp or self.family is not None

    @property
    def normal(self) -> bool:
        """Whether the response is normal with the identity link, so that the weight is constant."""
        return self.weight is jnp.ones_like


def logit(eta: jax.Array) -> jax.Array:
    """Return the weight mu (1 - mu) of the logit link."""
    odds = jnp.exp(-jnp.abs(eta))
    return odds / (1 + odds) ** 2


def probit(eta: jax.Array) -> jax.Array:
    """Return the weight phi(eta)^2 / (Phi(eta) (1 - Phi(eta))) of the probit link."""
    far = jnp.minimum(jnp.abs(eta), 40.0)  # the weight has underflowed by then
    log_tail = log_ndtr(-far, series_order=6)
    return jnp.exp(-(far**2) - log_tail) / (-2 * jnp.pi * jnp.expm1(log_tail))


def cloglog(eta: jax.Array) -> jax.Array:
    """Return the weight h^2 / (exp(h) - 1) of the complementary log-log link, where h = exp(eta)."""
    eta = jnp.minimum(eta, 7.0)  # the weight has underflowed by then
    hazard = jnp.exp(jnp.maximum(eta, -36.0))  # below this, hazard / mu is 1 to the last digit
    return jnp.exp(eta - hazard) * hazard / -jnp.expm1(-hazard)


def loglog(eta: jax.Array) -> jax.Array:
    """Return the weight of the log-log link, which is -log(-log mu) as in statsmodels."""
    return cloglog(-eta)


def cauchit(eta: jax.Array) -> jax.Array:
    """Return the weight of the cauchit link, whose mean is the Cauchy distribution function of eta."""
    tail = jnp.arctan2(1.0, jnp.abs(eta))
    density = 1 / (1 + eta**2)
    return density / tail * density / (jnp.pi - tail)


def _survival(eta: jax.Array) -> jax.Array:
    """Return exp(-exp(eta)), the probability of a failure under the complementary log-log link."""
    return jnp.exp(-jnp.exp(jnp.minimum(eta, 7.0)))


def _logit_terms(eta: jax.Array) -> jax.Array:
    """Return the log probabilities of a success and a failure under the logit link."""
    # Both share one exponential and one logarithm, which are most of a bootstrap's time.
    above = jnp.where(eta > 0, eta, 0.0)
    failure = -above - jnp.log(1 + jnp.exp(eta - 2 * above))
    return jnp.concatenate([failure + eta, failure])


def _cloglog_terms(eta: jax.Array) -> jax.Array:
    """Return the log probabilities of a success and a failure under the complementary log-log link."""
    hazard = jnp.exp(jnp.clip(eta, -36.0, 600.0 if eta.dtype == np.float64 else 70.0))
    return jnp.concatenate([jnp.where(eta > -36, jnp.log(-jnp.expm1(-hazard)), eta), -hazard])


def _symmetric(log_chance: OfEta) -> OfEta:
    """Return the `log_terms` of a link with mu(-eta) = 1 - mu(eta), from its function log mu(eta)."""
    return lambda eta: log_chance(jnp.concatenate([eta, -eta]))


def _cauchit_chance(eta: jax.Array) -> jax.Array:
    """Return the probability of a success under the cauchit link, 1/2 + arctan(eta) / pi."""
    return jnp.arctan2(1.0, -eta) / jnp.pi


LINKS = {
    "logit": Link(logit, sigmoid, _logit_terms),
    "probit": Link(probit, ndtr, _symmetric(lambda eta: log_ndtr(eta, series_order=6))),
    "cloglog": Link(cloglog, lambda eta: 1 - _survival(eta), _cloglog_terms),
    "loglog": Link(loglog, lambda eta: _survival(-eta), lambda eta: _cloglog_terms(-eta)[::-1]),
    "cauchit": Link(cauchit, _cauchit_chance, _symmetric(lambda eta: jnp.log(_cauchit_chance(eta)))),
    "log": Link(jnp.exp, jnp.exp, lambda eta: jnp.concatenate([eta, -jnp.exp(eta)])),
    "identity": Link(jnp.ones_like, jnp.positive),
}
