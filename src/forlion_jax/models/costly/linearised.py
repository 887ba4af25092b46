"""A model whose costly functions are replaced by their tangents, so that its kernel is quick to compile."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, Self, cast

import equinox as eqx
import jax
import numpy as np

from ...backend.kernels import Batching, Kernel
from ...backend.traces.tracing import Traced
from ..base import Local, Parts
from ..information import PointInformation
from ..local.wrapped import Wrapper


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Place:
    """The index at which a function's jet begins in the lengthened theta, and its result's shape."""

    start: int
    shape: tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class _Tangent:
    """The first-order Taylor expansion in theta of a costly function, from its jet at `origin`."""

    jet: jax.Array
    origin: jax.Array
    shape: tuple[int, ...]
    smooth = True
    needs_reverse = False

    def __call__(self, point: jax.Array, theta: jax.Array) -> jax.Array:
        change = (self.jet[:, 1:] * (theta - self.origin)[None]).sum(axis=1)
        return (self.jet[:, 0] + change).reshape(self.shape)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Linearised(Wrapper):
    """A model that reads the values and gradients of its costly functions from a lengthened theta.

    That theta is the model's `count` values, followed by the jet of each costly function at the point. A jet
    has a row for each response: its value, and then its gradient.
    """

    count: int = eqx.field(static=True)

    @classmethod
    def of(cls, model: Local, functions: Sequence[Traced], count: int) -> Self:
        """Return `model` with each of the costly `functions` replaced by the place of its jet in theta."""
        width = 1 + len(model.differentiated or ())
        starts = count + width * np.cumsum([0, *(math.prod(function.shape) for function in functions)])
        places = {id(f): _Place(int(start), f.shape) for f, start in zip(functions, starts, strict=False)}
        model = jax.tree.map(
            lambda node: places.get(id(node), node), model, is_leaf=lambda node: isinstance(node, Traced)
        )
        return cls(model, model.shape, smooth=False, shares_rows=False, count=count)

    def parts(self, point: jax.Array, theta: jax.Array) -> Parts:
        origin = theta[np.array(self.model.differentiated)]

        def filled(node: Any) -> Any:
            """Replace a `_Place` by the tangent whose jet lies there in theta."""
            if not isinstance(node, _Place):
                return node
            jet = theta[node.start : node.start + math.prod(node.shape) * (1 + len(origin))]
            return _Tangent(jet.reshape(-1, 1 + len(origin)), origin, node.shape)

        model = jax.tree.map(filled, self.model, is_leaf=lambda node: isinstance(node, _Place))
        return cast(Local, model).parts(point, theta[: self.count])

    def root(self, rows: jax.Array, middle: jax.Array | None) -> jax.Array:
        return self.model.root(rows, middle)


@Kernel
def assembly_kernel(
    information: PointInformation, batching: Batching, count: jax.Array, points: jax.Array, draws: jax.Array
) -> jax.Array:
    """Return the roots of a linearised model. Each point brings its own `draws`, which hold its jets."""

    def root(point: jax.Array, draws: jax.Array) -> jax.Array:
        return dataclasses.replace(information, draws=draws).root(point)

    return batching.map(jax.vmap(root), information.shape, count, points, draws)
