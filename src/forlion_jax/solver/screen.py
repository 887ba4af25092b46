"""Screening a fixed pool. Its roots are computed once, so each screen is a matrix product."""

from collections.abc import Iterator

import numpy as np

from ..criteria.standing import Standing
from ..space.pool import Pool, make_pool
from ..space.region import Region
from .task import Task

_BLOCK = 2**17  # numbers in a block of roots: small enough to stay in the processor's cache
_KEPT = 2**25  # numbers kept between screens (256 MB); any more are computed again each time
_WIDEST = 2**20


class Screen:
    def __init__(self, task: Task, pool: Pool) -> None:
        self.task, self.pool = task, pool
        self._rows = max(_BLOCK // (task.numbers * task.batching.rows), 1) * task.batching.rows
        self._kept: dict[int, np.ndarray] = {}

    def heights(self, standing: Standing) -> np.ndarray:
        return np.concatenate([standing.heights(roots) for roots in self.blocks()])

    def blocks(self) -> Iterator[np.ndarray]:
        return (self._block(first) for first in range(0, self.pool.size, self._rows))

    def sample(self) -> tuple[np.ndarray, np.ndarray]:
        """The points and their roots: all of them, if there is room."""
        if self.pool.size > self.task.room:
            points = self.pool.points(np.random.default_rng(0).permutation(self.pool.size)[: self.task.room])
            return points, self.task.roots(points)
        return self.pool.points(np.arange(self.pool.size)), np.concatenate(list(self.blocks()))

    def _block(self, first: int) -> np.ndarray:
        if first in self._kept:
            return self._kept[first]
        roots = self.task.roots(self.pool.points(np.arange(first, min(first + self._rows, self.pool.size))))
        if len(self._kept) * roots.size < _KEPT:
            self._kept[first] = roots
        return roots


def narrow_pool(task: Task, rng: np.random.Generator) -> Pool:
    """Enough to steer the rounds."""
    k, combinations = len(task.region.continuous), task.region.combination_count
    size = min(max(512 * max(k, 1), 8 * task.size**2, 16 * combinations), 2**14)
    return make_pool(task.region, size, rng)


def wide_pool(task: Task, rng: np.random.Generator) -> Pool:
    """What the bound rests on: where it fits, the centre of every edge and face at every combination."""
    region, k = task.region, len(task.region.continuous)
    if not enumerable(region):
        return make_pool(region, _WIDEST // 4, rng, _least_share(k))
    if k == 0:
        return make_pool(region, region.combination_count, rng)
    for_the_model = min(64 * task.size**2, 2**27 // task.numbers)
    size = max(2048 * k, for_the_model, max(_lattice_share(k), 128) * region.combination_count)
    return make_pool(region, min(size, _WIDEST), rng, _least_share(k))


def enumerable(region: Region) -> bool:
    """Whether the wide pool has room for every combination of levels. A table is always read in full."""
    if k := len(region.continuous):
        return region.combination_count * _least_share(k) <= _WIDEST
    return region.space.allowed is not None or region.combination_count <= 2 * _WIDEST


def _lattice_share(k: int) -> int:
    """The sites that a combination needs for a lattice of three levels to be among them."""
    return 4 * 3 ** min(k, 15) // 3 + 1


def _least_share(k: int) -> int:
    return min(max(_lattice_share(k), 16), 128) if k else 1
