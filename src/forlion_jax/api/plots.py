"""The numbers behind the plots. matplotlib is loaded when the first is drawn."""

from typing import Any

import numpy as np

from ..base.errors import DesignError
from ..report.profiles import profiles
from ..solver.loop import standing_of
from ..solver.rank import score
from ..space.space import Space
from .problem import Problem


def design(space: Space, points: np.ndarray, shares: np.ndarray, counts: np.ndarray | None) -> Any:
    from ..report import maps

    return maps.design(space, points, shares, counts)


def sensitivity(problem: Problem, points: np.ndarray, shares: np.ndarray) -> Any:
    from ..report import plots

    task, support, _ = problem.at(points[shares > 0], shares[shares > 0])
    if score(task, support) == -np.inf:
        raise DesignError("This design cannot estimate its target, so it has no sensitivity. Add settings.")
    standing, busiest = standing_of(task, support), support.points[np.argsort(-support.weights)]
    level = standing.level
    if (
        task.runs
    ):  # rows that are full may lie above the limit, which is then the height of the last to be filled
        heights = standing.heights(support.roots)
        full = support.weights >= task.caps(support.points) * (1 - 1e-9)
        level = float(
            heights.min() if full.all() else np.average(heights[~full], weights=support.weights[~full])
        )
    return plots.sensitivity(*profiles(task.region, busiest, lambda at: task.heights(standing, at) / level))


def efficiencies(values: np.ndarray, theta: Any, criterion: str) -> Any:
    from ..report import plots

    return plots.efficiencies(values, getattr(theta, "weights", np.ones(1)), criterion)
