"""The results of a fit: its estimates, and their bootstrap."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np

from ...analysis.effects import effects_of, term_tests
from ...analysis.inference.analysed import Analysed
from ...analysis.inference.best import best_setting, read_goal
from ...analysis.inference.intervals import predictions, wald_intervals
from ...analysis.inference.tests import Test, lack_of_fit, wald_test
from ...analysis.targets import read_target
from ...backend.settings import entry_point, placed_by_size
from ...base import limits
from ...base.checks import chance, choice, read_seed, whole
from ...base.errors import DesignError, listing, warn
from ...models.base import check_levels, traits_of
from ...parameters.draws import FittedDraws
from ...parameters.estimates import Origin, origin_of
from ...parameters.names import shown_names
from ...report import tables
from ...report.tables import Summary
from ...space.region import Region
from ...space.space import set_size_of
from ...study.runs import BlockedPair, Runs, Stage
from ..conditions import coordinates_in, read_table_of_runs

LACK_OF_FIT = "lack of fit"


class Bootstrap(FittedDraws):
    """The estimates from resamples. `separated` and `failed` count the resamples that gave none."""

    separated: int = eqx.field(static=True)
    failed: int = eqx.field(static=True)

    def __init__(self, fit: "Fit", estimates: np.ndarray, separated: int, failed: int) -> None:
        super().__init__(fit.parameters, estimates, *origin_of(fit))
        self.separated, self.failed = separated, failed


class Fit(tables.Summarised):
    """The maximum likelihood estimates from a pilot or a finished experiment.

    Its methods give the analysis. Pass it as theta for a locally optimal design, or pass its `bootstrap` for
    a robust one.

    Attributes:
        model, parameters: the model that was fitted, and its parameters' names if it has any.
        theta, covariance, standard_errors: the estimates and their precision, in the order of `parameters`.
            A parameter that is `known` has its given value, and a standard error of 0.
        sigma: the errors' estimated standard deviation, for a fit by least squares; otherwise None.
        ratio: for a fit with blocks, their estimated variance: over the errors', or for categories and counts
            on the link's scale. Several groupings have a tuple of those. Otherwise it is None.
        dispersion: for a gamma or a negative binomial GLM, Pearson's estimate; otherwise None. The fit and
            its covariance use the model's own.
        units: the number of observations.
        runs: the pilot's settings, as columns by factor, and the units at each, as `existing=` takes them.
            After a fit with blocks, `existing=` takes the blocks and their `ratio` from it too.
        categories: the categories' names, in the order of the logits; success first.

    Example:
        Four residuals of size 1 on 2 degrees of freedom give sigma = sqrt(2).

        >>> space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
        >>> data = {"x": [-1, -1, 1, 1], "y": [1, 3, 5, 7]}
        >>> pilot = fl.fit(fl.Linear.from_formula("x", space), space, data, "y")
        >>> round(float(pilot.sigma), 3), pilot.standard_errors.round(3).tolist()
        (1.414, [0.707, 0.707])
    """

    def __init__(self, analysed: Analysed) -> None:
        bound, _, known, pilot, data, readings = self._analysed = analysed
        self.model, self.parameters = bound.model, bound.parameters
        self.categories = readings.names if analysed.traits.response.is_category else None
        self.theta = analysed.with_known(pilot.theta[None])[0]
        self.sigma, self.dispersion = pilot.sigma, pilot.dispersion
        self.ratio: Any = pilot.ratios[0] if len(pilot.ratios) == 1 else pilot.ratios or None
        (points, rows, space), totals = data.settings, readings.totals.astype(int)
        self.units = int(totals.sum())
        self.runs: tuple[Any, Any] = Region(space).decode(points), np.bincount(rows, totals).astype(int)
        if data.blocks is not None:
            runs = Runs(points[rows], totals, data.blocks).pooled()
            stage = Stage(Region(space).decode(runs.points), runs.counts, runs.blocks, pilot.ratios)
            self.runs = BlockedPair.of(*self.runs, stage)
        covariance = np.pad((pilot.covariance + pilot.covariance.T) / 2, (0, len(known)))
        places = np.argsort(bound.order)
        self.covariance = covariance[np.ix_(places, places)]
        self.standard_errors = np.sqrt(self.covariance.diagonal())

    @property
    @entry_point
    def residuals(self) -> np.ndarray:
        """The Pearson residual of each row of the data: its error over the standard deviation of that.

        Several responses or categories have a column each, and a questionnaire has a row for each set. A row
        that was left out has NaN. In blocks, the errors are those left after the blocks' predicted effects.
        """
        residuals, sources = self._analysed.fitted_and_residuals()[1], self._analysed.data.sources
        residuals = np.where(sources[:, None] < 0, np.nan, residuals[sources])
        return residuals[:, 0] if residuals.shape[1] == 1 else residuals

    def summary(self, level: float = 0.95) -> Any:
        """Return each estimate with its confidence interval, and the p-value of the test that it is 0.

        Both use the t distribution if sigma or the blocks' variance is estimated, and otherwise the normal.

        Args:
            level: the intervals' confidence level.

        Returns:
            A pandas data frame by parameter, with `estimate`, `standard_error`, `low`, `high` and `p_value`.

        Example:
            >>> space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
            >>> data = {"x": [-1, -1, 1, 1], "y": [1, 3, 5, 7]}
            >>> pilot = fl.fit(fl.Linear.from_formula("x", space), space, data, "y")
            >>> pilot.summary().loc["x"].round(2).tolist()
            [2.0, 0.71, -1.04, 5.04, 0.11]
        """
        import pandas as pd

        bound, pilot = self._analysed.bound, self._analysed.pilot
        gradients = np.eye(len(self.theta), len(pilot.theta))[np.argsort(bound.order)]
        intervals = wald_intervals(pilot, self.theta, gradients, chance("`level`", level, 0.95))
        names = shown_names(self.parameters, len(self.theta))
        return pd.DataFrame(intervals._asdict(), names).rename_axis("parameter")

    @entry_point
    def tests(self) -> Any:
        """Return the Wald test of each term, given all the others, and any test for lack of fit.

        Terms are centred on the space, as they are for the power in a report, so a main effect is an average
        over the other factors. A model that has no terms has a test for each parameter.

        Returns:
            A pandas data frame by term, with `df`, `error_df`, `statistic` and `p_value`. The statistic
            is F, or chi-square where `error_df` is infinite. Where the data allow it, a last row
            `lack of fit` tests the model against a free mean at each setting.

        Example:
            >>> space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
            >>> data = {"x": [-1, -1, 1, 1], "y": [1, 3, 5, 7]}
            >>> pilot = fl.fit(fl.Linear.from_formula("x", space), space, data, "y")
            >>> pilot.tests().loc["x"].round(2).tolist()
            [1.0, 2.0, 8.0, 0.11]
        """
        import pandas as pd

        analysed, study = self._analysed, self._analysed.study()
        terms = term_tests(study, effects_of(study))
        tests = {name: wald_test(analysed.pilot, test) for name, test in terms.items()}
        if lack := lack_of_fit(
            analysed.pilot, analysed.mean, analysed.traits, analysed.data, analysed.readings
        ):
            tests[LACK_OF_FIT] = lack
        return pd.DataFrame(list(tests.values()), list(tests), list(Test._fields)).rename_axis("term")

    @entry_point
    def predict(self, points: Any, level: float = 0.95) -> Any:
        """Return the mean response at some settings, with its confidence interval.

        The interval is for the mean, and not for one more run. A GLM's is made on its link's scale, and that
        of any other probability or rate on the logit or the log scale. With blocks, the mean is that of a
        block with no effect.

        Args:
            points: rows in the space's order, a data frame, a dict of columns or of single values, or a file.
                They may lie outside the space.
            level: the intervals' confidence level.

        Returns:
            A pandas data frame with `mean`, `standard_error`, `low` and `high`. It has a row for each point,
            or for each point and `response` if the model has several responses or categories.

        Example:
            >>> space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
            >>> data = {"x": [-1, -1, 1, 1], "y": [1, 3, 5, 7]}
            >>> pilot = fl.fit(fl.Linear.from_formula("x", space), space, data, "y")
            >>> pilot.predict({"x": [0]}).round(2).to_dict("list")
            {'mean': [4.0], 'standard_error': [0.71], 'low': [0.96], 'high': [7.04]}
        """
        import pandas as pd

        bound, space, _, pilot, _, readings = analysed = self._analysed
        if isinstance(points, dict) and points and not any(map(np.ndim, points.values())):
            points = {name: [value] for name, value in points.items()}
        rows = coordinates_in(space, "`points`", read_table_of_runs(space, "`points`", points) or points)
        check_levels(bound.model, space, len(bound.order), rows, "`points`")
        intervals = predictions(pilot, analysed.mean, analysed.traits, rows, chance("`level`", level, 0.95))
        if len(
            bad := np.flatnonzero(~np.isfinite(intervals.standard_error + intervals.estimate).all(axis=1))
        ):
            raise DesignError(
                f"The fitted model is not finite at {Region(space).describe(rows[bad[0]])}. Leave that out."
            )
        has_index = isinstance(points, pd.DataFrame) and len(points) == len(rows)
        index = points.index if has_index else pd.RangeIndex(len(rows))
        if analysed.mean.size > 1:
            index = pd.MultiIndex.from_product([list(index), readings.names], names=["point", "response"])
        columns = zip(["mean", "standard_error", "low", "high"], intervals, strict=False)
        return pd.DataFrame({name: column.ravel() for name, column in columns}, index)

    @entry_point
    def estimate(self, target: Any, level: float = 0.95) -> Any:
        """Return the estimate of a function of theta, such as an ED50, with its interval by the delta method.

        Args:
            target: a parameter's name, or anything that `COptimality` takes.
            level: the interval's confidence level.

        Returns:
            A pandas Series, like a row of `summary`.

        Example:
            The fitted line crosses 0 at x = -2.

            >>> space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
            >>> data = {"x": [-1, -1, 1, 1], "y": [1, 3, 5, 7]}
            >>> pilot = fl.fit(fl.Linear.from_formula("x", space), space, data, "y")
            >>> pilot.estimate("-Intercept / x").round(2).tolist()[:2]
            [-2.0, 0.79]
        """
        import pandas as pd

        pilot, study = self._analysed.pilot, self._analysed.study()
        quantity = read_target(target, study, draws := study.mean_theta()[None])
        if quantity.gradients.shape[1] != 1:
            raise DesignError(f"{target!r} stands for several parameters. Give one quantity, or use `tests`.")
        level = chance("`level`", level, 0.95)
        intervals = wald_intervals(pilot, quantity.effects(draws, 0.0)[0], quantity.gradients[0], level)
        values = {name: float(column[0]) for name, column in intervals._asdict().items()}
        return pd.Series(values, name=target if isinstance(target, str) else None)

    @entry_point
    def best(self, goal: str | float = "max", *, response: str | None = None) -> dict[str, Any]:
        """Return the setting in the space whose fitted mean is the highest, the lowest or a given number.

        Args:
            goal: "max", "min" or a number. If no setting has that mean, the nearest comes with a warning.
            response: which response or category, if the model has several.

        Returns:
            The setting as a dict by factor name, which `predict` takes. Others may be as good. For choice
            sets, it is the one alternative that is liked most or least.

        Example:
            >>> space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
            >>> data = {"x": [-1, -1, 1, 1], "y": [1, 3, 5, 7]}
            >>> pilot = fl.fit(fl.Linear.from_formula("x", space), space, data, "y")
            >>> pilot.best(), pilot.best(4)
            ({'x': 1}, {'x': 0})
        """
        analysed = self._analysed
        goal = read_goal(goal)
        names = analysed.readings.names[: analysed.mean.size]
        is_choice = set_size_of(analysed.space) > 1
        if response is None and len(names) > 1 and not is_choice:
            raise DesignError(
                f"This model has several means. Say which as `response`: one of {listing(names)}."
            )
        index = 0 if response is None or is_choice else names.index(choice("response", str(response), names))
        return best_setting(analysed.mean, analysed.space, index, goal)

    @entry_point
    def plot(self) -> Any:
        """Plot the data with the fitted mean and its 95% band, and the residuals against the fitted means.

        If the other factors take many settings, each factor has a panel with the mean over those, and the
        data are adjusted to it.

        Returns:
            A matplotlib figure.

        Example:
            >>> space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
            >>> data = {"x": [-1, -1, 1, 1], "y": [1, 3, 5, 7]}
            >>> pilot = fl.fit(fl.Linear.from_formula("x", space), space, data, "y")
            >>> pilot.plot().savefig("fit.png")
        """
        from ...report import fits

        analysed, is_share = self._analysed, self.categories is not None
        name = response_label(analysed.data.responses, is_share)
        return fits.fit(analysed.panels(), name, is_share, analysed.fitted_and_residuals())

    @entry_point
    def bootstrap(self, draws: int = 1000, seed: int = 0) -> Bootstrap:
        """Estimate theta from each of many resamples of the pilot.

        Where every setting has ten units or more in categories, they are resampled within each setting, as
        in the paper. Otherwise, responses are simulated from the fit.

        Args:
            draws: the number of resamples.
            seed: the seed of the resampling.

        Returns:
            The estimates as `Draws`. Resamples that are separated or do not converge are left out with a
            warning, and are counted in the result's `separated` and `failed`.

        Example:
            >>> space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
            >>> data = {"x": [-1, -1, 1, 1], "y": [1, 3, 5, 7]}
            >>> pilot = fl.fit(fl.Linear.from_formula("x", space), space, data, "y")
            >>> pilot.bootstrap(200).matrix.mean(axis=0).round().tolist()
            [4.0, 2.0]
        """
        count = whole("`draws`", draws, 1)
        limits.NUMBERS.check("The bootstrap", count * len(self.theta))
        with placed_by_size(count * len(self.theta)):
            estimates, separated, failed = self._analysed.pilot.bootstrap(count, read_seed(seed))
        lost = f"Of {count:,} resamples, {separated:,} are separated and {failed:,} did not converge"
        if 2 * len(estimates) < count:
            raise DesignError(
                f"{lost}, so the rest would mislead. Add runs to the pilot, or use Draws.from_normal(fit)."
            )
        if len(estimates) < count:
            message = f"{lost}. They are left out, so the draws understate how uncertain theta is."
            warn(message, RuntimeWarning)
        return Bootstrap(self, self._analysed.with_known(estimates), separated, failed)

    def to_frame(self) -> Any:
        """Return the estimates as a table.

        Returns:
            A pandas data frame with a row for each parameter, and the columns `estimate` and
            `standard_error`.

        Example:
            >>> space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
            >>> data = {"x": [-1, -1, 1, 1], "y": [1, 3, 5, 7]}
            >>> pilot = fl.fit(fl.Linear.from_formula("x", space), space, data, "y")
            >>> pilot.to_frame()["estimate"].round(3).to_dict()
            {'Intercept': 4.0, 'x': 2.0}
        """
        import pandas as pd

        columns = {"estimate": self.theta, "standard_error": self.standard_errors}
        return pd.DataFrame(columns, shown_names(self.parameters, len(self.theta))).rename_axis("parameter")

    def _summary(self) -> Summary:
        return fit_summary(self, 6)


@origin_of.register
def _(fit: Fit) -> Origin:
    """Return the link, the structure and the bases that a fit's estimates belong to."""
    traits = traits_of(fit.model)
    return Origin(traits.link, traits.structure, traits.bases)


def analysed_of(fit: Fit) -> Analysed:
    """Return the model, the data and the fit that a result holds."""
    return fit._analysed  # noqa: SLF001


def response_label(responses: Sequence[str], is_share: bool) -> str:
    """Return what a plot calls the means of these responses."""
    return responses[0] if len(responses) == 1 else "share" if is_share else "response"


def cleaned(fit: Fit) -> np.ndarray:
    """Return the estimates with 0 for any that is only rounding error."""
    return np.where(np.abs(fit.theta) < 1e-10 * fit.standard_errors, 0.0, fit.theta)


def fit_summary(fit: Fit, digits: int) -> Summary:
    """Return a fit as it is shown, with its estimates to so many digits."""
    rough = f".{digits - 2}g"
    columns = [
        ("parameter", shown_names(fit.parameters, len(fit.theta))),
        ("estimate", [f"{value:.{digits}g}" for value in cleaned(fit)]),
        ("standard error", [f"{value:{rough}}" for value in fit.standard_errors]),
    ]
    variance = "ratio of the blocks' variance to the errors'" if fit.sigma else "the blocks' variance"
    notes = [
        f"held at their given values: {listing(fit.model.known)}" if fit.model.known else "",
        f"categories, in order: {listing(fit.categories)}" if fit.categories else "",
        "" if fit.dispersion is None else f"estimated dispersion {fit.dispersion:{rough}}",
        "" if fit.sigma is None else f"sigma {fit.sigma:.{digits}g}",
        ""
        if fit.ratio is None
        else f"{variance} {tables.in_turn(format(ratio, rough) for ratio in analysed_of(fit).pilot.ratios)}",
    ]
    return Summary(f"Fit to {tables.counted(fit.units, 'unit')}", columns, notes)
