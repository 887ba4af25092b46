"""Projected BFGS in a trust region, for many starts at once. The caller measures the trials.

On a constraint, the gradient is projected along it, and each step is brought back onto it.
A start that meets a value which is not finite stops there, for the caller to report.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ...backend.arrays import Array, by_precision, namespace, tiny
from ...space.boundary import Cone, cone, open_cones, retracted
from ...space.box import Box


class Accuracy(NamedTuple):
    """The rule for stopping an ascent.

    A start stops where its log ratio can gain less than `absolute`, plus `relative` of its own size, or after
    `steps` steps. So only a peak near the limit gets many digits. Under constraints both tolerances are
    multiplied by `on_constraints`, since in a thin region the step scales understate the way to go.
    """

    absolute: float
    relative: float
    on_constraints: float = 1e-3
    steps: int = 70


class State(NamedTuple):
    """The state of a batch of ascents. Starts run along the last axis, which is the layout that vectorises.

    Attributes:
        sites: the best site so far. `log` is the log ratio there, and `slope` its gradient in step scales.
        inverse: the BFGS estimate of the inverse of minus the Hessian.
        radius: the trust region's radius, in step scales.
        direction: the next quasi-Newton step, before it is cut to that radius.
        lost: whether a gradient was not finite.
        steps: the number of steps that the batch has taken.
        cone: the ways that each start can move, or None without constraints. Its starts are the first axis.
    """

    sites: Float[jax.Array, "continuous points"]
    log: Float[jax.Array, " points"]
    slope: Float[jax.Array, "continuous points"]
    inverse: Float[jax.Array, "continuous continuous points"]
    radius: Float[jax.Array, " points"]
    direction: Float[jax.Array, "continuous points"]
    done: Bool[jax.Array, " points"]
    lost: Bool[jax.Array, " points"]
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
    gradient: jax.Array,
) -> State:
    """Return the state once the log ratio and its gradient have been measured at the `trial` sites."""
    low, high = box.low[:, None], box.high[:, None]
    log = jnp.where(jnp.isnan(log), jnp.inf, log)
    # Far above the limit, a gradient may overflow through no fault of the model.
    lost = state.lost | ((log < by_precision(500, 50)) & ~jnp.isfinite(gradient).all(axis=0))
    gradient = jnp.clip(jnp.where(jnp.isnan(gradient), 0.0, gradient * units), -1e8, 1e8)
    # A step that falls far, as toward a point of no information, says nothing of the curvature here.
    moved = jnp.where((log > state.log - 2)[None], (trial - state.sites) / units, 0.0)
    higher, cones = log > state.log, None
    if state.cone is not None:
        cones = jax.vmap(functools.partial(cone, box), (1, 0, 1, 1))(trial, points, units, gradient)
        # The gradient along the faces that the step kept to says how the surface curves on them.
        same = ~(cones.held & ~state.cone.held).any(axis=1)
        turned = state.slope - jnp.einsum("nij,jn->in", state.cone.along, cones.pull.T)
        inverse, curved = _update(state.inverse, moved * same[None], turned * same[None])
        gradient, cones = cones.pull.T, jax.vmap(_either)(higher, cones, state.cone)
    else:
        inverse, curved = _update(state.inverse, moved, jnp.where(moved != 0, state.slope - gradient, 0.0))

    sites = jnp.where(higher[None], trial, state.sites)
    gradient = jnp.where(higher[None], gradient, state.slope)
    log = jnp.where(higher, log, state.log)
    taken = jnp.where(state.done, 0.0, jnp.minimum(jnp.abs(state.direction).max(axis=0), state.radius))
    radius = jnp.where(higher, jnp.maximum(state.radius, 3 * taken), taken / 4)
    enough = accuracy.absolute + accuracy.relative * jnp.minimum(jnp.abs(log), 1.0)
    enough = jnp.where(curved, enough, 0.0) + by_precision(1e-11, 1e-6)
    if cones is not None:
        pull = gradient
        direction = jax.vmap(Cone.steered, (0, 1), 1)(cones, (inverse * gradient[None]).sum(axis=1))
        enough = jnp.where(curved, accuracy.on_constraints * enough, by_precision(1e-22, 1e-10))
    else:
        free = ~((sites <= low) & (gradient <= 0)) & ~((sites >= high) & (gradient >= 0))
        pull = jnp.where(free, gradient, 0.0)
        direction = jnp.where(free, (inverse * pull[None]).sum(axis=1), 0.0)
    done = (
        state.done
        | ((direction * pull).sum(axis=0) < enough)
        | (radius < by_precision(1e-8, 1e-4))
        | jnp.isinf(log)
    )
    return State(sites, log, gradient, inverse, radius, direction, done, lost, state.steps + 1, cones)


def _either(condition: jax.Array, if_true: Cone, if_false: Cone) -> Cone:
    """Return `if_true` where `condition` holds, and otherwise `if_false`, for one start."""
    return jax.tree.map(functools.partial(jnp.where, condition), if_true, if_false)


def _update(inverse: jax.Array, moved: jax.Array, turned: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the BFGS update of the inverse Hessian H, and whether the surface curved down along the step.

    With s the step (`moved`), y the fall in the gradient (`turned`) and r = 1 / s'y, the update is
    (I - r s y') H (I - r y s') + r s s'. Where the surface did not curve down, H is multiplied by 4 instead,
    which simply makes the next step longer.
    """
    bend = (moved * turned).sum(axis=0)
    squared = (moved * moved).sum(axis=0)
    curved = bend > 1e-10 * squared
    ratio = jnp.where(curved, 1 / bend, 0.0)
    image = (inverse * turned[None]).sum(axis=1)
    mixed = ((1 + ratio * (turned * image).sum(axis=0))[None] * moved / 2 - image) * ratio[None]
    growth = jnp.where(curved | (squared == 0), 1.0, 4.0)
    return growth[None, None] * inverse + moved[:, None] * mixed[None] + mixed[:, None] * moved[None], curved
