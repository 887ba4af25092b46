"""Screening a fixed pool of points, for the places to start a search from."""

import functools
from typing import Any

import jax
import numpy as np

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
    """A pool for one problem. In NumPy its roots are computed once, so each screen is a matrix product."""

    def __init__(self, pool: Pool) -> None:
        self.pool = pool
        self._kept: dict[int, np.ndarray] = {}

    def tree_flatten(self) -> tuple[tuple[Pool], None]:
        return (self.pool,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[Pool]) -> "Screen":
        return cls(*children)

    def ratios(self, problem: Problem, evaluation: Evaluation) -> Array:
        if problem.slots:
            return problem.ratios(evaluation, self.pool.points())
        return np.concatenate([evaluation.ratios(roots) for roots in self._blocks(problem)])

    def sample(self, problem: Problem) -> tuple[Array, Array]:
        """The points and their roots: all of them, if there is room."""
        if self.pool.size > problem.room:
            points = self.pool.points(np.random.default_rng(0).permutation(self.pool.size)[: problem.room])
            return points, problem.roots(points)
        points = self.pool.points()
        return points, problem.roots(points) if problem.slots else np.concatenate(list(self._blocks(problem)))

    def starts(self, ratios: Array, most: int, stretches: int) -> Array:
        """The `most` highest members, and the best in each of some `stretches`, however low that is."""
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
    """A narrow pool steers the rounds, and the bound rests on a wide one. Each is made when first used.

    Args:
        seed: a whole number; or a JAX key, for a problem that is traced.
    """

    def __init__(self, problem: Problem, seed: Any) -> None:
        self._problem, self.seed = problem, seed

    def random(self, *purpose: int) -> Random:
        if isinstance(self.seed, int):
            return np.random.default_rng([self.seed, *purpose])
        return self.seed

    @functools.cached_property
    def narrow(self) -> Screen:
        return Screen(narrow_pool(self._problem, self.random(0)))

    @functools.cached_property
    def wide(self) -> Screen:
        return Screen(wide_pool(self._problem, self.random(1)))

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        return (self.narrow, self.wide, self.seed), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[Any, ...]) -> "Pools":
        pools = object.__new__(cls)
        pools.narrow, pools.wide, pools.seed = children
        return pools


def in_order(pool: Pool) -> bool:
    """Whether each combination's sites run along a line."""
    return pool.sites.shape == (pool.share, 1) and pool.share > 2


def narrow_pool(problem: Problem, random: Random) -> Pool:
    k, combinations = len(problem.region.continuous), problem.region.combination_count
    size = min(
        max(512 * max(k, 1), 8 * problem.size**2, 16 * combinations, 32 * len(problem.region.pieces or ())),
        2**14,
    )
    if problem.simulator:
        return affordable_pool(problem, size, random, wide=False)
    return make_pool(problem.region, size, random)


def wide_pool(problem: Problem, random: Random) -> Pool:
    """Where they fit, it has the centre of every edge and face at every combination."""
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
    """Whether the wide pool has room for every combination and every piece. A table is read in full."""
    if k := len(region.continuous):
        return region.every_piece and region.combination_count * _least_share(k) <= _WIDEST
    return region.space.allowed is not None or region.combination_count <= 2 * _WIDEST


def _lattice_share(k: int) -> int:
    """The sites that a combination needs for a lattice of three levels to be among them."""
    return 4 * 3 ** min(k, 15) // 3 + 1


def _least_share(k: int) -> int:
    return min(max(_lattice_share(k), 16), 128) if k else 1
