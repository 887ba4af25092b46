"""The information at one point, averaged over the draws."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..runtime import Kernel, bucket, padded
from ..space.box import Box
from .slopes import with_finite_slopes
from .tracing import Traced

BLOCK = 1024  # draws held in memory at once, for each point
AXIS = "draws"
_SPLIT = PartitionSpec(None, None, AXIS), PartitionSpec(None, AXIS)


class PointInformation(eqx.Module):
    """F(x) = X'UX, with r rows in X. The mean over draws touches only the small U, so F keeps its rank.

    The draws are data, in blocks of shape (p, BLOCK) or smaller, so new values compile nothing. With a
    `mesh`, each device holds a part of every block. With a `box`, slopes that autodiff cannot give come
    from differences inside it.
    """

    hfunc: Callable[[jax.Array], jax.Array] = eqx.field(static=True)
    link: Callable[[jax.Array], jax.Array] = eqx.field(static=True)
    shape: tuple[int, int] = eqx.field(static=True)  # (r, p)
    draws: Any
    weights: Any
    mesh: Mesh | None = eqx.field(static=True, default=None)
    box: Box | None = None

    def parts(self, point: jax.Array) -> tuple[jax.Array, jax.Array]:
        """X, of shape (r, p), and the mean of U, of shape (r, r)."""
        rows = jnp.atleast_2d(
            self.hfunc(point) if self.box is None else with_finite_slopes(self.hfunc, self.box, point)
        )
        add_up = functools.partial(_weighted_sum, self.link)
        if self.mesh is None:
            return rows, add_up(rows, self.draws, self.weights)
        everywhere = jax.shard_map(
            lambda *local: jax.lax.psum(add_up(*local), AXIS),
            mesh=self.mesh,
            in_specs=(PartitionSpec(), *_SPLIT),
            out_specs=PartitionSpec(),
        )
        return rows, everywhere(rows, self.draws, self.weights)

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


def _weighted_sum(
    link: Callable[[jax.Array], jax.Array], rows: jax.Array, draws: jax.Array, weights: jax.Array
) -> jax.Array:
    r = len(rows)

    def block_sum(draws: jax.Array, weights: jax.Array) -> jax.Array:
        each = jax.vmap(link, in_axes=1, out_axes=-1)(rows @ draws)
        return (each.reshape(r, r, -1) * weights[None, None]).sum(axis=-1)

    if len(draws) == 1:
        return block_sum(draws[0], weights[0])
    # Gradients compute each block again, where keeping them all would make memory grow with the draws.
    add = jax.checkpoint(lambda total, block: (total + block_sum(*block), None), prevent_cse=False)
    return jax.lax.scan(add, jnp.zeros_like(weights, shape=(r, r)), (draws, weights))[0]


def in_blocks(
    matrix: np.ndarray, weights: np.ndarray, block: int | None = None, devices: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """Draws and weights as `PointInformation` holds them. Sizes are rounded up, to share compiled code."""
    matrix, weights = matrix[weights > 0], weights[weights > 0]
    each = -(-len(matrix) // devices)
    block = block or min(bucket(each), BLOCK)
    step = max(bucket(each) // 8, block)
    size = -(-each // step) * step * devices
    draws = padded(matrix, size).reshape(-1, block * devices, matrix.shape[1]).transpose(0, 2, 1)
    return np.ascontiguousarray(draws), padded(weights, size, 0.0).reshape(-1, block * devices)


def on_devices(blocks: tuple[np.ndarray, np.ndarray], mesh: Mesh | None) -> tuple[jax.Array, jax.Array]:
    """The blocks, sent once and not with every call."""
    if mesh is None:
        return jax.device_put(blocks)
    draws, weights = (
        jax.make_array_from_callback(array.shape, NamedSharding(mesh, split), array.__getitem__)
        for array, split in zip(blocks, _SPLIT, strict=True)
    )
    return draws, weights


@Kernel
def predictors_kernel(hfunc: Any, points: jax.Array) -> jax.Array:
    return jax.vmap(hfunc)(points)


def predictors(hfunc: Traced, points: np.ndarray) -> np.ndarray:
    """hfunc at each of a few points."""
    return predictors_kernel(jax.tree_util.Partial(hfunc), padded(points, max(len(points), 256)))[
        : len(points)
    ]
