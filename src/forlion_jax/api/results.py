"""What the calls return."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np

from ..backend.settings import entry_point
from ..base.checks import number
from ..base.errors import DesignError
from ..criteria.matrices import total
from ..exact.blocks import Blocks
from ..files import saved
from ..report import tables
from ..solver.bounds import excess_of
from ..solver.history import Round
from ..solver.problem import Problem
from ..solver.rank import criterion_value, estimates_all, log_det, shortfall
from ..solver.search.screen import enumerable
from ..solver.simplify import simplify
from ..solver.support import Support, in_order
from ..space.region import Region
from ..space.rows import first_of_each
from .aims import Aims
from .base import Result
from .blocking import Blocking
from .printing import printing
from .robustness import Derivatives, derivatives
from .sheets import run_sheet
from .simulation import Simulation, simulate
from .study import TOL, Study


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
        exhaustive: whether the search behind the bound visited every combination of levels, and every piece
            that constraints divide the region into.
        proved: whether the bound is a proof, and does not rest on a search.
        thin: whether that search tried fewer points than usual, because the model is costly to evaluate.
        integration_error: under a prior or the I criterion, the estimated error of `log_det` or the relative
            error of a variance; otherwise 0.
        model, space, theta, criterion, robust: what the design is for.
    """

    weights: np.ndarray
    efficiency_bound: float
    converged: bool
    iterations: int
    exhaustive: bool
    proved: bool
    integration_error: float
    _history: tuple[Round, ...] = eqx.field(static=True)
    _obstacle: str = eqx.field(static=True)  # to a proof that was asked for
    _origin: str = eqx.field(static=True)  # "solved", "simplified" or "given"
    _note: str = eqx.field(static=True)
    thin: bool = False

    @property
    def history(self) -> Any:
        """A pandas data frame with a row for each round. A design that was loaded or given has none.

        It has the `value`, the `efficiency_bound` by that round's search, the number of `points`, the
        `lbfgsb_iterations` and the round's own `seconds`.
        """
        import pandas as pd

        rounds = pd.RangeIndex(1, len(self._history) + 1, name="round")
        return pd.DataFrame(list(self._history), rounds, list(Round._fields)).astype(Round.__annotations__)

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
        study = self._study()
        problem, support, rule = study.at(self.points, self.weights)
        support = estimable(problem, support)
        fewer = simplify(problem, support, efficiency)
        if len(fewer.points) == len(self.points):
            return self
        kept = problem.objective.efficiency(
            criterion_value(problem, fewer), criterion_value(problem, support)
        )
        excess = excess_of(problem, fewer)
        # The equivalence theorem's bound is loose away from the optimum, so carry this design's over.
        searched = 1 / (1 + excess + rule.sensitivity_error + study.allowance)
        grounds = study.grounds(problem)
        grounds["_obstacle"] = self._obstacle
        if self.proved and not grounds["proved"]:
            searched, grounds["proved"] = 0.0, True
        bound = min(max(searched, kept * self.efficiency_bound), 1.0)
        grounds["exhaustive"] &= self.exhaustive or bound == searched
        grounds["proved"] &= grounds["exhaustive"]
        grounds["thin"] = not grounds["proved"] and (grounds["thin"] or self.thin)
        return Design(
            **measured(study, problem, in_order(fewer)[0]),
            weights=in_order(fewer)[0].weights,
            efficiency_bound=bound,
            converged=bound >= 1 / (1 + TOL),
            iterations=self.iterations,
            **grounds,
            integration_error=rule.log_det_error + study.predictions.error,
            _history=self._history,
            _origin="simplified",
            _note=f"Simplified from {len(self.points)} settings, and {tables.percent(kept)} as efficient.",
        )

    @entry_point
    def derivatives(self) -> Derivatives:
        """How a locally optimal design moves with theta: `points`, shape (m, d, p), and `weights`, (m, p).

        Discrete levels, and coordinates that rest on an end of their range, do not move.
        Points on a constraint move along it.

        Raises:
            DesignError: where the optimum is not unique, and so has no derivative.
        """
        return derivatives(
            self._study(self.theta, self.robust), self.points, self.weights, self.efficiency_bound
        )

    def _summary(self) -> tables.Summary:
        integration = f" (integration error {self.integration_error:.0e})" if self.integration_error else ""
        bound = tables.at_least(self.efficiency_bound, self.proved)
        title = f"{self._label()}-optimal design" if self.converged else "Design"
        notes = [
            self._theta_line(),
            self._value_line() + integration,
            self._aims_line(),
            f"{self._label()}-efficiency {bound}, {self._grounds()}",
            self._obstacle and f"Not proved: {self._obstacle}.",
            *self._printing.notes,
            self._note,
        ]
        weights = self._printing.column(
            len(self.space.names), self.weights, tables.weight_cells(self.weights)
        )
        table = self._table("weight", weights)
        return tables.Summary(
            f"{title} with {tables.counted(len(self.points), self._nouns[1])}", table, notes
        )

    def _against(self, reference: "Design", efficiency: float) -> "Design":
        study, bound = reference._study(), min(efficiency * reference.efficiency_bound, 1.0)
        grounds = {name: getattr(reference, name) for name in ("exhaustive", "proved", "thin", "_obstacle")}
        fields = measured(study, *study.at(self.points, self.weights)[:2]) | grounds
        return dataclasses.replace(
            self,
            **fields,
            efficiency_bound=bound,
            converged=bound >= 1 / (1 + TOL),
            _history=(),
            _origin="given",
            _note="",
        )

    def _grounds(self) -> str:
        """What the bound rests on."""
        search = "by a thin search of a costly model" if self.thin else "by search"
        if self.exhaustive:
            return "proved" if self.proved else search
        if self._cut_short():
            return f"{search}, which was cut short"
        partly = "among the combinations of levels or pieces of the region, not all of them"
        return f"{search}{',' * self.thin} {partly}"

    def _cut_short(self) -> bool:
        """Return whether the search would have been exhaustive, had it not been stopped."""
        return not self.exhaustive and enumerable(Region(self.space))

    def _own_fields(self) -> dict[str, Any]:
        return {
            "kind": "approximate",
            "origin": self._origin,
            "note": self._note,
            **self._printing_fields(),
            "weights": self.weights,
            "efficiency_bound": self.efficiency_bound,
            "converged": self.converged,
            "iterations": self.iterations,
            "exhaustive": self.exhaustive,
            "proved": self.proved,
            **({"thin": True} if self.thin else {}),
            "obstacle": self._obstacle,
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
        blocks: the block of each row of `points`, from 0; or None.
        efficiency: against the approximate design that it was made from, whose runs are independent and free.
        grid: the steps or the listed values, by factor.
        model, space, theta, criterion, robust: what the design is for.
    """

    counts: np.ndarray
    efficiency: float
    grid: dict[str, Any]
    _note: str = eqx.field(static=True)
    blocks: np.ndarray | None = None
    _blocks: Blocks | None = eqx.field(static=True, default=None)
    _given: tuple[str, ...] = eqx.field(static=True, default=())  # the factors that were not chosen

    def to_frame(self, column: str = "count") -> Any:
        """A pandas data frame: any `block`, from 1, a column for each factor, and then the counts."""
        own = {} if self.blocks is None else {"block": self.blocks + 1}
        return tables.frame(own | self._settings(), column, self.counts)

    def run_sheet(self, seed: int = 0, column: str = "run") -> Any:
        """A pandas data frame with a numbered row for each run, in random order.

        Blocks come one after another, in random order too. Choice sets give a questionnaire: a row for each
        alternative, with the columns `set` and `alternative`.
        """
        return run_sheet(self, seed, column)

    @entry_point
    def simulate(
        self,
        draws: int = 1000,
        *,
        theta: Any = None,
        sigma: float | None = None,
        alpha: float = 0.05,
        seed: int = 0,
    ) -> Simulation:
        """Simulate the responses of this run sheet many times, and fit the model to each.

        The result has `failed`, the share of the sheets that could not be fitted, and each parameter's
        `power` and `standard_errors`. Unlike large-sample theory, it holds for few runs too.

        Args:
            draws: the number of sheets.
            theta: the true parameters; by default, the design's own.
            sigma: the errors' standard deviation, for a model that leaves it open.
            alpha: the level of the two-sided tests that each parameter is 0.
            seed: for the responses.
        """
        return simulate(self, draws, theta, sigma, alpha, seed)

    def _summary(self) -> tables.Summary:
        notes = [
            self._theta_line(),
            self._value_line(),
            self._aims_line(),
            f"{self._label()}-efficiency {tables.percent(self.efficiency)} of the approximate design's"
            + ", whose runs are independent" * (self.blocks is not None),
            self._precision_line(),
            self._blocks_line(),
            *self._printing.notes,
            self._note,
        ]
        return tables.Summary(f"Exact design with {self._extent()}", self._counts_table("count"), notes)

    def _against(self, reference: Design, efficiency: float) -> "ExactDesign":
        study = reference._study()
        return dataclasses.replace(
            self, **measured(study, *study.at(self.points, self._shares())[:2]), efficiency=efficiency
        )

    def _extent(self) -> str:
        """Such as "20 runs at 9 settings"."""
        (run, setting), distinct = self._nouns, len(first_of_each(self.points))
        text = tables.counted(int(self.counts.sum()), run)
        if run == "choice set":
            return text + f", of which {distinct:,} differ" * bool(distinct < self.counts.sum())
        text += f" {'at' if run == 'run' else 'on'} {tables.counted(distinct, setting)}"
        if self._blocks is None or self.blocks is None:
            return text
        noun = "whole plot" if self._blocks.hard else "block"
        return f"{text} in {tables.counted(self.blocks.max() + 1, noun)}"

    def _counts_table(self, name: str) -> tables.Columns:
        own = [] if self.blocks is None else [("block", tables.exact_cells(self.blocks + 1))]
        return [*own, *self._table(name, tables.exact_cells(self.counts), [*self.grid, *self._given])]

    def _blocks_line(self) -> str:
        if (blocks := self._blocks) is None:
            return ""
        linked = self.model is not None and self.model._kind not in (None, "identity")
        text = f"The blocks' variance is {blocks.ratio:g} times the errors'."
        if blocks.ratio == np.inf:
            text = "The blocks' effects are fixed, and absorb the intercept."
        elif linked:
            text = f"The blocks add a variance of {blocks.ratio:g} to the linear predictor."
        if linked:
            text += " The information is a first-order approximation, at block effects of 0."
        return text + " The runs already made count as one more block." * (self.existing is not None)

    def _precision_line(self) -> str:
        """For a population study, from the information alone, so that a saved design has it too."""
        variances = self._aims is None and self._names and self._names[-1].startswith("var(")
        if not (
            variances and self._names and isinstance(self.theta, np.ndarray) and np.isfinite(self.log_det)
        ):
            return ""
        values = {n: value for n, value in zip(self._names, self.theta, strict=True) if n not in self._known}
        scales = np.sqrt(self.information.diagonal())
        total = self.counts.sum() + (0 if self.existing is None else self.existing[1].sum())
        errors = (
            np.sqrt(np.linalg.inv(self.information / np.outer(scales, scales)).diagonal() / total) / scales
        )
        shown = [
            f"{n} {tables.significant(100 * e / abs(v))}%"
            for (n, v), e in zip(values.items(), errors, strict=True)
            if v
        ]
        return f"relative standard errors: {', '.join(shown)}"

    @property
    def _blocking(self) -> Blocking | None:
        return (
            None
            if self._blocks is None or self.blocks is None
            else Blocking(self._blocks, self.blocks, self.counts)
        )

    def _own_fields(self) -> dict[str, Any]:
        return {
            "kind": "exact",
            "note": self._note,
            **self._printing_fields(),
            "counts": self.counts,
            "efficiency": self.efficiency,
            "grid": self.grid,
            **({"given": self._given} if self._given else {}),
            **({"blocks": saved.blocks_record(self._blocks, self.blocks)} if self._blocks else {}),
        }

    def _shares(self) -> np.ndarray:
        return self.counts / self.counts.sum()


def measured(
    study: Study, problem: Problem, support: Support, absorbed: Any = (), hurried: bool = False
) -> dict[str, Any]:
    """The fields that every result has. The determinant leaves out the directions that are `absorbed`.

    If the call is `hurried`, as after Ctrl-C, the printed digits are not checked against the model.
    """
    own = criterion_value(problem, support)
    if isinstance(study, Aims):
        first = measured(
            study.studies[0], study.problems[0], study.problems[0].support(*support[:2]), hurried=True
        )
        fields = {"value": float(problem.reported(own)), "criterion": study.criterion, "robust": study.robust}
        fields["_printing"] = printing(problem, support, hurried)
        return first | fields | {"_optima": None, "_aims": study.efficiencies(*support[:2])}
    printed = printing(problem, support, hurried)
    whole = (problem := problem.replace(filler=None)).whole(support)
    # The solver's information is for each new run, and a result's for each of all the runs.
    dilution = problem.size * study.budget.dilution
    shares = np.asarray(problem.information.weights[0]) if problem.groups > 1 else np.ones(1)
    mean = whole._replace(
        roots=whole.roots * np.sqrt(np.repeat(shares, whole.roots.shape[1] // len(shares)))[:, None]
    )
    filled = mean
    for direction in np.transpose(absorbed):
        root = np.zeros_like(mean.roots[:1])
        root[0, 0] = direction
        filled = Support(
            *map(np.concatenate, zip(filled, (mean.points[:1], [mean.weights.sum()], root), strict=True))
        )
    return {
        "points": support.points,
        "value": float(problem.reported(own)),
        "log_det": log_det(problem.replace(existing=None), filled) - dilution,
        "information": total(mean.roots, mean.weights / mean.weights.sum(), 1)[0],
        "model": study.model,
        "space": study.space,
        "theta": study.theta,
        "criterion": study.criterion,
        "robust": study.robust,
        "_names": study.model.parameters or study.names,
        "_known": study.model._known,
        "_optima": study.optima if study.allowance < np.inf else None,
        "_budget": study.budget,
        "_aims": None,
        "_printing": printed,
    }


def caution(study: Study, problem: Problem, support: Support) -> str:
    """The mean information can have a higher rank than any one theta's, which is all that a fit gets."""
    if isinstance(study, Aims) or problem.filler is not None:
        return ""
    if study.robust != "expected" or study.local.shares_rows or problem.objective.count < problem.size:
        return ""
    support = problem.whole(support)
    if problem.information.weights.size == 1 or len(support.points) >= problem.size:
        return ""
    alone = study.determinants(study.local, study.in_order(study.sample())[:1], np.ones(1), None)
    if estimates_all(alone, alone.support(support.points, support.weights)):
        return ""
    return "CAUTION: too few settings for a fit. Only the mean information has full rank; use robust='bayes'."


def estimable(problem: Problem, support: Support) -> Support:
    if criterion_value(problem, support) == -np.inf:
        raise DesignError(
            f"This design cannot estimate {lacking(problem, support)} Add settings, or use optimal_design."
        )
    return support.take(support.weights > 0)


def aim(problem: Problem) -> str:
    return "every parameter" if problem.objective.count == problem.size else "the criterion's target"


def lacking(problem: Problem, support: Support) -> str:
    """The end of a sentence on what a singular design cannot estimate, and then any advice of the model's."""
    cause = f": {shortfall(problem, support)}" * (problem.objective.count == problem.size)
    return f"{aim(problem)}{cause}. {problem.information.local.advice}".strip()
