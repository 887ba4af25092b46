"""A way round a deadlock in jaxlib before 0.11.2.

On a CPU it shares a large batch of LAPACK calls among XLA's threads, and blocks one of them to wait for the
rest. Two batches at once can so block them all, for ever. A small batch stays on its own thread.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, Primitive, jaxpr_as_fun

from .settings import platform

_SHARED_FROM = 200_000  # operations in a batch
_ROUTINES = {value for value in vars(jax.lax.linalg).values() if isinstance(value, Primitive)}


def with_small_batches(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, to be traced, with a loop in place of each large batch, in the user's code too."""
    if platform() != "cpu" or jax.__version_info__ >= (0, 11, 2):
        return function

    @functools.wraps(function)
    def rewritten(*arrays: Any) -> Any:
        traced, results = jax.make_jaxpr(function, return_shape=True)(*arrays)
        found = jaxpr_as_fun(_rewritten(traced))(*jax.tree.leaves(arrays))
        return jax.tree.unflatten(jax.tree.structure(results), found)

    return rewritten


def _rewritten(value: Any) -> Any:
    """A computation or an equation's parameter. It is the same object if nothing in it changes."""
    if isinstance(value, ClosedJaxpr):
        jaxpr = _rewritten(value.jaxpr)
        return value if jaxpr is value.jaxpr else ClosedJaxpr(jaxpr, value.consts)
    if isinstance(value, Jaxpr):
        equations = list(map(_equation, value.eqns))
        return value if _same(equations, value.eqns) else value.replace(eqns=equations)
    if isinstance(value, tuple) and not _same(items := list(map(_rewritten, value)), value):
        return getattr(type(value), "_make", tuple)(items)
    return value


def _equation(equation: Any) -> Any:
    if equation.primitive in _ROUTINES:
        return _looped(equation)
    params = {name: _rewritten(value) for name, value in equation.params.items()}
    return equation if _same(params.values(), equation.params.values()) else equation.replace(params=params)


def _looped(equation: Any) -> Any:
    shapes = [variable.aval.shape for variable in (*equation.invars, *equation.outvars)]
    batch = max(shapes, key=len)[:-2]
    count = math.prod(batch)
    factor = 4 if equation.primitive.name in ("lu", "cholesky", "triangular_solve") else 30
    most_work = factor * max(map(math.prod, shapes)) * min(shapes[0][-2:])
    if count <= 1 or most_work < _SHARED_FROM:
        return equation

    def loop(*arrays: jax.Array) -> list[jax.Array]:
        flat = [array.reshape(count, *array.shape[len(batch) :]) for array in arrays]
        size = max(count * _SHARED_FROM // most_work, 1)
        results = jax.lax.map(
            lambda own: equation.primitive.bind(*own, **equation.params), flat, batch_size=size
        )
        return [result.reshape(*batch, *result.shape[1:]) for result in jax.tree.leaves(results)]

    [call] = jax.make_jaxpr(jax.jit(loop))(*(variable.aval for variable in equation.invars)).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def _same(these: Any, those: Any) -> bool:
    return all(this is that for this, that in zip(these, those, strict=True))
