"""An exact design, as the calls return it."""

import dataclasses
from typing import Any

import numpy as np

from ...backend.settings import entry_point
from ...report import tables
from ...report.sheets import run_sheet
from ...study.blocking import study_in_blocks
from ...study.measures import caution
from ...study.runs import Runs
from ...study.solving import singular_note
from ...study.study import Study
from .base import Result, measured, runs_of, settings_of, study_of
from .saving import as_json
from .simulation import Simulation, simulate
from .wording import block_column, exact_summary


class ExactDesign(Result):
    """An exact design: settings, and the whole number of runs at each.

    Attributes:
        points: shape (m, d), in the space's order, with string levels as their index.
        counts: integers that sum to the budget.
        value, log_det, det, information: per unit, as for a `Design`.
        blocks: the block of each row of `points`, from 0; or None.
        efficiency: against the approximate design that it was made from, whose runs are independent and free.
            For runs that `evaluate` was given, it is against the best such design.
        grid: the steps or the listed values, by factor.
        model, space, theta, criterion, robust: what the design is for.
    """

    counts: np.ndarray
    efficiency: float
    grid: dict[str, Any]
    blocks: np.ndarray | None = None

    def to_frame(self, column: str = "count") -> Any:
        """A pandas data frame: any `block`, from 1, a column for each factor, and then the counts."""
        return tables.frame(block_column(self) | settings_of(self), column, self.counts)

    def run_sheet(self, seed: int = 0, column: str = "run") -> Any:
        """A pandas data frame with a numbered row for each run, in random order.

        Blocks keep their numbers, and come one after another in random order. Choice sets give a
        questionnaire: a row for each alternative, with the columns `set` and `alternative`.
        """
        return run_sheet(self.space, runs_of(self), block_column(self), seed, column)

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
        return exact_summary(self)

    def _as_json(self) -> str:
        return as_json(self)

    def _against(self, reference: Any, efficiency: float) -> "ExactDesign":
        details, runs = self._details, runs_of(self)
        study = study_in_blocks(study_of(reference), details.blocks, runs.points)
        kept = {name: getattr(details, name) for name in ("note", "origin", "blocks", "given", "printing")}
        return dataclasses.replace(
            self, **measured(study, runs, study.at(runs), **kept), efficiency=efficiency
        )


def exact_design_from(
    study: Study, runs: Runs, best_value: float, grid: dict[str, Any], note: str = "", **details: Any
) -> ExactDesign:
    """Return some runs as the user sees them, with their efficiency against a design of the `best_value`."""
    judged = study.at(runs)  # a prior's rule is fitted again, as few runs may sit far from the best points
    note = note or (singular_note(judged) if judged.value == -np.inf else caution(study, judged))
    return ExactDesign(
        **measured(study, runs, judged, note=note, **details),
        counts=runs.counts,
        efficiency=judged.problem.objective.efficiency(judged.value, best_value),
        grid=grid,
        blocks=runs.blocks if runs.is_blocked else None,
    )
