"""The results of a fit: its estimates, and their bootstrap."""

from typing import Any

import equinox as eqx
import numpy as np

from ...analysis.fitting.data import Data
from ...analysis.fitting.pilot import Pilot
from ...backend.settings import entry_point, placed_by_size
from ...base import limits
from ...base.checks import read_seed, whole
from ...base.errors import DesignError, listing, warn
from ...models.base import traits_of
from ...models.binding import Bound
from ...parameters.draws import FittedDraws
from ...parameters.estimates import Origin, origin_of
from ...parameters.names import shown_names
from ...report import tables
from ...report.tables import Summary
from ...space.region import Region
from ...study.blocks import numbered
from ...study.runs import BlockedPair, Runs, Stage


class Bootstrap(FittedDraws):
    """The estimates from resamples. `separated` and `failed` count the resamples that gave none."""

    separated: int = eqx.field(static=True)
    failed: int = eqx.field(static=True)

    def __init__(self, fit: "Fit", estimates: np.ndarray, separated: int, failed: int) -> None:
        super().__init__(fit.parameters, estimates, *origin_of(fit))
        self.separated, self.failed = separated, failed


class Fit(tables.Summarised):
    """The maximum likelihood estimates from a pilot.

    Pass it as theta for a locally optimal design, or pass its `bootstrap` for a robust one.

    Attributes:
        model, parameters: the model that was fitted, and its parameters' names if it has any.
        theta, covariance, standard_errors: the estimates and their precision, in the order of `parameters`.
            A parameter that is `known` has its given value, and a standard error of 0.
        sigma: the errors' estimated standard deviation, for a fit by least squares; otherwise None.
        ratio: the blocks' estimated variance over the errors', for a fit with blocks; otherwise None.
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

    def __init__(
        self, bound: Bound, known: np.ndarray, pilot: Pilot, data: Data, categories: tuple[str, ...] | None
    ) -> None:
        self.model, self.parameters, self.categories = bound.model, bound.parameters, categories
        self._pilot, self._known, self._places = pilot, known, np.argsort(bound.order)
        self.theta = self._with_known(pilot.theta[None])[0]
        self.sigma, self.ratio, self.dispersion = pilot.sigma, pilot.ratio, pilot.dispersion
        self.units = int(pilot.totals.sum())
        points, rows, space = data.settings
        self.runs: tuple[Any, Any] = Region(space).decode(points), pilot.totals.astype(int)
        if data.blocks is not None:
            runs = Runs(points[rows], np.ones(len(rows), int), numbered(data.blocks.tolist())).pooled()
            stage = Stage(Region(space).decode(runs.points), runs.counts, runs.blocks, self.ratio)
            self.runs = BlockedPair.of(*self.runs, stage)
        covariance = np.pad((pilot.covariance + pilot.covariance.T) / 2, (0, len(known)))
        self.covariance = covariance[np.ix_(self._places, self._places)]
        self.standard_errors = np.sqrt(self.covariance.diagonal())

    def _with_known(self, estimates: np.ndarray) -> np.ndarray:
        """Return rows of estimates with the `known` values put in, in the order of `parameters`."""
        return np.hstack([estimates, np.tile(self._known, (len(estimates), 1))])[:, self._places]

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
            estimates, separated, failed = self._pilot.bootstrap(count, read_seed(seed))
        lost = f"Of {count:,} resamples, {separated:,} are separated and {failed:,} did not converge"
        if 2 * len(estimates) < count:
            raise DesignError(
                f"{lost}, so the rest would mislead. Add runs to the pilot, or use Draws.from_normal(fit)."
            )
        if len(estimates) < count:
            message = f"{lost}. They are left out, so the draws understate how uncertain theta is."
            warn(message, RuntimeWarning)
        return Bootstrap(self, self._with_known(estimates), separated, failed)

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


def resampling_of(fit: Fit) -> str:
    """Return in words how a fit's bootstrap makes its resamples."""
    return fit._pilot.resampling  # noqa: SLF001


def fit_summary(fit: Fit, digits: int) -> Summary:
    """Return a fit as it is shown, with its estimates to so many digits."""
    rough = f".{digits - 2}g"
    columns = [
        ("parameter", shown_names(fit.parameters, len(fit.theta))),
        ("estimate", [f"{value:.{digits}g}" for value in fit.theta]),
        ("standard error", [f"{value:{rough}}" for value in fit.standard_errors]),
    ]
    notes = [
        f"held at their given values: {listing(fit.model.known)}" if fit.model.known else "",
        f"categories, in order: {listing(fit.categories)}" if fit.categories else "",
        "" if fit.dispersion is None else f"estimated dispersion {fit.dispersion:{rough}}",
        "" if fit.sigma is None else f"sigma {fit.sigma:.{digits}g}",
        "" if fit.ratio is None else f"ratio of the blocks' variance to the errors' {fit.ratio:{rough}}",
    ]
    return Summary(f"Fit to {tables.counted(fit.units, 'unit')}", columns, notes)
