"""The outer loop for a study that the solver sees only as linearised at some design."""

import math
from typing import Any

import numpy as np

from ..solver.bounds import excess_of
from ..solver.drivers.python_driver import Outcome, Settings, drive
from .runs import Runs
from .study import Study

_MOST_TURNS = 60
_MOST_HALVINGS = 8
_UNSETTLED = (
    "the rivals' closest parameters did not settle. A rival may come equally close in two ways, or only as a "
    "parameter grows without limit. If so, bound that parameter in its formula"
)


def solve_by_linearising(study: Study, settings: Settings, start: Any) -> Outcome:
    """Solve the linearised study, linearise it again, and so on. Return the design with the best bound.

    The study is linearised at an *anchor*, which moves toward each new design as far as raises its true
    value. The criterion is concave, so some such step exists.
    """
    anchor, height, best, history = None, -math.inf, None, ()
    for _ in range(_MOST_TURNS):
        outcome = drive(study.problem, settings._replace(tol=settings.tol / 4), start)
        start, history = outcome.design[:2], (*history, *outcome.history)
        runs = Runs.of(*start)
        problem, support, _ = judged = study.at(runs)
        excess = excess_of(problem, support) if judged.value > -math.inf else math.inf
        if best is None or excess < best.excess:
            best = outcome._replace(problem=problem, design=support, excess=excess, stopped="")
        if excess <= settings.tol:
            return best._replace(history=history)
        for _ in range(_MOST_HALVINGS):
            moved = study.linearised_at(runs)
            if anchor is None or (value := moved.judged(moved.problem, runs).value) > height:
                break
            runs = _halfway(anchor, runs)
        else:
            break
        study, anchor, height = moved, runs, judged.value if anchor is None else value
    assert best is not None
    return best._replace(history=history, stopped=outcome.stopped or _UNSETTLED)


def _halfway(one: Runs, other: Runs) -> Runs:
    """Return the even mixture of two designs."""
    return Runs.of(np.vstack([one.points, other.points]), np.append(one.shares, other.shares)).pooled()
