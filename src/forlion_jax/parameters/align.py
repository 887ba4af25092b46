"""Matching the user's theta to the model's parameters."""

import re
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..base.checks import finite_array, is_traced, not_concrete, number, traced_array
from ..base.errors import DesignError, listing, warn
from .draws import Draws, is_in_given_order, traced_shares
from .estimates import is_fit, point_value
from .foreign import is_result
from .names import column_order, named_values
from .prior import Prior, Rules, check_not_traced

Theta = np.ndarray | Draws | Prior


def parameter_count(theta: Any) -> int:
    """Return the number of parameters in theta, which may be a value, a fit, draws or a prior."""
    if isinstance(theta, Draws):
        return theta.matrix.shape[1]
    if isinstance(theta, Prior):
        return len(theta.marginals)
    try:
        return len(point_value(theta)) or 1
    except TypeError:
        return 1


def names_in(theta: Any) -> tuple[str, ...] | None:
    """Return the names of theta's parameters, or None if it has none."""
    if isinstance(theta, Draws | Prior):
        return theta.names
    return tuple(named_values(point_value(theta)) or ()) or None


def warn_of_order(theta: Any) -> None:
    """Warn that theta is taken in its given order, for a model whose parameters have no names to match.

    Names that only count, such as b0, b1 and b2, need no warning, and nor does a result of `fl.fit`.
    """
    names = names_in(theta) or ()
    numbered = all(re.fullmatch(rf"\D*0*{j}\]?", name) for j, name in enumerate(names))
    numbered |= all(
        re.fullmatch(rf"\D*0*{j}\]?|const", name)
        for j, name in enumerate(names, 1 - (names[:1] == ("const",)))
    )
    if len(names) > 1 and not numbered and not (is_fit(theta) and not is_result(theta)):
        warn(
            f"The model's parameters have no names, so theta is taken in the order that it was given in: "
            f"{listing(names, 30)}. If the model expects another "
            "order, the design is wrong. Give the model `parameters=` to match them by name."
        )


def align(theta: Any, wanted: Sequence[str] | None, size: int, dtype: Any = None) -> tuple[Theta, list[int]]:
    """Return theta, checked, and the column in it of each of the model's parameters.

    `wanted` are the model's names, if it has any, and `size` is its number of parameters. A point value comes
    back already in order. A traced theta comes back in JAX arrays of `dtype`, and is refused without that.
    """
    traced = dtype is not None and is_traced(theta)
    if isinstance(theta, Draws):
        if traced:
            theta = _in_jax(theta, dtype)
        elif is_traced(theta):
            raise not_concrete("theta")
        sites = {name.partition("[")[0] for name in theta.names or ()}
        # A posterior's one vector, beta[0], beta[1] and so on, has an order and no names to go by.
        by_position = len(sites) == 1 and theta.names == tuple(f"{min(sites)}[{j}]" for j in range(size))
        names = None if by_position and set(theta.names or ()).isdisjoint(wanted or ()) else theta.names
        _check_order(is_in_given_order(theta) or by_position, wanted)
        return theta, column_order(names, theta.matrix.shape[1], wanted, size, sample=True)
    if isinstance(theta, Prior):
        check_not_traced(theta)
        return theta, column_order(theta.names, len(theta.marginals), wanted, size)
    named = named_values(theta := point_value(theta))
    items = named.values() if named else theta if isinstance(theta, list | tuple) else ()
    if (hasattr(theta, "cov") and hasattr(theta, "rvs")) or any(
        hasattr(item, "ppf") or hasattr(item, "icdf") for item in [theta, *items]
    ):
        raise DesignError("theta holds distributions. To integrate over them, pass Prior(theta).")
    values: Any
    if traced:
        values = jnp.atleast_1d(traced_array("theta", list(named.values()) if named else theta, dtype))
    else:
        if named is not None:
            theta = [number(f"Parameter {name!r}", value) for name, value in named.items()]
        values = np.atleast_1d(finite_array("theta", theta))
    if values.ndim != 1:
        remedy = "use vmap over the rows" if traced else "Draws(matrix) for a sample"
        raise DesignError(f"theta has shape {values.shape}. Give a vector, or {remedy}.")
    _check_order(not (traced and named) or len(values) == 1, wanted)
    order = column_order(list(named) if named else None, len(values), wanted, size)
    return values[np.array(order, int)], list(range(size))


def typical_value(theta: Any, wanted: Sequence[str] | None) -> Float[np.ndarray, " parameters"]:
    """Return one value that theta allows, in the model's order."""
    theta, order = align(theta, wanted, len(wanted) if wanted else parameter_count(theta))
    theta = Rules(theta).sobol(2, 0) if isinstance(theta, Prior) else theta
    return theta.matrix[theta.weights.argmax(), order] if isinstance(theta, Draws) else theta


def _check_order(known: bool, wanted: Sequence[str] | None) -> None:
    """Raise if the order of theta is not known and the model has no names to match it by."""
    if not known and wanted is None:
        raise DesignError(
            "theta is a traced dict, whose keys JAX may have sorted, and the model has no names to go by. "
            "Give it `parameters=`, or `named=True` if its function takes theta."
        )


def _in_jax(draws: Draws, dtype: Any) -> Draws:
    """Return the draws in JAX arrays of `dtype`, with their weights scaled to sum to 1.

    As an argument of `jit` or `grad`, draws are put together again without their checks.
    """
    matrix, weights = jnp.asarray(draws.matrix, dtype), jnp.asarray(draws.weights, dtype)
    return eqx.tree_at(lambda d: (d.matrix, d.weights), draws, (matrix, traced_shares(weights, len(matrix))))
