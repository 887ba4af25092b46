"""The continuous factors and the constraints, as kernels see them."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..backend.arrays import Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Constraints:
    """`equal` says of each function whether it must be just 0. The `mixture` columns sum to 1."""

    functions: tuple[Any, ...]
    equal: tuple[bool, ...] = dataclasses.field(metadata={"static": True})
    mixture: tuple[int, ...] = dataclasses.field(metadata={"static": True})

    @property
    def equalities(self) -> np.ndarray:
        """For each value."""
        sizes = [function.shape[0] for function in self.functions]
        return np.append(np.repeat(self.equal, sizes), [True] * bool(self.mixture)).astype(bool)

    def __call__(self, point: jax.Array) -> jax.Array:
        total = [point[np.array(self.mixture)].sum(keepdims=True) - 1] if self.mixture else []
        values = jnp.concatenate([*(function(point) for function in self.functions), *total])
        return jnp.where(jnp.isnan(values), jnp.inf, values)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Box:
    """The ranges are data, so new ones compile nothing. A point's continuous coordinates are its *site*."""

    low: Array
    high: Array
    columns: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    constraints: Constraints | None = None

    def sites(self, points: Array) -> Array:
        return points[..., np.array(self.columns, int)]

    def place(self, site: jax.Array, point: jax.Array) -> jax.Array:
        """One point, moved to `site`."""
        coordinates = list(jnp.unstack(point))
        for column, value in zip(self.columns, jnp.unstack(site), strict=True):
            coordinates[column] = value
        return jnp.stack(coordinates)
