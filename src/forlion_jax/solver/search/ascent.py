"""The batched ascent, which climbs the sensitivity from thousands of starts at once."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...backend.arrays import Array, bucket, tiny
from ...backend.kernels import MOST, USUAL, Batching, Kernel
from ...backend.settings import platform
from ...backend.subroutines.batches import in_equal_batches
from ...backend.subroutines.marking import subroutine
from ...criteria.evaluation import Evaluation
from ...models.information import PointInformation, trace_of
from ...space.box import Box
from ..problem import Problem
from . import bfgs
from .bfgs import Accuracy

_FEW_FACTORS = 3  # with more, the ascents take long enough to repay a longer compilation

FULL = Accuracy(1e-11, 1e-4)
SCREENING = Accuracy(1e-4, 1e-3, 1.0)
SCREENING_FOR_THE_BOUND = Accuracy(1e-8, 1e-4)
_LEAST_TRACED = 16  # starts in a batch


class Ascended(NamedTuple):
    """The place where each start's ascent stopped.

    Attributes:
        logs: the log of the sensitivity over its limit.
        slopes: the gradient of that log, with each factor measured in the start's step scale.
    """

    points: Float[Array, "points factors"]
    logs: Float[Array, " points"]
    slopes: Float[Array, "points continuous"]


def log_ratio(
    information: PointInformation,
    box: Box,
    metric: jax.Array,
    site: jax.Array,
    point: jax.Array,
    unit: jax.Array,
) -> jax.Array:
    """Return log(sensitivity / limit) at `point`, with its continuous coordinates replaced by `site`.

    Unlike the sensitivity itself, the log keeps a useful gradient far into the tails.
    """
    sensitivity = trace_of(*information.parts(metric, box, site, point, unit))
    return jnp.log(jnp.maximum(sensitivity / metric.shape[-1], tiny()))


def ascend(
    problem: Problem,
    evaluation: Evaluation,
    points: Float[Array, "points factors"],
    units: Float[Array, "points continuous"],
    accuracy: Accuracy,
) -> Ascended:
    """Move each point up to its peak of the sensitivity. `units` are each start's step scales."""
    batching, k, metric = problem.batching, units.shape[1], evaluation.scaled_metric
    starts = problem.region.with_pieces(points)

    def run(information: PointInformation) -> Array:
        """Return the ascent kernel's rows for one form of the model."""
        if problem.slots and platform() == "cpu":
            size = min(batching.batch, max(bucket(problem.slots), _LEAST_TRACED))
            batch = functools.partial(_traced_batch, (information, problem.region.box), metric, accuracy)
            return in_equal_batches(batch, size, starts, units)
        kernel = functools.partial(ascent_kernel, information, problem.region.box, metric, accuracy)
        return batching.call(kernel, starts, units, share=4 * batching.batch)

    # An ascent that meets a NaN stops short of its peak, and the bound would be false.
    rows = problem.run(
        run, lambda rows: not rows[:, -1].any() and not np.isinf(rows[:, -2]).any(), slopes=True
    )
    # A traced solve has no other form of the model to try, so a stop near the limit must show as a NaN.
    if problem.slots:
        rows = jnp.where(
            (rows[:, -1:] > 0) & (abs(rows[:, -2:-1]) < 0.2) & (np.arange(2 * k + 2) < k), np.nan, rows
        )
    return Ascended(problem.region.clipped(points, rows[:, :k]), rows[:, -2], rows[:, k:-2])


@subroutine
def _traced_batch(
    fixed: tuple[PointInformation, Box], metric: Array, accuracy: Accuracy, points: Array, units: Array
) -> jax.Array:
    """Return the kernel's rows for a batch whose size is the same in every search of a traced solve."""
    return _ascend_batch(functools.partial(log_ratio, *fixed, metric), fixed[1], accuracy, points, units)


@Kernel.with_effort(lambda information, box, *_: MOST if len(box.columns) > _FEW_FACTORS else USUAL)
def ascent_kernel(
    information: PointInformation,
    box: Box,
    metric: jax.Array,
    accuracy: Accuracy,
    batching: Batching,
    count: jax.Array,
    points: jax.Array,
    units: jax.Array,
) -> jax.Array:
    """Ascend from each of the first `count` points, and return a row for each.

    A row holds the site that was reached, the gradient and the log ratio there, and a flag that is 1 if a
    gradient on the way was not finite.
    """
    log_at = functools.partial(log_ratio, information, box, metric)
    if len(box.columns) > _FEW_FACTORS and batching.rows > batching.batch:
        return _ascend_in_relays(log_at, box, accuracy, batching.batch, count, points, units)
    run = functools.partial(_ascend_batch, log_at, box, accuracy)
    return batching.map(run, (2 * units.shape[1] + 2,), count, points, units)


def _ascend_batch(
    log_at: Callable[..., jax.Array],
    box: Box,
    accuracy: Accuracy,
    points: jax.Array,
    units: jax.Array,
) -> jax.Array:
    """Return the kernel's rows for one batch of starts."""
    step = functools.partial(_step, log_at, box, accuracy, points, units.T)
    first = bfgs.first_state(box, points)
    return _rows(
        jax.lax.while_loop(lambda state: (state.steps < accuracy.steps) & ~state.done.all(), step, first)
    )


class _Relay(NamedTuple):
    """A batch in which each place passes to a new start once its ascent has finished.

    Attributes:
        starts, began: for each place, the index of its start, and the step at which that came in.
        taken: the number of starts that have come in so far.
        results: the kernel's rows.
    """

    state: bfgs.State
    starts: jax.Array
    began: jax.Array
    taken: jax.Array
    results: jax.Array


def _ascend_in_relays(
    log_at: Callable[..., jax.Array],
    box: Box,
    accuracy: Accuracy,
    size: int,
    count: jax.Array,
    points: jax.Array,
    units: jax.Array,
) -> jax.Array:
    """Return the kernel's rows. Whenever half of a batch has finished, new starts take those places.

    With many factors, the slowest start of a batch takes three times the mean number of steps.
    """

    def relay(before: _Relay) -> _Relay:
        """Give the finished places to new starts, and step until enough of the batch has finished."""
        queued = before.taken + jnp.cumsum(before.state.done) - 1
        new = before.state.done & (queued < count)
        starts, taken = jnp.where(new, queued, before.starts), before.taken + new.sum()
        began = jnp.where(new, before.state.steps, before.began)
        batch, batch_units = points[starts], units[starts].T

        def step(state: bfgs.State) -> bfgs.State:
            """Take one step, and stop any start that has used up its steps."""
            state = _step(log_at, box, accuracy, batch, batch_units, state)
            return state._replace(done=state.done | (state.steps - began >= accuracy.steps))

        enough = jnp.where(taken < count, max(size // 2, 1), size)
        first = bfgs.restarted(box, batch, before.state, new)
        state = jax.lax.while_loop(lambda state: state.done.sum() < enough, step, first)
        return _Relay(state, starts, began, taken, before.results.at[starts].set(_rows(state)))

    idle = bfgs.first_state(box, points[:size])._replace(done=jnp.ones(size, bool))
    results = jnp.zeros((len(points), 2 * units.shape[1] + 2), points.dtype)
    first = _Relay(idle, jnp.arange(size), jnp.zeros(size, int), jnp.zeros((), int), results)
    return jax.lax.while_loop(lambda batch: batch.taken < count, relay, first).results


def _step(
    log_at: Callable[..., jax.Array],
    box: Box,
    accuracy: Accuracy,
    points: jax.Array,
    units: jax.Array,
    state: bfgs.State,
) -> bfgs.State:
    """Return the state after one more trial for each start. `units` has shape (continuous, starts)."""

    def forward(site: jax.Array, *rest: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the log ratio and its derivative in a single factor, by forward-mode autodiff."""
        log, derivative = jax.jvp(lambda moved: log_at(moved, *rest), (site,), (jnp.ones(1),))
        return log, derivative[None]

    with_gradient = forward if len(units) == 1 else jax.value_and_grad(log_at)
    trial = bfgs.trial_sites(box, points, units, state)
    measured = jax.vmap(with_gradient, in_axes=(1, 0, 1), out_axes=(0, 1))(trial, points, units)
    return bfgs.advanced(box, accuracy, points, units, state, trial, *measured)


def _rows(state: bfgs.State) -> jax.Array:
    """Return the state as the rows that `ascent_kernel` describes."""
    return jnp.vstack([state.sites, state.slope, state.log, state.lost.astype(float)]).T
