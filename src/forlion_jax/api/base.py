"""What approximate and exact designs share."""

import abc
import os
from typing import Any, Self, cast

import equinox as eqx
import numpy as np

from ..backend.settings import entry_point
from ..base.checks import chance, choice, file_path, whole
from ..base.errors import DesignError
from ..criteria.base import Criterion
from ..files.writing import write_together
from ..models.base import Model
from ..models.population import Population
from ..parameters.align import Theta
from ..parameters.draws import Draws
from ..parameters.names import matching, named_values, shown_names, shown_values
from ..report import tables
from ..solver.optima import Optima
from ..space.factors import Continuous
from ..space.region import Region
from ..space.rows import first_of_each
from ..space.space import Space
from . import plots
from .aims import Compromise, posed_aims
from .blocking import Blocking, absorbed_by, for_contrasts
from .budget import Budget
from .curves import samples_plot
from .precision import Precision
from .printing import Printing, usual_cells
from .robustness import efficiencies
from .saving import as_json
from .study import Study


class Result(tables.Summarised, eqx.Module):
    points: np.ndarray
    value: float
    log_det: float
    information: np.ndarray
    model: Model | None
    space: Space
    theta: Theta | None
    criterion: Criterion = eqx.field(static=True)
    robust: str = eqx.field(static=True)
    _names: tuple[str, ...] | None = eqx.field(static=True)
    _known: tuple[str, ...] = eqx.field(static=True)  # those of the names that are not estimated
    _optima: Optima | None
    _budget: Budget
    _aims: np.ndarray | None  # a compromise's efficiency for each
    _printing: Printing = eqx.field(static=True)

    @property
    def existing(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The points and counts of the runs that were already made."""
        return self._budget.existing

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
        columns = {"weight": criterion.weights, "efficiency": self._aims}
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
        return self._against(criterion.designs[index], float(cast(np.ndarray, self._aims)[index]))

    @abc.abstractmethod
    def _against(self, reference: Any, efficiency: float) -> Self:
        """The same settings, judged as a design is that they have this efficiency against."""

    @entry_point
    def efficiencies(self, draws: Draws | None = None) -> np.ndarray:
        """The efficiency under each draw, against that draw's own optimum: what a wrong guess would cost.

        Args:
            draws: values of theta; by default, the design's own. A compromise has one for each aim instead.
        """
        if self._aims is not None and draws is None:
            return self._aims.copy()
        study = self._study(draws, "bayes")
        return efficiencies(
            for_contrasts(study, self._absorbed(study)), self.points, self._shares(), self._blocking
        )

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
        precision = self._precision(target, theta, sigma)
        errors = precision.standard_errors(self._runs(n))
        return float(errors[0]) if precision.single else errors

    @entry_point
    def relative_standard_errors(
        self, n: int | None = None, *, theta: Any = None, sigma: float | None = None
    ) -> Any:
        """Each parameter's standard error in percent of its own size, as a pandas Series by name.

        The arguments are those of `standard_errors`. A variance's is for the variance, and not for its root.
        """
        import pandas as pd

        precision = self._precision(None, theta, sigma, needed_by="A relative standard error")
        study = precision.study
        errors = precision.standard_errors(self._runs(n), np.abs(precision.draws[:, : study.size]))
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
        precision = self._precision(_tested(target), theta, sigma, needed_by="Power")
        alpha = chance("`alpha`", alpha, 0.05)
        return precision.power(self._runs(n), precision.effects(null), alpha)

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
            return self._precision(target, theta, sigma).runs_for_error(standard_error)
        precision = self._precision(_tested(target), theta, sigma, needed_by="Power")
        alpha = chance("`alpha`", alpha, 0.05)
        return precision.runs_for_power(chance("`power`", power, 0.8), precision.effects(null), alpha)

    @entry_point
    def plot(self) -> Any:
        """A matplotlib figure of the settings on their region, with any runs already made.

        For a `Population`, it has the samples on the typical curve, and the spread between subjects.
        """
        counts, shares = getattr(self, "counts", None), self._shares()
        if self._aims is not None or not isinstance(self.model, Population) or len(self.space._times) != 1:
            return plots.design(self.space, *_pooled(self.points, shares, counts), self.existing)
        if counts is None:
            labels = [f"{tables.percent(share)} of the subjects" for share in shares]
        else:
            labels = [tables.counted(int(count), "subject") for count in counts]
        return samples_plot(self._study(), self.points, shares, labels)

    @entry_point
    def plot_sensitivity(self) -> Any:
        """A figure of the sensitivity. It stays under its limit if and only if the design is optimal."""
        if self._blocking:
            raise DesignError(
                "The equivalence theorem is for independent runs, so a design in blocks has no sensitivity. "
                "Plot that of the approximate design."
            )
        return plots.sensitivity(self._study(), self.points, self._shares())

    def plot_efficiencies(self, draws: Draws | None = None) -> Any:
        """A histogram of `efficiencies(draws)`."""
        if self._aims is not None:
            raise DesignError(
                "A compromise has a theta for each aim. `aims` has its efficiencies; for a histogram, choose "
                "an aim first, as in design.for_aim(0)."
            )
        return plots.efficiencies(
            self.efficiencies(draws), self.theta if draws is None else draws, self.criterion.name
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the design as JSON, for `load`."""
        if (path := file_path(path)).suffix.lower() in (".csv", ".tsv", ".xlsx"):
            raise DesignError("`save` writes JSON. For a table, use write_table(design.to_frame(), path).")
        write_together({path: as_json(self)})

    def _printing_fields(self) -> dict[str, Any]:
        cells, notes = self._printing
        return {name: given for name, given in [("cells", cells), ("remarks", notes)] if given}

    @abc.abstractmethod
    def _own_fields(self) -> dict[str, Any]: ...

    @abc.abstractmethod
    def _shares(self) -> np.ndarray: ...

    def _study(self, theta: Any = None, robust: str | None = None, criterion: Any = None) -> Study:
        if isinstance(self.criterion, Compromise):
            if robust is not None:
                raise DesignError(
                    "A compromise has a model and a theta for each aim. Choose one first, as in "
                    "design.for_aim(0)."
                )
            return posed_aims(self.criterion)
        if self.model is None:
            raise DesignError(
                "A saved design holds no code, and this needs it. Open it with load(path, model=...)."
            )
        theta = self.theta if theta is None else theta
        given = self.model, self.space, theta, criterion or self.criterion, robust or self.robust
        return Study(*given, self._budget, self._names, optima=self._optima if theta is self.theta else None)

    @property
    def _blocking(self) -> Blocking | None:
        return None

    def _absorbed(self, study: Study, points: np.ndarray | None = None) -> np.ndarray:
        ratio = self._blocking and self._blocking.blocks.ratio
        return absorbed_by(study, ratio, self.points if points is None else points)

    @property
    def _linear(self) -> bool:
        return self.model is not None and not self.model._needs_theta

    def _study_at(self, theta: Any, needed_by: str = "") -> Study:
        """With each value of theta kept apart. `needed_by` names what cannot do without one."""
        if theta is None and self.theta is None and needed_by:
            example = f"{{{self._names[-1]!r}: 1.5}}" if self._names else "a vector"
            raise DesignError(
                f"{needed_by} depends on the size of the effects, and this design has no theta. Pass the "
                f"smallest that matter as `theta=`, such as {example}."
            )
        if self._linear and self._names and (given := named_values(theta)) is not None:
            named = {matching(name, self._names) for name in given}
            theta = given | {name: 0.0 for name in self._names if name not in named}
        return self._study(theta, "bayes", "D")

    def _precision(self, target: Any, theta: Any, sigma: Any, needed_by: str = "") -> Precision:
        study = self._study_at(theta, needed_by)
        return Precision(study, self.points, self._shares(), target, sigma, self._blocking)

    def _runs(self, n: int | None) -> int:
        n = self._budget.n if n is None else n
        if n is None and not hasattr(self, "counts"):
            raise DesignError("An approximate design has no number of runs. Give `n`.")
        return int(cast(Any, self).counts.sum()) if n is None else whole("`n`, the number of runs,", n, 1)

    def _theta_line(self) -> str:
        """By name, so that values in the wrong order show."""
        if (
            self._aims is not None
            or not isinstance(self.theta, np.ndarray)
            or (self._linear and not self.theta.any())
        ):
            return ""
        if self._names is None:
            return f"theta: {shown_values(self.theta)}"
        return "theta: " + ", ".join(
            f"{n} = {value:.6g}" for n, value in zip(self._names, self.theta, strict=True)
        )

    def _aims_line(self) -> str:
        if not isinstance(self.criterion, Compromise) or self._aims is None:
            return ""
        each = zip(self.criterion.labels, self._aims, strict=True)
        return "efficiency for each aim: " + ", ".join(f"{name} {tables.percent(own)}" for name, own in each)

    def _value_line(self) -> str:
        both = (
            ""
            if self.existing is None
            else f", with the {tables.counted(int(self.existing[1].sum()), 'run')} already made"
        )
        if self.robust == "maximin":
            return f"worst {self.criterion.name}-efficiency over the draws {tables.percent(self.value)}{both}"
        return f"{'mean ' * (self.robust == 'bayes')}{self.criterion._value_name} {self.value:.6g}{both}"

    def _label(self) -> str:
        return {"expected": "", "bayes": "Bayes ", "maximin": "Maximin "}[self.robust] + self.criterion.name

    def _settings(self) -> dict[str, np.ndarray]:
        return Region(self.space).decode(self.points)

    @property
    def _nouns(self) -> tuple[str, str]:
        """What a run and a setting are called."""
        if self.space._set_size > 1:
            return "choice set", "distinct set"
        return ("subject", "protocol") if self.space._times else ("run", "setting")

    def _table(self, name: str, cells: list[str], exact: Any = ()) -> tables.Columns:
        exact = {self.space.names[j] for own in exact for j in self.space._columns("`grid`", own)}

        def shown(j: int, factor: str, column: np.ndarray) -> list[str]:
            if isinstance(self.space.factors[factor], Continuous) and factor not in exact:
                return self._printing.column(j, column, usual_cells(self.space, j, column))
            return tables.exact_cells(column)

        columns = [
            (factor, shown(j, factor, column)) for j, (factor, column) in enumerate(self._settings().items())
        ]
        return [*columns, (name, cells)]


def _pooled(points: np.ndarray, shares: np.ndarray, counts: np.ndarray | None) -> tuple[Any, Any, Any]:
    """A setting may be in several blocks."""
    if counts is None or len(first := first_of_each(points)) == len(points):
        return points, shares, counts
    counts = (points[first, None] == points).all(axis=2) @ counts
    return points[first], counts / counts.sum(), counts


def _tested(target: Any) -> Any:
    if target is None:
        raise DesignError("Say what is tested, as in `target='dose'`.")
    return target
