"""A fit together with its data, from which every part of the analysis comes."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...models.base import traits_of
from ...models.binding import Bound
from ...models.local.held import held_at_known
from ...models.traits import Traits
from ...space.space import Space
from ...study.study import Study
from ..fitting.data import Data, Readings
from ..fitting.pilot import Pilot
from .curves import Panel, panels
from .means import MeanResponse


class Analysed(NamedTuple):
    """A model, its fit and its data.

    Attributes:
        known: the values of the parameters that were not estimated.
    """

    bound: Bound
    space: Space
    known: np.ndarray
    pilot: Pilot
    data: Data
    readings: Readings

    @property
    def traits(self) -> Traits:
        """What the model declares about itself."""
        return traits_of(self.bound.model)

    @property
    def mean(self) -> MeanResponse:
        """The fitted mean response."""
        return MeanResponse(
            held_at_known(self.bound.local, self.known), self.pilot.theta, self.traits.response
        )

    def with_known(
        self, estimates: Float[np.ndarray, "sets estimated"]
    ) -> Float[np.ndarray, "sets parameters"]:
        """Return rows of estimates with the `known` values put in, in the model's order."""
        return np.hstack([estimates, np.tile(self.known, (len(estimates), 1))])[
            :, np.argsort(self.bound.order)
        ]

    def study(self) -> Study:
        """Return the study of the model on its space, at the estimates."""
        theta = self.with_known(self.pilot.theta[None])[0]
        return Study.of(self.bound.model, self.space, theta, names=self.bound.parameters)

    def fitted_and_residuals(self) -> tuple[Float[np.ndarray, "rows responses"], np.ndarray]:
        """Return each usable row's fitted means and Pearson residuals, given the effect of any block."""
        (points, rows, _), pilot = self.data.settings, self.pilot
        if pilot.effects is None:
            means, variances = (part[rows] for part in self.mean.moments(points, np.zeros(len(points))))
        else:
            means, variances = self.mean.moments(points[rows], pilot.effects)
        spreads = (pilot.sigma or 1.0) * np.sqrt(variances / np.maximum(self.readings.units, 1)[:, None])
        return means, (self.readings.values - means) / np.maximum(spreads, 1e-300)

    def panels(self) -> list[Panel]:
        """Return the fitted curves with the data. Single units in categories are pooled by setting."""
        settings, (values, units, _, names) = self.data.settings, self.readings
        points = settings.points[settings.rows]
        if self.traits.response.is_category and units.max() == 1:
            totals = self.readings.totals[:, None]
            points = settings.points
            with np.errstate(invalid="ignore"):
                values = settings.summed(totals * np.nan_to_num(values)) / settings.summed(totals)
        return panels(self.mean, self.space, points, values, names[: values.shape[1]], self.pilot)
