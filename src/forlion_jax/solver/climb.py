"""Climbing the sensitivity from thousands of starts at once."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..backend.kernels import Batching, BusyKernel
from ..models.information import PointInformation, trace_of
from ..space.boundary import Cone, cone, open_cones, retracted
from ..space.box import Box
from .task import Task

_STEPS = 70
_OVERFLOWING = 500.0  # above this log height, a slope may overflow through no fault of the model


class Climbed(NamedTuple):
    points: np.ndarray
    heights: np.ndarray  # their logs
    slopes: np.ndarray  # in each start's units


def log_height(
    information: PointInformation,
    box: Box,
    metric: jax.Array,
    site: jax.Array,
    point: jax.Array,
    unit: jax.Array,
) -> jax.Array:
    """log(sensitivity / level). Unlike the sensitivity, it keeps a useful slope far into the tails."""
    sensitivity = trace_of(*information.parts(metric, box, site, point, unit))
    return jnp.log(jnp.maximum(sensitivity / metric.shape[-1], 1e-300))


def climb(
    task: Task, metric: np.ndarray, points: np.ndarray, units: np.ndarray, steps: int = _STEPS
) -> Climbed:
    """Each point moved up to its peak. `units` are each start's lengths. The first step only measures."""
    run = functools.partial(climb_kernel, task.information, task.region.box, metric, steps)
    rows, k = task.batching.call(run, points, units, share=4 * task.batching.batch), units.shape[1]
    # A climb that meets a NaN stops short of its peak, and the bound would be false.
    if rows[:, -1].any() and task.information.local.smooth:
        task.information = task.information.differenced()
        return climb(task, metric, points, units, steps)
    if np.isinf(rows[:, -2]).any() and task.mend():
        return climb(task, metric, points, units, steps)
    return Climbed(task.region.clipped(points, rows[:, :k]), rows[:, -2], rows[:, k:-2])


@BusyKernel
def climb_kernel(
    information: PointInformation,
    box: Box,
    metric: jax.Array,
    steps: jax.Array,
    batching: Batching,
    count: jax.Array,
    points: jax.Array,
    units: jax.Array,
) -> jax.Array:
    """A row for each start: its site, its slope, its log height, and whether a slope was not finite."""
    height_at = functools.partial(log_height, information, box, metric)
    run = functools.partial(_climb_batch, height_at, box, steps)
    return batching.map(run, (2 * units.shape[1] + 2,), count, points, units)


class _State(NamedTuple):
    """Starts run along the last axis, which is the layout that vectorises."""

    sites: jax.Array
    height: jax.Array
    slope: jax.Array
    inverse: jax.Array  # of minus the Hessian
    radius: jax.Array
    direction: jax.Array
    done: jax.Array
    lost: jax.Array
    steps: jax.Array
    cone: Cone | None


def _climb_batch(
    height_at: Callable[..., jax.Array],
    box: Box,
    steps: jax.Array,
    points: jax.Array,
    units: jax.Array,
) -> jax.Array:
    """Projected BFGS in a trust region, for each start by itself.

    On a constraint, the slope is that along it, and each step is brought back onto it.
    A start that meets a height which is not finite stops there, for the caller to report.
    """
    count, k = units.shape
    units, low, high = units.T, box.low[:, None], box.high[:, None]
    measure = jax.vmap(jax.value_and_grad(height_at), in_axes=(1, 0, 1), out_axes=(0, 1))

    def step(state: _State) -> _State:
        length = jnp.abs(state.direction).max(axis=0)
        shrink = jnp.where(state.done, 0.0, jnp.minimum(1.0, state.radius / (length + 1e-300)))
        trial = jnp.clip(state.sites + shrink[None] * state.direction * units, low, high)
        if state.cone is not None:
            retract = jax.vmap(functools.partial(retracted, box), (1, 0, 1, 0), (1, 0))
            trial, inside = retract(trial, points, units, state.cone.held)
            trial = jnp.where(inside[None], trial, state.sites)
        height, slope = measure(trial, points, units)
        height = jnp.where(jnp.isnan(height), jnp.inf, height)
        lost = state.lost | ((height < _OVERFLOWING) & ~jnp.isfinite(slope).all(axis=0))
        slope = jnp.clip(jnp.where(jnp.isnan(slope), 0.0, slope * units), -1e8, 1e8)
        # A step that falls far, as toward a point of no information, says nothing of the curvature here.
        moved = jnp.where((height > state.height - 2)[None], (trial - state.sites) / units, 0.0)
        higher, ways = height > state.height, None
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
        height = jnp.where(higher, height, state.height)
        taken = shrink * length
        radius = jnp.where(higher, jnp.maximum(state.radius, 3 * taken), taken / 4)
        # Only a peak near the level needs its height to many digits.
        enough = 1e-11 + jnp.where(curved, 1e-4 * jnp.minimum(jnp.abs(height), 1.0), 0.0)
        if ways is not None:
            pull = slope
            direction = jax.vmap(Cone.steered, (0, 1), 1)(ways, (inverse * slope[None]).sum(axis=1))
            enough = jnp.where(
                curved, 1e-3 * enough, 1e-22
            )  # in a thin region, units understate the way to go
        else:
            free = ~((sites <= low) & (slope <= 0)) & ~((sites >= high) & (slope >= 0))
            pull = jnp.where(free, slope, 0.0)
            direction = jnp.where(free, (inverse * pull[None]).sum(axis=1), 0.0)
        done = state.done | ((direction * pull).sum(axis=0) < enough) | (radius < 1e-8) | jnp.isinf(height)
        return _State(sites, height, slope, inverse, radius, direction, done, lost, state.steps + 1, ways)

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
    last = jax.lax.while_loop(lambda state: (state.steps < steps) & ~state.done.all(), step, first)
    return jnp.vstack([last.sites, last.slope, last.height, last.lost.astype(float)]).T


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
