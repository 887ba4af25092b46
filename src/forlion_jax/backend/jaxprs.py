"""Walking through a traced computation."""

import os
import sys
from collections.abc import Iterator
from typing import Any

from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxprs_in_params


def equations(jaxpr: Any) -> Iterator[Any]:
    """Those of inner functions and loops too."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def constants(value: Any) -> Iterator[Any]:
    """The arrays and numbers in a computation, or in a list of them."""
    if isinstance(value, ClosedJaxpr | Jaxpr):
        yield from getattr(value, "consts", ())
        for equation in value.eqns:
            yield from constants([*equation.invars, *equation.params.values()])
        yield from constants(list(getattr(value, "jaxpr", value).outvars))
    elif isinstance(value, Literal):
        yield value.val
    elif isinstance(value, list | tuple):
        for item in value:
            yield from constants(item)


def is_from(debug_info: Any, *packages: str) -> bool:
    """Whether the function that this describes is defined in one of these packages."""
    return is_in(getattr(debug_info, "func_filename", None) or "", *packages)


def is_in(file: str, *packages: str) -> bool:
    folders = [folder for name in packages for folder in getattr(sys.modules.get(name), "__path__", ())]
    return any(file.startswith(folder + os.sep) for folder in folders)
