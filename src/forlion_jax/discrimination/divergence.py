"""The Kullback-Leibler divergence between two distributions of a response, as a sum of squares.

Each term is a smooth residual with a sign, as a deviance residual is. A rival is therefore fitted by least
squares whatever its family, and is linearised as any regression is.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Float

from ..base.errors import DesignError
from ..models.responses.distributions import (
    Categorical,
    CorrelatedGaussian,
    Count,
    Distribution,
    FromDensity,
    Gamma,
    Gaussian,
)

_LEAST_LOG = -300.0


def residuals(truth: Distribution, rival: Distribution) -> Float[jax.Array, " residuals"]:
    """Return numbers whose squares sum to E[log p(y) - log q(y)], for y from the truth p and the rival q."""
    match truth, rival:
        case Gaussian(), Gaussian() if truth.mean.size == rival.mean.size:
            scale, rival_scale = truth.inverse_scale.ravel(), rival.inverse_scale.ravel()
            errors = (rival.mean.ravel() - truth.mean.ravel()) * rival_scale
            return jnp.concatenate([errors, _signed_root(2 * jnp.log(rival_scale / scale))]) / math.sqrt(2)
        case (Gaussian() | CorrelatedGaussian(), Gaussian() | CorrelatedGaussian()) if (
            truth.mean.size == rival.mean.size
        ):
            return _between_normals(truth, rival)
        case Categorical(), Categorical() if sorted(truth.outcomes) == sorted(rival.outcomes):
            order = jnp.array([rival.outcomes.index(outcome) for outcome in truth.outcomes])
            return _between_masses(truth.log_chances, rival.log_chances[order])
        case Count(), Count() if truth.dispersion == rival.dispersion:
            return _between_counts(truth, rival)
        case Gamma(), Gamma() if truth.dispersion == rival.dispersion:
            return _signed_root(truth.log_mean - rival.log_mean)[None] / math.sqrt(truth.dispersion)
        case FromDensity(), FromDensity() if _have_the_same_outcomes(truth, rival):
            return _between_densities(truth, rival)
    raise DesignError(
        "The model and its rival do not have the same kind of response. Give both the same number of "
        "responses or categories, and the same family and dispersion. To compare two families, write each as "
        "a Likelihood with no censoring, whose `outcomes` are the same list or interval."
    )


def _signed_root(t: jax.Array) -> jax.Array:
    """Return the square root of exp(t) - 1 - t, with the sign of t."""
    is_small = jnp.abs(t) < 0.01
    large = jnp.where(is_small, 1.0, t)
    series = 1 / 2 + t * (1 / 6 + t * (1 / 24 + t * (1 / 120 + t / 720)))
    return t * jnp.sqrt(jnp.where(is_small, series, (jnp.expm1(large) - large) / large**2))


def _between_masses(logs: jax.Array, rival_logs: jax.Array) -> jax.Array:
    """Return the signed root of p log(p / q) - p + q, for the logs of each mass p and its rival q."""
    logs, rival_logs = jnp.maximum(logs, _LEAST_LOG), jnp.maximum(rival_logs, 2 * _LEAST_LOG)
    return jnp.exp(logs / 2) * _signed_root(rival_logs - logs)


def _between_normals(truth: Gaussian | CorrelatedGaussian, rival: Gaussian | CorrelatedGaussian) -> jax.Array:
    """Return the residuals of the means and of the Cholesky factor, both whitened by the rival's factor."""
    factor, rival_factor = (
        jnp.diag(1 / each.inverse_scale.ravel()) if isinstance(each, Gaussian) else each.factor
        for each in (truth, rival)
    )
    errors = rival.mean.ravel() - truth.mean.ravel()
    whitened = jax.scipy.linalg.solve_triangular(rival_factor, jnp.column_stack([factor, errors]), lower=True)
    diagonal = _signed_root(2 * jnp.log(jnp.diag(whitened)))
    return jnp.concatenate(
        [whitened[:, -1], diagonal, whitened[jnp.tril_indices(len(factor), -1)]]
    ) / math.sqrt(2)


def _between_counts(truth: Count, rival: Count) -> jax.Array:
    """Return the residuals of a count. A negative binomial one is mean + 1 / dispersion Bernoulli trials."""
    if not truth.dispersion:
        return _between_masses(truth.log_mean, rival.log_mean)[None]
    odds = (each.log_mean + math.log(truth.dispersion) for each in (truth, rival))
    logs = (jax.nn.log_sigmoid(jnp.stack([each, -each])) for each in odds)
    return jnp.sqrt(jnp.exp(truth.log_mean) + 1 / truth.dispersion) * _between_masses(*logs)


def _have_the_same_outcomes(truth: FromDensity, rival: FromDensity) -> bool:
    """Return whether two densities are on the same interval, with no censoring."""
    is_censored = truth.log_survival is not None or rival.log_survival is not None
    return truth.local.outcomes == rival.local.outcomes != "counts" and not is_censored


def _between_densities(truth: FromDensity, rival: FromDensity) -> jax.Array:
    """Return a residual for each node of the truth's quadrature, and one for the rival's mass beyond them."""
    outcomes, weights, logs = truth.local.nodes(truth.point, truth.theta)
    has_mass = (logs > _LEAST_LOG) & (weights > 0)
    outcomes = jnp.where(has_mass, outcomes, outcomes[logs.argmax()])
    logs, weights = jnp.where(has_mass, logs, 0.0), jnp.where(has_mass, weights, 1.0)
    ratios = jax.vmap(rival.log_likelihood)(outcomes) - jax.vmap(truth.log_likelihood)(outcomes)
    roots = has_mass * jnp.sqrt(weights) * jnp.exp(logs / 2)
    beyond = -jnp.square(roots) @ jnp.expm1(ratios)
    is_exact = jnp.abs(jnp.square(roots).sum() - 1) < 1e-6
    rows = jnp.append(roots * _signed_root(ratios), jnp.sqrt(jnp.maximum(beyond, 1e-18)))
    return jnp.where(is_exact, rows, jnp.nan)
