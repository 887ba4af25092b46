"""Laplace approximations to a posterior, as proposals for importance sampling."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float

from ..analysis.fitting.scoring import climb, solve_definite
from ..backend.arrays import summed
from ..models.response_model import ResponseModel
from ..models.responses.base import Measures, Observed, Responses
from ..models.roots import cholesky_root
from .priors import SmoothPrior

_FREEDOM = 10  # A proposal is Student's t, whose heavy tails cover a posterior that is not quite normal.


class Proposal(NamedTuple):
    """A multivariate t distribution about a `mode`. For its `root` R, the scale matrix is (R'R)^-1."""

    mode: Float[jax.Array, " coordinates"]
    root: Float[jax.Array, "coordinates coordinates"]

    def placed(self, standard: Float[jax.Array, "draws coordinates"]) -> jax.Array:
        """Return draws from this distribution, given draws from `standard_t`."""
        inverse = jax.vmap(solve_definite, (None, 0))(self.root, jnp.eye(len(self.mode)))
        return self.mode + summed(standard[:, :, None] * inverse, 1)

    def log_density(self, at: Float[jax.Array, "draws coordinates"]) -> Float[jax.Array, " draws"]:
        """Return the log density at each row."""
        size, half = len(self.mode), (_FREEDOM + len(self.mode)) / 2
        squares = summed(jnp.square(summed((at - self.mode)[:, None] * self.root)))
        constant = math.lgamma(half) - math.lgamma(_FREEDOM / 2) - size * math.log(_FREEDOM * math.pi) / 2
        return constant + jnp.log(jnp.diag(self.root)).sum() - half * jnp.log1p(squares / _FREEDOM)


def standard_t(key: jax.Array, shape: tuple[int, ...], size: int) -> jax.Array:
    """Draw an array of this shape, of vectors from the standard t distribution in `size` dimensions."""
    normals = jax.random.normal(key, (*shape, size + _FREEDOM))
    return normals[..., :size] * jax.lax.rsqrt(jnp.square(normals[..., size:]).mean(axis=-1, keepdims=True))


class _InCoordinates(eqx.Module):
    """A log posterior as a function of a prior's coordinates, which are taken as standard normal."""

    likelihood: Responses
    prior: SmoothPrior

    def measure(self, at: jax.Array, start: jax.Array, responses: jax.Array) -> Measures:
        """Return the log posterior, its gradient and its Gauss-Newton curvature."""
        theta, jacobian = self.prior.theta(at), jax.jacfwd(self.prior.theta)(at)
        value, gradient, curvature = self.likelihood.measure(theta, self.prior.theta(start), responses)
        curvature = jacobian.T @ curvature @ jacobian + jnp.eye(len(at))
        return value - at @ at / 2, gradient @ jacobian - at, curvature


def laplace(
    model: ResponseModel, prior: SmoothPrior, observed: Observed, start: jax.Array, steps: int
) -> Proposal:
    """Return the proposal about the mode that a climb of so many steps reaches, or a wide one if it fails."""
    likelihood, responses = model.likelihood(observed)
    mode, (_, _, curvature) = climb(_InCoordinates(likelihood, prior), 0.01, start, responses, steps)
    root = cholesky_root(curvature)
    is_sound = (jnp.diag(root) > 0).all() & jnp.isfinite(root).all()
    return Proposal(jnp.where(is_sound, mode, 0.0), jnp.where(is_sound, root, jnp.eye(len(mode))))
