"""Tracing that takes nothing stale from JAX's caches, and leaves nothing there that harms the user's code.

JAX keeps the trace of a function under `jit`, `scan` and the like by that function's identity, whatever has
become of the globals that it reads. It also converts a NumPy array only once, and for as long as any trace
holds the result it hands out that, even in the other precision.
"""

import gc
import itertools
import weakref
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..versions import jaxprs_in_params, x64_enabled
from .jaxprs import constants, is_in

# Part of the key of JAX's caches. No inner function of the user's has yet been traced under its latest value.
_generation = jax.make_user_context(None)
_generations = itertools.count()
_latest = next(_generations)

Tracing = Callable[..., Any]


def isolated(work: Callable[[Tracing], Any]) -> Any:
    """`work(trace)`, where `trace(function, *arguments)` gives a jaxpr.

    It is done again if it may have been handed an array that was converted for the other precision.
    """
    suspects: list[np.ndarray] = []
    try:
        result = _attempt(work, suspects)
        if not suspects:
            return result
    except Exception:
        if not suspects:
            raise
    return _attempt(work, suspects)


def _attempt(work: Callable[[Tracing], Any], suspects: list[np.ndarray]) -> Any:
    global _latest
    made: list[Any] = []

    def trace(function: Callable[..., Any], *arguments: Any) -> Any:
        made.append(jax.make_jaxpr(function)(*arguments))
        return made[-1]

    finished = False
    try:
        with _generation(_latest):
            result = work(trace)
        finished = True
    finally:
        if not finished or any(_may_be_kept(closed.jaxpr) for closed in made):
            _latest = next(_generations)
        # A failure leaves no jaxpr to look in.
        for item in constants(made) if finished else gc.get_objects():
            if type(item).__name__ == "TypedNdArray" and _forget(item) and _other_precision(item):
                suspects.append(item)
    return result


def _may_be_kept(jaxpr: Any) -> bool:
    """Whether it has an inner function that may be the user's, or call theirs."""
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        for inner in () if name.startswith("scatter") else jaxprs_in_params(equation.params):
            file = inner.debug_info.func_filename
            if name not in ("jit", "custom_jvp_call") or not is_in(file, "jax"):
                return True
            if "piecewise" in equation.params.get("name", ""):  # the one in `jnp` that takes functions
                return True
            if not is_in(file, "jax._src.numpy", "jax._src.scipy") and _may_be_kept(inner):
                return True
    return False


def _other_precision(array: np.ndarray) -> bool:
    """An array that was narrow to begin with is a view of the user's own, which the cache refers to."""
    if array.dtype.kind not in ("fiuc" if array.ndim else "fc"):  # Equinox's codes of results are int32
        return False
    if x64_enabled():
        return array.real.itemsize == 4 and not weakref.getweakrefcount(array.base)
    return array.real.itemsize == 8


def _forget(converted: np.ndarray) -> bool:
    """Drop it from the cache of conversions, as if it had been freed, and say whether it was there.

    The only other way is to clear every trace that holds it, and all compiled code with them.
    """
    found = False
    for reference in weakref.getweakrefs(converted):
        if type(callback := reference.__callback__).__module__ == "nanobind":
            callback(reference)
            found = True
    return found
