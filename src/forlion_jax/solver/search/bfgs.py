"""Projected BFGS in a trust region, for many starts at once. The caller measures the trials.

On a constraint, the slope is that along it, and each step is brought back onto it.
A start that meets a value which is not finite stops there, for the caller to report.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...backend.arrays import Array, by_precision, namespace, tiny
from ...space.boundary import Cone, cone, open_cones, retracted
from ...space.box import Box


class Accuracy(NamedTuple):
    """A start stops where its log ratio can gain less than `absolute`, plus `relative` of its own size.

    So only a peak near the limit gets many digits. Under constraints both are multiplied by `on_constraints`,
    since in a thin region the step scales understate the way to go.
    """

    absolute: float
    relative: float
    on_constraints: float = 1e-3
    steps: int = 70


class State(NamedTuple):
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


def first_state(box: Box, points: Array) -> State:
    """Return the state before any measurement. Its first trial is the points themselves."""
    xp, count, k = namespace(points), len(points), len(box.columns)
    flat = xp.zeros((k, count))
    return State(
        box.sites(points).T,
        xp.full(count, -np.inf),
        flat,
        xp.broadcast_to(np.eye(k)[:, :, None], (k, k, count)),
        xp.full(count, 0.3),  # a longer first step could leave the peak beside the start
        flat,
        xp.zeros(count, bool),
        xp.zeros(count, bool),
        xp.zeros((), int),
        open_cones(box, count),
    )


def restarted(box: Box, points: jax.Array, state: State, new: jax.Array) -> State:
    """Return the state with the starts that are `new` as they are before any measurement."""
    first = first_state(box, points)
    mixed = jax.tree.map(
        functools.partial(jnp.where, new), first._replace(cone=None), state._replace(cone=None)
    )
    if first.cone is None or state.cone is None:
        return mixed._replace(steps=state.steps)
    return mixed._replace(steps=state.steps, cone=jax.vmap(_either)(new, first.cone, state.cone))


def trial_sites(box: Box, points: jax.Array, units: jax.Array, state: State) -> jax.Array:
    """Return the sites to measure next, with shape (k, starts), as `units` has."""
    length = jnp.abs(state.direction).max(axis=0)
    shrink = jnp.where(state.done, 0.0, jnp.minimum(1.0, state.radius / (length + tiny())))
    trial = jnp.clip(
        state.sites + shrink[None] * state.direction * units, box.low[:, None], box.high[:, None]
    )
    if state.cone is None:
        return trial
    retract = jax.vmap(functools.partial(retracted, box), (1, 0, 1, 0), (1, 0))
    trial, inside = retract(trial, points, units, state.cone.held)
    return jnp.where(inside[None], trial, state.sites)


def advanced(
    box: Box,
    accuracy: Accuracy,
    points: jax.Array,
    units: jax.Array,
    state: State,
    trial: jax.Array,
    log: jax.Array,
    slope: jax.Array,
) -> State:
    """Return the state once the log ratio and its slope have been measured at the `trial` sites."""
    low, high = box.low[:, None], box.high[:, None]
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
    taken = jnp.where(state.done, 0.0, jnp.minimum(jnp.abs(state.direction).max(axis=0), state.radius))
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
    return State(sites, log, slope, inverse, radius, direction, done, lost, state.steps + 1, ways)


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
