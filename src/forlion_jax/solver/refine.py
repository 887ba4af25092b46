"""Moving points and weights together, by projected L-BFGS."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..criteria.determinant import DOptimality
from ..models.information import PointInformation
from ..runtime import Kernel, bucket, padded
from ..space.box import Box
from .lengths import lengths
from .task import Support, Task


def refine(task: Task, support: Support, accuracy: float, steps: int) -> tuple[Support, np.ndarray]:
    """Stop after `steps`, or where under `accuracy` is left to gain. Also returns the points' lengths."""
    region, standing = task.region, task.judge(support)
    reach = lengths(task, support, standing)
    if not region.continuous:
        return support, reach
    count, p = len(support.points), task.size
    # A row holds a point's site and then its weight, in units that make every curvature about 1.
    rows = np.column_stack([support.points[:, region.continuous], support.weights])
    stiffness = np.sqrt(p * np.maximum(support.weights, 1e-3 / count))
    units = np.column_stack([reach / stiffness[:, None], np.full(count, np.sqrt(task.rank) / p)])
    size = max(task.capacity, bucket(count))
    rows, units = padded(rows, size), padded(units, size, 0.0)
    rows[count:, -1] = 0
    problem = task.information, region.box, task.criterion, standing.metric
    rows = refine_kernel(*problem, padded(support.points, size), rows, units, float(accuracy), steps)[:count]
    kept = rows[:, -1] > 0
    return task.support(region.moved(support.points, rows[:, :-1]), rows[:, -1]).take(kept), reach[kept]


class _State(NamedTuple):
    rows: jax.Array
    value: jax.Array
    slope: jax.Array
    direction: jax.Array
    stride: jax.Array
    memory: Any
    steps: jax.Array


@Kernel
def refine_kernel(
    information: PointInformation,
    box: Box,
    criterion: DOptimality,
    metric: jax.Array,
    points: jax.Array,
    start: jax.Array,
    units: jax.Array,
    accuracy: jax.Array,
    steps: jax.Array,
) -> jax.Array:
    """The loop evaluates the model in one place, backtracking included, which keeps compilation short."""
    import optax

    p = len(metric)
    low, high = jnp.append(box.low, 0.0)[None], jnp.append(box.high, jnp.inf)[None]
    lbfgs = optax.scale_by_lbfgs(memory_size=8)
    no_memory = lbfgs.init(start)

    def whitened_information(rows: jax.Array) -> jax.Array:
        predictors, middles = jax.vmap(information.parts)(jax.vmap(box.place)(rows[:, :-1], points))
        whitened = predictors @ metric
        weighted = ((rows[:, -1, None, None] * middles)[..., None] * whitened[:, None]).sum(axis=2)
        return whitened.reshape(-1, p).T @ weighted.reshape(-1, p)

    def step(state: _State) -> _State:
        rows = jnp.clip(state.rows + state.stride * state.direction * units, low, high)
        matrix, pull_back = jax.vjp(whitened_information, rows)
        value, gradient = criterion.objective(matrix)
        value -= p * (rows[:, -1].sum() - 1)
        slope = (pull_back(gradient)[0] - p * np.eye(rows.shape[1])[-1:]) * units
        free = jnp.isfinite(slope) & ~((rows <= low) & (slope < 0)) & ~((rows >= high) & (slope > 0))
        slope = jnp.where(free, slope, 0.0)

        def accept() -> _State:
            descent, memory = lbfgs.update(
                -slope, state.memory, (rows - start) / jnp.where(units > 0, units, 1.0)
            )
            direction = jnp.where(free, -descent, 0.0)
            uphill = jnp.sum(direction * slope) > 0
            memory = jax.tree.map(lambda kept, empty: jnp.where(uphill, kept, empty), memory, no_memory)
            direction = jnp.where(uphill, direction, slope)
            return _State(rows, value, slope, direction, jnp.ones(()), memory, state.steps + 1)

        def retreat() -> _State:
            return state._replace(stride=state.stride / 4, steps=state.steps + 1)

        return jax.lax.cond((value > state.value) & jnp.isfinite(value), accept, retreat)

    def unfinished(state: _State) -> jax.Array:
        return (state.steps < steps) & (state.stride > 1e-4) & (jnp.sum(state.slope**2) > accuracy)

    first = _State(
        start,
        jnp.full((), -jnp.inf),
        jnp.ones_like(start),
        0 * start,
        jnp.ones(()),
        no_memory,
        jnp.zeros((), int),
    )
    return jax.lax.while_loop(unfinished, step, first).rows
