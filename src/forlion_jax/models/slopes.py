"""Slopes from differences, where autodiff is refused or gives NaN."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from ..space.box import Box

_STEP = 1e-5  # of a point's length along each factor


def linearised(function: Callable[[jax.Array], Any], box: Box, site: jax.Array, lengths: jax.Array) -> Any:
    """`function(site)`, with slopes from central differences inside the box.

    Autodiff never enters `function`, and it is compiled once.
    """
    here, k = jax.lax.stop_gradient(site), len(site)
    step = jnp.maximum(_STEP * lengths, 1e-15 * jnp.abs(here))
    above, below = jnp.minimum(here + step, box.high), jnp.maximum(here - step, box.low)
    stencil = jnp.vstack([here, _along_each(here, above), _along_each(here, below)])

    def line(values: jax.Array) -> jax.Array:
        slopes = jax.vmap(jnp.divide, out_axes=-1)(values[1 : k + 1] - values[k + 1 :], above - below)
        return values[0] + jnp.where(jnp.isfinite(slopes), slopes, 0.0) @ (site - here)

    return jax.tree.map(line, jax.vmap(function)(jax.lax.stop_gradient(stencil)))


def filled_in(
    function: Callable[[jax.Array], jax.Array], at: jax.Array, exact: jax.Array | None
) -> jax.Array:
    """The Jacobian `exact`, with differences where it is not finite. An infinite slope stays NaN.

    The steps lead away from 0, which is where most ranges and most domains end.
    """
    eps, n = jnp.finfo(at.dtype).eps, len(at)
    step = (at + jnp.where(at == 0, 1e-2, at) * float(eps) ** (1 / 3)) - at
    stencil = jnp.vstack([at, _along_each(at, at + step), _along_each(at, at + 2 * step)])
    values = jax.vmap(function, out_axes=-1)(stencil)
    near = values[..., 1 : n + 1] - values[..., :1]
    far = values[..., n + 1 :] - values[..., :1]
    steepening = jnp.abs(far) < 1.9 * jnp.abs(near) - float(eps) ** 0.6 * jnp.abs(values[..., :1])
    slopes = jnp.where(steepening, jnp.nan, (2 * near - far / 2) / jnp.broadcast_to(step, near.shape))
    return slopes if exact is None else jnp.where(jnp.isfinite(exact), exact, slopes)


def with_finite_slopes(function: Callable[..., jax.Array], smooth: bool) -> Callable[..., jax.Array]:
    """`function` of vectors, made fit for `grad`. Unless it is `smooth`, autodiff is not tried."""
    wrapped = jax.custom_jvp(function)

    @functools.partial(wrapped.defjvp, symbolic_zeros=True)
    def rule(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
        def change(i: int) -> jax.Array:
            def of(outer: Callable[..., jax.Array]) -> Callable[[jax.Array], jax.Array]:
                return lambda value: outer(*primals[:i], value, *primals[i + 1 :])

            exact = jax.jacfwd(of(function))(primals[i]) if smooth else None
            return filled_in(of(wrapped), primals[i], exact) @ tangents[i]

        changes = [change(i) for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]
        return wrapped(*primals), functools.reduce(jnp.add, changes)

    return wrapped


def _along_each(here: jax.Array, moved: jax.Array) -> jax.Array:
    return jnp.where(np.eye(len(here), dtype=bool), moved[None], here[None])
