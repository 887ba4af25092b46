"""Poles inside a range. No search lands on one exactly, but the design's points run toward it."""

import numpy as np

from ..base.errors import DesignError
from ..criteria.standing import traces
from .task import Support, Task

_DISTANCES = np.array([1e-5, 1e-7, 1e-9])


def refuse_poles(task: Task, support: Support, reach: np.ndarray) -> None:
    """Near a pole, the information keeps rising however close a point comes."""
    region = task.region
    scales = np.maximum(np.abs(support.points[:, region.continuous]), 1e-2 * (region.high - region.low))
    for i, j in np.argwhere(reach < 1e-10 * scales):
        steps = np.outer([*_DISTANCES, *-_DISTANCES], scales[i] * np.eye(scales.shape[1])[j])
        origins = np.tile(support.points[i], (len(steps), 1))
        probes = region.moved(origins, origins[:, region.continuous] + steps)
        sizes = traces(task.judge(support).framed(task.roots(probes))).reshape(2, -1)
        if (sizes[:, 1:] > 1.3 * sizes[:, :-1]).all():
            raise DesignError(
                f"The information grows without limit near {region.describe(support.points[i])}: "
                "the model has a pole there. Narrow the range to leave it out, or check theta."
            )
