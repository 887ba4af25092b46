"""The information of a design, as a pure JAX function."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..base.checks import instance, is_traced
from ..base.errors import DesignError, listing
from ..models.base import Fault, Local, Model, Parts, factor_names, local_at, traits_of
from ..models.binding import ANY_MODEL, check_design_given, check_given, parameter_total, with_known_last
from ..models.gradients.slopes import with_finite_slopes
from ..models.information import PointInformation, in_blocks, weighted_sum
from ..models.named import structured, times_among
from ..parameters.align import align, names_in
from ..parameters.draws import Draws
from ..parameters.estimates import check_bases, check_link
from ..parameters.prior import Prior, Rules
from ..space.factors import Continuous
from ..space.rows import named_columns, with_times_apart
from ..space.space import Space
from .conditions import coordinates_in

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
    instance("The model", model, Model, ANY_MODEL)
    check_design_given("information(model", points, weights)
    check_given(model, theta)
    check_bases(theta, traits_of(model).bases)
    check_link(theta, traits_of(model).link)
    factors, points = _coordinates(model, points)
    model, theta, names = structured(model, factors, times_among(factors), theta)
    points = _floats("`points`", points)
    weights = _floats("`weights`", weights)
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or weights.shape != points.shape[:1]:
        raise DesignError(
            f"`points` has shape {points.shape} and `weights` {weights.shape}. "
            "Give a row and a weight for each point."
        )
    if model.named and len(factors) != points.shape[1]:
        raise DesignError(f"`points` has {points.shape[1]} columns. Give one for each of {listing(factors)}.")
    local = local_at(model, _probes(points), parameter_total(theta, names), points.dtype)
    count = local.shape[1] + local.known
    aligned, order = align(np.zeros(count) if theta is None else theta, names, count, points.dtype)
    bound = with_known_last(model, local, aligned, order, names or (names_in(theta) if model.known else None))
    local, size = bound.local, bound.local.shape[1]
    draws, shares = (jnp.asarray(block, points.dtype) for block in _blocks(aligned, bound.order))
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


def _coordinates(model: Model, points: Any) -> tuple[tuple[str, ...], Any]:
    """Return the factors' names, if the model's functions take x by name, and the points as rows.

    A formula knows its factors, so its points may have names and string levels, and can be checked.
    """
    if model.named:
        if (named := named_columns("`points`", points)) is not None:
            named = with_times_apart(named)
            columns = [_floats(f"Column {name!r} of `points`", column) for name, column in named.items()]
            return tuple(named), _floats("`points`", columns).T
        if (factors := factor_names(model)) is None:
            raise DesignError(
                "With named=True, `points` needs the factors' names. Give a data frame, or a dict of columns."
            )
        return factors, points
    if (definition := traits_of(model).definition) is None or is_traced(points):
        return (), points
    # The formula's ranges do not matter here, and may be traced.
    formula_factors = definition["space"].factors
    space = Space(
        {name: Continuous(0, 1) if isinstance(f, Continuous) else f for name, f in formula_factors.items()}
    )
    return (), coordinates_in(space, "`points`", points)


def _probes(points: Float[jax.Array, "points factors"]) -> Float[np.ndarray, "probes factors"]:
    """Return points to check the model at, since there is no region to take them from.

    They are some of `points` unless those are traced, small whole numbers, and numbers of every size.
    """
    rng, shape = np.random.default_rng(0), (96, points.shape[1])
    known = [] if isinstance(points, jax.core.Tracer) else [np.asarray(points)[:64]]
    return np.vstack([*known, rng.integers(-2, 10, shape), np.sinh(rng.normal(0, 5, shape))])


def _floats(what: str, values: Any) -> jax.Array:
    """Return an argument as a JAX array of floats, or raise with `what` as its name."""
    try:
        array = jnp.asarray(np.asarray(values, float) if hasattr(values, "to_numpy") else values)
    except (TypeError, ValueError) as error:
        raise DesignError(
            f"{what} must be an array of numbers, with string levels as their index: {error}"
        ) from None
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


def _blocks(theta: Any, order: list[int]) -> tuple[Any, Any]:
    """Return theta's draws in this order of columns, and their weights, as `PointInformation` holds them."""
    if isinstance(theta, Prior):
        with jax.ensure_compile_time_eval():
            theta = Rules(theta).sobol(_PRIOR_NODES, 0)
    matrix, weights = (theta.matrix, theta.weights) if isinstance(theta, Draws) else (theta[None], np.ones(1))
    matrix = matrix[:, np.array(order)]
    return in_blocks(matrix, weights) if isinstance(matrix, np.ndarray) else (matrix.T[None], weights[None])
