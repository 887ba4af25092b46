"""Peaks at a kink or a jump of the model, where a climb stops though the slope is not 0."""

import numpy as np

from ..criteria.standing import Standing
from ..space.region import Region
from .climb import climb
from .peaks import Peaks, distinct, with_more
from .task import Task

_MOST = 512
_SWEEPS = 40
_DISTANCES = np.concatenate([[0], *(sign * 2.0 ** -np.arange(-2, 52) for sign in (1, -1))])  # in lengths


def along_ledges(task: Task, standing: Standing, peaks: Peaks, typical: np.ndarray) -> Peaks:
    """Move such peaks along one factor at a time, by trying distances of every size."""
    region, points = task.region, peaks.points[:_MOST]
    # Most that are still on a slope have only stopped early, and one more climb is far cheaper.
    for steps in (1, 70):
        if not len(points):
            return peaks
        points, logs, slopes = climb(task, standing.gauge, points, np.tile(typical, (len(points), 1)), steps)
        if steps > 1:
            peaks = with_more(standing, peaks, points, task.roots(points))
        points = points[on_ledge(region, points[:, region.continuous], logs, slopes)]
    going = Peaks(points, roots := task.roots(points), standing.heights(roots) / standing.level)
    for _ in range(_SWEEPS):
        if not len(going.points):
            break
        moved = going
        for direction in np.diag(typical):
            moved = _best_on_line(task, standing, moved, direction)
        peaks = with_more(standing, peaks, moved.points, moved.roots)
        # Gains shrink from sweep to sweep, so a peak that is far behind the highest will stay behind.
        hopeful = 20 * (moved.heights - going.heights) > max(peaks.heights[0], 1) - moved.heights + 1e-10
        going = moved.take(hopeful)
        if hopeful.any():
            going = distinct(standing, going.points, going.roots)
    return peaks


def on_ledge(region: Region, sites: np.ndarray, logs: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    free = np.where(slopes > 0, sites < region.high, sites > region.low)
    return np.square(slopes * free).sum(axis=-1) > 1e-6 + 0.1 * np.abs(logs)


def _best_on_line(task: Task, standing: Standing, peaks: Peaks, direction: np.ndarray) -> Peaks:
    region, count = task.region, len(peaks.points)
    origins = np.repeat(peaks.points, len(_DISTANCES), axis=0)
    points = region.moved(
        origins, origins[:, region.continuous] + np.outer(np.tile(_DISTANCES, count), direction)
    )
    heights = task.heights(standing, points) / standing.level
    best = heights.reshape(count, -1).argmax(axis=1) + len(_DISTANCES) * np.arange(count)
    return Peaks(points[best], task.roots(points[best]), heights[best])
