"""The next run of an adaptive study: the one whose response is expected to tell the most."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp, xlogy
from jaxtyping import Float

from ..backend.arrays import highest
from ..backend.kernels import Kernel
from ..models.response_model import ResponseModel
from .candidates import Candidates
from .gain import IMPOSSIBLE, divergence, possible
from .particles import Posterior
from .priors import resampled

_ROUGH, _FINE = (64, 64), (256, 512)  # the numbers of simulated responses and of particles
_LISTED = 8  # A response whose outcomes are listed needs no simulation, and has so many times the particles.
_LEAST = 256  # A posterior with few draws is resampled to this many, so that its weights count.
_FIRST, _RECENT = 240, 16  # points from the pool, and from the latest runs
_ROUNDS, _PARENTS, _CHILDREN = 10, 8, 5


@Kernel
def proposal_kernel(model: ResponseModel, candidates: Candidates, state: Posterior) -> jax.Array:
    """Return the point with the greatest gain that a random search finds. It is NaN if none has a gain.

    Each round keeps the best few points and tries neighbours of those. The points of a round share their
    random numbers, and each round has new ones. A larger sample then chooses among the last few.
    """
    first, rounds = (_FIRST, _ROUNDS) if state.points.shape[1] > 1 else (_FIRST // 3, _ROUNDS // 2)
    keys = jax.random.split(jax.random.fold_in(jax.random.wrap_key_data(state.random), 2), rounds + 3)

    def gains(points: jax.Array, sizes: tuple[int, int], key: jax.Array) -> jax.Array:
        values = jax.lax.map(_gain_of_one_run(model, state, key, *sizes), points, batch_size=16)
        return jnp.where(jnp.isfinite(values), values, -jnp.inf)

    def best_of(points: jax.Array, key: jax.Array) -> jax.Array:
        """Return the few distinct points with the highest rough gains."""
        repeats = jnp.tril((points[:, None] == points).all(axis=2), -1).any(axis=1)
        return points[highest(jnp.where(repeats, -jnp.inf, gains(points, _ROUGH, key)), _PARENTS)]

    def next_round(parents: jax.Array, key: jax.Array) -> tuple[jax.Array, None]:
        near_key, gain_key = jax.random.split(key)
        children = candidates.near(near_key, parents.repeat(_CHILDREN, axis=0))
        return best_of(jnp.vstack([parents, children]), gain_key), None

    points = candidates.anywhere(keys[1], first)
    if candidates.region.continuous or len(candidates.pool) > first:
        recent = state.points[(state.runs - 1 - np.arange(_RECENT)) % jnp.maximum(state.runs, 1)]
        recent, inside = candidates.region.admitted(recent)
        points = jnp.vstack([points, jnp.where(inside[:, None], recent, points[0]).astype(points.dtype)])
        points = jax.lax.scan(next_round, best_of(points, keys[0]), keys[3:])[0]
    elif len(points) > _PARENTS:
        points = best_of(points, keys[0])
    values = gains(points, _FINE, keys[2])
    is_sound = jnp.isfinite(values.max() + state.weights.sum())
    return jnp.where(is_sound, candidates.region.standard(points[values.argmax()][None])[0], jnp.nan)


def _gain_of_one_run(
    model: ResponseModel, state: Posterior, key: jax.Array, responses: int, particles: int
) -> Callable[[jax.Array], jax.Array]:
    """Return the function from a point to an estimate of its gain, from samples of these sizes."""
    particle_key, response_key = jax.random.split(key)
    is_listed = model.distribution(state.points[0], state.draws[0]).listed_log_chances() is not None
    particles = min(particles * (_LISTED if is_listed else 1), max(len(state.weights), _LEAST))
    thetas = state.draws[resampled(particle_key, state.weights, particles)]
    if is_listed:
        return lambda point: _listed_gain(model, point, thetas)
    return lambda point: _simulated_gain(model, point, thetas, jax.random.split(response_key, responses))


def _listed_gain(
    model: ResponseModel, point: jax.Array, thetas: Float[jax.Array, "draws parameters"]
) -> jax.Array:
    """Return the gain from listed outcomes: their entropy, less their mean entropy given theta."""
    logs: Any = jax.vmap(lambda theta: model.distribution(point, theta).listed_log_chances(), out_axes=1)(
        thetas
    )
    chances = jnp.exp(logs)
    marginal = chances.mean(axis=1)
    return ((chances * possible(logs)).mean(axis=1) - xlogy(marginal, marginal)).sum()


def _simulated_gain(model: ResponseModel, point: jax.Array, thetas: jax.Array, keys: jax.Array) -> jax.Array:
    """Return the mean divergence of the posterior from the particles, over a response for each of `keys`.

    That cannot exceed the log of the number of particles. Beyond it, the gain grows as the log of the
    distance from the true particle to the nearest other, in standard errors, so that is added.
    """
    each = jax.vmap(model.distribution, (None, 0))(point, thetas)
    truths = ((np.arange(len(keys)) + 0.5) * len(thetas) / len(keys)).astype(int)

    def of_response(truth: jax.Array, key: jax.Array) -> jax.Array:
        response = jax.tree.map(lambda part: part[truth], each).draw(key).response
        logs = possible(jax.vmap(lambda distribution: distribution.log_likelihood(response))(each))
        lead = logs[truth] - logsumexp(jnp.where(np.arange(len(logs)) == truth, IMPOSSIBLE, logs))
        value = divergence(logs, jnp.full_like(logs, -np.log(len(logs))))[0] + jnp.log1p(lead.clip(0)) / 2
        return jnp.where(jnp.isfinite(response).all(), value, jnp.nan)

    return jax.vmap(of_response)(jnp.asarray(truths), keys).mean()
