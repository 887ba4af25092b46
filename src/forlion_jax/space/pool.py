"""Pools: many points spread over the region, thickest where optima tend to sit."""

from typing import NamedTuple

import numpy as np

from .region import Region, product


class Pool(NamedTuple):
    """`share` consecutive sites at each combination. Points are made when asked for, never stored."""

    region: Region
    combinations: np.ndarray
    sites: np.ndarray
    share: int

    @property
    def size(self) -> int:
        return len(self.combinations) * self.share

    @property
    def exhaustive(self) -> bool:
        """Whether the pool visits every combination of levels."""
        return len(self.combinations) == self.region.combination_count

    def points(self, index: np.ndarray) -> np.ndarray:
        return self.region.join(self.sites[index % len(self.sites)], self.combinations[index // self.share])


def make_pool(region: Region, size: int, rng: np.random.Generator, least_share: int = 1) -> Pool:
    """About `size` points. Combinations are sampled where each could not have `least_share` sites."""
    k = len(region.continuous)
    combinations = region.combinations(max(size // least_share, 1) if k else size, rng)
    if k == 0:
        return Pool(region, combinations, np.empty((1, 0)), 1)
    share = size // len(combinations)
    # At most three quarters go to a lattice. An odd number of levels takes in the centres of edges and faces.
    levels = int((0.75 * share) ** (1 / k) + 1e-9)
    levels -= levels > 2 and levels % 2 == 0
    if levels < 2:
        # Too few sites for the corners, so each combination gets different ones.
        return Pool(region, combinations, _scatter(region, min(size, 2**16), rng), share)
    lattice = product(list(np.linspace(region.low, region.high, levels).T))
    return Pool(
        region, combinations, np.vstack([lattice, _scatter(region, share - len(lattice), rng)]), share
    )


def _scatter(region: Region, count: int, rng: np.random.Generator) -> np.ndarray:
    """Random sites on edges, on faces and inside, some at log-spaced distances from the ends and from 0."""
    low, high = region.low, region.high
    k, width = len(low), high - low
    ends = np.where(rng.random((count, k)) < 0.5, low, high)
    anchors = np.where((low < 0) & (high > 0) & (rng.random((count, k)) < 0.5), 0.0, ends)
    inward = np.select([anchors == low, anchors == high], [1.0, -1.0], rng.choice([-1.0, 1.0], (count, k)))
    near = anchors + inward * width * 10 ** (-12 * rng.random((count, k)) ** 2)
    inside = np.where(rng.random((count, k)) < 0.3, near, low + width * rng.random((count, k)))
    # Half lie on edges. The others have any number of free coordinates.
    free = np.where(rng.random(count) < 0.5, 1, rng.integers(1, k + 1, count))
    is_free = rng.random((count, k)).argsort(axis=1) < free[:, None]
    return np.clip(np.where(is_free, inside, ends), low, high)
