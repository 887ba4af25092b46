"""The continuous factors, as kernels see them."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .boundary import Walls


class Box(eqx.Module):
    """The ranges are data, so new ones compile nothing. A point's continuous coordinates are its *site*."""

    low: np.ndarray
    high: np.ndarray
    columns: tuple[int, ...] = eqx.field(static=True)
    walls: Walls | None = eqx.field(static=True, default=None)

    def sites(self, points: jax.Array) -> jax.Array:
        return points[..., np.array(self.columns, int)]

    def place(self, site: jax.Array, point: jax.Array) -> jax.Array:
        """One point, moved to `site`."""
        coordinates = list(jnp.unstack(point))
        for column, value in zip(self.columns, jnp.unstack(site), strict=True):
            coordinates[column] = value
        return jnp.stack(coordinates)
