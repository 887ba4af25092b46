"""Matching the user's theta to the model's parameters."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..base.checks import finite_array, number
from ..base.errors import DesignError
from .draws import Draws
from .estimates import point_value
from .names import column_order, named_values
from .prior import Prior

Theta = np.ndarray | Draws | Prior


def parameter_count(theta: Any) -> int:
    if isinstance(theta, Draws):
        return theta.matrix.shape[1]
    if isinstance(theta, Prior):
        return len(theta.marginals)
    try:
        return len(point_value(theta)) or 1
    except TypeError:
        return 1


def names_in(theta: Any) -> tuple[str, ...] | None:
    if isinstance(theta, Draws | Prior):
        return theta.names
    return tuple(named_values(point_value(theta)) or ()) or None


def align(theta: Any, wanted: Sequence[str] | None, size: int) -> tuple[Theta, list[int]]:
    """A checked theta, and its columns in the model's order. A point value comes back already in order."""
    if isinstance(theta, Draws):
        sites = {name.partition("[")[0] for name in theta.names or ()}
        # A posterior's one vector, beta[0], beta[1] and so on, has an order and no names to go by.
        by_position = len(sites) == 1 and theta.names == tuple(f"{min(sites)}[{j}]" for j in range(size))
        names = None if by_position and set(theta.names or ()).isdisjoint(wanted or ()) else theta.names
        return theta, column_order(names, theta.matrix.shape[1], wanted, size, sample=True)
    if isinstance(theta, Prior):
        return theta, column_order(theta.names, len(theta.marginals), wanted, size)
    named = named_values(theta := point_value(theta))
    items = named.values() if named else theta if isinstance(theta, list | tuple) else ()
    if (hasattr(theta, "cov") and hasattr(theta, "rvs")) or any(hasattr(item, "ppf") for item in items):
        raise DesignError("theta holds distributions. To integrate over them, pass Prior(theta).")
    if named is not None:
        theta = [number(f"Parameter {name!r}", value) for name, value in named.items()]
    values = np.atleast_1d(finite_array("theta", theta))
    if values.ndim != 1:
        raise DesignError(f"theta has shape {values.shape}. Give a vector, or Draws(matrix) for a sample.")
    return values[column_order(list(named) if named else None, len(values), wanted, size)], list(range(size))
