"""What a traced function computes, and what its derivatives do, in a few bytes."""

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
    """A rule for a derivative shows only in the derivative, which is taken in the first `count` arguments."""
    if calls_back(closed.jaxpr):  # what that computes cannot be read
        return os.urandom(32)
    jaxprs, seen = [closed], set[str]()
    while len(jaxprs) <= _HIGHEST_ORDER and (new := users_rules(jaxprs[-1].jaxpr) - seen):
        seen |= new
        try:
            jaxprs.append(trace(_derivative(jaxprs[-1], count), *closed.in_avals))
        except Exception:  # a solve may need less than this, so it goes on, and shares no compiled code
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
    """The places of the user's own `custom_jvp` and `custom_vjp` rules."""
    found = set()
    for equation in equations(jaxpr):
        if (rule := equation.params.get("jvp_jaxpr_fun", equation.params.get("bwd"))) is None:
            continue
        file, line = rule.debug_info.func_filename or "", rule.debug_info.func_lineno
        if is_in(file, *_WRAPPERS):  # it goes by the code that calls the wrapper
            file, line = _caller(equation)
        if not is_in(file, *_LIBRARIES):
            found.add(f"{file}:{line}")
    return found


def calls_back(jaxpr: Any) -> bool:
    """Return whether it takes results from Python code of the user's. diffrax calls back only to raise."""
    return any(
        equation.primitive.name in ("pure_callback", "io_callback") and is_users(equation)
        for equation in equations(jaxpr)
    )


def is_users(equation: Any) -> bool:
    """Return whether the user's own code made an equation, and not that of a library such as diffrax."""
    return not is_in(_caller(equation)[0], *_LIBRARIES)


def _caller(equation: Any) -> tuple[str, int | None]:
    """Return the file and the line of the code that made an equation."""
    frames = getattr(equation.source_info.traceback, "frames", ())
    callers = ((f.file_name, f.line_num) for f in frames if not is_in(f.file_name, "jax", *_WRAPPERS))
    return next(callers, ("", None))


def _derivative(closed: Any, count: int) -> Callable[..., Any]:
    reverse = any("custom_vjp" in equation.primitive.name for equation in equations(closed.jaxpr))

    def derivative(*arrays: jax.Array) -> Any:
        def function(*vectors: jax.Array) -> Any:
            return jaxpr_as_fun(closed)(*vectors, *arrays[count:])

        if not reverse:
            return jax.jvp(function, arrays[:count], arrays[:count])
        values, backward = jax.vjp(function, *arrays[:count])
        return values, backward(values)

    return derivative
