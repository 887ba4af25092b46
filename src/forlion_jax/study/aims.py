"""Several studies on one space, posed as one."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from ..base.errors import DesignError
from ..criteria.base import Criterion
from ..criteria.compound import Compound
from ..criteria.objective import Objective
from ..criteria.traits import CriterionTraits
from ..models.local.several import Several, with_identity
from ..parameters.draws import Draws
from ..parameters.names import shown_names
from ..solver.problem import Problem
from .conditions import Conditions
from .runs import Runs
from .study import Judged, Study, with_ridge


class Compromise(Criterion):
    """The weighted mean of the log efficiencies against some designs, each by its own model and criterion."""

    name = "Compromise"
    _traits = CriterionTraits(
        "mean log efficiency", "all of the aims, as a weighted geometric mean", smooth=False
    )

    def __init__(self, designs: tuple[Any, ...], weights: np.ndarray, labels: tuple[str, ...]) -> None:
        self.designs, self.weights, self.labels = designs, weights, labels

    def __repr__(self) -> str:
        return f"Compromise({list(self.labels)})"

    def _gradients(self, context: Any) -> Any:
        raise DesignError(
            "A compromise has its own models, so it is no criterion for another. Use fl.compromise."
        )


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Aims(Study):
    """The study of a compromise. Its model and theta are the first aim's.

    Attributes:
        studies: the study of each aim.
        best: each aim's own design, judged by its study. A prior keeps the rule that was fitted to that.
        references: the values that the aims' efficiencies are against.
        weights: the weight of each aim.
    """

    studies: tuple[Study, ...]
    best: tuple[Judged, ...]
    references: np.ndarray
    weights: np.ndarray

    @classmethod
    def between(cls, criterion: Compromise, studies: Sequence[Study], designs: Sequence[Runs]) -> Self:
        """Return the compromise between some studies, given the best design for each."""
        first, best = studies[0], tuple(study.at(runs) for study, runs in zip(studies, designs, strict=True))
        n = max(study.conditions.n or 0 for study in studies) or None
        budget = max(study.conditions.budget or 0 for study in studies) or None
        return cls(
            *(
                first.bound,
                first.region,
                "expected",
                first.conditions._replace(n=n, budget=budget),
                first.simulator,
            ),
            criterion=criterion,
            predictions=first.predictions,
            studies=tuple(studies),
            best=best,
            references=np.array([judged.value for judged in best]),
            weights=criterion.weights,
        )

    @property
    def has_one_model(self) -> bool:
        return False

    def under(self, conditions: Conditions) -> Self:
        if not conditions.has_the_runs_of(self.conditions):
            raise DesignError(OTHER_CONDITIONS)
        shared: dict[str, Any] = {"earlier": conditions.earlier, "covariance": conditions.covariance}
        studies = tuple(study.under(study.conditions._replace(**shared)) for study in self.studies)
        best = self.best
        if conditions.earlier is not None:  # their information depends on the blocks
            best = tuple(
                study.at(conditions.runs_in(old.support)) for study, old in zip(studies, best, strict=True)
            )
        return dataclasses.replace(self, conditions=conditions, studies=studies, best=best)

    @property
    def is_linearised(self) -> bool:
        return any(study.is_linearised for study in self.studies)

    def linearised_at(self, runs: Runs) -> Self:
        if not self.is_linearised:
            return self
        studies = tuple(study.linearised_at(runs) for study in self.studies)
        best = tuple(
            best._replace(problem=study.problem) if study.is_linearised else best
            for study, best in zip(studies, self.best, strict=True)
        )
        return dataclasses.replace(self, studies=studies, best=best)

    @property
    def rules(self) -> None:
        return None

    def sample(self) -> Draws:
        return self.studies[0].sample()

    @property
    def size(self) -> int:
        return max(study.size for study in self.studies)

    @property
    def rank(self) -> int:
        return min(
            self.studies[j].rank + self.size - self.studies[j].size for j in np.flatnonzero(self.weights)
        )

    @property
    def allowance(self) -> float:
        """What the bound loses to the aims. An error in a prior's rule costs efficiency by its square."""
        integration_error = max(judged.rule.log_det_error for judged in self.best)
        return sum(study.allowance for study in self.studies) + integration_error**2

    def roots_of(self, problem: Problem, runs: Runs) -> np.ndarray:
        if not runs.is_blocked:
            return problem.roots(runs.points)
        each = [
            self.studies[j].roots_of(aim, runs).reshape(len(runs.points), aim.groups, -1, aim.size)
            for j in np.flatnonzero(self.weights)
            for aim in [self.best[j].problem]
        ]
        rank = max(roots.shape[2] + problem.size - roots.shape[3] for roots in each)
        padded = np.concatenate([with_identity(roots, rank, problem.size) for roots in each], axis=1)
        return padded.reshape(len(runs.points), -1, problem.size)

    def efficiencies(self, runs: Runs) -> np.ndarray:
        """Return the efficiency of some runs for each aim."""
        values = [
            study.judged(best.problem, runs).value
            for study, best in zip(self.studies, self.linearised_at(runs).best, strict=True)
        ]
        return np.exp((values - self.references) / [study.size for study in self.studies])

    def pose(self, draws: Any) -> Problem:
        used = np.flatnonzero(self.weights)
        problems = [self.best[j].problem for j in used]
        groups = [problem.groups for problem in problems]
        shares = np.repeat(self.weights[used] / groups, groups)

        def explain(point: np.ndarray) -> DesignError:
            for problem in problems:
                problem.roots(point[None])  # the model that is to blame raises its own error
            return DesignError(f"The information is not finite at {self.region.describe(point)}.")

        information = Several.of([problem.information for problem in problems], shares)
        whole = Problem(
            information,
            self.region,
            Objective.mean(shares, information.shape[1]),
            dilution=self.conditions.dilution,
            runs=problems[0].runs,
            simulator=self.simulator if information.costly else None,
            names=tuple(shown_names(None, information.shape[1])),
            explain=explain,
        )
        if any(problem.existing for problem in problems):
            whole = whole.beside(whole.made_up_runs(_already_known(problems, whole.size)))
        aims = tuple(problem.objective.with_terms(existing=None) for problem in problems)
        objective = whole.objective.with_terms(function=Compound(aims, self.references[used]))
        if all(aim.terms.targets is None for aim in aims):
            return whole.replace(objective=objective)
        return with_ridge(whole, objective, None)


OTHER_CONDITIONS = (
    "A compromise is measured against its aims' own designs, so it judges only a design with their space, "
    "`existing` runs, `n`, cost and prior information. Give the same ones, or solve the aims again "
    "with these."
)


def _already_known(problems: Sequence[Problem], size: int) -> np.ndarray:
    """Return a root of each group's earlier and prior information, padded with zeros to (size, size)."""
    each = []
    for problem in problems:
        known = problem.existing or problem.made_up_runs(np.zeros((problem.groups, 1, problem.size)))
        root = problem.objective.after(known.roots, known.weights).terms.existing
        each.append(np.pad(root, [(0, 0), *[(0, size - problem.size)] * 2]))
    return np.concatenate(each)
