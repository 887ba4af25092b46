"""Peaks of the sensitivity, each counted once."""

import functools
from typing import NamedTuple

import numpy as np

from ..backend.arrays import padded
from ..criteria.standing import Standing, traces
from ..space.rows import first_of_each
from .climb import climb
from .task import Task

CLOSE = 0.8  # a peak below this share of the level is of no interest
_PROBES = 8


class Peaks(NamedTuple):
    """Points with their roots, and their heights relative to the level."""

    points: np.ndarray
    roots: np.ndarray
    heights: np.ndarray

    @property
    def gap(self) -> float:
        """By the equivalence theorem, the design's efficiency is at least 1 / (1 + gap)."""
        return max(float(self.heights.max()) - 1, 0.0)

    def take(self, index: np.ndarray | slice) -> "Peaks":
        return Peaks(self.points[index], self.roots[index], self.heights[index])

    def joined(self, other: "Peaks") -> "Peaks":
        return Peaks(*map(np.concatenate, zip(self, other, strict=True)))


class Filling(Peaks):
    """The highest rows of a table with capacities. The best that a design can do is to fill them in turn."""

    mean: float

    @property
    def gap(self) -> float:
        return max(self.mean - 1, 0.0)


def ascend(task: Task, standing: Standing, starts: np.ndarray, lengths: np.ndarray) -> Peaks:
    """The distinct peaks above `starts`. `lengths` are the first starts', and the last serves the rest."""
    if task.region.continuous:
        starts, logs, _ = climb(task, standing.gauge, starts, padded(lengths, len(starts)))
        close = np.flatnonzero(logs >= min(np.log(CLOSE), logs.max()))
        if (
            task.groups > 1 or len(close) > task.room
        ):  # roots are large, so copies of a peak are dropped first
            close, region = close[np.argsort(-logs[close])], task.region
            cells = np.rint(64 * (starts[close][:, region.continuous] - region.low) / lengths.min(axis=0))
            close = close[first_of_each(region.join(cells, starts[close][:, region.discrete]))[: task.room]]
        starts = starts[close]
    elif len(starts) > task.room:
        starts = starts[np.argsort(-task.heights(standing, starts))[: task.room]]
    return distinct(standing, starts, task.roots(starts))


def with_more(standing: Standing, peaks: Peaks, points: np.ndarray, roots: np.ndarray) -> Peaks:
    return distinct(standing, np.concatenate([peaks.points, points]), np.concatenate([peaks.roots, roots]))


def distinct(standing: Standing, points: np.ndarray, roots: np.ndarray) -> Peaks:
    """The highest of each set of points that random probes cannot tell apart, highest first."""
    framed, p = standing.framed(roots), roots.shape[2]
    sizes = traces(framed)
    heights = np.fmin(standing.heights(roots) / standing.level, 1e300)  # an overflow may have become NaN
    order = np.argsort(-heights, kind="stable")
    seen = np.square(framed.reshape(-1, p) @ _probes(p)).reshape(len(roots), -1, _PROBES)
    signatures = np.sqrt(seen.sum(axis=1) / (sizes[:, None] + 1e-300))
    cells = np.rint(np.column_stack([signatures, np.log(heights + 1e-300)]) * 16)
    return Peaks(points, roots, heights).take(order[first_of_each(cells[order])])


@functools.cache
def _probes(size: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=(size, _PROBES))
