"""Slopes of an `hfunc` whose autodiff gives NaN or infinity, as for sqrt(x * y) at y = 0."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..space.box import Box

_STEP = 1e-8  # of each range


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_finite_slopes(hfunc: Callable[[jax.Array], jax.Array], box: Box, point: jax.Array) -> jax.Array:
    return hfunc(point)


@with_finite_slopes.defjvp
def _slopes(
    hfunc: Callable[[jax.Array], jax.Array], primals: Any, tangents: Any
) -> tuple[jax.Array, jax.Array]:
    """Forward mode keeps each entry apart from the others, and differences replace those that fail."""
    box, point = primals
    site, step = box.sites(point), _STEP * (box.high - box.low)

    def at(site: jax.Array) -> jax.Array:
        return hfunc(box.place(site, point))

    def along_each(moved: jax.Array) -> jax.Array:
        return jax.vmap(at, out_axes=-1)(jnp.where(np.eye(len(site), dtype=bool), moved[None], site[None]))

    above, below = jnp.minimum(site + step, box.high), jnp.maximum(site - step, box.low)
    quotients = jax.vmap(jnp.divide, (-1, 0), -1)(along_each(above) - along_each(below), above - below)
    exact = jax.jacfwd(at)(site)
    slopes = jnp.where(jnp.isfinite(exact), exact, jnp.where(jnp.isfinite(quotients), quotients, 0.0))
    return hfunc(point), slopes @ box.sites(tangents[1])
