"""What a fit returns."""

from typing import Any

import equinox as eqx
import numpy as np

from ..backend.settings import entry_point, placed_by_size
from ..base import limits
from ..base.checks import read_seed, whole
from ..base.errors import DesignError, listing, warn
from ..inference.estimation import Pilot
from ..models.base import Model
from ..parameters.draws import FittedDraws
from ..parameters.names import shown_names
from ..report import tables
from ..report.tables import Summary


class Bootstrap(FittedDraws):
    """The estimates from resamples. `separated` and `failed` count those that had none, and are left out."""

    separated: int = eqx.field(static=True)
    failed: int = eqx.field(static=True)

    def __init__(self, fit: "Fit", estimates: np.ndarray, separated: int, failed: int) -> None:
        link = fit.model._kind
        super().__init__(fit.parameters, estimates, link, fit.model._structure, fit.model._bases)
        self.separated, self.failed = separated, failed


class Fit(tables.Summarised):
    """Maximum likelihood estimates. Pass it as theta for a locally optimal design, or pass its `bootstrap`.

    Attributes:
        theta, covariance, standard_errors: in the order of `parameters`.
        sigma: the errors' estimated standard deviation, for a fit by least squares; otherwise None.
        ratio: the blocks' estimated variance over the errors', for a fit with blocks; otherwise None.
        dispersion: for a gamma or a negative binomial GLM, Pearson's estimate; otherwise None. The fit and
            its covariance use the model's own.
        units: the number of observations.
        runs: the pilot's settings, as columns by factor, and the units at each, as `existing=` takes them.
        categories: their names, in the order of the logits; success first.
    """

    def __init__(
        self,
        model: Model,
        pilot: Pilot,
        settings: dict[str, np.ndarray],
        names: tuple[str, ...] | None,
        categories: tuple[str, ...] | None,
    ) -> None:
        self.model, self._pilot, self.parameters, self.categories = model, pilot, names, categories
        self.theta = pilot.theta.copy()
        self.sigma, self.ratio, self.dispersion = pilot.sigma, pilot.ratio, pilot.dispersion
        self.units = int(pilot.totals.sum())
        self.runs = settings, pilot.totals.astype(int)
        self.covariance = (pilot.covariance + pilot.covariance.T) / 2
        self.standard_errors = np.sqrt(self.covariance.diagonal())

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
        return Bootstrap(self, estimates, separated, failed)

    def to_frame(self) -> Any:
        """A pandas data frame with a row for each parameter."""
        import pandas as pd

        columns = {"estimate": self.theta, "standard_error": self.standard_errors}
        return pd.DataFrame(columns, shown_names(self.parameters, len(self.theta))).rename_axis("parameter")

    def _summary(self, digits: int = 6) -> Summary:
        columns = [
            ("parameter", shown_names(self.parameters, len(self.theta))),
            ("estimate", [f"{value:.{digits}g}" for value in self.theta]),
            ("standard error", [f"{value:.{digits - 2}g}" for value in self.standard_errors]),
        ]
        notes = [
            f"categories, in order: {listing(self.categories)}" if self.categories else "",
            "" if self.dispersion is None else f"estimated dispersion {self.dispersion:.{digits - 2}g}",
            "" if self.sigma is None else f"sigma {self.sigma:.{digits}g}",
            ""
            if self.ratio is None
            else f"ratio of the blocks' variance to the errors' {self.ratio:.{digits - 2}g}",
        ]
        return Summary(f"Fit to {tables.counted(self.units, 'unit')}", columns, notes)
