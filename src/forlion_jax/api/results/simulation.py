"""The simulation of an exact design, which shows what its analysis will give."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...analysis.fitting.simulated import Tally
from ...analysis.precision import read_sigma
from ...analysis.simulation import check_can_simulate, simulated
from ...backend.settings import entry_point
from ...base import limits
from ...base.checks import chance, read_seed, whole
from ...parameters.names import shown_names
from ...report import tables
from .base import Result, runs_of, study_at


class Simulation(tables.Summarised):
    """The result of simulating an experiment many times, and fitting each run sheet as `fit` would.

    Attributes:
        parameters: the names of the estimated parameters, if they have any.
        failed: the share of the sheets that could not be fitted.
        power: in the order of `parameters`, the share of all the sheets in which a two-sided Wald or t test
            finds that the parameter is not 0. A sheet that failed counts as not rejecting.
        term_power: for a model from a formula, the same for the joint test of each term, by its name.
        standard_errors: the standard deviation of each estimate's error, over the sheets that were fitted;
            infinite if fewer than two were.

    Example:
        >>> space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
        >>> design = fl.optimal_design(fl.Linear.from_formula("x", space), space)
        >>> exact = fl.exact_design(design, 100, method="forlion")
        >>> simulation = exact.simulate(theta={"x": 0.5}, sigma=2)
        >>> simulation.failed, simulation.standard_errors.round(1).tolist()  # sigma / sqrt(n)
        (0.0, [0.2, 0.2])
    """

    def __init__(
        self,
        parameters: tuple[str, ...] | None,
        count: int,
        alpha: float,
        tally: Tally,
        term_power: dict[str, float],
        causes: str,
    ) -> None:
        self.parameters, self.failed = parameters, (count - tally.fitted) / count
        self.power, self.standard_errors = tally.rejected[: len(tally.spread)] / count, tally.spread
        self._count, self._alpha, self.term_power, self._causes = count, alpha, term_power, causes

    def to_frame(self) -> Any:
        """Return the simulation's results as a table.

        Returns:
            A pandas data frame with a row for each parameter, and the columns `power` and `standard_error`.

        Example:
            >>> space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
            >>> design = fl.optimal_design(fl.Linear.from_formula("x", space), space)
            >>> exact = fl.exact_design(design, 100, method="forlion")
            >>> simulation = exact.simulate(theta={"x": 0.5}, sigma=2)
            >>> simulation.to_frame()["standard_error"].round(1).to_dict()
            {'Intercept': 0.2, 'x': 0.2}
        """
        import pandas as pd

        columns = {"power": self.power, "standard_error": self.standard_errors}
        return pd.DataFrame(columns, shown_names(self.parameters, len(self.power))).rename_axis("parameter")

    def _summary(self) -> tables.Summary:
        columns = [
            ("parameter", shown_names(self.parameters, len(self.power))),
            ("power", [f"{value:.3f}" for value in self.power]),
            ("standard error", [f"{value:.3g}" for value in self.standard_errors]),
        ]
        error = np.sqrt((self.power * (1 - self.power)).max() / self._count)
        joint = [
            f"{name} {value:.3f}" for name, value in self.term_power.items() if name not in columns[0][1]
        ]
        notes = [
            f"Power of the joint tests: {', '.join(joint)}." * bool(joint),
            f"Tests are at level {self._alpha:g}."
            + f" A power's own standard error is at most {error:.2g}." * bool(error),
            "Every sheet could be fitted." * (not self.failed),
            self._causes,
            "Sheets that failed count as not rejecting, and are left out of the standard errors."
            * (0 < self.failed < 1),
        ]
        return tables.Summary(f"Simulation of {tables.counted(self._count, 'run sheet')}", columns, notes)


@entry_point
def simulate(
    design: Result,
    draws: int,
    theta: Any,
    sigma: Any,
    alpha: float,
    seed: int,
    tests: Mapping[str, np.ndarray] | None = None,
) -> Simulation:
    """Simulate a design, as `ExactDesign.simulate` does, with any joint tests.

    Each of `tests` is a matrix L, for the hypothesis L @ theta == 0. By default, there is one for each term.
    """
    count, alpha, seed = whole("`draws`", draws, 1), chance("`alpha`", alpha, 0.05), read_seed(seed)
    study, runs = study_at(design, theta, needed_by="A simulation"), runs_of(design)
    check_can_simulate(study, runs)
    limits.NUMBERS.check("The simulation", count * study.size)
    if tests is None:
        tests = {name: np.eye(study.size)[list(columns)] for name, columns in study.bound.terms.items()}
    sigma = read_sigma(study, sigma)
    tally, remarks = simulated(study, runs, count, list(tests.values()), sigma, alpha, seed)
    by_term = dict(zip(tests, (tally.rejected[study.size :] / count).tolist(), strict=True))
    return Simulation(study.names, count, alpha, tally, by_term, remarks)
