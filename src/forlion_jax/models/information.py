"""The information at one point, averaged over the draws."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..runtime import bucket, in_batches, kernel, padded
from .tracing import Traced

BLOCK = 1024  # draws held in memory at once, for each point


class PointInformation(eqx.Module):
    """F(x) = X'UX, with r rows in X. The mean over draws touches only the small U, so F keeps its rank.

    The draws are data, in blocks of shape (p, BLOCK) or smaller, so new values compile nothing.
    """

    hfunc: Callable[[jax.Array], jax.Array] = eqx.field(static=True)
    link: Callable[[jax.Array], jax.Array] = eqx.field(static=True)
    draws: Any
    weights: Any

    def parts(self, point: jax.Array) -> tuple[jax.Array, jax.Array]:
        """X, of shape (r, p), and the mean of U, of shape (r, r)."""
        rows = jnp.atleast_2d(self.hfunc(point))
        r = len(rows)

        def block_sum(draws: jax.Array, weights: jax.Array) -> jax.Array:
            each = jax.vmap(self.link, in_axes=1, out_axes=-1)(rows @ draws)
            return (each.reshape(r, r, -1) * weights[None, None]).sum(axis=-1)

        if len(self.draws) == 1:
            return rows, block_sum(self.draws[0], self.weights[0])
        # Gradients compute each block again, where keeping them all would make memory grow with the draws.
        add = jax.checkpoint(lambda total, block: (total + block_sum(*block), None), prevent_cse=False)
        return rows, jax.lax.scan(add, jnp.zeros((r, r), rows.dtype), (self.draws, self.weights))[0]

    def root(self, point: jax.Array) -> jax.Array:
        """Z, of shape (r, p), with F = Z'Z. This is Cholesky's method, passing over a pivot of 0."""
        rows, middle = self.parts(point)
        noise, factor = 1e-15 * jnp.diag(middle), []
        for j in range(len(rows)):
            pivot = middle[j, j]
            column = jnp.where(pivot <= noise[j], 0.0, middle[j] / jnp.sqrt(pivot))
            factor.append(jnp.where(jnp.isfinite(pivot), column, jnp.nan) * (np.arange(len(rows)) >= j))
            middle = middle - jnp.outer(factor[-1], factor[-1])
        return (jnp.stack(factor)[:, :, None] * rows[None]).sum(axis=1)

    def sensitivity(self, metric: jax.Array, point: jax.Array) -> jax.Array:
        """tr(K F), where K = metric @ metric.T. K itself is never formed: it would square the condition."""
        rows, middle = self.parts(point)
        whitened = rows @ metric
        return jnp.sum(middle * (whitened[:, None] * whitened[None]).sum(axis=-1))


def in_blocks(
    matrix: np.ndarray, weights: np.ndarray, block: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Draws and weights as `PointInformation` holds them. Sizes are rounded up, to share compiled code."""
    matrix, weights = matrix[weights > 0], weights[weights > 0]
    block = block or min(bucket(len(matrix)), BLOCK)
    step = max(bucket(len(matrix)) // 8, block)
    size = -(-len(matrix) // step) * step
    draws = padded(matrix, size).reshape(-1, block, matrix.shape[1]).transpose(0, 2, 1)
    return np.ascontiguousarray(draws), padded(weights, size, 0.0).reshape(-1, block)


@kernel
def _predictors(hfunc: Any, points: jax.Array) -> tuple[jax.Array]:
    return (jax.vmap(hfunc)(points),)


def predictors(hfunc: Traced, points: np.ndarray) -> np.ndarray:
    """hfunc at each point."""
    return in_batches(functools.partial(_predictors, jax.tree_util.Partial(hfunc)), 256, points)[0]
