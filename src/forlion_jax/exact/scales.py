"""Weighing exact designs against each other."""

import numpy as np

from ..criteria.standing import Standing, total
from ..solver.rank import score
from ..solver.task import Support, Task

_RIDGE = 1e-9  # lets a singular design be compared with others, and so be repaired


class Scales:
    """Works in the basis that whitens the best approximate design, so values are relative to that design."""

    def __init__(self, task: Task, ideal: Support, n: int) -> None:
        self.task, self.n = task, n
        self.basis, self._ideal = task.objective.for_runs(ideal.roots, ideal.weights), task.judge(ideal).value

    def matrix(self, runs: Support) -> np.ndarray:
        whitened = self.basis.whiten(runs.roots)
        return total(whitened, runs.weights / self.n, self.task.groups) + _RIDGE * np.eye(self.task.size)

    def at(self, runs: Support) -> Standing:
        return self.basis.at(self.matrix(runs))

    def score(self, runs: Support) -> float:
        return score(self.task, runs._replace(weights=runs.weights / self.n))

    def value(self, runs: Support) -> float:
        """Finite for every design, and far lower for one that cannot estimate the targets."""
        if self.task.objective.smooth:
            return self.at(runs).value
        true = self.score(runs) - self._ideal
        return true if true > -np.inf else self.at(runs).value - 1000 * self.task.size
