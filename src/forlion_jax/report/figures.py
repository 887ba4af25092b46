"""The numbers behind the plots. matplotlib is loaded when the first is drawn."""

from typing import Any

import numpy as np

from ..base.errors import DesignError
from ..solver.bounds import evaluation_of
from ..solver.rank import criterion_value
from ..space.skips import check_no_skips
from ..space.space import Space
from ..study.runs import Runs
from ..study.study import Study
from .profiles import profiles


def design(space: Space, runs: Runs, is_exact: bool, existing: Any = None) -> Any:
    """Return a map of the settings on their region, with their shares or counts."""
    from . import maps

    return maps.design(space, runs.points, runs.shares, runs.counts if is_exact else None, existing)


def sensitivity(study: Study, runs: Runs) -> Any:
    """Return a figure of a design's sensitivity against its limit."""
    from . import plots

    check_no_skips(runs.points)
    problem, support, _ = study.at(runs.take(runs.counts > 0))
    if criterion_value(problem, support) == -np.inf:
        raise DesignError("This design cannot estimate its target, so it has no sensitivity. Add settings.")
    evaluation, busiest = evaluation_of(problem, support), support.points[np.argsort(-support.weights)]
    limit = evaluation.limit
    # Rows that are full may lie above the limit, which is then the sensitivity of the last to be filled.
    if problem.runs:
        values = evaluation.sensitivity(support.roots)
        full = support.weights >= problem.caps(support.points) * (1 - 1e-9)
        limit = values.min() if full.all() else np.average(values[~full], weights=support.weights[~full])

    def over_limit(points: np.ndarray) -> np.ndarray:
        """Return the sensitivity at each point, over the limit."""
        return problem.ratios(evaluation, points) * evaluation.limit / limit

    return plots.sensitivity(*profiles(problem.region, busiest, over_limit))


def efficiencies(values: np.ndarray, theta: Any, criterion: str) -> Any:
    """Return a histogram of a design's efficiency at each draw of theta, weighted as the draws are."""
    from . import plots

    return plots.efficiencies(values, getattr(theta, "weights", np.ones(1)), criterion)
