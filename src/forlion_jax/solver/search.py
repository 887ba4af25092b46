"""The new-point search: the peaks of the sensitivity."""

import functools
from typing import NamedTuple

import numpy as np

from ..criteria.determinant import Standing, traces
from ..space.rows import first_of_each
from .climb import climb
from .polish import MOST_PEAKS, POLISHERS
from .screen import Screen, narrow_pool, wide_pool
from .task import Support, Task

_CLOSE = 0.8  # peaks this near the level are watched from round to round
_WATCHED = 2**20  # the most numbers that their roots may take


class Peaks(NamedTuple):
    """Distinct peaks, highest first. Heights are relative to the level."""

    points: np.ndarray
    roots: np.ndarray
    heights: np.ndarray

    @property
    def gap(self) -> float:
        """By the equivalence theorem, the design's efficiency is at least 1 / (1 + gap)."""
        return max(float(self.heights[0]) - 1, 0.0)

    def take(self, index: np.ndarray | slice) -> "Peaks":
        return Peaks(self.points[index], self.roots[index], self.heights[index])

    def joined(self, other: "Peaks") -> "Peaks":
        return Peaks(*map(np.concatenate, zip(self, other, strict=True)))


class Search:
    """A narrow search steers each round. A wide one, with many more starts, gives the bound."""

    def __init__(self, task: Task, seed: int, mode: str = "host") -> None:
        self.task, self.polish = task, POLISHERS[mode]
        self.rng = np.random.default_rng(seed)
        self._most_watched = _WATCHED // (task.rank * task.size)
        self.probes = self.rng.normal(size=(task.size, 8))
        self.watched = Peaks(
            np.empty((0, len(task.region.space.names))), task.roots(np.empty(0)), np.empty(0)
        )

    @functools.cached_property
    def narrow(self) -> Screen:
        return Screen(self.task, narrow_pool(self.task, self.rng))

    @functools.cached_property
    def wide(self) -> Screen:
        return Screen(self.task, wide_pool(self.task, self.rng))

    @np.errstate(over="ignore", invalid="ignore")  # heights overflow under a design that is far off
    def peaks(self, support: Support, standing: Standing, lengths: np.ndarray, *, wide: bool) -> Peaks:
        region, screen = self.task.region, self.wide if wide else self.narrow
        heights = screen.heights(standing)
        if wide:
            chosen = _promising(heights, len(heights) // 8 + 128, len(heights) // 32 + 128)
            extra = [self._around(support, lengths), region.swaps(support.points)]
        else:
            # The first search is the broadest of these, since the peaks that it finds are watched from then on.
            most = (self.task.capacity + 64) * (1 if len(self.watched.points) else 4)
            chosen, extra = _promising(heights, most // 2, most), []
        due, waiting = self._watch(standing, wide)
        rest = [due.points, screen.pool.points(chosen), *(e.reshape(-1, e.shape[-1]) for e in extra)]
        starts = np.concatenate([support.points, *rest])
        typical = np.median(lengths, axis=0)
        units = np.concatenate(
            [lengths, np.broadcast_to(typical, (len(starts) - len(lengths), len(typical)))]
        )
        peaks = self._ascend(standing, starts, units)
        if not screen.pool.exhaustive and not self._enumerable():
            peaks = self._swap_levels(standing, peaks, typical, wide)
        if wide:
            peaks = self._polished(standing, peaks, typical)
        close = peaks.take(slice(int((peaks.heights > _CLOSE).sum())))
        self.watched = close.joined(waiting)
        return peaks

    def widen_watch(self, standing: Standing) -> None:
        """Watch the best of the wide pool too, at the price of a screen and no climb."""
        heights, count = self.wide.heights(standing), min(self._most_watched, self.wide.pool.size // 16)
        best = np.argpartition(-heights, count)[:count]
        points = self.wide.pool.points(best)
        self.watched = self.watched.joined(
            Peaks(points, self.task.roots(points), heights[best] / standing.level)
        )

    def _watch(self, standing: Standing, wide: bool) -> tuple[Peaks, Peaks]:
        """The watched peaks that are now highest, to climb from again, and the others that are still close."""
        watched = self.watched._replace(heights=standing.heights(self.watched.roots) / standing.level)
        order = np.argsort(-watched.heights)[: self._most_watched]
        due, others = np.split(order, [(64 if wide else 4) * self.task.capacity])
        return watched.take(due), watched.take(others[watched.heights[others] > _CLOSE])

    def _enumerable(self) -> bool:
        return self.wide.pool.exhaustive

    def _around(self, support: Support, lengths: np.ndarray) -> np.ndarray:
        """Starts beside each point, where a second peak can hide between the pool's sites."""
        distances = np.array([-8, -2, -0.5, 0.5, 2, 8])
        shifted = self.task.region.shifts(support.points, distances[:, None] * lengths[:, None])
        shifted = shifted.reshape(-1, support.points.shape[1])
        return shifted[first_of_each(shifted)]

    def _ascend(self, standing: Standing, starts: np.ndarray, units: np.ndarray) -> Peaks:
        if self.task.region.continuous:
            starts, logs, _, _ = climb(self.task, standing.metric, starts, units)
            starts = starts[logs >= min(np.log(0.8), logs.max())]
        return self._distinct(standing, starts, self.task.roots(starts))

    def _distinct(self, standing: Standing, points: np.ndarray, roots: np.ndarray) -> Peaks:
        """The highest of each set of points whose information is nearly the same, as random probes see it."""
        whitened = standing.whiten(roots)
        heights = np.nan_to_num(traces(whitened) / standing.level, nan=1e300, posinf=1e300)
        order = np.argsort(-heights, kind="stable")
        seen = (
            np.square(whitened.reshape(-1, standing.level) @ self.probes)
            .reshape(len(roots), -1, 8)
            .sum(axis=1)
        )
        signatures = np.sqrt(seen / (heights[:, None] * standing.level + 1e-300))
        cells = np.rint(np.column_stack([signatures, np.log(heights + 1e-300)]) * 16)
        return Peaks(points, roots, heights).take(order[first_of_each(cells[order])])

    def _joined(self, standing: Standing, first: Peaks, second: Peaks) -> Peaks:
        points, roots, _ = first.joined(second)
        return self._distinct(standing, points, roots)

    def _swap_levels(self, standing: Standing, peaks: Peaks, typical: np.ndarray, wide: bool) -> Peaks:
        """Where combinations are too many to list: change one level, climb, and go on from the best."""
        region, width = self.task.region, 1024 if wide else 64
        tried = np.empty(0, np.uint64)
        for _ in range(50 if wide else 3):
            keys = region.combination_keys(peaks.points[:width])
            fresh = peaks.points[:width][~np.isin(keys, tried)]
            starts = region.swaps(fresh).reshape(-1, fresh.shape[1]) if len(fresh) else fresh
            if not len(starts):
                break
            tried = np.concatenate([tried, keys])
            found = self._ascend(standing, starts, np.broadcast_to(typical, (len(starts), len(typical))))
            peaks = self._joined(standing, peaks.take(slice(8 * width)), found)
        return peaks

    def _polished(self, standing: Standing, peaks: Peaks, typical: np.ndarray) -> Peaks:
        if not self.task.region.continuous or peaks.gap > 1e100:
            return peaks
        top = peaks.points[peaks.heights >= 0.999 * peaks.heights[0]][:MOST_PEAKS]
        points = self.polish(self.task, standing.metric, top, np.tile(typical, (len(top), 1)))
        if np.array_equal(points, top):
            return peaks
        return self._joined(standing, peaks, self._distinct(standing, points, self.task.roots(points)))


def _promising(heights: np.ndarray, highest: int, stretches: int) -> np.ndarray:
    """The `highest` members of a pool, and the best in each of its `stretches`, however low that is."""
    if highest >= len(heights):
        return np.arange(len(heights))
    length = -(-len(heights) // stretches)
    rows = np.pad(heights, (0, -len(heights) % length), constant_values=-1.0).reshape(-1, length)
    chosen = np.zeros(len(heights), bool)
    chosen[rows.argmax(axis=1) + length * np.arange(len(rows))] = True
    chosen[np.argpartition(heights, -highest)[-highest:]] = True
    return np.flatnonzero(chosen)
