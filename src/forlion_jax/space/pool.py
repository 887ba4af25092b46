"""Pools: many points spread over the region, thickest where optima tend to sit."""

from typing import NamedTuple

import numpy as np

from ..base.errors import DesignError
from .region import Region, product
from .rows import first_of_each
from .space import Space


class Pool(NamedTuple):
    """`share` consecutive sites at each combination. Points are made when asked for, never stored."""

    region: Region
    combinations: np.ndarray
    sites: np.ndarray
    share: int

    @property
    def size(self) -> int:
        return len(self.combinations) * self.share

    def points(self, index: np.ndarray) -> np.ndarray:
        return self.region.join(self.sites[index % len(self.sites)], self.combinations[index // self.share])


def make_pool(region: Region, size: int, rng: np.random.Generator, least_share: int = 1) -> Pool:
    """About `size` points. Combinations are sampled where each could not have `least_share` sites."""
    if not region.walled:
        return _in_the_box(region, size, rng, least_share)
    for attempt in (size, max(size, 2**16 if region.continuous else 2**21)):
        pool = _in_the_box(region, attempt, rng, least_share)
        if len(points := _in_the_region(region, pool.points(np.arange(pool.size)), rng)):
            return listed(region, points)
    raise DesignError(
        f"The region is empty: no setting was found that keeps {_conflict(region, pool)}. Loosen a "
        "constraint or widen a range. A function g allows the settings where g(x) <= 0."
    )


def listed(region: Region, points: np.ndarray) -> Pool:
    return Pool(region, points[:, region.discrete], points[:, region.continuous], 1)


def _in_the_region(region: Region, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Points outside move to the boundary. Those between them fill a region that is small in its box."""
    restored, found = region.restored(points)
    outside, points = (restored != points).any(axis=1)[found], restored[found]
    if outside.any():
        order = np.lexsort([rng.random(len(points)), region.combination_keys(points)])
        pairs = np.column_stack([order, np.roll(order, 1)])[outside[order]][::2]
        first, second = (points[side][:, region.continuous] for side in pairs.T)
        between = region.moved(points[pairs[:, 0]], first + rng.random((len(pairs), 1)) * (second - first))
        points = np.insert(points, pairs[:, 0], between, axis=0)
    return points[first_of_each(points)]


def _conflict(region: Region, pool: Pool) -> str:
    """The constraints that are still too many when any one of them is left out."""
    space, points = region.space, pool.points(np.arange(0, pool.size, pool.size // 4096 + 1))
    needed = list(space._constraints)
    for constraint in space._constraints:
        rest = [other.given for other in needed if other is not constraint]
        if (
            not Region(Space(space.factors, constraints=rest, mixture=space.mixture))
            .restored(points)[1]
            .any()
        ):
            needed.remove(constraint)
    names = [f"constraint {space._constraints.index(own) + 1} ({own})" for own in needed]
    return " and ".join(names + ["the mixture's sum"] * bool(space.mixture))


def _in_the_box(region: Region, size: int, rng: np.random.Generator, least_share: int) -> Pool:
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
        return Pool(region, combinations, _scatter(region, min(size, 2**16), rng), min(share, 2**16))
    lattice = product(list(np.linspace(region.low, region.high, levels).T))
    return Pool(
        region, combinations, np.vstack([lattice, _scatter(region, share - len(lattice), rng)]), share
    )


def sample_points(region: Region, size: int) -> np.ndarray:
    """`size` points from all over the region, the same each time."""
    pool = make_pool(region, size, np.random.default_rng(0))
    return pool.points(np.linspace(0, max(pool.size, size) - 1, size).astype(int) % pool.size)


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
