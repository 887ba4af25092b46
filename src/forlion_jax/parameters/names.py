"""Parameters by name."""

from collections.abc import Mapping, Sequence
from typing import Any

from ..errors import DesignError, distinct_names, listing, unknown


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


def position(parameter: str | int, names: Sequence[str] | None, size: int) -> int:
    """Where one parameter is, given its name or its index."""
    if not isinstance(parameter, str):
        if not -size <= parameter < size:
            raise DesignError(f"There is no parameter {parameter}. Give an index from 0 to {size - 1}.")
        return parameter % size
    if names is None:
        raise DesignError(
            f"{parameter!r} is a name, and the parameters have none. Give the model `parameters=`."
        )
    for spelling in (str, _tight):
        if spelling(parameter) in (spelt := list(map(spelling, names))):
            return spelt.index(spelling(parameter))
    raise unknown("parameter", parameter, names)


def _tight(name: str) -> str:
    return "".join(name.split()).replace("^", "**")
