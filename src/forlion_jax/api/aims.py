"""Several studies on one space, posed as one."""

import functools
from typing import Any

import numpy as np

from ..base.errors import DesignError
from ..criteria.base import Criterion
from ..criteria.compound import Compound
from ..criteria.objective import Objective
from ..models.several import Several
from ..solver.integrate import Rule
from ..solver.problem import Problem
from ..solver.rank import criterion_value
from ..solver.support import Support
from .study import Study, with_ridge


class Compromise(Criterion):
    """The weighted mean of the log efficiencies against some designs, each by its own model and criterion."""

    name, _value_name = "Compromise", "mean log efficiency"

    def __init__(self, designs: tuple[Any, ...], weights: np.ndarray, labels: tuple[str, ...]) -> None:
        self.designs, self.weights, self.labels = designs, weights, labels

    def __repr__(self) -> str:
        return f"Compromise({list(self.labels)})"

    def _gradients(self, context: Any) -> Any:
        raise DesignError(
            "A compromise has its own models, so it is no criterion for another. Use fl.compromise."
        )


class Aims(Study):
    """Its model and theta are the first aim's. A prior keeps the rule that was fitted to its own design."""

    def __init__(self, criterion: Compromise) -> None:
        self.studies = [design._study() for design in criterion.designs]
        vars(self).update(
            vars(self.studies[0]), criterion=criterion, robust="expected", rules=None, optima=None
        )
        posed = [
            own.at(d.points, d._shares()) for own, d in zip(self.studies, criterion.designs, strict=True)
        ]
        self.problems = [problem for problem, _, _ in posed]
        self.references = np.array([criterion_value(problem, support) for problem, support, _ in posed])
        self.integration_error = max(rule.log_det_error for _, _, rule in posed)
        self.size = max(own.size for own in self.studies)
        used = [own for own, weight in zip(self.studies, criterion.weights, strict=True) if weight]
        self.rank = min(own.rank + self.size - own.size for own in used)
        self._problem = self._posed(criterion.weights)

    def pose(self, draws: Any) -> Problem:
        return self._problem

    def at(self, points: np.ndarray, weights: np.ndarray) -> tuple[Problem, Support, Rule]:
        design = self._problem.support(points, weights)
        return self._problem.tightened(design), design, Rule(self.sample(), self.sample(), 0.0, 0.0)

    @property
    def allowance(self) -> float:
        """As for the I criterion's average, an error in a prior's rule costs efficiency by its square."""
        return sum(own.allowance for own in self.studies) + self.integration_error**2

    def efficiencies(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """For each aim."""
        designs = [problem.support(points, weights) for problem in self.problems]
        values = [criterion_value(own.tightened(d), d) for own, d in zip(self.problems, designs, strict=True)]
        return np.exp((values - self.references) / [own.size for own in self.studies])

    def _posed(self, weights: np.ndarray) -> Problem:
        used = np.flatnonzero(weights)
        problems = [self.problems[j] for j in used]
        groups = [own.groups for own in problems]
        shares = np.repeat(weights[used] / groups, groups)

        def explain(point: np.ndarray) -> DesignError:
            for own in problems:
                own.roots(point[None])  # the model that is to blame raises its own error
            return DesignError(f"The information is not finite at {self.region.describe(point)}.")

        information = Several.of([own.information for own in problems], shares)
        names = tuple(f"theta[{j}]" for j in range(information.shape[1]))
        objective = Objective.mean(shares, information.shape[1])
        simulator = self.simulator if information.costly else None
        whole = self.within_budget(
            Problem(information, self.region, objective, simulator=simulator, names=names, explain=explain)
        )
        aims = tuple(own.objective.with_terms(existing=None) for own in problems)
        objective = whole.objective.with_terms(function=Compound(aims, self.references[used]))
        if all(aim.terms.targets is None for aim in aims):
            return whole.replace(objective=objective)
        return with_ridge(whole, objective, None)


@functools.lru_cache(4)
def posed_aims(criterion: Compromise) -> Aims:
    """A result asks for its study many times, and each aim may have a prior to integrate."""
    return Aims(criterion)
