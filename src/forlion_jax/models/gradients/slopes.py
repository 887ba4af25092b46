"""Derivatives from finite differences, where autodiff is refused or gives NaN."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float

from ...backend.arrays import by_precision
from ...backend.settings import tracing_settings
from ...space.box import Box
from .differences import Fallback, filled_in
from .zero_tangents import with_zero_tangents


def linearised(function: Callable[[jax.Array], Any], box: Box, site: jax.Array, scales: jax.Array) -> Any:
    """Return `function(site)`, with derivatives that come from central differences inside the box.

    Autodiff never enters `function`, and it is compiled once.
    """
    here, k = jax.lax.stop_gradient(site), len(site)
    step = jnp.maximum(by_precision(1e-5, 1e-2) * scales, by_precision(1e-15, 1e-6) * jnp.abs(here))
    above, below = jnp.minimum(here + step, box.high), jnp.maximum(here - step, box.low)
    stencil = jnp.vstack([here, _along_each(here, above), _along_each(here, below)])

    def line(values: jax.Array) -> jax.Array:
        """Return the linear function of `site` that the values on the stencil define."""
        derivatives = jax.vmap(jnp.divide, out_axes=-1)(values[1 : k + 1] - values[k + 1 :], above - below)
        return values[0] + jnp.where(jnp.isfinite(derivatives), derivatives, 0.0) @ (site - here)

    return jax.tree.map(line, jax.vmap(function)(jax.lax.stop_gradient(stencil)))


def _by_one_step(
    function: Callable[[jax.Array], jax.Array], at: jax.Array, exact: jax.Array | None, order: int
) -> jax.Array:
    """Return the Jacobian `exact`, with one-sided differences where it is not finite or is None.

    A derivative that is truly infinite stays NaN.

    These differences nest, so there is no time to choose a step by its error. The steps lead away from 0,
    which is where most ranges and most domains end. They are longer for a derivative of a higher `order`.
    """
    eps, n = jnp.finfo(at.dtype).eps, len(at)
    step = (at + jnp.where(at == 0, 1e-2, at) * float(eps) ** (1 / (2 + order))) - at
    stencil = jnp.vstack([at, _along_each(at, at + step), _along_each(at, at + 2 * step)])
    values = jax.vmap(function, out_axes=-1)(stencil)
    near = values[..., 1 : n + 1] - values[..., :1]
    far = values[..., n + 1 :] - values[..., :1]
    steepening = jnp.abs(far) < 1.9 * jnp.abs(near) - float(eps) ** 0.6 * jnp.abs(values[..., :1])
    steepening &= order == 1 or exact is not None  # over a longer step, a mere bend can look the same
    derivatives = jnp.where(steepening, jnp.nan, (2 * near - far / 2) / jnp.broadcast_to(step, near.shape))
    return derivatives if exact is None else jnp.where(jnp.isfinite(exact), exact, derivatives)


def with_slopes(
    function: Callable[[jax.Array], jax.Array],
    at: Float[jax.Array, " parameters"],
    *,
    reverse: bool,
    fallback: Fallback | None,
) -> tuple[Float[jax.Array, "..."], Float[jax.Array, "... parameters"]]:
    """Return a function's value and its Jacobian, by `reverse` or forward autodiff.

    With a `fallback`, a derivative that would be NaN is found by keeping zero tangents at zero (in forward
    mode), or else by finite differences.
    """
    if reverse:
        value, backward = jax.vjp(function, at)
        rows = jnp.eye(value.size, dtype=value.dtype).reshape(-1, *value.shape)
        # For one response there is no `vmap`, which takes a second to trace through an ODE solver.
        [jacobian] = backward(rows[0]) if value.size == 1 else jax.vmap(backward)(rows)
        jacobian = jacobian.reshape(*value.shape, len(at))
    else:
        forward = with_zero_tangents(function) if fallback else function
        jacobian, value = jax.jacfwd(lambda at: (forward(at),) * 2, has_aux=True)(at)
    return value, filled_in(function, at, value, jacobian, fallback) if fallback else jacobian


def with_finite_slopes(
    function: Callable[..., jax.Array], smooth: bool, order: int = 1
) -> Callable[..., jax.Array]:
    """Return `function` of pytrees, with a finite-difference fallback for derivatives up to `order`.

    Autodiff is tried only if the function is `smooth`.
    """

    def of_trees(*arguments: Any) -> jax.Array:
        """Call the guarded function on the leaves of the arguments."""
        leaves, structure = jax.tree.flatten(arguments)
        guarded = _guarded(lambda *arrays: function(*jax.tree.unflatten(structure, arrays)), smooth, order)
        return guarded(*leaves)

    return of_trees


def _guarded(function: Callable[..., jax.Array], smooth: bool, order: int) -> Callable[..., jax.Array]:
    """Return `function` of arrays, with a derivative rule that falls back on finite differences.

    Each Jacobian is guarded in its turn, so that reverse mode never multiplies a NaN by 0.
    """
    wrapped = jax.custom_jvp(function)

    def jacobian(i: int, *arrays: jax.Array) -> jax.Array:
        """Return the Jacobian in argument i, with that argument flattened."""

        def of_one(flat: jax.Array) -> jax.Array:
            return function(*arrays[:i], flat.reshape(jnp.shape(arrays[i])), *arrays[i + 1 :])

        at = jnp.ravel(arrays[i])
        return _by_one_step(of_one, at, jax.jacfwd(of_one)(at) if smooth else None, order)

    @functools.partial(wrapped.defjvp, symbolic_zeros=True)
    @tracing_settings()  # JAX may trace this long after the caller's settings have ended
    def rule(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
        """Return the value and its directional derivative, from the guarded Jacobians."""
        changes = [
            _guarded(functools.partial(jacobian, i), smooth, order)(*primals) @ jnp.ravel(tangent)
            for i, tangent in enumerate(tangents)
            if not isinstance(tangent, SymbolicZero)
        ]
        return wrapped(*primals), functools.reduce(jnp.add, changes)

    return wrapped


def _along_each(here: jax.Array, moved: jax.Array) -> jax.Array:
    """Return a matrix whose row j is `here`, with its entry j taken from `moved`."""
    return jnp.where(np.eye(len(here), dtype=bool), moved[None], here[None])
