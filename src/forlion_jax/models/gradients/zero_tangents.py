"""Forward derivatives in which a zero tangent stays zero, however steep the function that it passes through.

JAX multiplies the derivative by the tangent. For `sqrt(c * 0)` that is infinity times 0, and so NaN, though
no change in `c` moves the result.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import jaxpr_as_fun

from ...backend.settings import tracing_settings
from ...backend.traces.jaxprs import as_equation, equations, rewritten

# These can give infinity from finite operands, or take it as an operand, with no pole but at 0.
_UNBOUNDED = {"mul", "div", "pow", "integer_pow", "square", "exp", "exp2", "expm1"}
_STEEP = {"sqrt", "rsqrt", "cbrt", "log", "log1p", "lgamma", "asin", "acos", "acosh", "atanh", "atan2"}
_STEEP |= {"igamma", "igammac", "erf_inv", "erf", "erfc"}
_MANY_EQUATIONS = 1000  # in such a program, as an ODE solver's, guarding each product would take seconds


def with_zero_tangents(function: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """Return `function` of arrays, rewritten so that zero tangents stay zero in forward mode.

    It serves forward mode only. Each derivative that was finite is unchanged.
    """

    def guarded(*arrays: jax.Array) -> jax.Array:
        """Trace the function, guard its steep primitives, and run the result."""
        traced = jax.make_jaxpr(function)(*arrays)
        long = sum(1 for _ in equations(traced.jaxpr)) > _MANY_EQUATIONS
        names = _STEEP | ({"pow"} if long else _UNBOUNDED)

        def change(equation: Any) -> Any:
            """Return the guarded form of an equation, or None to leave it as it is."""
            real = jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating) if equation.outvars else False
            wanted = real and equation.primitive.name in names
            return as_equation(_guarded(equation.primitive, equation.params), equation) if wanted else None

        return jaxpr_as_fun(rewritten(traced, change))(*arrays)[0]

    return guarded


def _guarded(primitive: Any, params: dict[str, Any]) -> Callable[..., jax.Array]:
    """Return an elementwise primitive, with a derivative that has a term for each operand."""

    def plain(*operands: jax.Array) -> jax.Array:
        return primitive.bind(*operands, **params)

    def term(operands: Any, value: jax.Array, i: int, tangent: jax.Array) -> jax.Array:
        """Return operand i's term of the derivative, with 0 in place of a NaN if it cannot move the value."""
        change = jax.jvp(lambda x: plain(*operands[:i], x, *operands[i + 1 :]), (operands[i],), (tangent,))[1]
        unmoved = tangent == 0
        if primitive.name in _UNBOUNDED:
            # Beside an infinity, a small change in a finite operand does nothing.
            infinite = functools.reduce(jnp.logical_or, map(jnp.isinf, [value, *operands]))
            unmoved |= infinite & jnp.isfinite(tangent) & (operands[i] != 0)
        return jnp.where(unmoved & ~jnp.isfinite(change), 0.0, change)

    wrapped = jax.custom_jvp(plain)

    @functools.partial(wrapped.defjvp, symbolic_zeros=True)
    @tracing_settings()  # JAX may trace this long after the caller's settings have ended
    def rule(operands: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
        """Return the value and its directional derivative, which is the sum of the operands' terms."""
        value = plain(*operands)
        moving = [pair for pair in enumerate(tangents) if not isinstance(pair[1], SymbolicZero)]
        return value, functools.reduce(jnp.add, [term(operands, value, *pair) for pair in moving])

    return wrapped
