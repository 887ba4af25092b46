"""An approximate design, as the calls return it."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from ...analysis.robustness import Derivatives, derivatives
from ...backend.settings import entry_point
from ...base.checks import number
from ...base.errors import DesignError
from ...report import tables
from ...solver.drivers.history import Round
from ...study.measures import estimable
from ...study.solving import Bounded, simplified, with_bound
from ...study.study import Grounds, Study
from .base import Result, details_of, measured, runs_of, settings_of, study_of
from .saving import as_json
from .wording import design_summary


class Design(Result):
    """An approximate design: settings, and the share of the runs that each gets.

    Attributes:
        points: shape (m, d), in the space's order, with string levels as their index.
        weights: each point's share of the runs. They sum to 1.
        value: the criterion's value.
        information: the information per unit; under draws or a prior, its mean.
        cost: the mean cost of a run, or None. Under a cost, the other figures are per unit of it.
        log_det, det: the log determinant and the determinant of `information`.
        efficiency_bound: the design is at least this efficient, by the equivalence theorem.
        converged: whether the bound reached `1 / (1 + tol)`.
        iterations: the number of rounds of the ForLion loop.
        exhaustive: whether the search behind the bound visited every combination of levels, and every piece
            that constraints divide the region into.
        proved: whether the bound is a proof, and does not rest on a search.
        thin: whether that search tried fewer points than usual, because the model is costly to evaluate.
        integration_error: under a prior or the I criterion, the estimated error of `log_det` or the relative
            error of a variance; otherwise 0.
        model, space, theta, criterion, robust: what the design is for.

    Example:
        >>> space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
        >>> design = fl.optimal_design(fl.Linear.from_formula("x", space), space)
        >>> design.points.tolist(), design.weights.round(2).tolist()
        ([[-1.0], [1.0]], [0.5, 0.5])
        >>> round(design.det, 3), design.converged
        (1.0, True)
    """

    weights: Float[np.ndarray, " points"]
    efficiency_bound: float
    converged: bool
    iterations: int
    exhaustive: bool
    proved: bool
    integration_error: float
    thin: bool = False

    @property
    def history(self) -> Any:
        """A pandas data frame with a row for each round. A design that was loaded or given has none.

        It has the `value`, the `efficiency_bound` by that round's search, the number of `points`, the
        `lbfgsb_iterations` and the round's own `seconds`.
        """
        import pandas as pd

        rounds = pd.RangeIndex(1, len(self._details.history) + 1, name="round")
        frame = pd.DataFrame(list(self._details.history), rounds, list(Round._fields))
        return frame.astype(Round.__annotations__)

    def to_frame(self, column: str = "weight") -> Any:
        """Return the design as a table.

        Args:
            column: the name of the column of weights.

        Returns:
            A pandas data frame with a column for each factor, and then the weights.

        Example:
            >>> space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
            >>> design = fl.optimal_design(fl.Linear.from_formula("x", space), space)
            >>> design.to_frame().round(2).to_dict("list")
            {'x': [-1, 1], 'weight': [0.5, 0.5]}
        """
        return tables.frame(settings_of(self), column, self.weights)

    @entry_point
    def simplify(self, efficiency: float) -> "Design":
        """Find a design with as few settings as possible that keeps an `efficiency` against this one.

        Args:
            efficiency: the share of this design's efficiency to keep, such as 0.99.

        Returns:
            The `Design` with the fewest settings that was found, which may be this one.

        Example:
            >>> space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
            >>> model = fl.Linear.from_formula("x", space)
            >>> design = fl.evaluate(model, space, points={"x": [-1, 0, 1]}, weights=[0.4, 0.2, 0.4])
            >>> design.simplify(0.99).points.tolist()
            [[-1.0], [1.0]]
        """
        if not 0 < number("`efficiency`", efficiency) <= 1:
            raise DesignError(
                f"`efficiency` is {efficiency}. Give a share above 0 and at most 1, such as 0.99."
            )
        study = study_of(self)
        judged = estimable(study.at(runs_of(self)))
        fewer, kept = simplified(study, judged, self.efficiency_bound, grounds_of(self), efficiency)
        if len(fewer.judged.support.points) == len(self.points):
            return self
        note = f"Simplified from {len(self.points)} settings, and {tables.percent(kept)} as efficient."
        design = design_from(study, fewer._replace(note=note), "simplified", self._details.history)
        return dataclasses.replace(design, iterations=self.iterations)

    @entry_point
    def derivatives(self) -> Derivatives:
        """Return the derivatives of a locally optimal design's points and weights with respect to theta.

        Discrete levels, and coordinates that rest on an end of their range, do not move.
        Points on a constraint move along it.

        Returns:
            A named pair, whose `points` has shape (m, d, p) and whose `weights` has shape (m, p).

        Raises:
            DesignError: where the optimum is not unique, and so has no derivative.

        Example:
            In logistic regression with the logit a + b x, the upper point is (1.5434 - a) / b.

            >>> space = fl.Space({"x": fl.Continuous(-5, 5)})
            >>> model = fl.GLM.from_formula("x", space)
            >>> design = fl.optimal_design(model, space, [0, 1])
            >>> design.derivatives().points[-1].round(2).tolist()
            [[-1.0, -1.54]]
        """
        study = study_of(self, robust=self.robust)  # With `robust` given, a compromise is refused.
        return derivatives(study, self.points, self.weights, self.efficiency_bound)

    def _summary(self) -> tables.Summary:
        return design_summary(self)

    def _as_json(self) -> str:
        return as_json(self)

    def _against(self, reference: "Design", efficiency: float) -> "Design":
        study, bound = study_of(reference), min(efficiency * reference.efficiency_bound, 1.0)
        bounded = with_bound(study, study.at(runs_of(self)), bound, grounds_of(reference))
        return dataclasses.replace(design_from(study, bounded, "given"), iterations=self.iterations)


def design_from(
    study: Study, bounded: Bounded, origin: str, history: tuple[Round, ...] = (), hurried: bool = False
) -> Design:
    """Return a design with its bound as the user sees it. `Details` and `measured` describe the rest."""
    runs, grounds = study.conditions.runs_in(bounded.judged.support), bounded.grounds
    details = {"note": bounded.note, "origin": origin, "history": history, "obstacle": grounds.obstacle}
    return Design(
        **measured(study, runs, bounded.judged, hurried, **details),
        weights=runs.counts,
        efficiency_bound=bounded.bound,
        converged=bounded.converged,
        iterations=len(history),
        exhaustive=grounds.exhaustive,
        proved=grounds.proved,
        thin=grounds.thin,
        integration_error=bounded.integration_error,
    )


def grounds_of(design: Design) -> Grounds:
    """Return what a design's bound rests on."""
    return Grounds(design.exhaustive, design.proved, design.thin, details_of(design).obstacle)
