"""What an exact design's analysis will give, by simulating the experiment many times."""

import functools
from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from ..backend.settings import entry_point, placed_by_size
from ..base import limits
from ..base.checks import chance, read_seed, whole
from ..base.errors import DesignError
from ..inference.blocked import BlockedExperiment, MixedExperiment
from ..inference.densities import DensityExperiment
from ..inference.simulated import CountedExperiment, Experiment, LinearExperiment, MeasuredExperiment, Tally
from ..models.choice import Choice
from ..models.first_order import FirstOrder
from ..models.likelihood import Density
from ..models.linked import Linked
from ..models.mlm import MLM
from ..models.normal import Normal
from ..parameters.names import shown_names
from ..report import tables
from ..space.rows import tallied
from .base import Result
from .blocking import Blocking
from .budget import runs_of
from .precision import needs_sigma, read_sigma, values_of_theta
from .study import Study

MANY_EFFECTS = (
    "Each block's effect is fitted as a parameter. With small blocks that biases the estimates, and the "
    "tests reject too often, so these powers are too high. Plan for random blocks."
)


class Simulation(tables.Summarised):
    """What came of simulating an experiment many times, and fitting each run sheet as `fit` would.

    Attributes:
        failed: the share of the sheets that could not be fitted.
        power: in the order of `parameters`, the share of all the sheets in which a two-sided Wald or t test
            finds that the parameter is not 0. A sheet that failed counts as not rejecting.
        term_power: for a model from a formula, the same for the joint test of each term, by its name.
        standard_errors: the standard deviation of each estimate's error, over the sheets that were fitted;
            infinite if fewer than two were.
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
        """A pandas data frame with a row for each parameter."""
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
            self._causes or "Every sheet could be fitted.",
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
    """`ExactDesign.simulate`. Each of `tests` is a matrix L, for L @ theta == 0; by default, a term's."""
    count, alpha, seed = whole("`draws`", draws, 1), chance("`alpha`", alpha, 0.05), read_seed(seed)
    study = design._study_at(theta, needed_by="A simulation")
    if isinstance(study.local, FirstOrder):
        raise DesignError(
            "A population model is fitted by other programs, so it is not simulated here. Use "
            "`relative_standard_errors`, or simulate its run sheet in the program that will fit it."
        )
    if not isinstance(study.local, Linked | Normal | Density):
        raise DesignError(
            "This model has no likelihood to simulate from. Use `power` and `standard_errors`, or write it "
            "as a GLM, an MLM, a Nonlinear or a Likelihood."
        )
    limits.NUMBERS.check("The simulation", count * study.size)
    sigma, (points, totals) = read_sigma(study, sigma), _all_runs(design)
    if tests is None:
        tests = {name: np.eye(study.size)[list(own)] for name, own in study.model._terms.items()}
    try:
        blocking = design._blocking
        experiment = (
            _in_blocks(study, design, blocking, sigma)
            if blocking
            else _experiment(study, points, totals, sigma)
        )
    except DesignError as error:
        tally = Tally(0, 0, np.zeros(study.size + len(tests), int), np.full(study.size, np.inf))
        causes = f"No sheet can be fitted. {error}"
    else:
        with placed_by_size(count * study.size):
            tally = experiment.tally(*values_of_theta(study), count, list(tests.values()), alpha, seed)
        causes = _causes(tally, count)
        if blocking and blocking.blocks.ratio == np.inf:
            lost = np.isinf(
                design._precision(None, theta, sigma if needs_sigma(study.model) else None).standard_errors(1)
            )
            tally = tally._replace(spread=np.where(lost, np.inf, tally.spread))
            causes = f"{causes} {MANY_EFFECTS * is_biased_by_blocks(design)}".strip()
    by_term = dict(zip(tests, (tally.rejected[study.size :] / count).tolist(), strict=True))
    return Simulation(study.names, count, alpha, tally, by_term, causes)


def is_biased_by_blocks(design: Any) -> bool:
    """As a fit to categories is, with a parameter for each of many small blocks."""
    fixed = design._blocking and design._blocking.blocks.ratio == np.inf
    return bool(fixed and design.model._kind not in (None, "identity", "log"))


def _all_runs(design: Any) -> tuple[np.ndarray, np.ndarray]:
    """Each distinct setting and its runs, with those already made."""
    points, counts = runs_of(design)
    distinct, totals = tallied(points[counts > 0], counts[counts > 0])
    return distinct, totals.astype(np.int64)


def _experiment(study: Study, points: np.ndarray, totals: np.ndarray, sigma: float) -> Experiment:
    local, names = cast(Linked | Normal, study.local), shown_names(study.names, study.size)
    explain = functools.partial(_explained, study, points)
    if isinstance(study.local, Density):
        return DensityExperiment(study.local, points, totals, names, values_of_theta(study)[0][0], explain)
    if isinstance(local, Normal):
        return MeasuredExperiment(local, points, totals, sigma if needs_sigma(study.model) else None, explain)
    rows = local.rows_at(points)
    if local.link.normal:
        return LinearExperiment(rows[:, 0], totals, names, sigma)
    observed, choices = isinstance(study.model, MLM), isinstance(study.model, Choice)
    return CountedExperiment(local.link, rows, totals, names, observed, explain, choices)


def _in_blocks(study: Study, design: Result, blocking: Blocking, sigma: float) -> Experiment:
    local, names = cast(Linked | Normal, study.local), shown_names(study.names, study.size)
    points, counts, blocks = runs = blocking.with_existing(design.points, design.existing)
    slopes = study.roots(local, values_of_theta(study)[0][:1], np.ones(1), points, None)
    if isinstance(local, Linked) and local.link.normal:
        rows = slopes[:, 0].repeat(counts, axis=0)
        return MixedExperiment(rows, blocks.repeat(counts), names, sigma, blocking.blocks.ratio)
    explain = functools.partial(_explained, study, points)
    return BlockedExperiment(local, runs, slopes, names, sigma, blocking.blocks.ratio, explain)


def _explained(study: Study, points: np.ndarray, draws: np.ndarray, setting: int) -> DesignError:
    return study._explain(study.local, draws, points[setting])


def _causes(tally: Tally, count: int) -> str:
    if not (failed := count - tally.fitted):
        return ""
    kinds = {"the data were separated": tally.separated, "the fit did not converge": failed - tally.separated}
    seen = {kind: number for kind, number in kinds.items() if number}
    causes = ", and ".join(f"in {number:,} " * (len(seen) > 1) + kind for kind, number in seen.items())
    sheets = tables.counted(count, "sheet")
    return f"{failed:,} of {sheets} could not be fitted: {causes}. Use more runs or fewer terms."
