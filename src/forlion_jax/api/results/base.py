"""What approximate and exact designs share."""

import abc
import dataclasses
import functools
import os
from typing import Any, Self, TypeVar

import equinox as eqx
import numpy as np

from ...analysis.precision import Precision, read_sigma, values_of_theta
from ...analysis.robustness import efficiencies
from ...analysis.targets import Target, read_target
from ...backend.settings import entry_point
from ...base.checks import chance, choice, file_path, whole
from ...base.errors import DesignError
from ...criteria.base import Criterion
from ...files.writing import write_together
from ...models.base import Model, traits_of
from ...models.traits import ResponseKind
from ...parameters.align import Theta
from ...parameters.draws import Draws
from ...parameters.names import matching, named_values, shown_names
from ...report import figures, tables
from ...report.printing import Printing, printing
from ...report.samples import samples_plot
from ...solver.drivers.history import Round
from ...solver.optima import Optima
from ...space.region import Region
from ...space.space import Space, times_of
from ...study.aims import Aims, Compromise
from ...study.blocking import absorbed_by
from ...study.blocks import Blocks
from ...study.conditions import Conditions
from ...study.measures import measures_of
from ...study.runs import BlockedPair, Runs, Stage
from ...study.study import Judged, Study

AnyResult = TypeVar("AnyResult", bound="Result")


class Details(eqx.Module):
    """What a result keeps beside its public attributes.

    Attributes:
        conditions: the runs already made, the prior information and the covariance of runs in blocks.
        parameters: the names of all the parameters, if they have any.
        known: those of the names that are not estimated.
        printing: the digits and the notes that only the model can tell.
        note: the last line of the printed design.
        origin: how the settings were come by: "solved", "simplified", "rounded" or "given".
        optima: each draw's own optimum, if those were found.
        efficiencies: a compromise's efficiency for each aim.
        history: the rounds of the solve.
        obstacle: what stood in the way of a proof that was asked for.
        blocks: an exact design's blocks.
        given: the factors whose values in an exact design were not chosen.
    """

    conditions: Conditions
    parameters: tuple[str, ...] | None = eqx.field(static=True)
    known: tuple[str, ...] = eqx.field(static=True)
    printing: Printing = eqx.field(static=True)
    note: str = eqx.field(static=True)
    origin: str = eqx.field(static=True)
    optima: Optima | None = None
    efficiencies: np.ndarray | None = None
    history: tuple[Round, ...] = eqx.field(static=True, default=())
    obstacle: str = eqx.field(static=True, default="")
    blocks: Blocks | None = eqx.field(static=True, default=None)
    given: tuple[str, ...] = eqx.field(static=True, default=())


class Result(tables.Summarised, eqx.Module):
    """A design of either kind: its settings, its figures, and what it is for."""

    points: np.ndarray
    value: float
    log_det: float
    information: np.ndarray
    model: Model | None
    space: Space
    theta: Theta | None
    criterion: Criterion = eqx.field(static=True)
    robust: str = eqx.field(static=True)
    _details: Details

    @property
    def existing(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The points and counts of the runs that were already made."""
        conditions = self._details.conditions
        if (earlier := conditions.earlier) is None or not earlier.is_blocked:
            return earlier and (earlier.points, earlier.counts)
        return BlockedPair.of(earlier.points, earlier.counts, Stage(*earlier, conditions.covariance.ratio))

    @property
    def prior_information(self) -> np.ndarray | None:
        """The precision matrix of what was already known about the estimated parameters."""
        return self._details.conditions.prior_information

    @property
    def det(self) -> float:
        with np.errstate(over="ignore"):
            return float(np.exp(self.log_det))

    @property
    def aims(self) -> Any:
        """For a compromise, a pandas data frame with the `weight` and the `efficiency` of each aim."""
        import pandas as pd

        if not isinstance(criterion := self.criterion, Compromise):
            return None
        columns = {"weight": criterion.weights, "efficiency": self._details.efficiencies}
        return pd.DataFrame(columns, list(criterion.labels)).rename_axis("aim")

    @entry_point
    def for_aim(self, aim: int | str) -> Self:
        """A compromise's settings under one aim's model, theta and criterion, for standard errors or power.

        Args:
            aim: its label, or its index from 0.
        """
        if not isinstance(criterion := self.criterion, Compromise):
            raise DesignError("This design has only one aim. `for_aim` is for the result of `compromise`.")
        labels = criterion.labels
        index = labels.index(choice("aim", aim, labels)) if isinstance(aim, str) else whole("`aim`", aim, 0)
        if index >= len(labels):
            raise DesignError(f"There is no aim {index}. Give an index from 0 to {len(labels) - 1}.")
        return self._against(criterion.designs[index], float(self.efficiencies()[index]))

    @abc.abstractmethod
    def _against(self, reference: Any, efficiency: float) -> Self:
        """The same settings, judged as a design is that they have this efficiency against."""

    @entry_point
    def efficiencies(self, draws: Draws | None = None) -> np.ndarray:
        """The efficiency under each draw, against that draw's own optimum: what a wrong guess would cost.

        Args:
            draws: values of theta; by default, the design's own. A compromise has one for each aim instead.
        """
        if self._details.efficiencies is not None and draws is None:
            return self._details.efficiencies.copy()
        return efficiencies(aimed_study_of(self, draws, "bayes"), runs_of(self))

    @entry_point
    def standard_errors(
        self, n: int | None = None, target: Any = None, *, theta: Any = None, sigma: float | None = None
    ) -> Any:
        """Each parameter's standard error after `n` runs, or a target's; infinite if it is not estimable.

        Args:
            n: by default, an exact design's own. Any other number is shared out in the design's proportions,
                without rounding. Runs already made count beside these.
            target: a parameter's name or index, a term's name, a list of names, or anything that
                `COptimality` takes.
            theta: by default, the design's own. Over draws or a prior, the result is the median. For a
                linear model, parameters that a dict leaves out are 0.
            sigma: the errors' standard deviation, for a model that leaves it open.
        """
        precision, target = self._precision(target, theta, sigma)
        errors = precision.standard_errors(target, self._new_runs(n))
        return float(errors[0]) if target.single else errors

    @entry_point
    def relative_standard_errors(
        self, n: int | None = None, *, theta: Any = None, sigma: float | None = None
    ) -> Any:
        """Each parameter's standard error in percent of its own size, as a pandas Series by name.

        The arguments are those of `standard_errors`. A variance's is for the variance, and not for its root.
        """
        import pandas as pd

        precision, target = self._precision(None, theta, sigma, needed_by="A relative standard error")
        study = precision.study
        errors = precision.standard_errors(
            target, self._new_runs(n), np.abs(precision.draws[:, : study.size])
        )
        return pd.Series(100 * errors, shown_names(study.names, study.size), name="RSE, %").rename_axis(
            "parameter"
        )

    @entry_point
    def power(
        self,
        n: int | None = None,
        target: Any = None,
        *,
        null: Any = 0.0,
        alpha: float = 0.05,
        theta: Any = None,
        sigma: float | None = None,
    ) -> float:
        """The chance that a two-sided test at level `alpha` rejects `target == null`, after `n` runs.

        A normal linear model has the t or F test, whose power is exact for a linear target. Any other has the
        Wald test, by large-sample theory. A term's parameters, or a list of names, are tested jointly. Over
        draws or a prior, the result is the mean. The other arguments are those of `standard_errors`.
        """
        precision, target = self._precision(_tested(target), theta, sigma, needed_by="Power")
        alpha = chance("`alpha`", alpha, 0.05)
        return precision.power(target, self._new_runs(n), target.effects(precision.draws, null), alpha)

    @entry_point
    def sample_size(
        self,
        target: Any = None,
        *,
        standard_error: Any = None,
        power: float | None = None,
        null: Any = 0.0,
        alpha: float = 0.05,
        theta: Any = None,
        sigma: float | None = None,
    ) -> int:
        """The fewest runs, in this design's proportions, that reach a `standard_error` or a `power`.

        The other arguments are those of `standard_errors` and `power`.
        """
        if (standard_error is None) == (power is None):
            raise DesignError("Give one goal: `standard_error=` or `power=`.")
        if power is None:
            precision, target = self._precision(target, theta, sigma)
            return precision.runs_for_error(target, standard_error)
        precision, target = self._precision(_tested(target), theta, sigma, needed_by="Power")
        alpha, power = chance("`alpha`", alpha, 0.05), chance("`power`", power, 0.8)
        return precision.runs_for_power(target, power, target.effects(precision.draws, null), alpha)

    @entry_point
    def plot(self) -> Any:
        """A matplotlib figure of the settings on their region, with any runs already made.

        For a `Population`, it has the samples on the typical curve, and the spread between subjects.
        """
        runs, is_exact = runs_of(self).without_blocks(), hasattr(self, "counts")
        is_population = self.model is not None and traits_of(self.model).response is ResponseKind.SAMPLES
        if self._details.efficiencies is not None or not is_population or len(times_of(self.space)) != 1:
            return figures.design(self.space, runs.pooled() if is_exact else runs, is_exact, self.existing)
        if is_exact:
            labels = [tables.counted(int(count), "subject") for count in runs.counts]
        else:
            labels = [f"{tables.percent(share)} of the subjects" for share in runs.shares]
        return samples_plot(study_of(self), self.points, runs.shares, labels)

    @entry_point
    def plot_sensitivity(self) -> Any:
        """A figure of the sensitivity. It stays under its limit if and only if the design is optimal."""
        if runs_of(self).is_blocked:
            raise DesignError(
                "The equivalence theorem is for independent runs, so a design in blocks has no sensitivity. "
                "Plot that of the approximate design."
            )
        return figures.sensitivity(study_of(self), runs_of(self))

    def plot_efficiencies(self, draws: Draws | None = None) -> Any:
        """A histogram of `efficiencies(draws)`."""
        if self._details.efficiencies is not None:
            raise DesignError(
                "A compromise has a theta for each aim. `aims` has its efficiencies; for a histogram, choose "
                "an aim first, as in design.for_aim(0)."
            )
        return figures.efficiencies(
            self.efficiencies(draws), self.theta if draws is None else draws, self.criterion.name
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the design as JSON, for `load`."""
        if (path := file_path(path)).suffix.lower() in (".csv", ".tsv", ".xlsx"):
            raise DesignError("`save` writes JSON. For a table, use write_table(design.to_frame(), path).")
        write_together({path: self._as_json()})

    @abc.abstractmethod
    def _as_json(self) -> str:
        """Return the text of the saved design."""

    def _precision(
        self, target: Any, theta: Any, sigma: Any, needed_by: str = ""
    ) -> tuple[Precision, Target]:
        """Return the precision of these runs, and the target that the user asks about."""
        study = study_at(self, theta, needed_by)
        target = read_target(target, study, values_of_theta(study)[0])
        return Precision(study, runs_of(self), read_sigma(study, sigma)), target

    def _new_runs(self, n: int | None) -> int:
        """Return the number of new runs that the user asks about, which is by default the design's own."""
        n = self._details.conditions.n if n is None else n
        if n is None and not hasattr(self, "counts"):
            raise DesignError("An approximate design has no number of runs. Give `n`.")
        return int(runs_of(self).counts.sum()) if n is None else whole("`n`, the number of runs,", n, 1)


def details_of(result: Result) -> Details:
    """Return what a result keeps beside its public attributes."""
    return result._details  # noqa: SLF001


def with_details(result: AnyResult, **changes: Any) -> AnyResult:
    """Return a result with some of its details changed."""
    return dataclasses.replace(result, _details=dataclasses.replace(details_of(result), **changes))


def runs_of(result: Any) -> Runs:
    """Return a design's own runs, without those already made."""
    if hasattr(result, "counts"):
        return Runs.of(result.points, result.counts, result.blocks)
    return Runs.of(result.points, result.weights)


def settings_of(result: Result) -> dict[str, np.ndarray]:
    """Return a design's settings as a column for each factor, with string levels by name."""
    return Region(result.space).decode(result.points)


def study_of(result: Result, theta: Any = None, robust: str | None = None, criterion: Any = None) -> Study:
    """Return the study that a result is for, or that study with another theta, `robust` or criterion."""
    details = details_of(result)
    if isinstance(result.criterion, Compromise):
        if robust is not None:
            raise DesignError(
                "A compromise has a model and a theta for each aim. Choose one first, as in "
                "design.for_aim(0)."
            )
        aims = aims_of(result.criterion)
        return aims if details.blocks is None else aims.under(details.conditions)
    if result.model is None:
        raise DesignError(
            "A saved design holds no code, and this needs it. Open it with load(path, model=...)."
        )
    optima, theta = (
        (details.optima, result.theta) if theta is None or theta is result.theta else (None, theta)
    )
    aim = criterion or result.criterion, robust or result.robust
    return Study.of(
        result.model, result.space, theta, *aim, details.conditions, names=details.parameters, optima=optima
    )


def aimed_study_of(result: Result, theta: Any = None, robust: str | None = None) -> Study:
    """Return `study_of` a result, with its criterion on what any fixed blocks leave."""
    study = study_of(result, theta, robust)
    return study.absorbing(absorbed_by(study, runs_of(result)))


@functools.lru_cache(4)  # a result asks for its study many times, and each aim may have a prior to integrate
def aims_of(criterion: Compromise) -> Aims:
    """Return the study of a compromise."""
    return Aims.between(
        criterion, list(map(study_of, criterion.designs)), list(map(runs_of, criterion.designs))
    )


def study_at(result: Result, theta: Any, needed_by: str = "") -> Study:
    """Return a result's study with each value of theta kept apart. `needed_by` names what needs a theta."""
    names = details_of(result).parameters
    if theta is None and result.theta is None and needed_by:
        example = f"{{{names[-1]!r}: 1.5}}" if names else "a vector"
        raise DesignError(
            f"{needed_by} depends on the size of the effects, and this design has no theta. Pass the "
            f"smallest that matter as `theta=`, such as {example}."
        )
    if is_linear(result) and names and (given := named_values(theta)) is not None:
        named = {matching(name, names) for name in given}
        theta = given | {name: 0.0 for name in names if name not in named}
    return study_of(result, theta, "bayes", "D")


def is_linear(result: Result) -> bool:
    """Return whether a result has its model, and that needs no theta."""
    return result.model is not None and not traits_of(result.model).needs_theta


def measured(
    study: Study, runs: Runs, judged: Judged, hurried: bool = False, **details: Any
) -> dict[str, Any]:
    """Return the fields that every result has, for some runs that `study` has `judged`.

    If the call is `hurried`, as after Ctrl-C, the printed digits are not checked against the model.
    """
    measures, problem = measures_of(study, runs, judged), judged.problem
    if "printing" not in details:
        independent = problem.support(runs.points, runs.shares) if runs.is_blocked else judged.support
        details["printing"] = printing(problem, independent, hurried)
    has_optima = study.absorbed is None and study.allowance < np.inf
    details |= {"optima": study.optima if has_optima else None, "efficiencies": measures.efficiencies}
    return {
        "points": runs.points,
        "value": measures.value,
        "log_det": measures.log_det,
        "information": measures.information,
        "model": study.model,
        "space": study.space,
        "theta": study.theta,
        "criterion": study.criterion,
        "robust": study.robust,
        "_details": Details(study.conditions, study.bound.parameters, study.bound.known, **details),
    }


def _tested(target: Any) -> Any:
    if target is None:
        raise DesignError("Say what is tested, as in `target='dose'`.")
    return target
