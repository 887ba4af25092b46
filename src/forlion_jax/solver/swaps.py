"""The search among combinations of levels, where they are too many to list."""

import numpy as np

from ..criteria.standing import Standing
from ..space.rows import row_keys
from .peaks import Peaks, ascend, with_more
from .task import Task

_GROUP = 16  # peaks whose double swaps are in memory at once
_DOUBLES, _DOUBLES_CLIMBED = 512, 16  # for each peak


def swap_levels(
    task: Task, standing: Standing, peaks: Peaks, typical: np.ndarray, rng: np.random.Generator, *, wide: bool
) -> Peaks:
    """A beam search: change the levels of the highest peaks, climb, and go on from any new ones among them.

    One change mostly takes the linear predictor far from its best value, and a second can bring it back.
    Double swaps are many, so they are screened before the climb.
    """
    region, d = task.region, peaks.points.shape[1]
    width, depth = (min(2048, task.most_with_neighbours), 30) if wide else (48, 2)
    tried = np.empty(0, np.uint64)
    for _ in range(depth):
        best = peaks.points[:width]
        cells = np.rint((best[:, region.continuous] - region.low) / typical)
        keys = row_keys(region.join(cells, best[:, region.discrete]))
        if not len(fresh := best[~np.isin(keys, tried)]):
            break
        tried, starts = np.append(tried, keys), [fresh, region.swaps(fresh).reshape(-1, d)]
        for group in np.array_split(fresh, -(-len(fresh) // _GROUP)):
            doubles = region.double_swaps(group, _DOUBLES, rng).reshape(-1, d)
            highest = np.argsort(-task.heights(standing, doubles))
            starts.append(doubles[highest[: _DOUBLES_CLIMBED * len(group)]])
        found = ascend(task, standing, np.concatenate(starts), typical[None])
        peaks = with_more(standing, peaks.take(slice(16 * width)), found.points, found.roots)
    return peaks
