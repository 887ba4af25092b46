"""Lift-one: change one weight at a time, keeping the others in proportion."""

import jax
import jax.numpy as jnp
import numpy as np

from ..criteria.determinant import DOptimality
from ..runtime import Kernel, bucket, padded
from .task import Support, Task

_SWEEPS = 3

State = tuple[jax.Array, jax.Array]


def lift_one(task: Task, support: Support) -> Support:
    """A few sweeps, which find the points that deserve weight. Newton's method then finishes the weights."""
    count = len(support.points)
    size = max(4 * task.capacity, bucket(count))
    whitened = task.judge(support).whiten(support.roots)
    lifted = lift_kernel(
        task.criterion, padded(whitened, size, 0.0), padded(support.weights, size, 0.0), count
    )
    weights = lifted[:count]
    if not np.isfinite(weights).all() or not task.criterion.rejudge(whitened, weights).value > 0:
        return support
    return support._replace(weights=weights / weights.sum())


@Kernel
def lift_kernel(
    criterion: DOptimality, whitened: jax.Array, weights: jax.Array, count: jax.Array
) -> jax.Array:
    """Each step turns M into (1 - a) M + a F, and updates its inverse by Woodbury's identity."""
    _, r, p = whitened.shape

    def step(turn: jax.Array, state: State) -> State:
        weights, inverse = state
        i = count - 1 - turn % count  # new points are last, and go first
        solved = whitened[i] @ inverse
        overlap = solved @ whitened[i].T
        spectrum, axes = (overlap[0], jnp.ones((1, 1))) if r == 1 else jnp.linalg.eigh(overlap)
        emptying = -weights[i] / jnp.maximum(1 - weights[i], 1e-12)
        share = criterion.lift(spectrum, p, jnp.maximum(emptying, -1.0), 0.9)
        solved = (axes[:, :, None] * solved[:, None]).sum(axis=0)
        scaled = solved * (share / (1 - share + share * spectrum))[:, None]
        inverse = (inverse - (solved[:, :, None] * scaled[:, None]).sum(axis=0)) / (1 - share)
        own = jnp.where(share <= emptying, 0.0, (1 - share) * weights[i] + share)
        return ((1 - share) * weights).at[i].set(jnp.maximum(own, 0.0)), inverse

    return jax.lax.fori_loop(0, _SWEEPS * count, step, (weights, jnp.eye(p)))[0]
