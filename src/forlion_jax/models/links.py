"""GLM links. Each gives the weight (dmu/deta)^2 / Var(y), with a finite slope however far out eta is."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr, ndtr


class Link(NamedTuple):
    """Functions of the linear predictors. `mean` is only differentiated, so it may be off by a constant."""

    weight: Callable[[jax.Array], jax.Array]
    mean: Callable[[jax.Array], jax.Array]
    rising: bool = False  # whether each predictor must be above the last


def logit(eta: jax.Array) -> jax.Array:
    odds = jnp.exp(-jnp.abs(eta))
    return odds / (1 + odds) ** 2


def probit(eta: jax.Array) -> jax.Array:
    far = jnp.minimum(jnp.abs(eta), 40.0)  # the weight has underflowed by then
    log_tail = log_ndtr(-far, series_order=6)
    return jnp.exp(-(far**2) - log_tail) / (-2 * jnp.pi * jnp.expm1(log_tail))


def cloglog(eta: jax.Array) -> jax.Array:
    eta = jnp.minimum(eta, 7.0)  # the weight has underflowed by then
    hazard = jnp.exp(jnp.maximum(eta, -36.0))  # below this, hazard / mu is 1 to the last digit
    return jnp.exp(eta - hazard) * hazard / -jnp.expm1(-hazard)


def loglog(eta: jax.Array) -> jax.Array:
    """The link is -log(-log mu), as in statsmodels."""
    return cloglog(-eta)


def cauchit(eta: jax.Array) -> jax.Array:
    tail = jnp.arctan2(1.0, jnp.abs(eta))
    density = 1 / (1 + eta**2)
    return density / tail * density / (jnp.pi - tail)


def _survival(eta: jax.Array) -> jax.Array:
    return jnp.exp(-jnp.exp(jnp.minimum(eta, 7.0)))


LINKS = {
    "logit": Link(logit, jax.nn.sigmoid),
    "probit": Link(probit, ndtr),
    "cloglog": Link(cloglog, lambda eta: -_survival(eta)),
    "loglog": Link(loglog, lambda eta: _survival(-eta)),
    "cauchit": Link(cauchit, lambda eta: jnp.arctan(eta) / jnp.pi),
    "log": Link(jnp.exp, jnp.exp),
    "identity": Link(jnp.ones_like, jnp.positive),
}
