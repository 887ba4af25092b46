"""The efficiency bound and the sensitivity of a design that the solver did not make.

Where the criterion is not smooth, the best subgradient is as hard to find as the optimum. So in that case the
optimum is found, and the design is compared with it.
"""

from ..criteria.evaluation import Evaluation
from .drivers.python_driver import Settings, bounded, optimum
from .problem import Problem
from .proof.prover import Prover
from .rank import criterion_value, estimates_all
from .search.screen import Pools
from .state import State
from .support import Support


def excess_of(problem: Problem, design: Support, prover: Prover | None = None) -> float:
    """Return the excess of any design that estimates the targets.

    The design's efficiency is at least 1 / (1 + excess).
    """
    if smooth := _smooth_at(problem, design):
        tol = Settings().tol
        excess = bounded(Settings().steps, State.first(smooth, Pools(smooth, 0), design, tol)).excess
        return prover.excess(smooth, smooth.evaluate(design), excess, tol) if prover else excess
    return excess_by_solving(problem, design, prover)


def excess_by_solving(problem: Problem, design: Support, prover: Prover | None = None) -> float:
    """Find the optimum, and return the excess that the design's efficiency against it implies."""
    best = optimum(problem, Settings(tol=1e-7, prover=prover), design[:2])
    values = criterion_value(best.problem, best.design), criterion_value(problem, design)
    return max((1 + best.excess) * problem.objective.efficiency(*values) - 1, 0.0)


def evaluation_of(problem: Problem, design: Support) -> Evaluation:
    """Return the criterion's evaluation at a design, from which its sensitivity follows.

    Where the criterion is not smooth, the subgradient is the one that suits the optimum. A design that is
    within 1e-5 of the optimum in efficiency is then given the optimum's evaluation.
    """
    if smooth := _smooth_at(problem, design):
        return smooth.evaluate(design)
    best = optimum(problem, Settings(), design[:2])
    values = criterion_value(problem, design), criterion_value(problem, best.design)
    return best.problem.evaluate(best.design if problem.objective.efficiency(*values) > 1 - 1e-5 else design)


def _smooth_at(problem: Problem, design: Support) -> Problem | None:
    """Return the problem without its ridge, or None if the criterion may not be smooth at this design."""
    if problem.objective.cornered or not estimates_all(problem, design):
        return None
    return problem.replace(objective=problem.objective.with_ridge(None))
