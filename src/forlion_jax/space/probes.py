"""A few points to try a function on."""

import numpy as np
from jaxtyping import Float

from .region import Region

_COUNT = 8


def probe_points(region: Region) -> Float[np.ndarray, "points factors"]:
    """Return the same few points inside the region each time. No two sampling times in a point are equal.

    Some lie far down their ranges, where a fast process has not yet died away, and in the last one all
    factors are close together in their ranges.
    """
    rng, k = np.random.default_rng(0), len(region.continuous)
    shares = rng.uniform(0.02, 0.98, (_COUNT, k)) ** np.resize([1, 3, 6], _COUNT)[:, None]
    shares[-1] = 0.1 + 1e-3 * rng.random(k)
    combinations = region.combinations(_COUNT, rng)
    combinations = combinations[rng.permutation(_COUNT) % len(combinations)]
    points, inside = region.restored(
        region.join(region.low + shares * (region.high - region.low), combinations)
    )
    return region.standard(points[inside] if inside.any() else points)
