"""The outer loop for a study that the solver sees only as linearised at some design."""

import math
from typing import Any

import numpy as np

from ..solver.bounds import excess_of
from ..solver.drivers.history import Round
from ..solver.drivers.python_driver import Outcome, Settings, drive
from .runs import Runs
from .study import Judged, Study

_MOST_TURNS = 60
_MOST_HALVINGS = 8
_UNSETTLED = (
    "the rivals' closest parameters did not settle. The best design may not determine them, or one may grow "
    "without limit. If the bound is too low, fix a parameter as `known`, or bound it in the formula"
)


def solve_by_linearising(study: Study, settings: Settings, start: Any) -> Outcome:
    """Solve the linearised study, linearise it again, and so on. Return the best design.

    The study is linearised at an *anchor*, which moves toward each new design as far as raises its true
    value. The criterion is concave, so some such step exists. Each design also bounds the optimum's value,
    and the lowest of those ceilings gives the result its bound.
    """
    anchor, height, ceiling, history = None, -math.inf, math.inf, tuple[Round, ...]()
    best: Judged | None = None
    for _ in range(_MOST_TURNS):
        outcome = drive(study.problem, settings._replace(tol=settings.tol / 4), start)
        start, history = outcome.design[:2], (*history, *outcome.history)
        moved = study.linearised_at(runs := Runs.of(*start))
        judged = moved.judged(moved.problem, runs)
        best = judged if best is None or judged.value > best.value else best
        if judged.value > -math.inf:
            ceiling = min(ceiling, judged.value + study.size * math.log1p(excess_of(*judged[:2])))
        excess = max(float(np.expm1(min((ceiling - best.value) / study.size, 700.0))), 0.0)
        if excess <= settings.tol:
            break
        for _ in range(_MOST_HALVINGS):
            if anchor is None or judged.value > height:
                break
            moved = study.linearised_at(runs := _halfway(anchor, runs))
            judged = moved.judged(moved.problem, runs)
        else:
            break
        study, anchor, height = moved, runs, judged.value
    assert best is not None
    stopped = None if excess <= settings.tol else _UNSETTLED
    return outcome._replace(
        problem=best.problem, design=best.support, excess=excess, history=history, stopped=stopped
    )


def _halfway(one: Runs, other: Runs) -> Runs:
    """Return the even mixture of two designs."""
    return Runs.of(np.vstack([one.points, other.points]), np.append(one.shares, other.shares)).pooled()
