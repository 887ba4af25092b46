"""A mark for code whose comparisons make no jump or corner, so that the search does not look beside them."""

from collections.abc import Callable
from typing import Any

import jax


def seamless(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return `function` as an inner call that a trace knows by this name, and reads no switches from."""

    def marked(*arguments: Any) -> Any:
        return function(*arguments)

    marked.__name__ = seamless.__name__
    return jax.jit(marked)
