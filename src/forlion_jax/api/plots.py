"""The numbers behind the plots. matplotlib is loaded when the first is drawn."""

from typing import Any

import numpy as np

from ..base.errors import DesignError
from ..report.profiles import profiles
from ..solver.bounds import evaluation_of
from ..solver.rank import criterion_value
from ..space.space import Space
from .study import Study


def design(
    space: Space, points: np.ndarray, shares: np.ndarray, counts: np.ndarray | None, existing: Any = None
) -> Any:
    from ..report import maps

    return maps.design(space, points, shares, counts, existing)


def sensitivity(study: Study, points: np.ndarray, shares: np.ndarray) -> Any:
    from ..report import plots

    problem, support, _ = study.at(points[shares > 0], shares[shares > 0])
    if criterion_value(problem, support) == -np.inf:
        raise DesignError("This design cannot estimate its target, so it has no sensitivity. Add settings.")
    evaluation, busiest = evaluation_of(problem, support), support.points[np.argsort(-support.weights)]
    limit = evaluation.limit
    if (
        problem.runs
    ):  # rows that are full may lie above the limit, which is then the sensitivity of the last to be filled
        values = evaluation.sensitivity(support.roots)
        full = support.weights >= problem.caps(support.points) * (1 - 1e-9)
        limit = float(
            values.min() if full.all() else np.average(values[~full], weights=support.weights[~full])
        )
    return plots.sensitivity(
        *profiles(
            problem.region, busiest, lambda at: problem.ratios(evaluation, at) * evaluation.limit / limit
        )
    )


def efficiencies(values: np.ndarray, theta: Any, criterion: str) -> Any:
    from ..report import plots

    return plots.efficiencies(values, getattr(theta, "weights", np.ones(1)), criterion)
