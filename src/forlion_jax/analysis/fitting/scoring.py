"""Maximum likelihood by damped Newton steps, for many sets of responses under one `vmap`."""

import dataclasses
import functools
from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...backend.arrays import bucket, by_precision, tiny
from ...backend.kernels import Batching, Kernel, cores
from ...backend.settings import platform
from ...models.responses.base import COSTLY, Measures

_MOST_STEPS = 400


class Likelihood(Protocol):
    """The part of `Responses` that a climb needs."""

    @property
    def work(self) -> int:
        """The rough count of numbers that one evaluation holds, which sets the size of a batch."""

    def measure(self, at: jax.Array, start: jax.Array, responses: jax.Array) -> Measures:
        """Return the log-likelihood at `at`, its gradient, and its curvature."""

    def with_padding(self, responses: np.ndarray) -> tuple[Self, np.ndarray]:
        """Return the same likelihood on more rows, and these sets of responses to match."""


class Maxima(NamedTuple):
    """The point where each climb ended, with the log-likelihood, gradient (`slope`) and curvature there."""

    at: Float[np.ndarray, "sets parameters"]
    value: Float[np.ndarray, " sets"]
    slope: Float[np.ndarray, "sets parameters"]
    curvature: Float[np.ndarray, "sets parameters parameters"]


def maximise(
    likelihood: Likelihood,
    starts: Float[np.ndarray, "sets parameters"],
    responses: Float[np.ndarray, "sets ..."],
    enough: float,
    bases: np.ndarray | None = None,
) -> Maxima:
    """Maximise the likelihood of each set of responses, from its row of `starts`.

    Each climb stops where a full step would gain less than `enough` / 2, or where rounding error rules.
    If `bases` is given, each set has its own basis in place of the likelihood's.
    """
    # Over many resamples, padding would take longer than compiling for their length, unless that is costly.
    if likelihood.work >= COSTLY or all(np.array_equal(later, responses[0]) for later in responses[1:]):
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
    """Return a row for each set, with where its climb ended and the measures there.

    `arrays` are the starts, the responses and any bases.
    """

    def fit(start: jax.Array, responses: jax.Array, basis: jax.Array | None = None) -> jax.Array:
        """Climb for one set of responses, in its own basis if it has one."""
        in_basis = likelihood if basis is None else dataclasses.replace(likelihood, basis=basis)
        at, measures = climb(in_basis, enough, start, responses)
        return jnp.concatenate([at, *(part.ravel() for part in measures)])

    return batching.map(jax.vmap(fit), ((arrays[0].shape[1] + 1) ** 2,), count, *arrays)


class _State(NamedTuple):
    """The state of one climb: the best point so far, the measures there, and the step to try next."""

    at: Float[jax.Array, " parameters"]
    measures: Measures
    step: Float[jax.Array, " parameters"]
    damping: jax.Array
    done: jax.Array
    steps: jax.Array


def climb(
    likelihood: Any, enough: Any, start: jax.Array, responses: jax.Array, most_steps: int = _MOST_STEPS
) -> tuple[Float[jax.Array, " parameters"], Measures]:
    """Maximise one likelihood by the Levenberg-Marquardt method. Return the end, and the measures there.

    The model is evaluated in only one place, to keep compilation short.
    """
    p = len(start)

    def advance(state: _State) -> _State:
        """Try the pending step, keep it unless it is worse, and choose the next damping and step."""
        trial, before = likelihood.measure(state.at + state.step, start, responses), state.measures[0]
        noise = by_precision(1e-14, 1e-6) * jnp.abs(before)
        better = (trial[0] >= before - noise) & jnp.isfinite(trial[0] + trial[1].sum() + trial[2].sum())
        measures = jax.tree.map(functools.partial(jnp.where, better), trial, state.measures)
        damping = jnp.where(better, state.damping / 8, jnp.maximum(4 * state.damping, 1e-3))
        damping = jnp.where(damping < 1e-14, 0.0, damping)
        step = solve_definite(measures[2] * (1 + damping * np.eye(p)) + tiny() * np.eye(p), measures[1])
        gain = step @ measures[1]
        stalled = better & (trial[0] - before < noise) & (gain >= state.step @ state.measures[1])
        done = (better & (gain <= enough) & (damping < 1e-3)) | stalled | (damping > 1e12)
        at = jnp.where(better, state.at + state.step, state.at)
        return _State(at, measures, step, damping, done | jnp.isinf(measures[0]), state.steps + 1)

    nothing = jnp.full((), -jnp.inf), jnp.zeros(p), jnp.zeros((p, p))
    first = _State(start, nothing, jnp.zeros(p), jnp.zeros(()), jnp.zeros((), bool), jnp.zeros((), int))
    last = jax.lax.while_loop(lambda state: ~state.done & (state.steps < most_steps), advance, first)
    return last.at, last.measures


def solve_definite(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    """Solve a positive definite system by Gauss-Jordan elimination, with no pivoting.

    LAPACK is avoided because batched calls to it on two threads can deadlock XLA.
    """

    def eliminate(j: jax.Array, rows: jax.Array) -> jax.Array:
        """Scale row j to a pivot of 1, and clear column j from the other rows."""
        pivot = rows[j] / rows[j, j]
        return jnp.where(
            (np.arange(len(rows)) == j)[:, None], pivot[None], rows - rows[:, j, None] * pivot[None]
        )

    return jax.lax.fori_loop(0, len(vector), eliminate, jnp.column_stack([matrix, vector]))[:, -1]
