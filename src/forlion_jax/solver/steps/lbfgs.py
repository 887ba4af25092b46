"""Projected L-BFGS on a design's points and weights. The caller measures the criterion at each trial."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...backend.arrays import Array
from ...space.boundary import Cone, cone, open_cones, retracted
from ...space.box import Box


class Path(NamedTuple):
    """The data that stay the same through the steps. A *row* holds a point's site and then its weight.

    Attributes:
        points: the design's points, each followed by the states of its piece.
        start: the first rows.
        units: for each entry of a row, the change that makes the curvature about 1, or 0 if it may not move.
        size: p, the number of parameters.
        shortest: the least share of a full step that is tried.
        steps: the greatest number of trials.
    """

    points: Array
    start: Float[Array, "points continuous+1"]
    units: Float[Array, "points continuous+1"]
    size: Array
    shortest: Array
    steps: Array


class State(NamedTuple):
    """The best rows so far, and the step that is to be tried from them.

    Attributes:
        rows: each point's site and then its weight.
        value, slope: the criterion at `rows`, and its projected gradient in the path's units.
        direction, stride: the full step in those units, and the share of it to try next.
        memory: optax's record of the earlier steps.
        steps: the number of trials so far.
        lost: whether the model or a gradient has failed to be finite.
        cone: the directions in which constraints let each point move, or None if there are no constraints.
    """

    rows: Float[jax.Array, "points continuous+1"]
    value: jax.Array
    slope: Float[jax.Array, "points continuous+1"]
    direction: Float[jax.Array, "points continuous+1"]
    stride: jax.Array
    memory: Any
    steps: jax.Array
    lost: jax.Array
    cone: Cone | None


@functools.cache
def _lbfgs() -> tuple[Any, Any]:
    """Return the `init` and `update` functions of optax's L-BFGS.

    They are jitted, so that they are traced only once for all the models that have the same shapes.
    """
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
    box: Box, path: Path, state: State, rows: jax.Array, value: jax.Array, gradient: jax.Array
) -> State:
    """Return the next state, given the criterion's value and gradient at the trial `rows`.

    The caller measures these with the weights scaled to sum to 1. A trial that raises the value is accepted,
    and otherwise the step is shortened.
    """
    points, start, units, (low, high) = path.points, path.start, path.units, _ends(box)
    first_memory, lbfgs_update = _lbfgs()
    no_memory = first_memory(start)
    weight_sum = rows[:, -1].sum()  # the sum is left free, and the next term draws it to 1
    value += path.size * (jnp.log(weight_sum) - weight_sum + 1)
    gradient = (gradient + path.size * (1 / weight_sum - 1) * np.eye(rows.shape[1])[-1:]) * units
    state = state._replace(lost=state.lost | (jnp.isfinite(value) & ~jnp.isfinite(gradient).all()))
    free = jnp.isfinite(gradient) & ~((rows <= low) & (gradient < 0)) & ~((rows >= high) & (gradient > 0))
    cones = None
    if state.cone is not None:
        free = free.at[:, :-1].set(jnp.isfinite(gradient[:, :-1]))
    gradient = jnp.where(free, gradient, 0.0)
    if state.cone is not None:
        cones = jax.vmap(functools.partial(cone, box))(rows[:, :-1], points, units[:, :-1], gradient[:, :-1])
        gradient = gradient.at[:, :-1].set(cones.pull)

    def accept() -> State:
        """Move to the trial. The next direction is L-BFGS's if that is uphill, or else the gradient."""
        descent, memory = lbfgs_update(
            -gradient, state.memory, (rows - start) / jnp.where(units > 0, units, 1.0)
        )
        direction = jnp.where(free, -descent, 0.0)
        if cones is not None:
            direction = direction.at[:, :-1].set(jax.vmap(Cone.steered)(cones, direction[:, :-1]))
        uphill = jnp.sum(direction * gradient) > 0
        memory = jax.tree.map(lambda kept, empty: jnp.where(uphill, kept, empty), memory, no_memory)
        direction = jnp.where(uphill, direction, gradient)
        return State(
            rows, value, gradient, direction, jnp.ones(()), memory, state.steps + 1, state.lost, cones
        )

    def retreat() -> State:
        """Stay at the best rows, and try a quarter of the step next."""
        return state._replace(stride=state.stride / 4, steps=state.steps + 1)

    return jax.lax.cond((value > state.value) & jnp.isfinite(value), accept, retreat)


def _ends(box: Box) -> tuple[jax.Array, jax.Array]:
    """Return the lower and the upper limits of a row: the ranges' ends, and 0 and infinity for the weight."""
    return jnp.append(box.low, 0.0)[None], jnp.append(box.high, jnp.inf)[None]
