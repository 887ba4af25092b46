"""The names of parameters: reading them, showing them, and matching their different spellings."""

import functools
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ..base.checks import distinct_names
from ..base.errors import DesignError, listing, unknown

_SPLINE = re.compile(r"(\bbs\(.*?\))\[(\d+)\]")  # It captures a term, and the number of one of its columns.


def named_values(theta: Any) -> dict[str, Any] | None:
    """Return a dict, or a pandas Series that has names, as a dict. Return None for anything else."""
    if not hasattr(theta, "keys"):
        return None
    if getattr(theta, "ndim", 1) == 2:
        raise DesignError("theta is a table. To average over its rows, pass Draws(table).")
    names = list(theta.keys())
    if not isinstance(theta, Mapping) and not any(isinstance(name, str) for name in names):
        return None
    return {name: theta[name] for name in distinct_names("The names in theta", names)}


def shown_names(names: Sequence[str] | None, size: int) -> list[str]:
    """Return what messages and tables call the parameters: their names, or theta[0], theta[1] and so on."""
    return list(names or [f"theta[{j}]" for j in range(size)])


def shown_values(theta: Iterable[float]) -> str:
    """Return the values as text for a message, to six significant digits."""
    return f"[{', '.join(f'{value:.6g}' for value in theta)}]"


def column_order(
    theta_names: Sequence[str] | None,
    count: int,
    wanted: Sequence[str] | None,
    size: int,
    *,
    sample: bool = False,
) -> list[int]:
    """Return the column of the input that holds each of the model's parameters.

    The input has `count` columns and the model has `size` parameters. They are matched by name if both have
    names, and otherwise by position. A `sample` may have other columns too, as a posterior does.
    """
    if theta_names is None or wanted is None:
        if count != size:
            names = f": {listing(wanted)}" if wanted else ", one for each column of hfunc"
            raise DesignError(f"theta has {count} parameters, and the model has {size}{names}. Give {size}.")
        return list(range(size))
    theta_names = _splines_from_zero(theta_names, wanted)
    spelt = distinct_names("The names in theta", [matching(name, wanted) or name for name in theta_names])
    others = [n for n in spelt if n not in wanted]
    missing = [n for n in wanted if n not in spelt]
    if others and (missing or not sample):
        error = unknown("parameter", others[0], wanted)
        if "[T." in others[0] and any("[T." in name for name in missing):
            raise DesignError(f"{error} If the reference level differs, list theta's first in the space.")
        raise error
    if missing:
        raise DesignError(f"theta has no value for {listing(missing)}. Give one for every parameter.")
    return [spelt.index(name) for name in wanted]


def _splines_from_zero(names: Sequence[str], wanted: Sequence[str]) -> Sequence[str]:
    """Return the names with each spline's columns numbered from 0, if they are from 1, as formulaic's are."""
    if all(matching(name, wanted) for name in names if "bs(" in name):
        return names
    from_zero = {spline for name in names for spline, column in _SPLINE.findall(name) if column == "0"}

    def renumbered(match: re.Match[str]) -> str:
        return match[0] if match[1] in from_zero else f"{match[1]}[{int(match[2]) - 1}]"

    shifted = [_SPLINE.sub(renumbered, name) for name in names]
    return shifted if all(matching(name, wanted) for name in shifted if "bs(" in name) else names


def matching(name: str, wanted: Sequence[str]) -> str | None:
    """Return the one of `wanted` that `name` means, or None if there is not exactly one.

    Differences of spelling count only where they tell two parameters apart.
    """
    if name in wanted:
        return name
    for spelling in (_plain, lambda text: _plain(text).casefold(), lambda text: text.replace("@1)", ")")):
        if len(matches := [candidate for candidate in wanted if spelling(candidate) == spelling(name)]) == 1:
            return matches[0]
    return None


def position(parameter: str | int, names: Sequence[str] | None, size: int) -> int:
    """Return the position of one parameter, given its name or an index that may be negative."""
    if not isinstance(parameter, str):
        if not -size <= parameter < size:
            raise DesignError(f"There is no parameter {parameter}. Give an index from 0 to {size - 1}.")
        return parameter % size
    if names is None:
        raise DesignError(
            f"{parameter!r} is a name, and the parameters have none. Give the model `parameters=`."
        )
    if (name := matching(parameter, names)) is None:
        raise unknown("parameter", parameter, names)
    return list(names).index(name)


@functools.lru_cache(4096)
def _plain(name: str) -> str:
    """Return a name without the differences of spelling among statsmodels, R and the formulas here."""
    name, at, logit = "".join(name.split()).replace("^", "**").partition("@")
    name = re.sub(r"\b(?:C|(?:as\.)?factor)\((\w+)(?:,Treatment(?:\([^()]*\))?)?\)", r"\1", name)
    name = re.sub(r"\b(?:np|numpy|jnp)\.", "", name)
    name = re.sub(r"=TRUE\b", "=True", re.sub(r"=FALSE\b", "=False", name))
    name = "Intercept" if name in ("const", "(Intercept)") else ":".join(sorted(name.split(":")))
    return name + at + logit
