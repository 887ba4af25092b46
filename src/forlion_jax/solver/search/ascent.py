"""The batched ascent: up the sensitivity from thousands of starts at once."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...backend.arrays import Array, tiny
from ...backend.kernels import MOST, USUAL, Batching, Kernel
from ...criteria.evaluation import Evaluation
from ...models.information import PointInformation, trace_of
from ...space.box import Box
from ..problem import Problem
from . import bfgs
from .bfgs import Accuracy

FULL = Accuracy(1e-11, 1e-4)
SCREENING = Accuracy(1e-4, 1e-3, 1.0)
SCREENING_FOR_THE_BOUND = Accuracy(1e-8, 1e-4)


class Ascended(NamedTuple):
    points: Array
    logs: Array  # of the sensitivity over its limit
    slopes: Array  # in each start's units


def log_ratio(
    information: PointInformation,
    box: Box,
    metric: jax.Array,
    site: jax.Array,
    point: jax.Array,
    unit: jax.Array,
) -> jax.Array:
    """log(sensitivity / limit). Unlike the sensitivity, it keeps a useful slope far into the tails."""
    sensitivity = trace_of(*information.parts(metric, box, site, point, unit))
    return jnp.log(jnp.maximum(sensitivity / metric.shape[-1], tiny()))


def ascend(
    problem: Problem, evaluation: Evaluation, points: Array, units: Array, accuracy: Accuracy
) -> Ascended:
    """Each point moved up to its peak. `units` are each start's step scales."""
    batching, k, metric = problem.batching, units.shape[1], evaluation.scaled_metric
    starts = problem.region.with_pieces(points)

    def run(information: PointInformation) -> Array:
        kernel = functools.partial(ascent_kernel, information, problem.region.box, metric, accuracy)
        return batching.call(kernel, starts, units, share=4 * batching.batch)

    # An ascent that meets a NaN stops short of its peak, and the bound would be false.
    rows = problem.run(
        run, lambda rows: not rows[:, -1].any() and not np.isinf(rows[:, -2]).any(), slopes=True
    )
    if problem.slots:  # it has no other form to try, so a stop near the limit must come to light as a NaN
        rows = jnp.where(
            (rows[:, -1:] > 0) & (abs(rows[:, -2:-1]) < 0.2) & (np.arange(2 * k + 2) < k), np.nan, rows
        )
    return Ascended(problem.region.clipped(points, rows[:, :k]), rows[:, -2], rows[:, k:-2])


@Kernel.with_effort(lambda information, box, *_: MOST if len(box.columns) > 3 else USUAL)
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
    """A row for each start: its site, slope and log ratio, and whether a slope was NaN."""
    run = functools.partial(
        _ascend_batch, functools.partial(log_ratio, information, box, metric), box, accuracy
    )
    return batching.map(run, (2 * units.shape[1] + 2,), count, points, units)


def _ascend_batch(
    log_at: Callable[..., jax.Array],
    box: Box,
    accuracy: Accuracy,
    points: jax.Array,
    units: jax.Array,
) -> jax.Array:
    """Return the kernel's rows for one batch of starts."""
    k, units = units.shape[1], units.T

    def forward(site: jax.Array, *rest: jax.Array) -> tuple[jax.Array, jax.Array]:
        log, slope = jax.jvp(lambda own: log_at(own, *rest), (site,), (jnp.ones(1),))
        return log, slope[None]

    measure = jax.vmap(forward if k == 1 else jax.value_and_grad(log_at), in_axes=(1, 0, 1), out_axes=(0, 1))

    def step(state: bfgs.State) -> bfgs.State:
        trial = bfgs.trial_sites(box, points, units, state)
        return bfgs.advanced(box, accuracy, points, units, state, trial, *measure(trial, points, units))

    first = bfgs.first_state(box, points)
    last = jax.lax.while_loop(lambda state: (state.steps < accuracy.steps) & ~state.done.all(), step, first)
    return jnp.vstack([last.sites, last.slope, last.log, last.lost.astype(float)]).T
