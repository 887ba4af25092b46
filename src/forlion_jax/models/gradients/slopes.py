"""Slopes from differences, where autodiff is refused or gives NaN."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from ...backend.arrays import by_precision
from ...backend.settings import tracing_settings
from ...space.box import Box
from .differences import Fallback, filled_in
from .zero_tangents import with_zero_tangents


def linearised(function: Callable[[jax.Array], Any], box: Box, site: jax.Array, scales: jax.Array) -> Any:
    """`function(site)`, with slopes from central differences inside the box.

    Autodiff never enters `function`, and it is compiled once.
    """
    here, k = jax.lax.stop_gradient(site), len(site)
    step = jnp.maximum(by_precision(1e-5, 1e-2) * scales, by_precision(1e-15, 1e-6) * jnp.abs(here))
    above, below = jnp.minimum(here + step, box.high), jnp.maximum(here - step, box.low)
    stencil = jnp.vstack([here, _along_each(here, above), _along_each(here, below)])

    def line(values: jax.Array) -> jax.Array:
        slopes = jax.vmap(jnp.divide, out_axes=-1)(values[1 : k + 1] - values[k + 1 :], above - below)
        return values[0] + jnp.where(jnp.isfinite(slopes), slopes, 0.0) @ (site - here)

    return jax.tree.map(line, jax.vmap(function)(jax.lax.stop_gradient(stencil)))


def _by_one_step(
    function: Callable[[jax.Array], jax.Array], at: jax.Array, exact: jax.Array | None, order: int
) -> jax.Array:
    """The Jacobian `exact`, with differences where it is not finite. An infinite slope stays NaN.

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
    slopes = jnp.where(steepening, jnp.nan, (2 * near - far / 2) / jnp.broadcast_to(step, near.shape))
    return slopes if exact is None else jnp.where(jnp.isfinite(exact), exact, slopes)


def with_slopes(
    function: Callable[[jax.Array], jax.Array], at: jax.Array, *, reverse: bool, fallback: Fallback | None
) -> tuple[jax.Array, jax.Array]:
    """The value and the Jacobian. With `fallback`, a slope that would be NaN is found in other ways."""
    if reverse:
        value, backward = jax.vjp(function, at)
        rows = jnp.eye(value.size, dtype=value.dtype).reshape(-1, *value.shape)
        # For one response there is no `vmap`, which takes a second to trace through an ODE solver.
        [slopes] = backward(rows[0]) if value.size == 1 else jax.vmap(backward)(rows)
        slopes = slopes.reshape(*value.shape, len(at))
    else:
        forward = with_zero_tangents(function) if fallback else function
        slopes, value = jax.jacfwd(lambda at: (forward(at),) * 2, has_aux=True)(at)
    return value, filled_in(function, at, value, slopes, fallback) if fallback else slopes


def with_finite_slopes(
    function: Callable[..., jax.Array], smooth: bool, order: int = 1
) -> Callable[..., jax.Array]:
    """`function` of pytrees, fit for derivatives up to `order`. Autodiff is tried only if it is `smooth`."""

    def of_trees(*arguments: Any) -> jax.Array:
        leaves, structure = jax.tree.flatten(arguments)
        return _guarded(lambda *own: function(*jax.tree.unflatten(structure, own)), smooth, order)(*leaves)

    return of_trees


def _guarded(function: Callable[..., jax.Array], smooth: bool, order: int) -> Callable[..., jax.Array]:
    """Each Jacobian is guarded in its turn, so that reverse mode never multiplies a NaN by 0."""
    wrapped = jax.custom_jvp(function)

    def jacobian(i: int, *arrays: jax.Array) -> jax.Array:
        def of_one(flat: jax.Array) -> jax.Array:
            return function(*arrays[:i], flat.reshape(jnp.shape(arrays[i])), *arrays[i + 1 :])

        at = jnp.ravel(arrays[i])
        return _by_one_step(of_one, at, jax.jacfwd(of_one)(at) if smooth else None, order)

    @functools.partial(wrapped.defjvp, symbolic_zeros=True)
    @tracing_settings()  # JAX may trace this long after the caller's settings have ended
    def rule(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
        changes = [
            _guarded(functools.partial(jacobian, i), smooth, order)(*primals) @ jnp.ravel(tangent)
            for i, tangent in enumerate(tangents)
            if not isinstance(tangent, SymbolicZero)
        ]
        return wrapped(*primals), functools.reduce(jnp.add, changes)

    return wrapped


def _along_each(here: jax.Array, moved: jax.Array) -> jax.Array:
    return jnp.where(np.eye(len(here), dtype=bool), moved[None], here[None])
