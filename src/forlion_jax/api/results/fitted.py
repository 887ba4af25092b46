"""What a fit returns."""

from typing import Any

import equinox as eqx
import numpy as np

from ...analysis.fitting.estimation import Pilot
from ...analysis.fitting.pilots import Data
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
    """The estimates from resamples. `separated` and `failed` count those that had none, and are left out."""

    separated: int = eqx.field(static=True)
    failed: int = eqx.field(static=True)

    def __init__(self, fit: "Fit", estimates: np.ndarray, separated: int, failed: int) -> None:
        super().__init__(fit.parameters, estimates, *origin_of(fit))
        self.separated, self.failed = separated, failed


class Fit(tables.Summarised):
    """Maximum likelihood estimates. Pass it as theta for a locally optimal design, or pass its `bootstrap`.

    Attributes:
        theta, covariance, standard_errors: in the order of `parameters`. A parameter that is `known` has its
            given value, and a standard error of 0.
        sigma: the errors' estimated standard deviation, for a fit by least squares; otherwise None.
        ratio: the blocks' estimated variance over the errors', for a fit with blocks; otherwise None.
        dispersion: for a gamma or a negative binomial GLM, Pearson's estimate; otherwise None. The fit and
            its covariance use the model's own.
        units: the number of observations.
        runs: the pilot's settings, as columns by factor, and the units at each, as `existing=` takes them.
            After a fit with blocks, `existing=` takes the blocks and their `ratio` from it too.
        categories: their names, in the order of the logits; success first.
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
            self.runs = BlockedPair.of(
                *self.runs, Stage(Region(space).decode(runs.points), *runs[1:], self.ratio)
            )
        covariance = np.pad((pilot.covariance + pilot.covariance.T) / 2, (0, len(known)))
        self.covariance = covariance[np.ix_(self._places, self._places)]
        self.standard_errors = np.sqrt(self.covariance.diagonal())

    def _with_known(self, estimates: np.ndarray) -> np.ndarray:
        """Return rows of estimates as rows of all the parameters."""
        return np.hstack([estimates, np.tile(self._known, (len(estimates), 1))])[:, self._places]

    @entry_point
    def bootstrap(self, draws: int = 1000, seed: int = 0) -> Bootstrap:
        """The estimates from so many resamples, less any that are separated or fail, which it warns of.

        Where every setting has ten units or more in categories, they are resampled within each setting, as
        in the paper. Otherwise, responses are simulated from the fit.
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
        """A pandas data frame with a row for each parameter."""
        import pandas as pd

        columns = {"estimate": self.theta, "standard_error": self.standard_errors}
        return pd.DataFrame(columns, shown_names(self.parameters, len(self.theta))).rename_axis("parameter")

    def _summary(self) -> Summary:
        return fit_summary(self, 6)


@origin_of.register
def _(fit: Fit) -> Origin:
    traits = traits_of(fit.model)
    return Origin(traits.link, traits.structure, traits.bases)


def resampling_of(fit: Fit) -> str:
    """Return in words how a fit's bootstrap makes its resamples."""
    return fit._pilot.resampling  # noqa: SLF001


def fit_summary(fit: Fit, digits: int) -> Summary:
    """Return a fit as it is shown, with its estimates to so many digits."""
    columns = [
        ("parameter", shown_names(fit.parameters, len(fit.theta))),
        ("estimate", [f"{value:.{digits}g}" for value in fit.theta]),
        ("standard error", [f"{value:.{digits - 2}g}" for value in fit.standard_errors]),
    ]
    notes = [
        f"held at their given values: {listing(fit.model.known)}" if fit.model.known else "",
        f"categories, in order: {listing(fit.categories)}" if fit.categories else "",
        "" if fit.dispersion is None else f"estimated dispersion {fit.dispersion:.{digits - 2}g}",
        "" if fit.sigma is None else f"sigma {fit.sigma:.{digits}g}",
        ""
        if fit.ratio is None
        else f"ratio of the blocks' variance to the errors' {fit.ratio:.{digits - 2}g}",
    ]
    return Summary(f"Fit to {tables.counted(fit.units, 'unit')}", columns, notes)
