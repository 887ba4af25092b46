"""Tracing that takes nothing stale from JAX's caches, and leaves nothing there that harms the user's code.

JAX keeps the trace of a function under `jit`, `scan` and the like by that function's identity, whatever has
become of the globals that it reads. It also converts a NumPy array only once, and for as long as any trace
holds the result it hands out that, even in the other precision.

The first has a supported remedy, in `jax.make_user_context`. The second has none but `jax.clear_caches`,
which would throw away all of the user's compiled code. So `_forget` reaches into JAX's cache of conversions,
and is used only on `TESTED_VERSIONS`. On any other, a warning says if that JAX still has the fault.
"""

import functools
import gc
import itertools
import weakref
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ...base.errors import warn
from ..versions import enable_x64, jaxprs_in_params, x64_enabled
from .jaxprs import constants, is_in

TESTED_VERSIONS = {(0, minor) for minor in range(7, 13)}  # of JAX, by tests/backend/test_fresh.py

# Part of the key of JAX's caches. No inner function of the user's has yet been traced under its latest value.
_generation = jax.make_user_context(None)
_generations = itertools.count()
_latest = next(_generations)

Tracing = Callable[..., Any]


def isolated(work: Callable[[Tracing], Any]) -> Any:
    """Return `work(trace)`, where `trace(function, *arguments)` gives a jaxpr.

    The work is done again if it may have been handed an array that was converted for the other precision.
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
    """Do the work once, and add to `suspects` the arrays that it may have had in the other precision."""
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
        if jax.__version_info__[:2] in TESTED_VERSIONS:
            held = constants(made) if finished else gc.get_objects()  # a failure leaves no jaxpr to look in
            converted = (item for item in held if type(item).__name__ == "TypedNdArray")
            suspects += [array for array in converted if _forget(array) and _other_precision(array)]
        elif not finished or constants(made):
            _warn_if_conversions_are_shared()
    return result


@functools.cache
def _warn_if_conversions_are_shared() -> None:
    """Warn once if this JAX hands a trace in double precision an array that it converted for single."""
    constant, traces = np.array([0.1]), []
    for dtype in (np.float32, np.float64):
        with enable_x64(dtype is np.float64):
            traces.append(jax.make_jaxpr(lambda x: x * constant)(np.ones(1, dtype)))
    if any(array.dtype != np.float64 for array in traces[-1].consts):
        warn(
            f"forlion-jax was not tested on JAX {jax.__version__}, where a NumPy array that both a model and "
            "your own single-precision JAX code use may reach either in the wrong precision. Give the model "
            "its own copy of such an array, or upgrade forlion-jax."
        )


def _may_be_kept(jaxpr: Any) -> bool:
    """Return whether a jaxpr has an inner function that may be the user's, or call theirs."""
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
    """Return whether an array was converted for the precision that is not now in force.

    An array that was narrow to begin with is a view of the user's own, which the cache refers to.
    """
    if array.dtype.kind not in ("fiuc" if array.ndim else "fc"):  # Equinox's codes of results are int32
        return False
    if x64_enabled():
        return array.real.itemsize == 4 and not weakref.getweakrefcount(array.base)
    return array.real.itemsize == 8


def _forget(converted: np.ndarray) -> bool:
    """Drop an array from the cache of conversions, as if it were freed, and return whether it was there."""
    found = False
    for reference in weakref.getweakrefs(converted):
        if type(callback := reference.__callback__).__module__ == "nanobind":
            callback(reference)
            found = True
    return found
