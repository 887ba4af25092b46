"""Matching the user's theta to the model's parameters."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import DesignError, distinct_names, finite_array, listing, number, unknown
from .draws import Draws
from .prior import Prior

Theta = np.ndarray | Draws | Prior


def named_values(theta: Any) -> dict[str, Any] | None:
    """A dict or a pandas Series by name, as a dict; None for anything else."""
    if not hasattr(theta, "keys"):
        return None
    if getattr(theta, "ndim", 1) == 2:
        raise DesignError("theta is a table. To average over its rows, pass Draws(table).")
    names = list(theta.keys())
    if not isinstance(theta, Mapping) and not any(isinstance(name, str) for name in names):
        return None
    return {name: theta[name] for name in distinct_names("The names in theta", names)}


def column_order(
    given: Sequence[str] | None, count: int, wanted: Sequence[str] | None, size: int
) -> list[int]:
    """Where each of the model's parameters is in the input: by name if both have names, else by position."""
    if given is None or wanted is None:
        if count != size:
            names = f": {listing(wanted)}" if wanted else ", one for each column of hfunc"
            raise DesignError(f"theta has {count} parameters, and the model has {size}{names}. Give {size}.")
        return list(range(size))
    # Formulas print `I(x**2)` as `I(x ** 2)`, so spaces count only where they tell two names apart.
    tight = {_tight(name): name for name in wanted}
    spelt = [name if name in wanted else tight.get(_tight(name), name) for name in given]
    for name in distinct_names("The names in theta", spelt):
        if name not in wanted:
            raise unknown("parameter", name, wanted)
    if missing := [name for name in wanted if name not in spelt]:
        raise DesignError(f"theta has no value for {listing(missing)}. Give one for every parameter.")
    return [spelt.index(name) for name in wanted]


def _tight(name: str) -> str:
    return "".join(name.split()).replace("^", "**")


def align(theta: Any, wanted: Sequence[str] | None, size: int) -> tuple[Theta, list[int]]:
    """A checked theta, and its columns in the model's order. A point value comes back already in order."""
    if isinstance(theta, Draws):
        return theta, column_order(theta.names, theta.matrix.shape[1], wanted, size)
    if isinstance(theta, Prior):
        return theta, column_order(theta.names, len(theta.marginals), wanted, size)
    named = named_values(theta)
    items = named.values() if named else theta if isinstance(theta, list | tuple) else ()
    if any(hasattr(item, "ppf") for item in items):
        raise DesignError("theta holds distributions. To integrate over them, pass Prior(theta).")
    if named is not None:
        theta = [number(f"Parameter {name!r}", value) for name, value in named.items()]
    values = np.atleast_1d(finite_array("theta", theta))
    if values.ndim != 1:
        raise DesignError(f"theta has shape {values.shape}. Give a vector, or Draws(matrix) for a sample.")
    return values[column_order(list(named) if named else None, len(values), wanted, size)], list(range(size))
