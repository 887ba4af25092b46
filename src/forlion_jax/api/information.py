"""The information of a design, as a pure JAX function."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..base.errors import DesignError
from ..models.base import Fault, Local, Model, Parts
from ..models.binding import check_design_given
from ..models.gradients.slopes import with_finite_slopes
from ..models.information import PointInformation, in_blocks, weighted_sum
from ..parameters.draws import Draws
from ..parameters.prior import Prior, Rules
from .points import bind_at, floats

_PRIOR_NODES = 2**17


def information(
    model: Model, theta: Any = None, points: Any = None, weights: Any = None
) -> Float[jax.Array, "parameters parameters"]:
    """Return the sum of `weights[i]` times the Fisher information at `points[i]`.

    This is a pure JAX function, in the caller's precision: it works under `jit`, `grad` and `vmap`.

    Args:
        model: any model.
        theta: a vector or a dict by name. `Draws` give the mean over the draws, and a `Prior` the mean over
            131,072 Sobol points. A linear model needs no theta; then give `points` and `weights` by name.
        points: a row for each point. A model from a formula also takes a data frame or a dict of columns by
            factor name, and a model with `named=True` needs one.
        weights: one for each point. They are used as given, so counts give the information of the whole
            experiment.

    Returns:
        A JAX array of shape (p, p). Where cumulative logits cross, it is NaN; `evaluate` says where.

    Example:
        A linear model's information is X'X.

        >>> space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
        >>> model = fl.Linear.from_formula("x", space)
        >>> fl.information(model, points={"x": [-1, 1]}, weights=[4, 6]).round().tolist()
        [[10.0, 2.0], [2.0, 10.0]]
    """
    check_design_given("information(model", points, weights)
    bound, points = bind_at(model, theta, points)
    if (weights := floats("`weights`", weights)).shape != points.shape[:1]:
        raise DesignError(
            f"`points` has shape {points.shape} and `weights` {weights.shape}. "
            "Give a row and a weight for each point."
        )
    local, size = bound.local, bound.local.shape[1]
    draws, shares = (jnp.asarray(block, points.dtype) for block in _blocks(bound.theta, bound.order))
    if not local.shares_rows or not local.smooth:
        local = _Differentiable(local.with_fallback(), local.shape, True)
    at_point = functools.partial(
        PointInformation(local, draws, shares).in_basis, jnp.eye(size, dtype=points.dtype)[None]
    )
    with jax.default_matmul_precision("highest"):
        rows, middles = jax.tree.map(lambda part: part[:, 0], jax.vmap(at_point)(points))
        return weighted_sum(rows, middles, weights.astype(points.dtype))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Differentiable(Local):
    """A model whose derivatives come from finite differences, wherever autodiff is refused or gives NaN."""

    model: Local
    shape: tuple[int, int] = eqx.field(static=True)
    smooth: bool = eqx.field(static=True)

    def parts(self, point: jax.Array, theta: jax.Array) -> Parts:
        """Return the identity as X and the whole information as U, with derivatives that stay finite."""

        def matrix(model: Local, point: jax.Array, theta: jax.Array) -> jax.Array:
            """Return the information X'UX."""
            rows, middle = model.parts(point, theta)
            return rows.T @ (rows if middle is None else middle @ rows)

        guarded = with_finite_slopes(matrix, self.model.smooth)
        return jnp.eye(self.shape[1], dtype=point.dtype), guarded(self.model, point, theta)

    def fault(self, point: np.ndarray, draws: np.ndarray) -> Fault:
        return self.model.fault(point, draws)


def _blocks(theta: Any, order: list[int]) -> tuple[Any, Any]:
    """Return theta's draws in this order of columns, and their weights, as `PointInformation` holds them."""
    if isinstance(theta, Prior):
        with jax.ensure_compile_time_eval():
            theta = Rules(theta).sobol(_PRIOR_NODES, 0)
    matrix, weights = (theta.matrix, theta.weights) if isinstance(theta, Draws) else (theta[None], np.ones(1))
    matrix = matrix[:, np.array(order)]
    return in_blocks(matrix, weights) if isinstance(matrix, np.ndarray) else (matrix.T[None], weights[None])
