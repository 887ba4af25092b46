"""A posterior as weighted particles, updated by sequential Monte Carlo (Chopin, 2002).

A response enters by degrees: its likelihood is raised to a power that climbs from 0 to 1, in steps that each
keep half of the effective sample. After each step the particles are resampled, and then spread out again by
Metropolis moves. So they do not collapse, however sharp the likelihood is.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Float

from ..backend.kernels import Kernel
from ..models.response_model import ResponseModel
from .gain import IMPOSSIBLE, possible
from .priors import Atoms, SmoothPrior, resampled

_LEAST_SHARE = 0.5  # of the particles, in the effective sample
_MOST_STAGES = 200
_MOST_SWEEPS = 24
_TRAVEL = 0.6  # The sweeps go on until a particle has on average made this many moves of full size.


class Posterior(NamedTuple):
    """The state of an adaptive study. It is a pytree of arrays, so it can be scanned over and pickled.

    Attributes:
        draws, weights: the posterior, as values of theta in the model's order and their weights.
        runs: how many runs have been made.
        points, responses: those runs, followed by room for more.
        coordinates: the draws in the prior's coordinates.
        log_likelihoods: each draw's, for all the runs.
        random: the data of a JAX key.
    """

    draws: Float[jax.Array, "particles parameters"]
    weights: Float[jax.Array, " particles"]
    runs: jax.Array
    points: Float[jax.Array, "room factors"]
    responses: Float[jax.Array, "room ..."]
    coordinates: Float[jax.Array, "particles coordinates"]
    log_likelihoods: Float[jax.Array, " particles"]
    random: jax.Array


@Kernel
def first_posterior(
    prior: Atoms | SmoothPrior, key: jax.Array, weights: jax.Array, points: jax.Array, responses: jax.Array
) -> Posterior:
    """Return the prior as particles with these weights, and with this room for runs."""
    sample_key, key = jax.random.split(key)
    if isinstance(prior, Atoms):
        draws, coordinates = prior.thetas, prior.thetas[:, :0]
    else:
        draws = jax.vmap(prior.theta)(coordinates := prior.sample(sample_key, len(weights)))
    runs, logs = jnp.zeros((), np.int32), jnp.zeros_like(weights)
    return Posterior(draws, weights, runs, points, responses, coordinates, logs, jax.random.key_data(key))


class _Particles(NamedTuple):
    """Particles, with their log-likelihoods for the earlier runs and for the newest."""

    coordinates: Float[jax.Array, "particles coordinates"]
    earlier: Float[jax.Array, " particles"]
    newest: Float[jax.Array, " particles"]


class _Tempering(NamedTuple):
    """The particles and their log weights, when the newest likelihood has this `power`."""

    particles: _Particles
    log_weights: jax.Array
    power: jax.Array
    stage: jax.Array


@Kernel
def update_kernel(
    model: ResponseModel, prior: Atoms | SmoothPrior, state: Posterior, point: jax.Array, response: jax.Array
) -> Posterior:
    """Return the posterior after one more run.

    Its weights are NaN if the response is impossible under every draw, or there is no room for the run.
    """
    key, next_key = jax.random.split(jax.random.wrap_key_data(state.random))
    points, responses = state.points.at[state.runs].set(point), state.responses.at[state.runs].set(response)

    def of_run(run: jax.Array, thetas: Float[jax.Array, "parameters particles"]) -> jax.Array:
        """Return one run's log-likelihood under each theta."""
        each = jax.vmap(
            lambda theta: model.distribution(points[run], theta).log_likelihood(responses[run]), 1
        )
        return possible(each(thetas))

    def evaluated(coordinates: jax.Array) -> _Particles:
        """Return particles at these coordinates."""
        thetas, zeros = jax.vmap(prior.theta, out_axes=1)(coordinates), jnp.zeros_like(state.weights)  # type: ignore[union-attr]
        logs = jax.lax.fori_loop(
            0, state.runs + 1, lambda run, logs: (sum(logs), of_run(run, thetas)), (zeros, zeros)
        )
        return _Particles(coordinates, *logs)

    particles = _Particles(state.coordinates, state.log_likelihoods, of_run(state.runs, state.draws.T))
    is_sound = ((particles.newest > IMPOSSIBLE) & (state.weights > 0)).any() & (state.runs < len(points))
    if isinstance(prior, Atoms):
        draws, log_weights = state.draws, jax.nn.log_softmax(jnp.log(state.weights) + particles.newest)
    else:
        first = _Tempering(
            particles, jnp.log(state.weights), jnp.where(is_sound, 0.0, 1.0), jnp.zeros((), int)
        )
        particles, log_weights, power, _ = _tempered(prior, evaluated, first, key)
        draws, is_sound = jax.vmap(prior.theta)(particles.coordinates), is_sound & (power == 1)
    weights, logs = jnp.where(is_sound, jnp.exp(log_weights), jnp.nan), particles.earlier + particles.newest
    random = jax.random.key_data(next_key)
    return Posterior(draws, weights, state.runs + 1, points, responses, particles.coordinates, logs, random)


def _tempered(
    prior: SmoothPrior, evaluated: Callable[[jax.Array], _Particles], first: _Tempering, key: jax.Array
) -> _Tempering:
    """Raise the power of the newest likelihood to 1, and renew the particles whenever they grow thin."""

    def next_stage(tempering: _Tempering) -> _Tempering:
        particles, log_weights, power, stage = tempering
        newest = particles.newest - particles.newest.max()
        step = _longest_step(log_weights, newest, 1 - power)
        is_last = step == 1 - power
        log_weights = jax.nn.log_softmax(log_weights + step * newest)
        power = jnp.where(is_last, 1.0, power + step)
        resampling_key, moving_key = jax.random.split(jax.random.fold_in(key, stage))
        kept = resampled(resampling_key, jnp.exp(log_weights), len(newest))
        particles = jax.tree.map(lambda part: part[jnp.where(is_last, np.arange(len(kept)), kept)], particles)
        particles = _moved(prior, evaluated, particles, power, moving_key, jnp.where(is_last, 0.0, _TRAVEL))
        return _Tempering(particles, jnp.where(is_last, log_weights, -np.log(len(kept))), power, stage + 1)

    return jax.lax.while_loop(lambda now: (now.power < 1) & (now.stage < _MOST_STAGES), next_stage, first)


def _longest_step(log_weights: jax.Array, logs: jax.Array, most: jax.Array) -> jax.Array:
    """Return the greatest power of the likelihood, up to `most`, that keeps the effective sample."""

    def halve(_: int, bracket: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        middle = sum(bracket) / 2
        is_kept = keeps_enough(most * jnp.exp(middle))
        return jnp.where(is_kept, middle, bracket[0]), jnp.where(is_kept, bracket[1], middle)

    def keeps_enough(power: jax.Array) -> jax.Array:
        changed = log_weights + power * logs
        return 2 * logsumexp(changed) - logsumexp(2 * changed) >= np.log(_LEAST_SHARE * len(logs))

    log_share = jax.lax.fori_loop(0, 10, halve, (jnp.full_like(most, -60.0), jnp.zeros_like(most)))[0]
    return jnp.where(keeps_enough(most), most, most * jnp.exp(log_share))


def _moved(
    prior: SmoothPrior,
    evaluated: Callable[[jax.Array], _Particles],
    particles: _Particles,
    power: jax.Array,
    key: jax.Array,
    travel: jax.Array,
) -> _Particles:
    """Return the particles after sweeps of Metropolis moves, which keep the tempered posterior."""

    def log_density(particles: _Particles) -> jax.Array:
        return (
            jax.vmap(prior.log_density)(particles.coordinates) + particles.earlier + power * particles.newest
        )

    def sweep(state: tuple[_Particles, jax.Array, jax.Array]) -> tuple[_Particles, jax.Array, jax.Array]:
        current, travelled, count = state
        step_key, choice_key = jax.random.split(jax.random.fold_in(key, count))
        steps, sizes = _steps(step_key, current.coordinates)
        trial = evaluated(current.coordinates + steps)
        chances = jax.random.uniform(choice_key, sizes.shape, sizes.dtype)
        accepted = jnp.log(chances) < log_density(trial) - log_density(current)
        current = jax.tree.map(lambda new, old: jnp.where(accepted, new.T, old.T).T, trial, current)
        return current, travelled + (accepted * sizes).mean(), count + 1

    first = particles, jnp.zeros_like(power), jnp.zeros((), int)
    return jax.lax.while_loop(lambda state: (state[1] < travel) & (state[2] < _MOST_SWEEPS), sweep, first)[0]


def _steps(key: jax.Array, coordinates: jax.Array) -> tuple[jax.Array, Float[jax.Array, " particles"]]:
    """Return a symmetric random step for each particle, and its size as a share of a full move.

    A step is a multiple of the difference of two other particles (ter Braak, 2006), so it follows the shape
    of the posterior, and can jump between modes. Half of the steps change only some coordinates. A few are
    instead of any size from 1 to 1e-6, in case all the particles coincide.
    """
    (count, size), (shift_key, uniform_key) = coordinates.shape, jax.random.split(key)
    one, other = (jnp.roll(coordinates, shift, 0) for shift in jax.random.randint(shift_key, (2,), 1, count))
    uniforms = jax.random.uniform(uniform_key, (count, size + 2), coordinates.dtype)
    kind, scale, each = jnp.split(uniforms, [1, 2], axis=1)
    multiples = jnp.where(scale < 0.1, 1.0, 20.0 ** -jnp.square(scale))
    changed = (kind < 0.5) | (each < 0.5)
    is_blind = kind < 0.03
    steps = jnp.where(is_blind, (2 * each - 1) * 1e-6**scale, changed * multiples * (one - other))
    return steps, (~is_blind * multiples * changed * (one != other)).mean(axis=1)
