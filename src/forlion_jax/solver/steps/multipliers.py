"""Drawing a smooth surrogate toward a criterion that is not smooth. `criteria/objective.py` has the idea."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...criteria.evaluation import Evaluation
from ...criteria.spectral import Spectral
from ..problem import Problem
from ..rank import group_values
from ..state import State
from ..support import Support
from ..weights.newton import newton

_STEPS = 5
_RETREATS = (4, 8)  # rounds without progress, after which the penalty starts again
_STALLED = 1e3  # a penalty that only a target which needs vanishing weights reaches


class Slack(NamedTuple):
    """The design to report, and how far the surrogate is from its criterion.

    Attributes:
        loss: the log of the efficiency that the bound loses to that.
        residual: the same, but finite for a design that misses its targets.
    """

    design: Support
    loss: float = 0.0
    residual: float = 0.0


def surrogate_slack(
    problem: Problem, design: Support, evaluation: Evaluation, tol: float, last: bool = False
) -> Slack:
    """As a last resort, or for the `last` design, a trace of the rough design makes targets estimable."""
    if problem.objective.smooth:
        return Slack(design)
    assert isinstance(evaluation, Spectral)

    def slack_of(design: Support) -> Slack:
        found = group_values(problem, design)
        above = (evaluation.dual_value - problem.objective.pooled(found)) / problem.size
        loss = max(above + math.log((evaluation.limit + evaluation.existing) / problem.size), 0.0)
        return Slack(design, loss, max(loss if loss < math.inf else 0.0, 100 * found.miss))

    own, rough = slack_of(design), problem.rough_design
    if rough is None or own.loss <= tol / 2 or not (last or problem.objective.penalty >= _STALLED):
        return own
    shares = np.geomspace(tol / 16, 0.25, 12) if last else [tol / 16, tol / 4]
    best = min([own, *(slack_of(design.mixed(rough, share)) for share in shares)], key=lambda one: one.loss)
    return best._replace(residual=min(best.residual, own.residual))


def with_slack(state: State, evaluation: Evaluation) -> State:
    if state.problem.objective.smooth:
        return state
    problem = state.problem.tightened(state.design, bool(state.wide))
    _, slack, residual = surrogate_slack(problem, state.design, evaluation, state.tol)
    return state.replace(problem=problem, slack=slack, residual=residual)


def with_new_multipliers(state: State, improve: Callable[[Problem, Support, float], Support]) -> State:
    """They need settle only as closely as the last search found the design to be optimal."""
    if state.problem.objective.smooth:
        return state
    least = min(state.tol, 1e-6)
    goal = max(state.found.excess / 30, least / 10)
    problem, design = state.problem, state.design
    if state.idle in _RETREATS and problem.objective.penalty > 1:
        # A high penalty can make the surrogate too steep for a peak to gain any weight.
        gentler = dataclasses.replace(problem.objective, penalty=1.0)
        problem = problem.replace(objective=gentler.with_new_multipliers(problem.evaluate(design)))
        design = improve(problem, newton(problem, design, least / 1000), least)
    problem, design = update_multipliers(
        problem, design, goal, state.tol, lambda one, other: improve(one, other, least)
    )
    return state.replace(problem=problem, design=design)


def update_multipliers(
    problem: Problem, design: Support, goal: float, tol: float, improve: Callable[[Problem, Support], Support]
) -> tuple[Problem, Support]:
    """Steps of the multipliers, each followed by the best design on these points, until `goal` is met."""
    before = math.inf
    for _ in range(0 if problem.objective.smooth else _STEPS):
        evaluation = problem.evaluate(design)
        residual = surrogate_slack(problem, design, evaluation, tol).residual
        if residual <= goal:
            break
        objective = problem.objective.with_new_multipliers(evaluation, raise_penalty=residual > before / 5)
        problem, before = problem.replace(objective=objective), residual
        design = improve(problem, newton(problem, design, min(residual, 1.0) * 1e-4))
    return problem, design
