"""The base class of approximate and exact designs, and the studies that a result is for."""

import abc
import dataclasses
import functools
import os
from typing import Any, Self, TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ...analysis.precision import Precision, read_sigma, values_of_theta
from ...analysis.robustness import efficiencies
from ...analysis.targets import Target, as_tested, read_target
from ...backend.settings import entry_point
from ...base.checks import chance, choice, file_path, whole
from ...base.errors import DesignError
from ...criteria.base import Criterion
from ...criteria.kinds.rivalry import Rivalry
from ...discrimination.study import Discrimination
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
from ...space.skips import as_nan, from_nan
from ...space.space import Space, times_of
from ...study.aims import Aims, Compromise
from ...study.blocking import absorbed_by
from ...study.blocks import Groupings
from ...study.conditions import Conditions
from ...study.measures import measures_of
from ...study.runs import BlockedPair, Runs, Stage
from ...study.study import Judged, Study

AnyResult = TypeVar("AnyResult", bound="Result")


class Details(eqx.Module):
    """The facts that a result keeps beside its public attributes.

    Attributes:
        conditions: the runs already made, the prior information and the covariance of runs in blocks.
        parameters: the names of all the parameters, if they have any.
        known: those of the names that are not estimated.
        printing: the digits and the notes that only the model can tell.
        note: the last line of the printed design.
        origin: where the settings came from: "solved", "simplified", "rounded" or "given".
        optima: each draw's own optimum, if those were found.
        efficiencies: a compromise's efficiency for each aim.
        rivals: the closest parameters of each rival model.
        history: the rounds of the solve.
        obstacle: what stood in the way of a proof that was asked for.
        groupings: an exact design's blocks.
        given: the factors whose values in an exact design were not chosen.
        trials: the units that each run of an exact design tests.
        cost: the mean cost of an approximate design's runs, or the total of an exact one's.
    """

    conditions: Conditions
    parameters: tuple[str, ...] | None = eqx.field(static=True)
    known: tuple[str, ...] = eqx.field(static=True)
    printing: Printing = eqx.field(static=True)
    note: str = eqx.field(static=True)
    origin: str = eqx.field(static=True)
    optima: Optima | None = None
    efficiencies: Float[np.ndarray, " aims"] | None = None
    rivals: tuple[np.ndarray, ...] | None = None
    history: tuple[Round, ...] = eqx.field(static=True, default=())
    obstacle: str = eqx.field(static=True, default="")
    groupings: Groupings = eqx.field(static=True, default=())
    given: tuple[str, ...] = eqx.field(static=True, default=())
    trials: int = eqx.field(static=True, default=1)
    cost: float | None = None


class Result(tables.Summarised, eqx.Module):
    """A design of either kind, with its settings, its figures, and the problem that it is for."""

    points: Float[np.ndarray, "points factors"]
    value: float
    log_det: float
    information: Float[np.ndarray, "parameters parameters"]
    model: Model | None
    space: Space
    theta: Theta | None
    criterion: Criterion = eqx.field(static=True)
    robust: str = eqx.field(static=True)
    _details: Details

    @property
    def existing(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The points and counts of the runs that were already made, or None if there are none."""
        conditions = self._details.conditions
        if (earlier := conditions.earlier) is None or not earlier.is_blocked:
            return earlier and (as_nan(earlier.points), earlier.counts)
        return BlockedPair.of(earlier.points, earlier.counts, Stage(*earlier, conditions.covariance.ratios))

    @property
    def prior_information(self) -> Float[np.ndarray, "parameters parameters"] | None:
        """The precision matrix of what was already known about the estimated parameters, or None."""
        return self._details.conditions.prior_information

    @property
    def cost(self) -> float | None:
        """The mean cost of a run, or for an exact design the total. It is None if runs have no cost."""
        return self._details.cost

    @property
    def rivals(self) -> tuple[np.ndarray, ...] | None:
        """The parameters at which each rival is closest on this design, or None if it has no rivals."""
        return self._details.rivals

    @property
    def det(self) -> float:
        """The determinant of the information per unit."""
        with np.errstate(over="ignore"):
            return float(np.exp(self.log_det))

    @property
    def aims(self) -> Any:
        """A data frame with the `weight` and the `efficiency` of each aim, or None if not a compromise."""
        import pandas as pd

        if not isinstance(criterion := self.criterion, Compromise):
            return None
        columns = {"weight": criterion.weights, "efficiency": self._details.efficiencies}
        return pd.DataFrame(columns, list(criterion.labels)).rename_axis("aim")

    @entry_point
    def for_aim(self, aim: int | str) -> Self:
        """Judge a compromise's settings under one aim's model, theta and criterion.

        Args:
            aim: the aim's label, or its index from 0.

        Returns:
            A design of the same kind, which can give that aim's standard errors and power.

        Example:
            >>> space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
            >>> line = fl.optimal_design(fl.Linear.from_formula("x", space), space)
            >>> curve = fl.optimal_design(fl.Linear.from_formula("x + I(x**2)", space), space)
            >>> both = fl.compromise({"line": line, "curve": curve})
            >>> round(both.for_aim("line").det, 2)  # 7/9 of the runs are at the ends
            0.78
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
        """Return these settings judged by the aim of `reference`, against which they have `efficiency`."""

    @entry_point
    def efficiencies(self, draws: Draws | None = None) -> np.ndarray:
        """Return the efficiency under each draw against that draw's own optimum: the cost of a wrong guess.

        Args:
            draws: values of theta; by default, the design's own.

        Returns:
            An array with an efficiency for each draw. A compromise has one for each aim instead.

        Example:
            Where the slope is 0, half of the range gives half of the efficiency, whatever the intercept.

            >>> space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
            >>> model = fl.GLM.from_formula("x", space)
            >>> design = fl.evaluate(model, space, [0, 0], {"x": [0, 1]}, [0.5, 0.5])
            >>> design.efficiencies(fl.Draws([[0, 0], [1, 0]])).round(3).tolist()
            [0.5, 0.5]
        """
        if self._details.efficiencies is not None and draws is None:
            return self._details.efficiencies.copy()
        return efficiencies(aimed_study_of(self, draws, "bayes"), runs_of(self))

    @entry_point
    def standard_errors(
        self, n: int | None = None, target: Any = None, *, theta: Any = None, sigma: float | None = None
    ) -> Any:
        """Return each parameter's standard error after `n` runs, or that of a target.

        Args:
            n: the number of runs; by default, an exact design's own. Any other number is shared out in the
                design's proportions, without rounding. Runs already made count beside these.
            target: a parameter's name or index, a term's name, a list of names, or anything that
                `COptimality` takes.
            theta: the parameters' values; by default, the design's own. Over draws or a prior, the result is
                the median. For a linear model, parameters that a dict leaves out are 0.
            sigma: the errors' standard deviation, for a model that leaves it open.

        Returns:
            A number for one quantity, and otherwise an array. What cannot be estimated has an infinite
            standard error.

        Example:
            >>> space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
            >>> design = fl.optimal_design(fl.Linear.from_formula("x", space), space)
            >>> design.standard_errors(100, sigma=2).round(3).tolist()  # sigma / sqrt(n)
            [0.2, 0.2]
        """
        precision, target = self._precision(target, theta, sigma)
        errors = precision.standard_errors(target, self._new_units(n))
        return float(errors[0]) if target.single else errors

    @entry_point
    def relative_standard_errors(
        self, n: int | None = None, *, theta: Any = None, sigma: float | None = None
    ) -> Any:
        """Return each parameter's standard error in percent of its own size.

        For a parameter that is a variance, the figure is that of the variance, and not of its square root.

        Args:
            n, theta, sigma: as for `standard_errors`.

        Returns:
            A pandas Series, by the parameters' names.

        Example:
            >>> space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
            >>> design = fl.optimal_design(fl.Linear.from_formula("x", space), space)
            >>> design.relative_standard_errors(100, theta=[10, 4], sigma=2).round(3).to_dict()
            {'Intercept': 2.0, 'x': 5.0}
        """
        import pandas as pd

        precision, target = self._precision(None, theta, sigma, needed_by="A relative standard error")
        study = precision.study
        sizes = np.abs(precision.draws[:, : study.size])
        errors = precision.standard_errors(target, self._new_units(n), sizes)
        names = shown_names(study.names, study.size)
        return pd.Series(100 * errors, names, name="RSE, %").rename_axis("parameter")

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
        centred: bool | None = None,
    ) -> float:
        """Return the chance that a two-sided test at level `alpha` rejects `target == null`, after `n` runs.

        A normal linear model has the t or F test, whose power is exact for a linear target. Any other has the
        Wald test, by large-sample theory.

        Args:
            n, theta, sigma: as for `standard_errors`.
            target: what is tested, as for `standard_errors`. A term's parameters, or a list of names, are
                tested jointly.
            null: the target's value under the null hypothesis: one number, or one for each target.
            alpha: the level of the test.
            centred: whether a term is centred, as in the command's power and in `Fit.tests`, so that a main
                effect is an average over the other factors. Otherwise its own coefficients are tested, which
                give its effect where those factors are 0. That is the default, which warns where
                the two differ.

        Returns:
            The power. Over draws or a prior, it is the mean.

        Example:
            This is the two-sample t test, for two groups of 17 whose means differ by one sigma.

            >>> space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
            >>> design = fl.optimal_design(fl.Linear.from_formula("x", space), space)
            >>> round(design.power(34, "x", theta={"x": 0.5}, sigma=1), 3)
            0.807
        """
        precision, target = self._precision(name := _tested(target), theta, sigma, needed_by="Power")
        target = as_tested(name, target, precision.study, centred)
        alpha = chance("`alpha`", alpha, 0.05)
        return precision.power(target, self._new_units(n), target.effects(precision.draws, null), alpha)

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
        centred: bool | None = None,
    ) -> int:
        """Return the fewest runs, in this design's proportions, that reach a `standard_error` or a `power`.

        Args:
            target, theta, sigma: as for `standard_errors`.
            standard_error: the largest standard error to accept: one number, or one for each target.
            power: the least power to accept. Give either this or `standard_error`.
            null, alpha, centred: as for the method `power`.

        Returns:
            The number of new runs.

        Example:
            >>> space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
            >>> design = fl.optimal_design(fl.Linear.from_formula("x", space), space)
            >>> design.sample_size("x", standard_error=0.3, sigma=2)  # (2 / 0.3)^2 is 44.4
            45
            >>> design.sample_size("x", power=0.8, theta={"x": 0.5}, sigma=1)
            34
        """
        if (standard_error is None) == (power is None):
            raise DesignError("Give one goal: `standard_error=` or `power=`.")
        if power is None:
            precision, target = self._precision(target, theta, sigma)
            return -(-precision.runs_for_error(target, standard_error) // self._details.trials)
        precision, target = self._precision(name := _tested(target), theta, sigma, needed_by="Power")
        target = as_tested(name, target, precision.study, centred)
        alpha, power = chance("`alpha`", alpha, 0.05), chance("`power`", power, 0.8)
        units = precision.runs_for_power(target, power, target.effects(precision.draws, null), alpha)
        return -(-units // self._details.trials)

    @entry_point
    def plot(self) -> Any:
        """Plot the settings on their region, with any runs already made.

        For a `Population`, the plot has the samples on the typical curve, and the spread between subjects.

        Returns:
            A matplotlib figure.

        Example:
            >>> space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
            >>> design = fl.optimal_design(fl.Linear.from_formula("x", space), space)
            >>> design.plot().savefig("design.png")
        """
        runs, is_exact = sheet_runs_of(self).without_blocks(), hasattr(self, "counts")
        is_population = self.model is not None and traits_of(self.model).response is ResponseKind.SAMPLES
        if self._details.efficiencies is not None or not is_population or len(times_of(self.space)) != 1:
            return figures.design(self.space, runs.pooled() if is_exact else runs, is_exact, self.existing)
        if is_exact:
            labels = [tables.counted(int(count), "subject") for count in runs.counts]
        else:
            labels = [f"{tables.percent(share)} of the subjects" for share in runs.shares]
        return samples_plot(study_of(self), runs.points, runs.shares, labels)

    @entry_point
    def plot_sensitivity(self) -> Any:
        """Plot the sensitivity, which stays under its limit if and only if the design is optimal.

        Returns:
            A matplotlib figure.

        Example:
            >>> space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
            >>> design = fl.optimal_design(fl.Linear.from_formula("x", space), space)
            >>> design.plot_sensitivity().savefig("sensitivity.png")
        """
        if runs_of(self).is_blocked:
            raise DesignError(
                "The equivalence theorem is for independent runs, so a design in blocks has no sensitivity. "
                "Plot that of the approximate design."
            )
        return figures.sensitivity(study_of(self), runs_of(self))

    def plot_efficiencies(self, draws: Draws | None = None) -> Any:
        """Plot a histogram of the design's efficiency under each draw.

        Args:
            draws: as for `efficiencies`.

        Returns:
            A matplotlib figure.

        Example:
            >>> space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
            >>> model = fl.GLM.from_formula("x", space)
            >>> design = fl.evaluate(model, space, [0, 0], {"x": [0, 1]}, [0.5, 0.5])
            >>> figure = design.plot_efficiencies(fl.Draws([[0, 0], [1, 0]]))
            >>> figure.axes[0].get_title()
            'median 50%, worst 50%, of 2 draws'
        """
        if self._details.efficiencies is not None:
            raise DesignError(
                "A compromise has a theta for each aim. `aims` has its efficiencies; for a histogram, choose "
                "an aim first, as in design.for_aim(0)."
            )
        theta = self.theta if draws is None else draws
        return figures.efficiencies(self.efficiencies(draws), theta, self.criterion.name)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the design as JSON, for `load`.

        Args:
            path: the file. For a table, use `write_table` instead.

        Example:
            >>> space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
            >>> design = fl.optimal_design(fl.Linear.from_formula("x", space), space)
            >>> design.save("design.json")
            >>> fl.load("design.json").points.tolist()
            [[-1.0], [1.0]]
        """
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

    def _new_units(self, n: int | None) -> int:
        """Return the units in the new runs that the user asks about, which are by default the design's."""
        if n is not None:
            return whole("`n`, the number of runs,", n, 1) * self._details.trials
        if self._details.conditions.n is None and not hasattr(self, "counts"):
            raise DesignError("An approximate design has no number of runs. Give `n`.")
        return self._details.conditions.n or int(runs_of(self).counts.sum())


def details_of(result: Result) -> Details:
    """Return what a result keeps beside its public attributes."""
    return result._details  # noqa: SLF001


def with_details(result: AnyResult, **changes: Any) -> AnyResult:
    """Return a result with some of its details changed."""
    return dataclasses.replace(result, _details=dataclasses.replace(details_of(result), **changes))


def runs_of(result: Any) -> Runs:
    """Return a design's own runs, without those already made. Each of a run's `trials` counts as one."""
    runs = sheet_runs_of(result)
    return runs._replace(counts=runs.counts * details_of(result).trials)


def sheet_runs_of(result: Any) -> Runs:
    """Return a design's own runs as its tables count them, however many units each tests."""
    if hasattr(result, "counts"):
        return Runs.of(from_nan(result.points), result.counts, result.blocks)
    return Runs.of(from_nan(result.points), result.weights)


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
        return aims.under(details.conditions) if details.groupings else aims
    if result.model is None:
        raise DesignError(
            "A saved design holds no code, and this needs it. Open it with load(path, model=...)."
        )
    if isinstance(result.criterion, Rivalry) and theta is None and robust is None and criterion is None:
        return Discrimination.against(
            result.criterion, result.model, result.space, result.theta, details.conditions
        )
    theta = result.theta if theta is None else theta
    optima = details.optima if theta is result.theta else None
    aim = criterion or result.criterion, robust or result.robust
    return Study.of(
        result.model, result.space, theta, *aim, details.conditions, names=details.parameters, optima=optima
    )


def aimed_study_of(result: Result, theta: Any = None, robust: str | None = None) -> Study:
    """Return a result's study, with its criterion on the contrasts that any fixed blocks leave estimable."""
    study = study_of(result, theta, robust)
    return study.absorbing(absorbed_by(study, runs_of(result)))


# A result asks for its study many times, and each aim may have a prior to integrate.
@functools.lru_cache(4)
def aims_of(criterion: Compromise) -> Aims:
    """Return the study of a compromise."""
    designs = criterion.designs
    return Aims.between(criterion, list(map(study_of, designs)), list(map(runs_of, designs)))


def study_at(result: Result, theta: Any, needed_by: str = "") -> Study:
    """Return a result's study with each value of theta kept apart. `needed_by` names what needs a theta."""
    names = details_of(result).parameters
    if theta is None and result.theta is None and needed_by:
        example = f"{{{names[-1]!r}: 1.5}}" if names else "a vector"
        raise DesignError(
            f"{needed_by} depends on the size of the effects, and this design has no theta. Pass the "
            f"smallest that matter as `theta=`, such as {example}."
        )
    if is_linear(result) and names and (values := named_values(theta)) is not None:
        named = {matching(name, names) for name in values}
        theta = values | {name: 0.0 for name in names if name not in named}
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
        independent = problem.support(*judged.support[:2]) if runs.is_blocked else judged.support
        details["printing"] = printing(problem, independent, hurried)
    has_optima = study.absorbed is None and study.allowance < np.inf
    details |= {"optima": study.optima if has_optima else None, "efficiencies": measures.efficiencies}
    details["rivals"] = measures.rivals
    if (cost := study.conditions.cost) is not None:
        details["cost"] = cost.total(runs._replace(counts=runs.counts / details.get("trials", 1)))
    return {
        "points": as_nan(runs.points),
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
    """Return the target of a test, or raise if the user gave none."""
    if target is None:
        raise DesignError("Say what is tested, as in `target='dose'`.")
    return target
