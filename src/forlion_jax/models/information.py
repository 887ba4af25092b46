"""The information at one point, under all of the draws."""

import dataclasses
from collections.abc import Callable
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..backend.arrays import bucket, padded
from ..space.box import Box
from .base import Local, Parts
from .roots import compressed
from .slopes import linearised

BLOCK = 1024  # draws held in memory at once, for each point
_FEW_ROWS = 16  # up to here, a product is faster written out. Beyond, that would take too much memory.
AXIS = "draws"
_SPLIT = PartitionSpec(None, None, AXIS), PartitionSpec(None, AXIS)


class PointInformation(eqx.Module):
    """A matrix for each *group*: the mean over the draws, or if they are kept `apart`, one for each draw.

    The draws are data, in blocks of shape (p, BLOCK) or smaller, so new values compile nothing. With a
    `mesh`, each device holds a part of every block. Draws that are kept apart are in one block.
    """

    local: Local = eqx.field(static=True)
    draws: Any
    weights: Any
    apart: bool = eqx.field(static=True, default=False)
    mesh: Mesh | None = eqx.field(static=True, default=None)

    @property
    def groups(self) -> int:
        return self.weights.size if self.apart else 1

    @property
    def shape(self) -> tuple[int, int]:
        """That of a root, in which each group has as many rows as the next."""
        r, p = self.local.shape
        return self.groups * (p if self._sums_matrices else min(r, p)), p

    @property
    def _sums_matrices(self) -> bool:
        return not self.apart and not self.local.shares_rows and self.weights.size > 1

    def each(self, function: Callable[..., jax.Array], *own: Any) -> jax.Array:
        """In a kernel: `function(information, *own)` under `vmap`, with each draw's information by itself."""

        def alone(draw: jax.Array, *own: Any) -> jax.Array:
            return function(PointInformation(self.local, draw[None, :, None], jnp.ones((1, 1))), *own)

        return jax.vmap(alone)(self.draws[0].T, *own)

    def differenced(self) -> "PointInformation":
        """With slopes in x that come from differences."""
        return dataclasses.replace(self, local=dataclasses.replace(self.local, smooth=False))  # type: ignore[type-var]

    def mended(self) -> "PointInformation":
        if (local := self.local.mended()) == self.local:
            return self
        return dataclasses.replace(self, local=local).differenced()

    def root(self, point: jax.Array) -> jax.Array:
        """Z, with F = Z'Z in each group."""
        if not self._sums_matrices:
            roots = jax.vmap(lambda *parts: compressed(self.local.root(*parts)))(*self._groups(point))
            return roots.reshape(self.shape)
        p = self.shape[1]

        def add(root: jax.Array, draws: jax.Array, weights: jax.Array, point: jax.Array) -> jax.Array:
            each = jax.vmap(lambda theta: self.local.root(*self.local.parts(point, theta)), in_axes=1)(draws)
            return compressed(jnp.vstack([root, (jnp.sqrt(weights)[:, None, None] * each).reshape(-1, p)]))

        def in_its_place(root: jax.Array) -> jax.Array:
            mine = np.arange(self.mesh.size if self.mesh else 1) == jax.lax.axis_index(AXIS)
            return jnp.where(mine[:, None, None], root[None], 0.0)

        return compressed(self._fold(add, (p, p), point, share=in_its_place).reshape(-1, p))

    def parts(
        self, basis: jax.Array, box: Box, site: jax.Array, point: jax.Array, lengths: jax.Array
    ) -> Parts:
        """Y and U for each group, where Y'UY is the information of `point` at `site`, in `basis`."""

        def at(site: jax.Array) -> Parts:
            return self.in_basis(basis, box.place(site, point))

        return at(site) if self.local.smooth else linearised(at, box, site, lengths)

    def in_basis(self, basis: jax.Array, point: jax.Array) -> Parts:
        if not self._sums_matrices:
            rows, middle = self._groups(point)
            return (rows @ basis if self.apart else (rows[0] @ basis[0])[None]), middle

        def add(total: jax.Array, draws: jax.Array, weights: jax.Array, *given: jax.Array) -> jax.Array:
            rows, middle = jax.vmap(self.local.parts, in_axes=(None, 1))(given[0], draws)
            return total + weighted_sum(rows @ given[1], middle, weights)

        matrix = self._fold(add, basis.shape[1:], point, basis[0])
        return jnp.eye(len(matrix), dtype=matrix.dtype)[None], matrix[None]

    def _groups(self, point: jax.Array) -> Parts:
        if self.weights.size == 1:  # each `vmap` lengthens the tracing, by seconds for an ODE
            return jax.tree.map(lambda part: part[None], self.local.parts(point, self.draws[0, :, 0]))
        if self.apart:
            return jax.vmap(self.local.parts, in_axes=(None, 1))(point, self.draws[0])

        def add(total: jax.Array, draws: jax.Array, weights: jax.Array, point: jax.Array) -> jax.Array:
            each = jax.vmap(lambda theta: self.local.parts(point, theta)[1], in_axes=1, out_axes=-1)(draws)
            return total + (cast(jax.Array, each) * weights[None, None]).sum(axis=-1)

        rows = self.local.parts(point, np.zeros(self.shape[1], point.dtype))[0]  # type: ignore[arg-type]
        return rows[None], self._fold(add, (len(rows),) * 2, point)[None]

    def _fold(
        self,
        add: Callable[..., jax.Array],
        shape: tuple[int, ...],
        *given: jax.Array,
        share: Callable[[jax.Array], jax.Array] = lambda total: total,
    ) -> jax.Array:
        """`add(total, draws, weights, *given)` on each block in turn. Devices then sum what they `share`."""

        def own(draws: jax.Array, weights: jax.Array, *given: jax.Array) -> jax.Array:
            nothing = jnp.zeros_like(weights, shape=shape)
            if len(draws) == 1:
                return add(nothing, draws[0], weights[0], *given)
            # Gradients compute each block again. Keeping them all would make memory grow with the draws.
            step = jax.checkpoint(lambda total, block: (add(total, *block, *given), None), prevent_cse=False)
            return jax.lax.scan(step, nothing, (draws, weights))[0]

        if self.mesh is None:
            return own(self.draws, self.weights, *given)
        return jax.shard_map(
            lambda *local: jax.lax.psum(share(own(*local)), AXIS),
            mesh=self.mesh,
            in_specs=(*_SPLIT, *[PartitionSpec()] * len(given)),
            out_specs=PartitionSpec(),
            check_vma=False,  # the model was traced once, with no regard to which values differ by device
        )(self.draws, self.weights, *given)


def trace_of(rows: jax.Array, middle: jax.Array | None) -> jax.Array:
    """tr(Y'UY), summed over the groups."""
    if middle is None:
        return jnp.square(rows).sum()
    if rows.shape[1] > _FEW_ROWS:
        return jnp.sum(rows * jnp.matmul(middle, rows, precision="highest"))
    return jnp.sum(middle * (rows[:, :, None] * rows[:, None]).sum(axis=-1))


def weighted_sum(rows: jax.Array, middles: jax.Array | None, weights: jax.Array) -> jax.Array:
    """The sum of w Y'UY along the first axis."""
    p, weights = rows.shape[-1], weights[:, None, None]
    if middles is None:
        weighted = weights * rows
    elif rows.shape[1] > _FEW_ROWS:
        weighted = jnp.matmul(weights * middles, rows, precision="highest")
    else:
        weighted = ((weights * middles)[..., None] * rows[:, None]).sum(axis=2)
    return jnp.matmul(rows.reshape(-1, p).T, weighted.reshape(-1, p), precision="highest")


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
