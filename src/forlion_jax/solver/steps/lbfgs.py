"""Projected L-BFGS on a design's points and weights. The caller measures the criterion at each trial."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...backend.arrays import Array
from ...space.boundary import Cone, cone, open_cones, retracted
from ...space.box import Box


class Path(NamedTuple):
    """What stays the same through the steps. A *row* holds a point's site and then its weight.

    Attributes:
        points: the design's, each followed by the states of its piece.
        start: the first rows.
        units: for each entry of a row, the change that makes the curvature about 1, or 0 if it may not move.
        size: p, the number of parameters.
        shortest, steps: the least share of a full step that is tried, and the most trials.
    """

    points: Array
    start: Array
    units: Array
    size: Array
    shortest: Array
    steps: Array


class State(NamedTuple):
    rows: jax.Array
    value: jax.Array
    slope: jax.Array
    direction: jax.Array
    stride: jax.Array
    memory: Any
    steps: jax.Array
    lost: jax.Array
    cone: Cone | None


@functools.cache
def _lbfgs() -> tuple[Any, Any]:
    """optax's `init` and `update`. Jitted, they are traced once for all the models that have a shape."""
    import optax

    lbfgs = optax.scale_by_lbfgs(memory_size=8)
    return jax.jit(lbfgs.init), jax.jit(lbfgs.update)


def first_state(box: Box, start: jax.Array) -> State:
    """Return the state before any measurement. Its first trial is `start`."""
    return State(
        start,
        jnp.full((), -jnp.inf, float),
        jnp.ones_like(start),
        0 * start,
        jnp.ones(()),
        _lbfgs()[0](start),
        jnp.zeros((), int),
        jnp.zeros((), bool),
        open_cones(box, len(start)),
    )


def trial_rows(box: Box, path: Path, state: State) -> jax.Array:
    """Return the rows to measure next."""
    rows = jnp.clip(state.rows + state.stride * state.direction * path.units, *_ends(box))
    if state.cone is None:
        return rows
    sites, inside = jax.vmap(functools.partial(retracted, box))(
        rows[:, :-1], path.points, path.units[:, :-1], state.cone.held
    )
    return rows.at[:, :-1].set(jnp.where(inside[:, None], sites, state.rows[:, :-1]))


def advanced(
    box: Box, path: Path, state: State, rows: jax.Array, value: jax.Array, slope: jax.Array
) -> State:
    """Return the state once the criterion and its slope have been measured at `rows`, with weights scaled."""
    points, start, units, (low, high) = path.points, path.start, path.units, _ends(box)
    first_memory, lbfgs_update = _lbfgs()
    no_memory = first_memory(start)
    whole = rows[:, -1].sum()  # left free, and drawn to 1
    value += path.size * (jnp.log(whole) - whole + 1)
    slope = (slope + path.size * (1 / whole - 1) * np.eye(rows.shape[1])[-1:]) * units
    state = state._replace(lost=state.lost | (jnp.isfinite(value) & ~jnp.isfinite(slope).all()))
    free = jnp.isfinite(slope) & ~((rows <= low) & (slope < 0)) & ~((rows >= high) & (slope > 0))
    ways = None
    if state.cone is not None:
        free = free.at[:, :-1].set(jnp.isfinite(slope[:, :-1]))
    slope = jnp.where(free, slope, 0.0)
    if state.cone is not None:
        ways = jax.vmap(functools.partial(cone, box))(rows[:, :-1], points, units[:, :-1], slope[:, :-1])
        slope = slope.at[:, :-1].set(ways.pull)

    def accept() -> State:
        descent, memory = lbfgs_update(
            -slope, state.memory, (rows - start) / jnp.where(units > 0, units, 1.0)
        )
        direction = jnp.where(free, -descent, 0.0)
        if ways is not None:
            direction = direction.at[:, :-1].set(jax.vmap(Cone.steered)(ways, direction[:, :-1]))
        uphill = jnp.sum(direction * slope) > 0
        memory = jax.tree.map(lambda kept, empty: jnp.where(uphill, kept, empty), memory, no_memory)
        direction = jnp.where(uphill, direction, slope)
        return State(rows, value, slope, direction, jnp.ones(()), memory, state.steps + 1, state.lost, ways)

    def retreat() -> State:
        return state._replace(stride=state.stride / 4, steps=state.steps + 1)

    return jax.lax.cond((value > state.value) & jnp.isfinite(value), accept, retreat)


def _ends(box: Box) -> tuple[jax.Array, jax.Array]:
    return jnp.append(box.low, 0.0)[None], jnp.append(box.high, jnp.inf)[None]
