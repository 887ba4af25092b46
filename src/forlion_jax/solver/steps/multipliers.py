"""The method of multipliers, which draws a smooth surrogate toward a criterion that is not smooth.

`criteria/objective.py` explains the surrogates.
"""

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
_STALLED = 1e3  # the penalty gets this high only if a target needs weights that vanish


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
    """Return the design to report, and what its bound loses because a surrogate stands for the criterion.

    As a last resort, or for the `last` design, a small share of the rough design is mixed in if that lowers
    the loss. It makes the targets estimable.
    """
    if problem.objective.smooth:
        return Slack(design)
    assert isinstance(evaluation, Spectral)

    def slack_of(design: Support) -> Slack:
        """Return a design's slack, from how far its value is below the surrogate's bound on the optimum."""
        values = group_values(problem, design)
        above = (evaluation.dual_value - problem.objective.pooled(values)) / problem.size
        loss = max(above + math.log((evaluation.limit + evaluation.existing) / problem.size), 0.0)
        return Slack(design, loss, max(loss if loss < math.inf else 0.0, 100 * values.miss))

    unmixed, rough = slack_of(design), problem.rough_design
    if rough is None or unmixed.loss <= tol / 2 or not (last or problem.objective.penalty >= _STALLED):
        return unmixed
    shares = np.geomspace(tol / 16, 0.25, 12) if last else [tol / 16, tol / 4]
    best = min(
        [unmixed, *(slack_of(design.mixed(rough, share)) for share in shares)], key=lambda slack: slack.loss
    )
    return best._replace(residual=min(best.residual, unmixed.residual))


def with_slack(state: State, evaluation: Evaluation) -> State:
    """Return the state with its surrogate tightened at the design, and the slack and residual measured."""
    if state.problem.objective.smooth:
        return state
    problem = state.problem.tightened(state.design, bool(state.wide))
    _, slack, residual = surrogate_slack(problem, state.design, evaluation, state.tol)
    return state.replace(problem=problem, slack=slack, residual=residual)


def with_new_multipliers(state: State, improve: Callable[[Problem, Support, float], Support]) -> State:
    """Return the state with the surrogate's multipliers updated, and the design improved to suit them.

    The multipliers need settle only as closely as the last search found the design to be optimal.
    """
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
        problem, design, goal, state.tol, lambda surrogate, support: improve(surrogate, support, least)
    )
    return state.replace(problem=problem, design=design)


def update_multipliers(
    problem: Problem, design: Support, goal: float, tol: float, improve: Callable[[Problem, Support], Support]
) -> tuple[Problem, Support]:
    """Update the multipliers until the residual is within `goal`, or for a few steps at most.

    After each step, the design's points and weights are improved under the new surrogate.
    """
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
