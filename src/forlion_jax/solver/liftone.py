"""Lift-one: change one weight at a time, keeping the others in proportion."""

import jax
import jax.numpy as jnp
import numpy as np

from ..backend.arrays import bucket, padded
from ..backend.kernels import Kernel
from .task import Support, Task

_SWEEPS = 3

State = tuple[jax.Array, jax.Array]


def lift_one(task: Task, support: Support) -> Support:
    """A few sweeps, which find the points that deserve weight. Newton's method then finishes the weights.

    Only a determinant has a cheap step for one point. Under other scores, the new points are lifted together.
    """
    count, standing = len(support.points), task.judge(support)
    whitened = standing.whiten(support.roots)
    if task.objective.plain:
        size = max(4 * task.capacity, bucket(count))
        trials = [lift_kernel(padded(whitened, size, 0.0), padded(support.weights, size, 0.0), count)[:count]]
    else:
        new = (support.weights == 0) / max((support.weights == 0).sum(), 1)
        trials = [(1 - share) * support.weights + share * new for share in (0.5, 0.05, 0.005)]
    for weights in trials:
        if np.isfinite(weights).all() and standing.rejudge(whitened, weights).value > 0:
            return support._replace(weights=weights / weights.sum())
    return support


@Kernel
def lift_kernel(whitened: jax.Array, weights: jax.Array, count: jax.Array) -> jax.Array:
    """Each step turns M into (1 - a) M + a F, and updates its inverse by Woodbury's identity."""
    _, r, p = whitened.shape

    def step(turn: jax.Array, state: State) -> State:
        weights, inverse = state
        i = count - 1 - turn % count  # new points are last, and go first
        solved = whitened[i] @ inverse
        overlap = solved @ whitened[i].T
        spectrum, axes = (overlap[0], jnp.ones((1, 1))) if r == 1 else jnp.linalg.eigh(overlap)
        emptying = -weights[i] / jnp.maximum(1 - weights[i], 1e-12)
        share = _best_share(spectrum, p, jnp.maximum(emptying, -1.0), 0.9)
        solved = (axes[:, :, None] * solved[:, None]).sum(axis=0)
        scaled = solved * (share / (1 - share + share * spectrum))[:, None]
        inverse = (inverse - (solved[:, :, None] * scaled[:, None]).sum(axis=0)) / (1 - share)
        own = jnp.where(share <= emptying, 0.0, (1 - share) * weights[i] + share)
        return ((1 - share) * weights).at[i].set(jnp.maximum(own, 0.0)), inverse

    return jax.lax.fori_loop(0, _SWEEPS * count, step, (weights, jnp.eye(p)))[0]


def _best_share(spectrum: jax.Array, size: int, least: jax.Array, most: float) -> jax.Array:
    """The best a for det((1 - a) M + a F), given the r eigenvalues of Z M^-1 Z'."""
    if len(spectrum) == 1:
        # The closed form for GLMs: the determinant is (1 - a)^(p - 1) (1 - a + a d).
        height = spectrum[0]
        return jnp.clip(jnp.where(height > 1, (height - size) / (size * (height - 1)), least), least, most)

    def rises(share: jax.Array) -> jax.Array:
        mixed = jnp.maximum(1 - share + share * spectrum, 1e-300)
        return jnp.sum((spectrum - 1) / mixed) > (size - len(spectrum)) / (1 - share)

    def halve(_: int, ends: State) -> State:
        middle = (ends[0] + ends[1]) / 2
        return jnp.where(rises(middle), middle, ends[0]), jnp.where(rises(middle), ends[1], middle)

    return jax.lax.fori_loop(0, 24, halve, (least, jnp.full_like(least, most)))[0]
