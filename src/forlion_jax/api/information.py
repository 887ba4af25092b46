"""The information of a design, as a pure JAX function."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..base.checks import instance
from ..base.errors import DesignError
from ..models.base import Fault, Local, Model, Parts
from ..models.binding import ANY_MODEL, parameter_total
from ..models.information import PointInformation, in_blocks, weighted_sum
from ..models.slopes import with_finite_slopes
from ..parameters.align import align
from ..parameters.draws import Draws
from ..parameters.names import column_order, named_values
from ..parameters.prior import Prior, Rules
from ..space.region import Region
from ..space.rows import columns_for

_PRIOR_NODES = 2**17


def information(model: Model, theta: Any, points: Any, weights: Any) -> jax.Array:
    """The sum of `weights[i]` times the Fisher information at `points[i]`, with shape (p, p).

    This is a pure JAX function, in the caller's precision: it works under `jit`, `grad` and `vmap`.
    Weights are used as given, so counts give the information of the whole experiment. `Draws` give the
    mean over draws, and a `Prior` the mean over 131,072 Sobol points. Where cumulative logits cross, the
    result is NaN; `evaluate` says where.
    """
    instance("The model", model, Model, ANY_MODEL)
    points = _floats("`points`", _coordinates(model, points))
    weights = _floats("`weights`", weights)
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or weights.shape != points.shape[:1]:
        raise DesignError(
            f"`points` has shape {points.shape} and `weights` {weights.shape}. "
            "Give a row and a weight for each point."
        )
    with jax.ensure_compile_time_eval():
        probes = _probes(points)
    local = model._direct(probes, parameter_total(theta, model.parameters))
    size = local.shape[1]
    draws, shares = (jnp.asarray(block, points.dtype) for block in _blocks(model, theta, size))
    if not local.shares_rows or not local.smooth:
        local = _Differentiable(local.mended(), local.shape, True)
    at_point = functools.partial(
        PointInformation(local, draws, shares).in_basis, jnp.eye(size, dtype=points.dtype)[None]
    )
    with jax.default_matmul_precision("highest"):
        rows, middles = jax.tree.map(lambda part: part[:, 0], jax.vmap(at_point)(points))
        return weighted_sum(rows, middles, weights.astype(points.dtype))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Differentiable(Local):
    """A model whose derivatives come from differences, wherever autodiff is refused or gives NaN."""

    model: Local
    shape: tuple[int, int] = eqx.field(static=True)
    smooth: bool = eqx.field(static=True)

    def parts(self, point: jax.Array, theta: jax.Array) -> Parts:
        def matrix(point: jax.Array, theta: jax.Array) -> jax.Array:
            rows, middle = self.model.parts(point, theta)
            return rows.T @ (rows if middle is None else middle @ rows)

        return jnp.eye(len(theta), dtype=point.dtype), with_finite_slopes(matrix, self.model.smooth)(
            point, theta
        )

    def fault(self, point: np.ndarray, draws: np.ndarray) -> Fault:
        return self.model.fault(point, draws)


def _coordinates(model: Model, points: Any) -> Any:
    """A formula knows its factors, so its points may have names and string levels, and can be checked."""
    definition = model._definition
    if definition is None or any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(points)):
        return points
    space = definition["space"]
    return Region(space).coordinates(
        dict(zip(space.names, columns_for("`points`", points, space.names), strict=True))
    )


def _probes(points: jax.Array) -> np.ndarray:
    """With no region to go by: the points if known, small whole numbers, and numbers of every size."""
    rng, shape = np.random.default_rng(0), (96, points.shape[1])
    known = [] if isinstance(points, jax.core.Tracer) else [np.asarray(points)[:64]]
    return np.vstack([*known, rng.integers(-2, 10, shape), np.sinh(rng.normal(0, 5, shape))])


def _floats(what: str, given: Any) -> jax.Array:
    try:
        array = jnp.asarray(np.asarray(given, float) if hasattr(given, "to_numpy") else given)
    except (TypeError, ValueError) as error:
        raise DesignError(
            f"{what} must be an array of numbers, with string levels as their index: {error}"
        ) from None
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


def _blocks(model: Model, theta: Any, size: int) -> tuple[Any, Any]:
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(theta)):
        theta, order = align(theta, model.parameters, size)
        if isinstance(theta, Prior):
            with jax.ensure_compile_time_eval():
                theta = Rules(theta).sobol(_PRIOR_NODES, 0)
        sample = theta if isinstance(theta, Draws) else Draws([theta])
        return in_blocks(sample.matrix[:, order], sample.weights)
    if isinstance(theta, Prior):
        raise DesignError("A Prior cannot be traced. Close over it, or pass Draws.")
    matrix: Any
    if isinstance(theta, Draws):
        names, matrix, shares = theta.names, theta.matrix, theta.weights
    else:
        named = named_values(theta)
        names = tuple(named) if named else None
        matrix, shares = _floats("theta", list(named.values()) if named else theta)[None], np.ones(1)
    if matrix.ndim != 2:
        raise DesignError(f"theta has shape {matrix.shape[1:]}. Give a vector, or use vmap over the rows.")
    order = column_order(names, matrix.shape[1], model.parameters, size, sample=isinstance(theta, Draws))
    return matrix[:, np.array(order)].T[None], shares[None]
