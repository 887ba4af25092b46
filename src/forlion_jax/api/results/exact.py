"""An exact design, as the calls return it."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Int

from ...backend.settings import entry_point
from ...report import tables
from ...report.sheets import run_sheet
from ...study.blocking import study_in_blocks
from ...study.groupings import shown_blocks
from ...study.measures import caution
from ...study.runs import Runs
from ...study.solving import singular_note
from ...study.study import Study
from .base import Result, details_of, measured, runs_of, settings_of, sheet_runs_of, study_of
from .saving import as_json
from .simulation import Simulation, simulate
from .wording import block_columns_of, exact_summary, trials_column


class ExactDesign(Result):
    """An exact design: settings, and the whole number of runs at each.

    Attributes:
        points: shape (m, d), in the space's order, with string levels as their index.
        counts: the runs at each point. They sum to `n`.
        trials: the units that each run tests.
        cost: what all the runs cost, or None if they have no cost.
        value, log_det, det, information: the figures per unit, as for a `Design`.
        blocks: the block of each row of `points`, from 0; or None. With several groupings, it has a column
            for each.
        efficiency: the efficiency against the approximate design that it was made from, whose runs are
            independent and free. For runs that `evaluate` was given, it is against the best such design.
        grid: the steps or the listed values, by factor.
        model, space, theta, criterion, robust: what the design is for.

    Example:
        >>> space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
        >>> design = fl.optimal_design(fl.Linear.from_formula("x", space), space)
        >>> exact = fl.exact_design(design, 5, method="forlion")
        >>> sorted(exact.counts.tolist()), round(exact.efficiency, 3)  # sqrt(24 / 25)
        ([2, 3], 0.98)
    """

    counts: Int[np.ndarray, " points"]
    efficiency: float
    grid: dict[str, Any]
    blocks: Int[np.ndarray, "points ..."] | None = None

    @property
    def trials(self) -> int:
        """The number of units that each run tests."""
        return self._details.trials

    def to_frame(self, column: str = "count") -> Any:
        """Return the design as a table.

        Args:
            column: the name of the column of counts.

        Returns:
            A pandas data frame with any `block`, from 1, a column for each factor, any `trials`, and then
            the counts.

        Example:
            >>> space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
            >>> design = fl.optimal_design(fl.Linear.from_formula("x", space), space)
            >>> exact = fl.exact_design(design, 10, method="forlion")
            >>> exact.to_frame().to_dict("list")
            {'x': [-1, 1], 'count': [5, 5]}
        """
        return tables.frame(
            block_columns_of(self) | settings_of(self) | trials_column(self), column, self.counts
        )

    def run_sheet(self, seed: int = 0, column: str = "run") -> Any:
        """Return the runs in random order, as a table to carry out the experiment from.

        Blocks keep their numbers, and come one after another in random order.

        Args:
            seed: the seed of the random order.
            column: the name of the column that numbers the runs.

        Returns:
            A pandas data frame with a numbered row for each run. Choice sets give a questionnaire, which has
            a row for each alternative, with the columns `set` and `alternative`.

        Example:
            >>> space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
            >>> design = fl.optimal_design(fl.Linear.from_formula("x", space), space)
            >>> exact = fl.exact_design(design, 4, method="forlion")
            >>> sheet = exact.run_sheet()
            >>> sheet["run"].tolist(), sorted(sheet["x"].tolist())
            ([1, 2, 3, 4], [-1, -1, 1, 1])
        """
        sheet = run_sheet(self.space, sheet_runs_of(self), block_columns_of(self), seed, column)
        return sheet.assign(trials=self.trials) if self.trials > 1 else sheet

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

        Unlike large-sample theory, the result holds for few runs too.

        Args:
            draws: the number of sheets.
            theta: the true parameters; by default, the design's own.
            sigma: the errors' standard deviation, for a model that leaves it open.
            alpha: the level of the two-sided tests that each parameter is 0.
            seed: the seed of the responses.

        Returns:
            A `Simulation`. It has `failed`, the share of the sheets that could not be fitted, and each
            parameter's `power` and `standard_errors`.

        Example:
            The t test of two groups of 17, whose means differ by one sigma, has a power of 0.807.

            >>> space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
            >>> design = fl.optimal_design(fl.Linear.from_formula("x", space), space)
            >>> exact = fl.exact_design(design, 34, method="forlion")
            >>> simulation = exact.simulate(theta={"x": 0.5}, sigma=1)
            >>> simulation.power.round(1).tolist()[1]
            0.8
        """
        return simulate(self, draws, theta, sigma, alpha, seed)

    def _summary(self) -> tables.Summary:
        return exact_summary(self)

    def _as_json(self) -> str:
        return as_json(self)

    def _against(self, reference: Any, efficiency: float) -> "ExactDesign":
        return judged_by(self, study_of(reference), efficiency)


def judged_by(exact: ExactDesign, study: Study, efficiency: float) -> ExactDesign:
    """Return the same runs with the figures of another study, and this efficiency."""
    details, runs = details_of(exact), runs_of(exact)
    study = study_in_blocks(study, details.groupings, runs.points)
    kept = {
        name: getattr(details, name)
        for name in ("note", "origin", "groupings", "given", "trials", "printing")
    }
    return dataclasses.replace(exact, **measured(study, runs, study.at(runs), **kept), efficiency=efficiency)


def exact_design_from(
    study: Study, runs: Runs, best_value: float, grid: dict[str, Any], note: str, **details: Any
) -> ExactDesign:
    """Return some runs as the user sees them, with their efficiency against a design of `best_value`."""
    # A prior's quadrature rule is fitted again, since a few runs may sit far from the best points.
    judged = study.at(runs)
    note = note or (singular_note(judged) if judged.value == -np.inf else caution(study, judged))
    return ExactDesign(
        **measured(study, runs, judged, note=note, **details),
        counts=runs.counts // details.get("trials", 1),
        efficiency=judged.problem.objective.efficiency(judged.value, best_value),
        grid=grid,
        blocks=shown_blocks(runs.blocks) if runs.is_blocked else None,
    )
