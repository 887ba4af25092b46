"""Random settings in a region, for searches that only compare values and run under a trace."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..backend.arrays import Array
from ..backend.settings import eagerly
from ..space.pool import sample_points
from ..space.region import Region
from ..space.rows import first_of_each
from ..space.space import Space

_POOL = 2048


class Candidates(eqx.Module):
    """A region, and a pool of distinct points from all over it, in random order."""

    region: Region
    pool: Float[Array, "points factors"]

    @classmethod
    def of(cls, space: Space, dtype: np.dtype) -> "Candidates":
        """Return the candidates of a space whose ranges are known, in this precision."""
        with eagerly():
            pool = sample_points(Region(space), _POOL)
        pool = np.random.default_rng(0).permutation(pool[first_of_each(pool)])
        return cls(Region.in_precision(space, dtype), pool.astype(dtype))

    def anywhere(self, key: jax.Array, count: int) -> Float[jax.Array, "points factors"]:
        """Return `count` points of the pool, or all of them if there are no more."""
        first = jax.random.randint(key, (), 0, len(self.pool))
        return jnp.asarray(self.pool)[(first + np.arange(min(count, len(self.pool)))) % len(self.pool)]

    def near(self, key: jax.Array, points: Float[jax.Array, "points factors"]) -> jax.Array:
        """Return a random neighbour of each point, or the point itself where that is outside the region.

        The continuous factors take a step of any size from a third of their ranges down to a 3,000th. Some
        points instead get another level of one discrete factor.
        """
        region, count = self.region, len(points)
        normal_key, uniform_key = jax.random.split(key)
        size, chance, factor, source = jax.random.uniform(uniform_key, (4, count, 1), points.dtype)
        changes_level = chance < (0.0 if not region.discrete else 0.3 if region.continuous else 1.0)
        steps = jax.random.normal(normal_key, (count, len(region.continuous)), points.dtype)
        steps *= (region.high - region.low) / 3 * 1e-3**size * ~changes_level
        others = jnp.asarray(self.pool)[(source[:, 0] * len(self.pool)).astype(int)]
        changed = changes_level & (
            (factor * len(region.discrete)).astype(int) == np.arange(len(region.discrete))
        )
        levels = jnp.where(changed, others[:, region.discrete], points[:, region.discrete])
        moved, inside = region.admitted(region.join(points[:, region.continuous] + steps, levels))
        return jnp.where(inside[:, None], moved, points).astype(points.dtype)
