"""The information at one point, under all of the draws."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Float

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
# Primitives that can have an infinite derivative at a finite value, as sqrt(x * y) and dose**hill do at 0.
_STEEP = {"pow", "sqrt", "rsqrt", "cbrt", "log", "log1p", "lgamma", "asin", "acos", "acosh", "atanh", "atan2"}
# These can do the same when they are applied to a quotient.
_GUARDING = {"select_n", "exp", "expm1", "logistic", "tanh", "erf", "erfc", "atan"}
# `with_zero_tangents` cannot keep a zero tangent at zero through these.
_UNGUARDED = {"custom_jvp_call", "dot_general", "reduce_prod", "cumprod", "cholesky", "eigh"}
_SPLIT = PartitionSpec(None, None, AXIS), PartitionSpec(None, AXIS)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PointInformation:
    """The Fisher information at one point, as a matrix for each *group* of the draws of theta.

    There is one group, with the mean over the draws, unless they are kept `apart`: then each is a group.

    The draws are data, in blocks of shape (p, BLOCK) or smaller, so new values compile nothing. With a
    `mesh`, each device holds a part of every block. Draws that are kept apart are in one block.
    """

    local: Local
    draws: Float[Array, "blocks parameters draws"]
    weights: Float[Array, "blocks draws"]
    apart: bool = dataclasses.field(default=False, metadata={"static": True})
    mesh: Mesh | None = dataclasses.field(default=None, metadata={"static": True})

    @property
    def groups(self) -> int:
        """The number of groups, each of which has an information matrix."""
        return self.weights.size if self.apart else 1

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of a root, in which the groups are stacked and have equally many rows."""
        r, p = self.local.shape
        return self.groups * (p if self._sums_matrices else min(r, p)), p

    @property
    def _sums_matrices(self) -> bool:
        """Whether the mean over the draws is a sum of whole p by p matrices, since X varies by draw."""
        return not self.apart and not self.local.shares_rows and self.weights.size > 1

    @property
    def primitives(self) -> set[str]:
        """The names of the JAX primitives in the user's functions."""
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
        """The rough number of operations that the user's functions take for one point and all draws."""
        per_call = sum(function.cost.total for function in self.functions)
        return self.draw_count * self.local.evaluations * per_call

    @property
    def light(self) -> bool:
        """Whether the model takes so little arithmetic that a call's overhead is most of its cost."""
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
        """The number of draws that the user's functions tell apart, padding included."""
        return 1 if self.local.shares_rows else self.weights.size

    def gaps(self, columns: tuple[int, ...], point: jax.Array, draw: Any) -> jax.Array:
        """Return the gaps of the functions' switches that turn on these `columns`, under one of the draws."""
        theta = jnp.moveaxis(self.draws, 1, 2).reshape(self.weights.size, -1)[draw % self.weights.size]
        theta = self.local.arguments(theta)
        gaps = [jnp.zeros(0, point.dtype)]
        for function in self.functions:
            if switches.gap_count(function, columns):
                # A likelihood takes an outcome too, and its switches are read at 1.
                other_arguments = (
                    vector[:size]
                    for vector, size in zip((theta, jnp.ones(1)), function.sizes[1:], strict=False)
                )
                gaps.append(switches.gaps(function, columns, point, *other_arguments))
        return jnp.concatenate(gaps)

    def with_block_effects(self, count: int | None = None) -> "PointInformation":
        """Return the information with `count` effects of a run's block as its first parameters."""
        return dataclasses.replace(self, local=with_block_effects(self.local, count))

    def skipping(self, columns: tuple[int, ...]) -> "PointInformation":
        """Return the information at points that may lack some of the times in these columns."""
        return dataclasses.replace(self, local=self.local.skipping(columns))

    def forms(self, *, slopes: bool) -> Iterator["PointInformation"]:
        """Yield this information, and then ever slower forms of it that are finite at more points.

        With `slopes`, they include a form whose gradients in x come from finite differences.
        """
        yield self
        if slopes and self.local.smooth:
            yield dataclasses.replace(self, local=self._differenced)
        if (slower := self.with_fallback(FALLBACK)) is not self:
            yield slower

    @property
    def _differenced(self) -> Local:
        """The model, with its gradients in x taken by finite differences."""
        return dataclasses.replace(self.local, smooth=False)  # type: ignore[type-var]

    def with_fallback(self, fallback: Fallback) -> "PointInformation":
        """Return the form that replaces gradients in theta that are NaN, or itself if there is none."""
        slower = (differenced := self._differenced).with_fallback(fallback)
        return self if slower is differenced else dataclasses.replace(self, local=slower)

    def safest_form(self) -> "PointInformation":
        """Return the form for traced code, which cannot try forms in turn or allow for their errors."""
        names = self.primitives if self.nests else set()  # An ODE solver's primitives show nothing.
        steep = names & _STEEP or ("div" in names and names & _GUARDING)
        # Differences take long to compile, and serve only what zero tangents cannot pass.
        strict = Fallback(True if names & _UNGUARDED else None, most_error=by_precision(1e-6, 1e-2))
        return [*self.forms(slopes=True)][-1].with_fallback(strict) if steep else self

    def root(self, point: Float[jax.Array, " factors"]) -> Float[jax.Array, "rows parameters"]:
        """Return the roots Z of the groups at a point, stacked, with F = Z'Z in each group."""
        if not self._sums_matrices:
            roots = jax.vmap(lambda *parts: compressed(self.local.root(*parts)))(*self._groups(point))
            return roots.reshape(self.shape)
        p = self.shape[1]

        def add(root: jax.Array, draws: jax.Array, weights: jax.Array, point: jax.Array) -> jax.Array:
            """Return the root with the weighted information of one block of draws added."""
            roots_of = jax.vmap(lambda theta: self.local.root(*self.local.parts(point, theta)), in_axes=1)
            weighted = jnp.sqrt(weights)[:, None, None] * roots_of(draws)
            return compressed(jnp.vstack([root, weighted.reshape(-1, p)]))

        def in_device_slot(root: jax.Array) -> jax.Array:
            """Put the root in this device's slot among zeros, so that a sum over devices stacks them."""
            this_device = np.arange(self.mesh.size if self.mesh else 1) == jax.lax.axis_index(AXIS)
            return jnp.where(this_device[:, None, None], root[None], 0.0)

        return compressed(self._fold(add, (p, p), point, share=in_device_slot).reshape(-1, p))

    def parts(
        self, basis: jax.Array, box: Box, site: jax.Array, point: jax.Array, scales: jax.Array
    ) -> Parts:
        """Return `in_basis` for `point` moved to `site`, in a form that can be differentiated in `site`.

        If the model is not smooth, derivatives are finite differences with steps in proportion to `scales`.
        """

        def at(site: jax.Array) -> Parts:
            return self.in_basis(basis, box.place(site, point))

        return at(site) if self.local.smooth else linearised(at, box, site, scales)

    def in_basis(self, basis: Float[jax.Array, "groups parameters parameters"], point: jax.Array) -> Parts:
        """Return Y and U for each group, with Y'UY = B'FB for its information F and its `basis` B."""
        if not self._sums_matrices:
            rows, middle = self._groups(point)
            return (rows @ basis if self.apart else (rows[0] @ basis[0])[None]), middle

        def add(
            total: jax.Array, draws: jax.Array, weights: jax.Array, point: jax.Array, basis: jax.Array
        ) -> jax.Array:
            """Return the total with the weighted sum of B'FB over one block of draws added."""
            rows, middle = jax.vmap(self.local.parts, in_axes=(None, 1))(point, draws)
            return total + weighted_sum(rows @ basis, middle, weights)

        matrix = self._fold(add, basis.shape[1:], point, basis[0])
        return jnp.eye(len(matrix), dtype=matrix.dtype)[None], matrix[None]

    def _groups(self, point: jax.Array) -> Parts:
        """Return X and U for each group. Draws that share a group must share X, and their U is averaged."""
        if self.weights.size == 1:  # each `vmap` lengthens the tracing, by seconds for an ODE
            return jax.tree.map(lambda part: part[None], self.local.parts(point, self.draws[0, :, 0]))
        if self.apart:
            return jax.vmap(self.local.parts, in_axes=(None, 1))(point, self.draws[0])

        def add(total: jax.Array, draws: jax.Array, weights: jax.Array, point: jax.Array) -> jax.Array:
            """Return the total with the weighted sum of U over one block of draws added."""
            middles = jax.vmap(lambda theta: self.local.parts(point, theta)[1], in_axes=1, out_axes=-1)(draws)
            return total + (cast(jax.Array, middles) * weights[None, None]).sum(axis=-1)

        rows = self.local.parts(point, jnp.zeros(self.draws.shape[1], point.dtype))[0]
        return rows[None], self._fold(add, (len(rows),) * 2, point)[None]

    def _fold(
        self,
        add: Callable[..., jax.Array],
        shape: tuple[int, ...],
        *arguments: jax.Array,
        share: Callable[[jax.Array], jax.Array] = lambda total: total,
    ) -> jax.Array:
        """Accumulate `add(total, draws, weights, *arguments)` over the blocks, from zeros of this `shape`.

        With a mesh, the result is the sum over the devices of `share(total)`.
        """

        def fold_blocks(draws: jax.Array, weights: jax.Array, *arguments: jax.Array) -> jax.Array:
            """Return the total over the blocks that one device holds."""
            zeros = jnp.zeros_like(weights, shape=shape)
            if len(draws) == 1:
                return add(zeros, draws[0], weights[0], *arguments)
            # Gradients compute each block again. Keeping them all would make memory grow with the draws.
            step = jax.checkpoint(
                lambda total, block: (add(total, *block, *arguments), None), prevent_cse=False
            )
            return jax.lax.scan(step, zeros, (draws, weights))[0]

        if self.mesh is None:
            return fold_blocks(self.draws, self.weights, *arguments)
        return jax.shard_map(
            lambda *shards: jax.lax.psum(share(fold_blocks(*shards)), AXIS),
            mesh=self.mesh,
            in_specs=(*_SPLIT, *[PartitionSpec()] * len(arguments)),
            out_specs=PartitionSpec(),
            check_vma=False,  # the model was traced once, with no regard to which values differ by device
        )(self.draws, self.weights, *arguments)


def is_costly(function: Traced) -> bool:
    """Return whether a function runs many operations, as an ODE solver does."""
    return function.cost.operations >= _COSTLY_OPERATIONS


def trace_of(
    rows: Float[jax.Array, "groups rows parameters"], middle: Float[jax.Array, "groups rows rows"] | None
) -> jax.Array:
    """Return tr(Y'UY) summed over the groups, where Y is `rows` and U is `middle`."""
    if middle is None:
        return summed(summed(summed(jnp.square(rows))))
    if rows.shape[1] > _FEW_ROWS:
        return jnp.sum(rows * jnp.matmul(middle, rows, precision="highest"))
    return jnp.sum(middle * summed(rows[:, :, None] * rows[:, None]))


def weighted_sum(rows: jax.Array, middles: jax.Array | None, weights: jax.Array) -> jax.Array:
    """Return the sum of w Y'UY along the first axis, where Y is `rows` and U is `middles`."""
    p, weights = rows.shape[-1], weights[:, None, None]
    if middles is None:
        weighted = weights * rows
    elif rows.shape[1] > _FEW_ROWS:
        weighted = jnp.matmul(weights * middles, rows, precision="highest")
    else:
        weighted = ((weights * middles)[..., None] * rows[:, None]).sum(axis=2)
    return jnp.matmul(rows.reshape(-1, p).T, weighted.reshape(-1, p), precision="highest")


def in_blocks(
    matrix: Float[Array, "draws parameters"],
    weights: Float[Array, " draws"],
    block: int | None = None,
    devices: int = 1,
) -> tuple[Array, Array]:
    """Return the draws and their weights in blocks, as `PointInformation` holds them.

    Sizes are rounded up, with weights of 0, so that similar numbers of draws share compiled code.
    """
    if not is_traced((matrix, weights)):
        matrix, weights = matrix[weights > 0], weights[weights > 0]
    per_device = -(-len(matrix) // devices)
    block = block or min(bucket(per_device), BLOCK)
    step = max(bucket(per_device) // 8, block)
    size = -(-per_device // step) * step * devices
    draws = padded(matrix, size).reshape(-1, block * devices, matrix.shape[1]).transpose(0, 2, 1)
    return draws, padded(weights, size, 0.0).reshape(-1, block * devices)


def on_devices(blocks: tuple[np.ndarray, np.ndarray], mesh: Mesh | None) -> tuple[jax.Array, jax.Array]:
    """Put the blocks on the devices, so that they are sent once and not with every call."""
    if mesh is None:
        return jax.device_put(blocks)
    draws, weights = (
        jax.make_array_from_callback(array.shape, NamedSharding(mesh, split), array.__getitem__)
        for array, split in zip(blocks, _SPLIT, strict=True)
    )
    return draws, weights
