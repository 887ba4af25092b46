"""The natural unit of each continuous factor at each point."""

import numpy as np

from ..criteria.standing import Standing, traces
from .task import Support, Task


def lengths(task: Task, support: Support, standing: Standing) -> np.ndarray:
    """How far each point must move along each factor for its information to change by its own size.

    Steps are measured in these, since the range is a poor unit where only a thousandth of it matters.
    They only scale steps, so a difference quotient is accurate enough.
    """
    region = task.region
    width = region.high - region.low
    sites = support.points[:, region.continuous]
    if not sites.size:
        return sites
    here = np.repeat(_comparable(task, standing, support.roots), sites.shape[1], axis=0)

    def changes(steps: np.ndarray) -> np.ndarray:
        probes = region.shifts(support.points, steps[:, None]).reshape(len(here), -1)
        squares = traces(_comparable(task, standing, task.roots(probes)) - here) / (traces(here) + 1e-300)
        return np.sqrt(squares).reshape(sites.shape)

    steps = np.where(sites - region.low < width / 2, 1e-5, -1e-5) * width
    for _ in range(3):
        change = changes(steps)
        if region.walled:  # a constraint may bar either way
            change = np.maximum(change, changes(-steps))
        found = np.minimum(np.abs(steps) / (2 * change + 1e-30), width / 2)
        if (change < 0.1).all():
            break
        steps = np.where(change < 0.1, steps, steps * 1e-4)
    return np.maximum(found, 1e-13 * width)


def _comparable(task: Task, standing: Standing, roots: np.ndarray) -> np.ndarray:
    """A square root may come from a decomposition, and jump from point to point. Its matrix does not."""
    framed = standing.framed(roots)
    if task.rank < task.size:
        return framed
    each = framed.reshape(len(roots), task.groups, task.rank, task.size)
    return (each.mT @ each).reshape(roots.shape)
