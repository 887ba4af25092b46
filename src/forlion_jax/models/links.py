"""GLM links. Each gives the weight (dmu/deta)^2 / Var(y), with a finite slope however far out eta is."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr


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


LINKS: dict[str, Callable[[jax.Array], jax.Array]] = {
    "logit": logit,
    "probit": probit,
    "cloglog": cloglog,
    "loglog": loglog,
    "cauchit": cauchit,
    "log": jnp.exp,
    "identity": jnp.ones_like,
}
