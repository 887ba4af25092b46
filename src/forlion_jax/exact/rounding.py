"""The rounding of R's ForLion package: merge twins, round the settings, and share out the runs."""

import jax
import jax.numpy as jnp

from ..backend.arrays import bucket, padded
from ..backend.kernels import Kernel
from ..solver.merge import merge
from ..solver.task import Support, Task, pooled
from .grid import Grid


def round_design(task: Task, support: Support, grid: Grid, n: int) -> Support:
    """Here and in the exchange, a support's weights are its counts."""
    merged = merge(task, support, near=0.05, loss=1e-3)
    snapped = on_grid(task, merged, grid)
    return apportion(snapped, n) if len(snapped.points) else snapped


def on_grid(task: Task, support: Support, grid: Grid) -> Support:
    """Less any point with no feasible grid point near it."""
    points, found = grid.nearest(support.points)
    return pooled(task.support(points[found], support.weights[found] / (support.weights[found].sum() or 1)))


def apportion(support: Support, n: int) -> Support:
    count = len(support.weights)
    quotas = padded(n * support.weights / support.weights.sum(), max(bucket(count), 64), 0.0)
    return pooled(support._replace(weights=apportion_kernel(quotas, n)[:count]))


@Kernel
def apportion_kernel(quotas: jax.Array, n: jax.Array) -> jax.Array:
    """The whole part of each quota, then one run at a time to the largest remainder.

    The paper's text gives leftover runs out greedily, but its tables come from this rule.
    """

    def give_one(counts: jax.Array) -> jax.Array:
        return counts.at[jnp.argmax(jnp.where(quotas > 0, quotas - counts, -jnp.inf))].add(1.0)

    return jax.lax.while_loop(lambda counts: counts.sum() < n, give_one, jnp.floor(quotas))
