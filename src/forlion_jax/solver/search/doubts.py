"""The allowance that the bound makes where a model's gradient in theta comes from finite differences."""

import numpy as np

from ...backend.arrays import highest
from ...criteria.evaluation import Evaluation
from ...models.costly.simulator import linearises
from ...models.gradients.differences import Fallback
from ..problem import Problem
from ..support import Support
from .peaks import Peaks


def doubted(problem: Problem, points: np.ndarray) -> Problem | None:
    """Return the problem with its finite differences shifted by about their own error.

    The result is None if the gradients at these points need no finite differences.
    """
    information, simulator = problem.information, problem.simulator
    if simulator and simulator.took_differences(information):
        return problem.replace(simulator=simulator.rival)
    exact = information.with_fallback(Fallback(differences=False))
    if exact is information or (simulator and linearises(information)):
        return None
    if any(np.isfinite(problem.roots_of_form(form, points)).all() for form in (information, exact)):
        return None
    return problem.replace(information=information.with_fallback(Fallback(doubt=1.0)), simulator=None)


def error_of_differences(problem: Problem, design: Support, evaluation: Evaluation, peaks: Peaks) -> float:
    """Return how much higher the excess could be with the true gradients."""
    top = peaks.take(highest(peaks.ratios, problem.capacity))
    if (rival := doubted(problem, np.vstack([design.points, top.points]))) is None:
        return 0.0
    # Both sets of roots are held against one design, so the errors of its own information count twice.
    return float(
        sum(
            np.abs(evaluation.ratios(rival.roots(points)) - evaluation.ratios(roots)).max()
            for points, roots in [(design.points, design.roots), (top.points, top.roots)]
        )
    )
