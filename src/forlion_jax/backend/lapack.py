"""A way round a deadlock in jaxlib before 0.11.2.

On a CPU it shares a large batch of LAPACK calls among XLA's threads, and blocks one of them to wait for the
rest. Two batches at once can so block them all, for ever. A small batch stays on its own thread.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Primitive, jaxpr_as_fun

from .settings import platform
from .traces.jaxprs import as_equation, rewritten

_SHARED_FROM = 200_000  # operations in a batch
_ROUTINES = {value for value in vars(jax.lax.linalg).values() if isinstance(value, Primitive)}


def with_small_batches(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap `function` so that its trace has a loop in place of each large batch of LAPACK calls.

    Batches in the user's code are replaced too.
    """
    if platform() != "cpu" or jax.__version_info__ >= (0, 11, 2):
        return function

    @functools.wraps(function)
    def looping(*arrays: Any) -> Any:
        """Trace the function, and evaluate its trace with the large batches replaced."""
        traced, results = jax.make_jaxpr(function, return_shape=True)(*arrays)
        outputs = jaxpr_as_fun(rewritten(traced, _looped))(*jax.tree.leaves(arrays))
        return jax.tree.unflatten(jax.tree.structure(results), outputs)

    return looping


def _looped(equation: Any) -> Any:
    """Return a loop that replaces this equation, if it is a large batch of LAPACK calls."""
    if equation.primitive not in _ROUTINES:
        return None
    shapes = [variable.aval.shape for variable in (*equation.invars, *equation.outvars)]
    batch = max(shapes, key=len)[:-2]
    count = math.prod(batch)
    factor = 4 if equation.primitive.name in ("lu", "cholesky", "triangular_solve") else 30
    most_work = factor * max(map(math.prod, shapes)) * min(shapes[0][-2:])
    if count <= 1 or most_work < _SHARED_FROM:
        return None

    def loop(*arrays: jax.Array) -> list[jax.Array]:
        """Apply the routine to the matrices in batches that are small enough to stay on one thread."""
        flat = [array.reshape(count, *array.shape[len(batch) :]) for array in arrays]
        size = max(count * _SHARED_FROM // most_work, 1)
        results = jax.lax.map(
            lambda operands: equation.primitive.bind(*operands, **equation.params), flat, batch_size=size
        )
        return [result.reshape(*batch, *result.shape[1:]) for result in jax.tree.leaves(results)]

    return as_equation(loop, equation)
