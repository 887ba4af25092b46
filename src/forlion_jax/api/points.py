"""The arguments of the pure functions that take points and no space. Any of them may be traced."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..base.checks import instance, is_traced
from ..base.errors import DesignError, listing
from ..models.base import Model, factor_names, local_at, traits_of
from ..models.binding import ANY_MODEL, Bound, check_given, parameter_total, with_known_last
from ..models.named import structured, times_among
from ..parameters.align import align, names_in
from ..parameters.estimates import check_bases, check_link
from ..space.factors import Continuous
from ..space.rows import named_columns, with_times_apart
from ..space.space import Space
from .conditions import coordinates_in


def bind_at(model: Model, theta: Any, points: Any) -> tuple[Bound, Float[jax.Array, "points factors"]]:
    """Check a model against theta and some points. Return it, and the points as rows of floats."""
    instance("The model", model, Model, ANY_MODEL)
    check_given(model, theta)
    check_bases(theta, traits_of(model).bases)
    check_link(theta, traits_of(model).link)
    factors, points = _coordinates(model, points)
    model, theta, names = structured(model, factors, times_among(factors), theta)
    points = floats("`points`", points)
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2:
        raise DesignError(f"`points` has shape {points.shape}. Give a row for each point.")
    if model.named and len(factors) != points.shape[1]:
        raise DesignError(f"`points` has {points.shape[1]} columns. Give one for each of {listing(factors)}.")
    local = local_at(model, _probes(points), parameter_total(theta, names), points.dtype)
    count = local.shape[1] + local.known
    aligned, order = align(np.zeros(count) if theta is None else theta, names, count, points.dtype)
    return with_known_last(model, local, aligned, order, names or names_in(theta)), points


def _coordinates(model: Model, points: Any) -> tuple[tuple[str, ...], Any]:
    """Return the factors' names, if the model's functions take x by name, and the points as rows.

    A formula knows its factors, so its points may have names and string levels, and can be checked.
    """
    if model.named:
        if (named := named_columns("`points`", points)) is not None:
            named = with_times_apart(named)
            columns = [floats(f"Column {name!r} of `points`", column) for name, column in named.items()]
            return tuple(named), floats("`points`", columns).T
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


def floats(what: str, values: Any) -> jax.Array:
    """Return an argument as a JAX array of floats, or raise with `what` as its name."""
    try:
        array = jnp.asarray(np.asarray(values, float) if hasattr(values, "to_numpy") else values)
    except (TypeError, ValueError) as error:
        raise DesignError(
            f"{what} must be an array of numbers, with string levels as their index: {error}"
        ) from None
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)
