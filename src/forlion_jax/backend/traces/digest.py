"""A hash of what a traced function and its derivatives compute."""

import hashlib
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun

from .isolation import Tracing
from .jaxprs import constants, equations, is_in

_HIGHEST_ORDER = 3
_LIBRARIES = ("jax", "equinox", "diffrax", "lineax", "optimistix")  # whose rules do not change
_WRAPPERS = ("equinox._ad", "equinox._module", "equinox._callback")


def digest_of(closed: Any, count: int, trace: Tracing) -> bytes:
    """Return a hash of a jaxpr, of its constants and of any derivative rules that the user wrote.

    Such a rule shows only in the jaxpr of a derivative, so derivatives with respect to the first `count`
    arguments are hashed too. If the computation cannot be read in full, the result is random, so that it
    shares no compiled code.
    """
    if calls_back(closed.jaxpr):  # what a callback computes cannot be read
        return os.urandom(32)
    jaxprs, seen = [closed], set[str]()
    while len(jaxprs) <= _HIGHEST_ORDER and (new := users_rules(jaxprs[-1].jaxpr) - seen):
        seen |= new
        try:
            jaxprs.append(trace(_derivative(jaxprs[-1], count), *closed.in_avals))
        except Exception:  # a solve may not need this derivative, so go on and share no compiled code
            return os.urandom(32)
    digest = hashlib.sha256("".join(map(str, jaxprs)).encode())
    for constant in constants(jaxprs):  # the printed form leaves them out
        if isinstance(constant, jax.core.Tracer):  # a rule closes over it
            return os.urandom(32)
        is_key = isinstance(constant, jax.Array) and jnp.issubdtype(constant.dtype, jax.dtypes.prng_key)
        with jax.core.eval_context():
            digest.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
    return digest.digest()


def users_rules(jaxpr: Any) -> set[str]:
    """Return "file:line" for each `custom_jvp` or `custom_vjp` rule that the user wrote."""
    places = set()
    for equation in equations(jaxpr):
        if (rule := equation.params.get("jvp_jaxpr_fun", equation.params.get("bwd"))) is None:
            continue
        file, line = rule.debug_info.func_filename or "", rule.debug_info.func_lineno
        if is_in(file, *_WRAPPERS):  # the rule belongs to the code that calls the wrapper
            file, line = _caller(equation)
        if not is_in(file, *_LIBRARIES):
            places.add(f"{file}:{line}")
    return places


def calls_back(jaxpr: Any) -> bool:
    """Return whether a jaxpr takes results from the user's Python code. diffrax calls back only to raise."""
    return any(
        equation.primitive.name in ("pure_callback", "io_callback") and is_users(equation)
        for equation in equations(jaxpr)
    )


def is_users(equation: Any) -> bool:
    """Return whether an equation came from the user's code, and not from a library such as diffrax."""
    return not is_in(_caller(equation)[0], *_LIBRARIES)


def _caller(equation: Any) -> tuple[str, int | None]:
    """Return the file and the line of the code that made an equation."""
    frames = getattr(equation.source_info.traceback, "frames", ())
    callers = ((f.file_name, f.line_num) for f in frames if not is_in(f.file_name, "jax", *_WRAPPERS))
    return next(callers, ("", None))


def _derivative(closed: Any, count: int) -> Callable[..., Any]:
    """Return a function that differentiates a jaxpr with respect to its first `count` arguments.

    The function is only traced and hashed, so any arrays of the right shapes serve as its directions.
    """
    reverse = any("custom_vjp" in equation.primitive.name for equation in equations(closed.jaxpr))

    def derivative(*arrays: jax.Array) -> Any:
        """Return the value and a directional derivative, in reverse mode if a rule demands it."""

        def function(*vectors: jax.Array) -> Any:
            return jaxpr_as_fun(closed)(*vectors, *arrays[count:])

        if not reverse:
            return jax.jvp(function, arrays[:count], arrays[:count])
        values, backward = jax.vjp(function, *arrays[:count])
        return values, backward(values)

    return derivative
