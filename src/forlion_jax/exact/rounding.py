"""The rounding of R's ForLion package: merge twins, round the settings, and share out the runs."""

import jax
import jax.numpy as jnp
import numpy as np

from ..runtime import Kernel, bucket, padded
from ..solver.merge import merge
from ..solver.task import Support, Task
from ..space.rows import row_keys
from .grid import Grid


def round_design(task: Task, support: Support, grid: Grid, n: int) -> Support:
    """Here and in the exchange, a support's weights are its counts."""
    merged = merge(task, support, near=0.05, loss=1e-3)
    return apportion(pooled(task.support(grid.snap(merged.points), merged.weights)), n)


def pooled(support: Support) -> Support:
    """Each setting once, in the order of first appearance, and none without weight."""
    _, first, group = np.unique(row_keys(support.points), return_index=True, return_inverse=True)
    weights = np.zeros(len(group))
    weights[first] = np.bincount(group, support.weights)
    return Support(support.points[weights > 0], weights[weights > 0], support.roots[weights > 0])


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
