"""What the calls return."""

import abc
import os
from pathlib import Path
from typing import Any

import equinox as eqx
import numpy as np

from ..criteria.determinant import total
from ..errors import DesignError, instance, number, whole
from ..models.base import Model
from ..parameters.align import Theta
from ..report import saved, tables
from ..report.files import write_together
from ..runtime import entry_point
from ..solver.loop import certify
from ..solver.search import Search
from ..solver.simplify import simplify
from ..solver.start import estimates_all
from ..solver.task import Support, Task
from ..space.region import Region, Space
from .problem import TOL, Problem


class _Result(eqx.Module):
    points: np.ndarray
    log_det: float
    information: np.ndarray
    model: Model | None
    space: Space
    theta: Theta

    @property
    def det(self) -> float:
        with np.errstate(over="ignore"):
            return float(np.exp(self.log_det))

    @property
    def value(self) -> float:
        """The criterion: for D, the log determinant."""
        return self.log_det

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the design as JSON, for `load`."""
        instance("The path", path, (str, os.PathLike), "a string or a Path")
        write_together({Path(path): self._json()})

    @entry_point
    def _json(self) -> str:
        own = self._own_fields()
        theta = saved.theta_record(self.theta)
        if theta is None:
            theta = saved.theta_record(self._problem().rule_at(self.points, self._shares()).nodes)
        log_det = self.log_det if np.isfinite(self.log_det) else None
        return saved.dumps(
            {"criterion": "D", "robust": "expected", "points": self.points, "log_det": log_det, **own}
            | {"information": self.information, "space": saved.space_record(self.space)}
            | {"model": saved.model_record(self.model, self.space), "theta": theta}
        )

    @abc.abstractmethod
    def _own_fields(self) -> dict[str, Any]: ...

    @abc.abstractmethod
    def _shares(self) -> np.ndarray: ...

    def _problem(self) -> Problem:
        if self.model is None:
            raise DesignError(
                "A saved design holds no code, and this needs its hfunc. Open it with load(path, model=...)."
            )
        return Problem(self.model, self.space, self.theta)

    def _settings(self) -> dict[str, np.ndarray]:
        return Region(self.space).decode(self.points)

    def _table(self, name: str, cells: list[str], exact: Any = ()) -> str:
        free = {self.space.names[j] for j in Region(self.space).continuous} - set(exact)
        columns = [
            (factor, (tables.rounded_cells if factor in free else tables.exact_cells)(column))
            for factor, column in self._settings().items()
        ]
        return tables.text_table([*columns, (name, cells)])


class Design(_Result):
    """An approximate design: settings, and the share of the runs that each gets.

    Attributes:
        points: shape (m, d), in the space's order, with string levels as their index.
        weights: they sum to 1.
        log_det, det, information: of the information per unit.
        efficiency_bound: the design is at least this efficient, by the equivalence theorem.
        converged: whether the bound reached `1 / (1 + tol)`.
        iterations: rounds of the ForLion loop.
        exhaustive: whether the search behind the bound visited every combination of levels.
        integration_error: under a prior, the estimated error of `log_det`; otherwise 0.
        model, space, theta: what the design is for.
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
        support = estimable(support)
        search = Search(task, seed=0)
        fewer = simplify(task, search, support, efficiency)
        if len(fewer.points) == len(self.points):
            return self
        kept = task.criterion.efficiency(task.judge(fewer).value, task.judge(support).value, task.size)
        # The equivalence theorem's bound is loose away from the optimum, so carry this design's over.
        bound = min(
            max(1 / (1 + certify(search, fewer) + rule.height_error), kept * self.efficiency_bound), 1.0
        )
        return Design(
            **measured(problem, task, in_order(fewer)),
            weights=in_order(fewer).weights,
            efficiency_bound=bound,
            converged=bound >= 1 / (1 + TOL),
            iterations=self.iterations,
            exhaustive=search.exhaustive,
            integration_error=rule.log_det_error,
            _origin="simplified",
            _note=f"Simplified from {len(self.points)} settings, and {100 * kept:.3f}% as efficient.",
        )

    def __repr__(self) -> str:
        integration = f" (integration error {self.integration_error:.0e})" if self.integration_error else ""
        scope = "" if self.exhaustive else ", by a search among the combinations of levels, not all of them"
        title = "D-optimal design" if self.converged else "Design"
        lines = [
            f"{title} with {tables.counted(len(self.points), 'setting')}",
            self._table("weight", tables.weight_cells(self.weights)),
            f"log det {self.log_det:.8g}{integration}",
            f"D-efficiency at least {tables.percent_at_least(self.efficiency_bound)}{scope}",
            self._note,
        ]
        return "\n".join(filter(None, lines)) + "\n"

    def _own_fields(self) -> dict[str, Any]:
        names = "weights efficiency_bound converged iterations exhaustive integration_error"
        return {"kind": "approximate", "origin": self._origin, "note": self._note} | {
            name: getattr(self, name) for name in names.split()
        }

    def _shares(self) -> np.ndarray:
        return self.weights


class ExactDesign(_Result):
    """An exact design: settings, and the whole number of runs at each.

    Attributes:
        points: shape (m, d), in the space's order, with string levels as their index.
        counts: integers that sum to the budget.
        log_det, det, information: of the information per unit.
        efficiency: against the approximate design that it was made from.
        grid: the steps, by factor.
        model, space, theta: what the design is for.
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
        rng = np.random.default_rng(whole("`seed`", seed, 0))
        order = rng.permutation(np.repeat(np.arange(len(self.counts)), self.counts))
        settings = {name: values[order] for name, values in self._settings().items()}
        return tables.frame(settings, column, np.arange(1, len(order) + 1), first=True)

    def __repr__(self) -> str:
        runs, settings = (
            tables.counted(int(self.counts.sum()), "run"),
            tables.counted(len(self.points), "setting"),
        )
        lines = [
            f"Exact design with {runs} at {settings}",
            self._table("count", tables.exact_cells(self.counts), self.grid),
            f"log det {self.log_det:.8g}",
            f"D-efficiency {100 * self.efficiency:.5f}% of the approximate design's",
            self._note,
        ]
        return "\n".join(filter(None, lines)) + "\n"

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
    return {
        "points": support.points,
        "log_det": task.judge(support).value if estimates_all(support) else -np.inf,
        "information": total(support.roots, support.weights),
        "model": problem.model,
        "space": problem.space,
        "theta": problem.theta,
    }


def in_order(support: Support) -> Support:
    """Sorted by the first factor, then by the second, and so on. Rounding error does not decide the order."""
    spread = np.ptp(support.points, axis=0) + 1e-300
    order = np.lexsort(np.round((support.points - support.points.min(axis=0)) / spread, 7).T[::-1])
    return Support(*(field[order] for field in support))


def estimable(support: Support) -> Support:
    if not estimates_all(support):
        raise DesignError("This design cannot estimate every parameter. Add settings, or use optimal_design.")
    return support.take(support.weights > 0)
