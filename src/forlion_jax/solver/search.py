"""The new-point search: the peaks of the sensitivity."""

import functools
from typing import cast

import numpy as np

from ..criteria.standing import Standing
from ..space.rows import first_of_each
from .capped import filling
from .ledges import along_ledges
from .peaks import CLOSE, Filling, Peaks, ascend, with_more
from .polish import MOST_PEAKS, POLISHERS, polish_along_walls
from .screen import Screen, enumerable, narrow_pool, wide_pool
from .swaps import swap_levels
from .task import Support, Task

_WATCHED = 2**20  # close peaks are watched from round to round, and their roots may take this many numbers


class Search:
    """A narrow search steers each round. A wide one, with many more starts, gives the bound.

    Args:
        scout: a cheaper task that is known to be close to this one. It finds the peaks, and `task` then
            climbs from each.
    """

    def __init__(self, task: Task, seed: int, mode: str = "host", scout: Task | None = None) -> None:
        self.task, self.scout = task, scout or task
        self.polish = polish_along_walls if task.region.walled else POLISHERS[mode]
        self.rng = np.random.default_rng(seed)
        self._most_watched = max(_WATCHED // task.numbers, 4 * task.capacity)
        self.exhaustive = enumerable(task.region)
        nowhere = np.empty((0, len(task.region.space.names)))
        self.watched = Peaks(nowhere, task.roots(nowhere), np.empty(0))

    @functools.cached_property
    def narrow(self) -> Screen:
        return Screen(self.scout, narrow_pool(self.task, self.rng))

    @functools.cached_property
    def wide(self) -> Screen:
        return Screen(self.scout, wide_pool(self.task, self.rng))

    @np.errstate(over="ignore", invalid="ignore")  # heights overflow under a design that is far off
    def peaks(self, support: Support, standing: Standing, lengths: np.ndarray, *, wide: bool) -> Peaks:
        if self.task.runs:
            return self._filling(standing)
        region, screen = self.task.region, self.wide if wide else self.narrow
        heights = screen.heights(standing)
        if wide:
            chosen = wide_starts(heights)
            few = np.sort(np.argsort(-support.weights)[: self.task.most_with_neighbours])
            extra = [self._around(support.points[few], lengths[few]), region.swaps(support.points[few])]
        else:
            # The first is the broadest, since the peaks that it finds are watched from then on.
            most = (self.task.capacity + 64) * (1 if len(self.watched.points) else 4)
            chosen, extra = promising(heights, most // 2, most), []
        due, waiting = self._watch(standing, wide)
        rest = [due.points, screen.pool.points(chosen), *(e.reshape(-1, e.shape[-1]) for e in extra)]
        starts = np.concatenate([support.points, *rest])
        typical = np.sort(lengths, axis=0)[len(lengths) // 2]
        lengths = np.vstack([lengths, typical])
        peaks = ascend(self.scout, standing, starts, lengths)
        if not self.exhaustive:
            peaks = swap_levels(self.scout, standing, peaks, typical, self.rng, wide=wide)
        if self.scout is not self.task:
            peaks = ascend(self.task, standing, np.concatenate([support.points, peaks.points]), lengths)
        if wide and region.continuous and peaks.gap < 1e100:
            peaks = along_ledges(self.task, standing, self._polished(standing, peaks, typical), typical)
        self.watched = peaks.take(peaks.heights > CLOSE).joined(waiting)
        return peaks

    def _filling(self, standing: Standing) -> Peaks:
        """Every row is screened, and none is dropped for being like another: each has room of its own."""
        pool = self.wide.pool
        heights = np.fmin(self.wide.heights(standing) / standing.level, 1e300)
        most = min(2 * cast(int, self.task.runs) + self.task.capacity, len(heights))
        best = np.argsort(-heights)[:most]
        shares = filling(heights[best], self.task.caps(pool.points(best)))
        best = best[: 2 * np.count_nonzero(shares) + self.task.capacity]
        roots = self.task.roots(points := pool.points(best))
        found = Filling(points, roots, standing.heights(roots) / standing.level)
        found.mean = float(filling(found.heights, self.task.caps(points)) @ found.heights)
        return found

    def widen_watch(self, standing: Standing) -> None:
        """Watch the best of the wide pool too, at the price of a screen and no climb."""
        heights = self.wide.heights(standing)
        count = min(self._most_watched, self.wide.pool.size // 16)
        best = np.argpartition(-heights, count)[:count]
        points = self.wide.pool.points(best)
        self.watched = self.watched.joined(
            Peaks(points, self.scout.roots(points), heights[best] / standing.level)
        )

    def _watch(self, standing: Standing, wide: bool) -> tuple[Peaks, Peaks]:
        """The watched peaks that are now highest, to climb from again, and the others still close."""
        watched = self.watched._replace(heights=standing.heights(self.watched.roots) / standing.level)
        order = np.argsort(-watched.heights)[: self._most_watched]
        due, others = np.split(order, [(64 if wide else 4) * self.task.capacity])
        return watched.take(due), watched.take(others[watched.heights[others] > CLOSE])

    def _around(self, points: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """Starts beside each point, where a second peak can hide between the pool's sites."""
        distances = np.array([-8, -2, -0.5, 0.5, 2, 8])
        shifted = self.task.region.shifts(points, distances[:, None] * lengths[:, None])
        shifted = shifted.reshape(-1, points.shape[1])
        return shifted[first_of_each(shifted)]

    def _polished(self, standing: Standing, peaks: Peaks, typical: np.ndarray) -> Peaks:
        """L-BFGS-B finishes the peaks that could be the highest, since those decide the bound."""
        top = peaks.points[peaks.heights >= 0.999 * peaks.heights[0]][:MOST_PEAKS]
        points = self.polish(self.task, standing.gauge, top, np.tile(typical, (len(top), 1)))
        if np.array_equal(points, top):
            return peaks
        return with_more(standing, peaks, points, self.task.roots(points))


def wide_starts(heights: np.ndarray) -> np.ndarray:
    return promising(heights, len(heights) // 8 + 128, len(heights) // 32 + 128)


def promising(heights: np.ndarray, highest: int, stretches: int) -> np.ndarray:
    """The `highest` members of a pool, and the best in each of its `stretches`, however low that is."""
    if highest >= len(heights):
        return np.arange(len(heights))
    length = -(-len(heights) // stretches)
    rows = np.pad(heights, (0, -len(heights) % length), constant_values=-1.0).reshape(-1, length)
    chosen = np.zeros(len(heights), bool)
    chosen[rows.argmax(axis=1) + length * np.arange(len(rows))] = True
    chosen[np.argpartition(heights, -highest)[-highest:]] = True
    return np.flatnonzero(chosen)
