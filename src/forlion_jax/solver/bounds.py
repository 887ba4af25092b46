"""The bound and the sensitivity of a design that the solver did not make.

Where the criterion is not smooth, the best subgradient is as hard to find as the optimum, so that is found.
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
    """For any design that estimates the targets. Its efficiency is at least 1 / (1 + excess)."""
    if own := _smooth_at(problem, design):
        tol = Settings().tol
        excess = bounded(Settings().steps, State.first(own, Pools(own, 0), design, tol)).excess
        return prover.excess(own, own.evaluate(design), excess, tol) if prover else excess
    return excess_by_solving(problem, design, prover)


def excess_by_solving(problem: Problem, design: Support, prover: Prover | None = None) -> float:
    """From its efficiency against the optimum."""
    best = optimum(problem, Settings(tol=1e-7, prover=prover), design[:2])
    values = criterion_value(best.problem, best.design), criterion_value(problem, design)
    return max((1 + best.excess) * problem.objective.efficiency(*values) - 1, 0.0)


def evaluation_of(problem: Problem, design: Support) -> Evaluation:
    """Under the criterion itself, or with the subgradient that suits the optimum."""
    if own := _smooth_at(problem, design):
        return own.evaluate(design)
    best = optimum(problem, Settings(), design[:2])
    values = criterion_value(problem, design), criterion_value(problem, best.design)
    return best.problem.evaluate(best.design if problem.objective.efficiency(*values) > 1 - 1e-5 else design)


def _smooth_at(problem: Problem, design: Support) -> Problem | None:
    if problem.objective.cornered or not estimates_all(problem, design):
        return None
    return problem.replace(objective=problem.objective.with_ridge(None))
