"""Maximum likelihood by damped Newton steps, for many sets of responses under one `vmap`."""

import dataclasses
import functools
from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np

from ...backend.arrays import bucket, padded
from ...backend.kernels import Batching, Kernel, cores
from ...backend.settings import platform

_MOST_STEPS = 400
_LEAST_ROWS = 64
COSTLY = 2**30  # the `work` of a model with an adaptive solver, which gains nothing from a batch

Measures = tuple[jax.Array, jax.Array, jax.Array]


class Likelihood(Protocol):
    """It works in coordinates of its own, which `basis` turns into theta."""

    basis: Any

    @property
    def work(self) -> int:
        """Roughly the numbers that one evaluation holds."""

    def measure(self, at: jax.Array, start: jax.Array, responses: jax.Array) -> Measures:
        """The log-likelihood, its gradient and its curvature."""

    def with_padding(self, responses: np.ndarray) -> tuple[Self, np.ndarray]:
        """Return the same likelihood on `padded_length` rows, and these sets of responses to match."""


def padded_length(rows: int) -> int:
    """Return the rows that data are padded to, so that pilots of about one size share compiled code."""
    return max(bucket(rows), _LEAST_ROWS)


class Maxima(NamedTuple):
    """Where each climb ended, and the measures there."""

    at: np.ndarray
    value: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray


def padded_along(array: np.ndarray, axis: int, fill: float | None = None) -> np.ndarray:
    """Return `array` with its `padded_length` along an axis, filled with `fill` or else its last entry."""
    rows = np.asarray(array).swapaxes(0, axis)
    return padded(rows, padded_length(len(rows)), fill).swapaxes(0, axis)


def maximise(
    likelihood: Likelihood,
    starts: np.ndarray,
    responses: np.ndarray,
    enough: float,
    bases: np.ndarray | None = None,
) -> Maxima:
    """Each climb stops where a full step would gain less than `enough` / 2, or where rounding error rules.

    With `bases`, each has coordinates of its own.
    """
    # Over many resamples, padding would take longer than compiling for their length, unless that is costly.
    if likelihood.work >= COSTLY or all(np.array_equal(other, responses[0]) for other in responses[1:]):
        likelihood, responses = likelihood.with_padding(responses)
    on_cpu, p = platform() == "cpu", starts.shape[1]
    batch = int(np.clip(bucket((2**16 if on_cpu else 2**24) / likelihood.work), 1, 32 if on_cpu else 1024))
    batching = Batching(4 * batch, batch, cores() if on_cpu else 1)
    arrays = [starts, responses] if bases is None else [starts, responses, bases]
    rows = batching.call(functools.partial(fit_kernel, likelihood, enough), *arrays)
    return Maxima(rows[:, :p], rows[:, p], rows[:, p + 1 : 2 * p + 1], rows[:, 2 * p + 1 :].reshape(-1, p, p))


@Kernel
def fit_kernel(
    likelihood: Any, enough: jax.Array, batching: Batching, count: jax.Array, *arrays: jax.Array
) -> jax.Array:
    def fit(start: jax.Array, responses: jax.Array, basis: jax.Array | None = None) -> jax.Array:
        in_basis = likelihood if basis is None else dataclasses.replace(likelihood, basis=basis)
        return _climb(in_basis, enough, start, responses)

    return batching.map(jax.vmap(fit), ((arrays[0].shape[1] + 1) ** 2,), count, *arrays)


class _State(NamedTuple):
    at: jax.Array
    measures: Measures
    step: jax.Array
    damping: jax.Array
    done: jax.Array
    steps: jax.Array


def _climb(likelihood: Likelihood, enough: jax.Array, start: jax.Array, responses: jax.Array) -> jax.Array:
    """Levenberg and Marquardt's method. The model is evaluated in one place, to keep compilation short."""
    p = len(start)

    def advance(state: _State) -> _State:
        found, before = likelihood.measure(state.at + state.step, start, responses), state.measures[0]
        noise = 1e-14 * jnp.abs(before)
        better = (found[0] >= before - noise) & jnp.isfinite(found[0] + found[1].sum() + found[2].sum())
        measures = jax.tree.map(functools.partial(jnp.where, better), found, state.measures)
        damping = jnp.where(better, state.damping / 8, jnp.maximum(4 * state.damping, 1e-3))
        damping = jnp.where(damping < 1e-14, 0.0, damping)
        step = _solve(measures[2] * (1 + damping * np.eye(p)) + 1e-300 * np.eye(p), measures[1])
        gain = step @ measures[1]
        stalled = better & (found[0] - before < noise) & (gain >= state.step @ state.measures[1])
        done = (better & (gain <= enough) & (damping < 1e-3)) | stalled | (damping > 1e12)
        at = jnp.where(better, state.at + state.step, state.at)
        return _State(at, measures, step, damping, done | jnp.isinf(measures[0]), state.steps + 1)

    nothing = jnp.full((), -jnp.inf), jnp.zeros(p), jnp.zeros((p, p))
    first = _State(start, nothing, jnp.zeros(p), jnp.zeros(()), jnp.zeros((), bool), jnp.zeros((), int))
    last = jax.lax.while_loop(lambda state: ~state.done & (state.steps < _MOST_STEPS), advance, first)
    return jnp.concatenate([last.at, *(part.ravel() for part in last.measures)])


def _solve(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    """Elimination, for a positive definite matrix. Batched LAPACK calls on two threads can deadlock XLA."""

    def eliminate(j: jax.Array, rows: jax.Array) -> jax.Array:
        pivot = rows[j] / rows[j, j]
        return jnp.where(
            (np.arange(len(rows)) == j)[:, None], pivot[None], rows - rows[:, j, None] * pivot[None]
        )

    return jax.lax.fori_loop(0, len(vector), eliminate, jnp.column_stack([matrix, vector]))[:, -1]
