"""The batched ascent: up the sensitivity from thousands of starts at once."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...backend.arrays import Array, by_precision, tiny
from ...backend.kernels import MOST, USUAL, Batching, Kernel
from ...criteria.evaluation import Evaluation
from ...models.information import PointInformation, trace_of
from ...space.boundary import Cone, cone, open_cones, retracted
from ...space.box import Box
from ..problem import Problem


class Accuracy(NamedTuple):
    """A start stops where its log ratio can gain less than `absolute`, plus `relative` of its own size.

    So only a peak near the limit gets many digits. Under constraints both are multiplied by `on_constraints`,
    since in a thin region the step scales understate the way to go.
    """

    absolute: float
    relative: float
    on_constraints: float = 1e-3
    steps: int = 70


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


class _State(NamedTuple):
    """Starts run along the last axis, which is the layout that vectorises."""

    sites: jax.Array
    log: jax.Array
    slope: jax.Array
    inverse: jax.Array  # of minus the Hessian
    radius: jax.Array
    direction: jax.Array
    done: jax.Array
    lost: jax.Array
    steps: jax.Array
    cone: Cone | None


def _ascend_batch(
    log_at: Callable[..., jax.Array],
    box: Box,
    accuracy: Accuracy,
    points: jax.Array,
    units: jax.Array,
) -> jax.Array:
    """Projected BFGS in a trust region, for each start by itself.

    On a constraint, the slope is that along it, and each step is brought back onto it.
    A start that meets a value which is not finite stops there, for the caller to report.
    """
    count, k = units.shape
    units, low, high = units.T, box.low[:, None], box.high[:, None]

    def forward(site: jax.Array, *rest: jax.Array) -> tuple[jax.Array, jax.Array]:
        log, slope = jax.jvp(lambda own: log_at(own, *rest), (site,), (jnp.ones(1),))
        return log, slope[None]

    measure = jax.vmap(forward if k == 1 else jax.value_and_grad(log_at), in_axes=(1, 0, 1), out_axes=(0, 1))

    def step(state: _State) -> _State:
        length = jnp.abs(state.direction).max(axis=0)
        shrink = jnp.where(state.done, 0.0, jnp.minimum(1.0, state.radius / (length + tiny())))
        trial = jnp.clip(state.sites + shrink[None] * state.direction * units, low, high)
        if state.cone is not None:
            retract = jax.vmap(functools.partial(retracted, box), (1, 0, 1, 0), (1, 0))
            trial, inside = retract(trial, points, units, state.cone.held)
            trial = jnp.where(inside[None], trial, state.sites)
        log, slope = measure(trial, points, units)
        log = jnp.where(jnp.isnan(log), jnp.inf, log)
        # Far above the limit, a slope may overflow through no fault of the model.
        lost = state.lost | ((log < by_precision(500, 50)) & ~jnp.isfinite(slope).all(axis=0))
        slope = jnp.clip(jnp.where(jnp.isnan(slope), 0.0, slope * units), -1e8, 1e8)
        # A step that falls far, as toward a point of no information, says nothing of the curvature here.
        moved = jnp.where((log > state.log - 2)[None], (trial - state.sites) / units, 0.0)
        higher, ways = log > state.log, None
        if state.cone is not None:
            ways = jax.vmap(functools.partial(cone, box), (1, 0, 1, 1))(trial, points, units, slope)
            # The slope along the faces that the step kept to says how the surface curves on them.
            same = ~(ways.held & ~state.cone.held).any(axis=1)
            turned = state.slope - jnp.einsum("nij,jn->in", state.cone.along, ways.pull.T)
            inverse, curved = _update(state.inverse, moved * same[None], turned * same[None])
            slope, ways = ways.pull.T, jax.vmap(_either)(higher, ways, state.cone)
        else:
            inverse, curved = _update(state.inverse, moved, jnp.where(moved != 0, state.slope - slope, 0.0))

        sites = jnp.where(higher[None], trial, state.sites)
        slope = jnp.where(higher[None], slope, state.slope)
        log = jnp.where(higher, log, state.log)
        taken = shrink * length
        radius = jnp.where(higher, jnp.maximum(state.radius, 3 * taken), taken / 4)
        enough = accuracy.absolute + accuracy.relative * jnp.minimum(jnp.abs(log), 1.0)
        enough = jnp.where(curved, enough, 0.0) + by_precision(1e-11, 1e-6)
        if ways is not None:
            pull = slope
            direction = jax.vmap(Cone.steered, (0, 1), 1)(ways, (inverse * slope[None]).sum(axis=1))
            enough = jnp.where(curved, accuracy.on_constraints * enough, by_precision(1e-22, 1e-10))
        else:
            free = ~((sites <= low) & (slope <= 0)) & ~((sites >= high) & (slope >= 0))
            pull = jnp.where(free, slope, 0.0)
            direction = jnp.where(free, (inverse * pull[None]).sum(axis=1), 0.0)
        done = (
            state.done
            | ((direction * pull).sum(axis=0) < enough)
            | (radius < by_precision(1e-8, 1e-4))
            | jnp.isinf(log)
        )
        return _State(sites, log, slope, inverse, radius, direction, done, lost, state.steps + 1, ways)

    flat = jnp.zeros((k, count))
    first = _State(
        box.sites(points).T,
        jnp.full(count, -jnp.inf),
        flat,
        jnp.broadcast_to(np.eye(k)[:, :, None], (k, k, count)),
        jnp.full(count, 0.3),  # a longer first step could leave the peak beside the start
        flat,
        jnp.zeros(count, bool),
        jnp.zeros(count, bool),
        jnp.zeros((), int),
        open_cones(box, count),
    )
    last = jax.lax.while_loop(lambda state: (state.steps < accuracy.steps) & ~state.done.all(), step, first)
    return jnp.vstack([last.sites, last.slope, last.log, last.lost.astype(float)]).T


def _either(first: jax.Array, one: Cone, other: Cone) -> Cone:
    return jax.tree.map(functools.partial(jnp.where, first), one, other)


def _update(inverse: jax.Array, moved: jax.Array, turned: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The BFGS update where the surface curved down. Elsewhere the next step is simply made longer."""
    bend = (moved * turned).sum(axis=0)
    squared = (moved * moved).sum(axis=0)
    curved = bend > 1e-10 * squared
    ratio = jnp.where(curved, 1 / bend, 0.0)
    image = (inverse * turned[None]).sum(axis=1)
    mixed = ((1 + ratio * (turned * image).sum(axis=0))[None] * moved / 2 - image) * ratio[None]
    growth = jnp.where(curved | (squared == 0), 1.0, 4.0)
    return growth[None, None] * inverse + moved[:, None] * mixed[None] + mixed[:, None] * moved[None], curved
