"""A common scale on which exact designs are compared with each other."""

import numpy as np

from ..criteria.evaluation import Evaluation
from ..criteria.matrices import total
from ..solver.problem import Problem
from ..solver.rank import criterion_value
from ..solver.support import Support

RIDGE = 1e-9  # lets a singular design be compared with others, and so be repaired
_GOOD_ENOUGH = 1e-4  # a loss of efficiency that is not worth a search


class Comparison:
    """The criterion's value for designs of `n` runs, relative to the best approximate design.

    Attributes:
        basis: the evaluation whose basis whitens the information of that design, where the value is 0.
    """

    def __init__(self, problem: Problem, ideal: Support, n: int) -> None:
        self.problem, self.n = problem, n
        self.basis, self._ideal = (
            problem.objective.for_runs(ideal.roots, ideal.weights),
            problem.evaluate(ideal).value,
        )

    def at(self, runs: Support) -> Evaluation:
        """Return the criterion's evaluation at a design's whitened information per run, with a ridge."""
        matrix = total(self.basis.whiten(runs.roots), runs.weights / self.n, self.problem.groups)
        return self.basis.at(matrix + RIDGE * np.eye(self.problem.size))

    def value(self, runs: Support) -> float:
        """Return a design's value relative to the best approximate design.

        It is finite for every design, and far lower for one that cannot estimate the targets.
        """
        if self.problem.objective.smooth:
            return self.at(runs).value
        true = criterion_value(self.problem, runs._replace(weights=runs.weights / self.n)) - self._ideal
        return true if true > -np.inf else self.at(runs).value - 1000 * self.problem.size

    def enough(self, value: float) -> bool:
        """Return whether a relative value means so high an efficiency that the search can stop."""
        return bool(value > -_GOOD_ENOUGH * self.problem.size)

    def good(self, runs: Support) -> bool:
        """Return whether a design is so efficient that the search can stop."""
        return self.enough(self.value(runs))
