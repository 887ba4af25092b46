"""The information at one point, under all of the draws."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..backend.arrays import Array, bucket, by_precision, is_traced, padded, summed
from ..backend.traces.tracing import Traced
from ..space.box import Box
from . import switches
from .base import Local, Parts
from .gradients.differences import FALLBACK, Fallback
from .gradients.slopes import linearised
from .local.wrapped import with_block_effects
from .roots import compressed

BLOCK = 1024  # draws held in memory at once, for each point
_FEW_ROWS = 16  # up to here, a product is faster written out. Beyond, that would take too much memory.
_LIGHT_OPERATIONS, _COSTLY_OPERATIONS = 300, 3000  # in one call of a function
AXIS = "draws"
# Primitives that can give a finite value a slope that is not, as sqrt(x * y) and dose**hill have at 0.
_STEEP = {"pow", "sqrt", "rsqrt", "cbrt", "log", "log1p", "lgamma", "asin", "acos", "acosh", "atanh", "atan2"}
_GUARDING = {
    "select_n",
    "exp",
    "expm1",
    "logistic",
    "tanh",
    "erf",
    "erfc",
    "atan",
}  # and these, of a quotient
_UNGUARDED = {"custom_jvp_call", "dot_general", "reduce_prod", "cumprod", "cholesky", "eigh"}
_SPLIT = PartitionSpec(None, None, AXIS), PartitionSpec(None, AXIS)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PointInformation:
    """A matrix for each *group*: the mean over the draws, or if they are kept `apart`, one for each draw.

    The draws are data, in blocks of shape (p, BLOCK) or smaller, so new values compile nothing. With a
    `mesh`, each device holds a part of every block. Draws that are kept apart are in one block.
    """

    local: Local
    draws: Any
    weights: Any
    apart: bool = dataclasses.field(default=False, metadata={"static": True})
    mesh: Mesh | None = dataclasses.field(default=None, metadata={"static": True})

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

    @property
    def primitives(self) -> set[str]:
        """Those in the user's functions."""
        return {name for function in self.functions for name in function.primitives}

    @property
    def nests(self) -> bool:
        """Whether autodiff can be nested on the user's functions."""
        return all(function.smooth for function in self.functions)

    @property
    def costly(self) -> bool:
        """Whether one of the user's functions is too costly to write into every kernel."""
        return any(map(is_costly, self.functions))

    @property
    def cost(self) -> float:
        """About the operations that the user's functions take for one point, under all of the draws."""
        return (
            self.draw_count * self.local.evaluations * sum(function.cost.total for function in self.functions)
        )

    @property
    def light(self) -> bool:
        """Whether it takes so little arithmetic that the overhead of a call is most of its cost."""
        numbers = self.local.evaluations * math.prod(self.local.shape)
        short = all(function.cost.operations < _LIGHT_OPERATIONS for function in self.functions)
        return self.weights.size == 1 and numbers <= 32 and self.local.smooth and short

    @property
    def functions(self) -> list[Traced]:
        """The user's functions that the model calls."""
        leaves = jax.tree.leaves(self.local, is_leaf=lambda node: isinstance(node, Traced))
        return [leaf for leaf in leaves if isinstance(leaf, Traced)]

    @property
    def draw_count(self) -> int:
        """The draws that the user's functions tell apart, padding included."""
        return 1 if self.local.shares_rows else self.weights.size

    def gaps(self, columns: tuple[int, ...], point: jax.Array, draw: Any) -> jax.Array:
        """Return the gaps of the functions' switches that turn on these `columns`, under one of the draws."""
        theta = jnp.moveaxis(self.draws, 1, 2).reshape(self.weights.size, -1)[draw % self.weights.size]
        theta = self.local.arguments(theta)
        found = [jnp.zeros(0, point.dtype)]
        for function in self.functions:
            if switches.gap_count(function, columns):
                # A likelihood takes an outcome too, and its switches are read at 1.
                others = (
                    vector[:size]
                    for vector, size in zip((theta, jnp.ones(1)), function.sizes[1:], strict=False)
                )
                found.append(switches.gaps(function, columns, point, *others))
        return jnp.concatenate(found)

    def with_block_effects(self, count: int | None = None) -> "PointInformation":
        """Return the information with `count` effects of a run's block as its first parameters."""
        return dataclasses.replace(self, local=with_block_effects(self.local, count))

    def forms(self, *, slopes: bool) -> Iterator["PointInformation"]:
        """Itself, and then ever slower forms that are finite at more points, or whose `slopes` in x are."""
        yield self
        if slopes and self.local.smooth:
            yield dataclasses.replace(self, local=self._differenced)
        if (slower := self.with_fallback(FALLBACK)) is not self:
            yield slower

    @property
    def _differenced(self) -> Local:
        """The model, with its slopes in x from differences."""
        return dataclasses.replace(self.local, smooth=False)  # type: ignore[type-var]

    def with_fallback(self, fallback: Fallback) -> "PointInformation":
        """Return the form that replaces gradients in theta that are NaN, or itself if there is none."""
        slower = (differenced := self._differenced).with_fallback(fallback)
        return self if slower is differenced else dataclasses.replace(self, local=slower)

    def safest_form(self) -> "PointInformation":
        """Return the form for traced code, which cannot try one after another, or allow for their errors."""
        names = self.primitives if self.nests else set()  # an ODE solver's own are no sign of anything
        steep = names & _STEEP or ("div" in names and names & _GUARDING)
        # Differences take long to compile, and serve only what zero tangents cannot pass.
        strict = Fallback(True if names & _UNGUARDED else None, most_error=by_precision(1e-6, 1e-2))
        return [*self.forms(slopes=True)][-1].with_fallback(strict) if steep else self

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
        self, basis: jax.Array, box: Box, site: jax.Array, point: jax.Array, scales: jax.Array
    ) -> Parts:
        """Y and U for each group, where Y'UY is the information of `point` at `site`, in `basis`."""

        def at(site: jax.Array) -> Parts:
            return self.in_basis(basis, box.place(site, point))

        return at(site) if self.local.smooth else linearised(at, box, site, scales)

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

        rows = self.local.parts(point, jnp.zeros(self.draws.shape[1], point.dtype))[0]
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


def is_costly(function: Traced) -> bool:
    """Return whether a function runs many operations, as an ODE solver does."""
    return function.cost.operations >= _COSTLY_OPERATIONS


def trace_of(rows: jax.Array, middle: jax.Array | None) -> jax.Array:
    """tr(Y'UY), summed over the groups."""
    if middle is None:
        return summed(summed(summed(jnp.square(rows))))
    if rows.shape[1] > _FEW_ROWS:
        return jnp.sum(rows * jnp.matmul(middle, rows, precision="highest"))
    return jnp.sum(middle * summed(rows[:, :, None] * rows[:, None]))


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
    matrix: Array, weights: Array, block: int | None = None, devices: int = 1
) -> tuple[Array, Array]:
    """Draws and weights as `PointInformation` holds them. Sizes are rounded up, to share compiled code."""
    if not is_traced((matrix, weights)):
        matrix, weights = matrix[weights > 0], weights[weights > 0]
    each = -(-len(matrix) // devices)
    block = block or min(bucket(each), BLOCK)
    step = max(bucket(each) // 8, block)
    size = -(-each // step) * step * devices
    draws = padded(matrix, size).reshape(-1, block * devices, matrix.shape[1]).transpose(0, 2, 1)
    return draws, padded(weights, size, 0.0).reshape(-1, block * devices)


def on_devices(blocks: tuple[np.ndarray, np.ndarray], mesh: Mesh | None) -> tuple[jax.Array, jax.Array]:
    """The blocks, sent once and not with every call."""
    if mesh is None:
        return jax.device_put(blocks)
    draws, weights = (
        jax.make_array_from_callback(array.shape, NamedSharding(mesh, split), array.__getitem__)
        for array, split in zip(blocks, _SPLIT, strict=True)
    )
    return draws, weights
