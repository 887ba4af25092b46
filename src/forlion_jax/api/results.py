"""What the calls return."""

import copy
from typing import Any

import equinox as eqx
import numpy as np

from ..backend.settings import entry_point
from ..base import limits
from ..base.checks import number, read_seed
from ..base.errors import DesignError
from ..criteria.standing import total
from ..files import saved
from ..report import tables
from ..solver.loop import certify
from ..solver.rank import estimates_all, log_det, score
from ..solver.search import Search
from ..solver.simplify import simplify
from ..solver.task import Support, Task
from .base import Result
from .problem import TOL, Problem
from .robustness import Derivatives, derivatives


class Design(Result):
    """An approximate design: settings, and the share of the runs that each gets.

    Attributes:
        points: shape (m, d), in the space's order, with string levels as their index.
        weights: they sum to 1.
        value: the criterion's.
        log_det, det, information: of the information per unit; under draws or a prior, of its mean.
        efficiency_bound: the design is at least this efficient, by the equivalence theorem.
        converged: whether the bound reached `1 / (1 + tol)`.
        iterations: rounds of the ForLion loop.
        exhaustive: whether the search behind the bound visited every combination of levels.
        integration_error: under a prior or the I criterion, the estimated error of `log_det` or the relative
            error of a variance; otherwise 0.
        model, space, theta, criterion, robust: what the design is for.
    """

    weights: np.ndarray
    efficiency_bound: float
    converged: bool
    iterations: int
    exhaustive: bool
    integration_error: float
    _origin: str = eqx.field(static=True)  # "solved", "simplified" or "given"
    _note: str = eqx.field(static=True)

    def to_frame(self, column: str = "weight") -> Any:
        """A pandas data frame: a column for each factor, then the weights."""
        return tables.frame(self._settings(), column, self.weights)

    @entry_point
    def simplify(self, efficiency: float) -> "Design":
        """As few settings as can be found that keep `efficiency`, such as 0.99, relative to this design."""
        if not 0 < number("`efficiency`", efficiency) <= 1:
            raise DesignError(
                f"`efficiency` is {efficiency}. Give a share above 0 and at most 1, such as 0.99."
            )
        problem = self._problem()
        task, support, rule = problem.at(self.points, self.weights)
        support = estimable(task, support)
        fewer = simplify(task, Search(task, seed=0), support, efficiency)
        if len(fewer.points) == len(self.points):
            return self
        kept = task.objective.efficiency(score(task, fewer), score(task, support))
        gap, exhaustive = certify(task, fewer)
        # The equivalence theorem's bound is loose away from the optimum, so carry this design's over.
        bound = min(
            max(1 / (1 + gap + rule.height_error + problem.allowance), kept * self.efficiency_bound), 1.0
        )
        return Design(
            **measured(problem, task, in_order(fewer)),
            weights=in_order(fewer).weights,
            efficiency_bound=bound,
            converged=bound >= 1 / (1 + TOL),
            iterations=self.iterations,
            exhaustive=exhaustive,
            integration_error=rule.log_det_error + problem.predictions.error,
            _origin="simplified",
            _note=f"Simplified from {len(self.points)} settings, and {100 * kept:.3f}% as efficient.",
        )

    @entry_point
    def derivatives(self) -> Derivatives:
        """How a locally optimal design moves with theta: `points`, shape (m, d, p), and `weights`, (m, p).

        Discrete levels, and coordinates that rest on an end of their range, do not move.

        Raises:
            DesignError: where the optimum is not unique, and so has no derivative.
        """
        return derivatives(self._problem(), self.points, self.weights, self.efficiency_bound)

    def _summary(self) -> tables.Summary:
        integration = f" (integration error {self.integration_error:.0e})" if self.integration_error else ""
        scope = "" if self.exhaustive else ", by a search among the combinations of levels, not all of them"
        title = f"{self._label()}-optimal design" if self.converged else "Design"
        notes = [
            self._theta_line(),
            self._value_line() + integration,
            f"{self._label()}-efficiency at least {tables.percent_at_least(self.efficiency_bound)}{scope}",
            self._note,
        ]
        table = self._table("weight", tables.weight_cells(self.weights))
        return tables.Summary(f"{title} with {tables.counted(len(self.points), 'setting')}", table, notes)

    def _own_fields(self) -> dict[str, Any]:
        return {
            "kind": "approximate",
            "origin": self._origin,
            "note": self._note,
            "weights": self.weights,
            "efficiency_bound": self.efficiency_bound,
            "converged": self.converged,
            "iterations": self.iterations,
            "exhaustive": self.exhaustive,
            "integration_error": saved.finite_or_none(self.integration_error),
        }

    def _shares(self) -> np.ndarray:
        return self.weights


class ExactDesign(Result):
    """An exact design: settings, and the whole number of runs at each.

    Attributes:
        points: shape (m, d), in the space's order, with string levels as their index.
        counts: integers that sum to the budget.
        value, log_det, det, information: per unit, as for a `Design`.
        efficiency: against the approximate design that it was made from.
        grid: the steps, by factor.
        model, space, theta, criterion, robust: what the design is for.
    """

    counts: np.ndarray
    efficiency: float
    grid: dict[str, float]
    _note: str = eqx.field(static=True)

    def to_frame(self, column: str = "count") -> Any:
        """A pandas data frame: a column for each factor, then the counts."""
        return tables.frame(self._settings(), column, self.counts)

    def run_sheet(self, seed: int = 0, column: str = "run") -> Any:
        """A pandas data frame with a numbered row for each run, in random order."""
        limits.SHEET.check("The design", self.counts.sum())
        rng = np.random.default_rng(read_seed(seed))
        order = rng.permutation(np.repeat(np.arange(len(self.counts)), self.counts))
        settings = {name: values[order] for name, values in self._settings().items()}
        return tables.frame(settings, column, np.arange(1, len(order) + 1), first=True)

    def _summary(self) -> tables.Summary:
        runs = tables.counted(int(self.counts.sum()), "run")
        settings = tables.counted(len(self.points), "setting")
        notes = [
            self._theta_line(),
            self._value_line(),
            f"{self._label()}-efficiency {100 * self.efficiency:.5f}% of the approximate design's",
            self._note,
        ]
        table = self._table("count", tables.exact_cells(self.counts), self.grid)
        return tables.Summary(f"Exact design with {runs} at {settings}", table, notes)

    def _own_fields(self) -> dict[str, Any]:
        return {
            "kind": "exact",
            "note": self._note,
            "counts": self.counts,
            "efficiency": self.efficiency,
            "grid": self.grid,
        }

    def _shares(self) -> np.ndarray:
        return self.counts / self.counts.sum()


def measured(problem: Problem, task: Task, support: Support) -> dict[str, Any]:
    """The fields that every result has."""
    own, whole = score(task, support), task.whole(support)
    # The solver's information is for each new run, and a result's for each of all the runs.
    dilution = task.size * problem.budget.dilution
    if problem.robust == "maximin":
        value = task.objective.efficiency(own, 0.0)
    else:
        value = problem.criterion._value(own - dilution, task.size, task.objective.count)
    shares = np.asarray(task.information.weights[0]) if task.groups > 1 else np.ones(1)
    mean = whole._replace(roots=whole.roots * np.sqrt(np.repeat(shares, task.rank))[:, None])
    alone = copy.copy(task)
    alone.existing = None
    return {
        "points": support.points,
        "value": value,
        "log_det": log_det(alone, mean) - dilution,
        "information": total(mean.roots, mean.weights / mean.weights.sum(), 1)[0],
        "model": problem.model,
        "space": problem.space,
        "theta": problem.theta,
        "criterion": problem.criterion,
        "robust": problem.robust,
        "_names": problem.names,
        "_optima": problem.optima,
        "_budget": problem.budget,
    }


def caution(problem: Problem, task: Task, support: Support) -> str:
    """The mean information can have a higher rank than any one theta's, which is all that a fit gets."""
    if problem.robust != "expected" or problem.local.shares_rows or task.objective.count < task.size:
        return ""
    support = task.whole(support)
    if task.information.weights.size == 1 or len(support.points) >= task.size:
        return ""
    alone = problem.determinants(problem.local, problem.in_order(problem.sample())[:1], np.ones(1), None)
    if estimates_all(alone, alone.support(support.points, support.weights)):
        return ""
    return "CAUTION: too few settings for a fit. Only the mean information has full rank; use robust='bayes'."


def in_order(support: Support) -> Support:
    """Sorted by the first factor, then by the second, and so on. Rounding error does not decide the order."""
    spread = np.ptp(support.points, axis=0) + 1e-300
    order = np.lexsort(np.round((support.points - support.points.min(axis=0)) / spread, 7).T[::-1])
    return Support(*(field[order] for field in support))


def estimable(task: Task, support: Support) -> Support:
    if score(task, support) == -np.inf:
        raise DesignError(f"This design cannot estimate {aim(task)}. Add settings, or use optimal_design.")
    return support.take(support.weights > 0)


def aim(task: Task) -> str:
    return "every parameter" if task.objective.count == task.size else "the criterion's target"
