"""Comparing exact designs with each other."""

import numpy as np

from ..criteria.evaluation import Evaluation
from ..criteria.matrices import total
from ..solver.problem import Problem
from ..solver.rank import criterion_value
from ..solver.support import Support

RIDGE = 1e-9  # lets a singular design be compared with others, and so be repaired
_GOOD_ENOUGH = 1e-4  # a loss of efficiency that is not worth a search


class Comparison:
    """Works in the basis that whitens the best approximate design, so values are relative to that design."""

    def __init__(self, problem: Problem, ideal: Support, n: int) -> None:
        self.problem, self.n = problem, n
        self.basis, self._ideal = (
            problem.objective.for_runs(ideal.roots, ideal.weights),
            problem.evaluate(ideal).value,
        )

    def matrix(self, runs: Support, ridge: float = RIDGE) -> np.ndarray:
        whitened = self.basis.whiten(runs.roots)
        return total(whitened, runs.weights / self.n, self.problem.groups) + ridge * np.eye(self.problem.size)

    def at(self, runs: Support) -> Evaluation:
        return self.basis.at(self.matrix(runs))

    def exact_value(self, runs: Support) -> float:
        return criterion_value(self.problem, runs._replace(weights=runs.weights / self.n))

    def value(self, runs: Support) -> float:
        """Finite for every design, and far lower for one that cannot estimate the targets."""
        if self.problem.objective.smooth:
            return self.at(runs).value
        true = self.exact_value(runs) - self._ideal
        return true if true > -np.inf else self.at(runs).value - 1000 * self.problem.size

    def enough(self, value: float) -> bool:
        return bool(value > -_GOOD_ENOUGH * self.problem.size)

    def good(self, runs: Support) -> bool:
        return self.enough(self.value(runs))
