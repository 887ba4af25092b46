"""Moving points and weights together, by projected L-BFGS."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..backend.arrays import bucket, padded
from ..backend.kernels import Kernel
from ..criteria.standing import Form
from ..models.information import PointInformation, weighted_sum
from ..space.boundary import Cone, cone, open_cones, retracted
from ..space.box import Box
from .lengths import lengths
from .task import Support, Task


def refine(task: Task, support: Support, accuracy: float, steps: int) -> tuple[Support, np.ndarray]:
    """Stop after `steps`, or where under `accuracy` is left to gain. Also returns the points' lengths."""
    region, standing = task.region, task.judge(support)
    reach = lengths(task, support, standing)
    if not region.continuous:
        return support, reach
    count = len(support.points)
    rows, units = rows_and_units(task, support.points, support.weights, reach)
    size = max(task.capacity, bucket(count))
    rows, units = padded(rows, size), padded(units, size, 0.0)
    rows[count:, -1] = 0
    problem = task.information, region.box, standing.form, standing.basis
    places = padded(support.points, size), padded(reach, size)
    rows = refine_kernel(*problem, *places, rows, units, float(accuracy), shortest_stride(task), steps)[
        :count
    ]
    kept = rows[:, -1] > 0
    return task.support(region.clipped(support.points, rows[:, :-1]), rows[:, -1]).take(kept), reach[kept]


def rows_and_units(
    task: Task, points: np.ndarray, weights: np.ndarray, reach: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A row holds a point's site and then its weight. The units make every curvature about 1."""
    weights, p = weights[..., None], task.size
    least = 1e-3 / points.shape[-2] if task.objective.smooth else 1e-10
    units = [reach / np.sqrt(p * np.maximum(weights, least)), np.full_like(weights, np.sqrt(task.rank) / p)]
    return np.concatenate([points[..., task.region.continuous], weights], axis=-1), np.concatenate(
        units, axis=-1
    )


def shortest_stride(task: Task) -> float:
    """A firm stand-in curves far more than the units allow for."""
    return 1e-4 if task.objective.smooth else 1e-6 / task.objective.firmness


class _State(NamedTuple):
    rows: jax.Array
    value: jax.Array
    slope: jax.Array
    direction: jax.Array
    stride: jax.Array
    memory: Any
    steps: jax.Array
    cone: Cone | None


@Kernel
def refine_kernel(
    information: PointInformation,
    box: Box,
    form: Form,
    basis: jax.Array,
    points: jax.Array,
    reach: jax.Array,
    start: jax.Array,
    units: jax.Array,
    accuracy: jax.Array,
    shortest: jax.Array,
    steps: jax.Array,
) -> jax.Array:
    """The loop evaluates the model in one place, backtracking included, which keeps compilation short."""
    import optax

    p = basis.shape[-1]
    low, high = jnp.append(box.low, 0.0)[None], jnp.append(box.high, jnp.inf)[None]
    lbfgs = optax.scale_by_lbfgs(memory_size=8)
    no_memory = lbfgs.init(start)

    def whitened_information(rows: jax.Array) -> jax.Array:
        parts = jax.vmap(functools.partial(information.parts, basis, box))(rows[:, :-1], points, reach)
        return jax.vmap(weighted_sum, (1, 1, None))(*parts, rows[:, -1] / rows[:, -1].sum())

    def step(state: _State) -> _State:
        rows = jnp.clip(state.rows + state.stride * state.direction * units, low, high)
        if state.cone is not None:
            sites, inside = jax.vmap(functools.partial(retracted, box))(
                rows[:, :-1], points, units[:, :-1], state.cone.held
            )
            rows = rows.at[:, :-1].set(jnp.where(inside[:, None], sites, state.rows[:, :-1]))
        matrix, pull_back = jax.vjp(whitened_information, rows)
        value, gradient = form(matrix)
        whole = rows[:, -1].sum()  # left free, and drawn to 1
        value += p * (jnp.log(whole) - whole + 1)
        slope = (pull_back(gradient)[0] + p * (1 / whole - 1) * np.eye(rows.shape[1])[-1:]) * units
        free = jnp.isfinite(slope) & ~((rows <= low) & (slope < 0)) & ~((rows >= high) & (slope > 0))
        ways = None
        if state.cone is not None:
            free = free.at[:, :-1].set(jnp.isfinite(slope[:, :-1]))
        slope = jnp.where(free, slope, 0.0)
        if state.cone is not None:
            ways = jax.vmap(functools.partial(cone, box))(rows[:, :-1], points, units[:, :-1], slope[:, :-1])
            slope = slope.at[:, :-1].set(ways.pull)

        def accept() -> _State:
            descent, memory = lbfgs.update(
                -slope, state.memory, (rows - start) / jnp.where(units > 0, units, 1.0)
            )
            direction = jnp.where(free, -descent, 0.0)
            if ways is not None:
                direction = direction.at[:, :-1].set(jax.vmap(Cone.steered)(ways, direction[:, :-1]))
            uphill = jnp.sum(direction * slope) > 0
            memory = jax.tree.map(lambda kept, empty: jnp.where(uphill, kept, empty), memory, no_memory)
            direction = jnp.where(uphill, direction, slope)
            return _State(rows, value, slope, direction, jnp.ones(()), memory, state.steps + 1, ways)

        def retreat() -> _State:
            return state._replace(stride=state.stride / 4, steps=state.steps + 1)

        return jax.lax.cond((value > state.value) & jnp.isfinite(value), accept, retreat)

    def unfinished(state: _State) -> jax.Array:
        return (state.steps < steps) & (state.stride > shortest) & (jnp.sum(state.slope**2) > accuracy)

    first = _State(
        start,
        jnp.full((), -jnp.inf),
        jnp.ones_like(start),
        0 * start,
        jnp.ones(()),
        no_memory,
        jnp.zeros((), int),
        open_cones(box, len(start)),
    )
    return jax.lax.while_loop(unfinished, step, first).rows
