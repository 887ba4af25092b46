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


def sample_points(region: Region, size: int) -> np.ndarray:
    """`size` points from all over the region, the same each time."""
    pool = make_pool(region, size, np.random.default_rng(0))
    return pool.points(np.arange(size) % pool.size)


def _scatter(region: Region, count: int, rng: np.random.Generator) -> np.ndarray:
    """Random sites on edges, on faces and inside, some at log-spaced distances from the ends and from 0."""
    k = len(region.low)
    sites = np.where(rng.integers(2, size=(count, k), dtype=bool), region.low, region.high)
    # Each has one free coordinate, which puts it on an edge. Half have any number more.
    chances = np.maximum(2 * rng.random((count, 1), np.float32) - 1, 0)
    free = rng.random((count, k), np.float32) < chances
    free[np.arange(count), rng.integers(k, size=count)] = True
    places = np.flatnonzero(free)
    low, high = region.low[places % k], region.high[places % k]
    values = low + (high - low) * rng.random(len(places))
    near = np.flatnonzero(rng.random(len(places)) < 0.3)
    values[near] = _near_anchors(low[near], high[near], rng)
    sites.ravel()[places] = values
    return sites


def _near_anchors(low: np.ndarray, high: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    upward, from_zero = rng.integers(2, size=(2, len(low)), dtype=bool)
    anchors = np.where(from_zero & (low < 0) & (high > 0), 0.0, np.where(upward, low, high))
    distances = (high - low) * np.exp(np.log(1e-12) * rng.random(len(low)) ** 2)
    return np.clip(anchors + np.where(upward, distances, -distances), low, high)
