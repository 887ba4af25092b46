"""The screening of a fixed pool of points, which picks the places to start a search from."""

import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ...backend import deadline
from ...backend.arrays import Array, highest, namespace, padded, put, tiny
from ...criteria.evaluation import Evaluation
from ...space.pool import Pool, Random, make_pool
from ...space.region import Region
from ..costly.budget import affordable_pool, evaluations
from ..problem import Problem

_BLOCK = 2**17  # numbers in a block of roots: small enough to stay in the processor's cache
_KEPT = 2**25  # numbers kept between screens (256 MB); any more are computed again each time
_WIDEST = 2**20


@jax.tree_util.register_pytree_node_class
class Screen:
    """A pool of points at which one problem's sensitivity is evaluated again and again.

    In NumPy the pool's roots are computed once, so each screen is a matrix product.
    """

    def __init__(self, pool: Pool) -> None:
        self.pool = pool
        self._kept: dict[int, np.ndarray] = {}

    def tree_flatten(self) -> tuple[tuple[Pool], None]:
        """Return the pool as the only pytree child, without the cached roots."""
        return (self.pool,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[Pool]) -> "Screen":
        """Rebuild a screen from its pool."""
        return cls(*children)

    def ratios(self, problem: Problem, evaluation: Evaluation) -> Float[Array, " points"]:
        """Return the sensitivity over its limit at every point of the pool."""
        if problem.slots:
            return problem.ratios(evaluation, self.pool.points())
        return np.concatenate([evaluation.ratios(roots) for roots in self._blocks(problem)])

    def sample(
        self, problem: Problem
    ) -> tuple[Float[Array, "points factors"], Float[Array, "points rows parameters"]]:
        """Return the pool's points and their roots, or a random subset if they do not all fit in memory."""
        if self.pool.size > problem.room:
            points = self.pool.points(np.random.default_rng(0).permutation(self.pool.size)[: problem.room])
            return points, problem.roots(points)
        points = self.pool.points()
        return points, problem.roots(points) if problem.slots else np.concatenate(list(self._blocks(problem)))

    def starts(self, ratios: Array, most: int, stretches: int) -> Array:
        """Return the `most` highest points, and the best of each of `stretches` slices, however low it is."""
        xp, pool = namespace(ratios), self.pool
        if most >= pool.size:
            return pool.points()
        logs = xp.fmin(xp.log(ratios + tiny()), 1e3)  # so that a point where it is NaN comes to light
        length = -(-pool.size // stretches)
        rows = padded(logs, -(-pool.size // length) * length, -np.inf).reshape(-1, length)
        if in_order(pool):  # then a member with a higher neighbour is on the side of that one's peak
            lines = logs.reshape(-1, pool.share)
            lines = xp.hstack([lines[:, :1] - 1, lines, lines[:, -1:] - 1])
            summits = (lines[:, 1:-1] > lines[:, :-2]) & (lines[:, 1:-1] >= lines[:, 2:])
            logs = xp.where(summits.ravel(), logs, logs - 10)
        index = xp.concatenate([highest(logs, most), rows.argmax(axis=1) + length * np.arange(len(rows))])
        return pool.points(np.flatnonzero(put(np.zeros(pool.size, bool), index, True)) if xp is np else index)

    def _blocks(self, problem: Problem) -> Any:
        """Yield the pool's roots a block at a time, and cache as many blocks as there is room for."""
        rows = max(_BLOCK // (problem.numbers * problem.batching.rows), 1) * problem.batching.rows
        for first in range(0, self.pool.size, rows):
            if (roots := self._kept.get(first)) is None:
                roots = problem.roots(self.pool.points(np.arange(first, min(first + rows, self.pool.size))))
                if len(self._kept) * roots.size < _KEPT:
                    self._kept[first] = roots
            deadline.check()
            yield roots


@jax.tree_util.register_pytree_node_class
class Pools:
    """The narrow pool that steers the rounds, and the wide pool that the bound rests on.

    Each is made when it is first used.

    Args:
        seed: a whole number; or a JAX key, for a problem that is traced.
    """

    def __init__(self, problem: Problem, seed: Any) -> None:
        self._problem, self.seed = problem, seed

    def random(self, *purpose: int) -> Random:
        """Return a NumPy generator seeded for this `purpose`, or the JAX key if the seed is one."""
        if isinstance(self.seed, int):
            return np.random.default_rng([self.seed, *purpose])
        return self.seed

    @functools.cached_property
    def narrow(self) -> Screen:
        """The small pool that each round screens."""
        return Screen(narrow_pool(self._problem, self.random(0)))

    @functools.cached_property
    def wide(self) -> Screen:
        """The large pool that the search for the efficiency bound screens."""
        return Screen(wide_pool(self._problem, self.random(1)))

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        """Return both pools and the seed as pytree children. A pool that is not yet made is made now."""
        return (self.narrow, self.wide, self.seed), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[Any, ...]) -> "Pools":
        """Rebuild the object from both pools and the seed. It no longer needs its problem."""
        pools = object.__new__(cls)
        pools.narrow, pools.wide, pools.seed = children
        return pools


def in_order(pool: Pool) -> bool:
    """Return whether each combination's sites run in order along a single continuous factor."""
    return pool.sites.shape == (pool.share, 1) and pool.share > 2


def narrow_pool(problem: Problem, random: Random) -> Pool:
    """Return the pool for the search within a round. It aims at 2^14 points or fewer."""
    k, combinations = len(problem.region.continuous), problem.region.combination_count
    size = min(
        max(512 * max(k, 1), 8 * problem.size**2, 16 * combinations, 32 * len(problem.region.pieces or ())),
        2**14,
    )
    if problem.simulator:
        return affordable_pool(problem, size, random, wide=False)
    return make_pool(problem.region, size, random)


def wide_pool(problem: Problem, random: Random) -> Pool:
    """Return the pool for the search that gives the efficiency bound.

    Where they fit, it has the centre of every edge and face at every combination.
    """
    region, k = problem.region, len(problem.region.continuous)
    if not enumerable(region) and problem.simulator:
        return affordable_pool(problem, evaluations(problem), random, wide=True)
    if not enumerable(region):
        return make_pool(region, _WIDEST // 4, random, _least_share(k))
    if k == 0:
        return make_pool(region, region.combination_count, random)
    for_the_model = min(64 * problem.size**2, 2**27 // problem.numbers)
    size = max(2048 * k, for_the_model, max(_lattice_share(k), 128) * region.combination_count)
    if pieces := len(region.pieces or ()):  # each has fewer dimensions, or a smaller box
        size = max(2048 * k, for_the_model, min(size, 2**15), min(256 * pieces, 2**16), 32 * pieces)
    if problem.simulator:
        return affordable_pool(problem, min(size, _WIDEST), random, wide=True)
    return make_pool(region, min(size, _WIDEST), random, _least_share(k))


def enumerable(region: Region) -> bool:
    """Return whether the wide pool has room for every combination and every piece.

    A table of allowed settings is always read in full.
    """
    if k := len(region.continuous):
        return region.every_piece and region.combination_count * _least_share(k) <= _WIDEST
    return region.is_listed or region.combination_count <= 2 * _WIDEST


def _lattice_share(k: int) -> int:
    """Return how many sites a combination needs to include a three-level lattice in k factors."""
    return 4 * 3 ** min(k, 15) // 3 + 1


def _least_share(k: int) -> int:
    """Return the fewest sites that the wide pool gives a combination, with k continuous factors."""
    return min(max(_lattice_share(k), 16), 128) if k else 1
