"""Walking through a traced computation."""

import os
import sys
from collections.abc import Iterator
from typing import Any

from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from .versions import jaxprs_in_params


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


def is_in(file: str | None, *modules: str) -> bool:
    """Whether a source file is one of these modules, or in one of these packages."""
    for module in filter(None, map(sys.modules.get, modules)):
        folders = tuple(folder + os.sep for folder in getattr(module, "__path__", ()))
        if file is not None and (file == module.__file__ or file.startswith(folders)):
            return True
    return False
