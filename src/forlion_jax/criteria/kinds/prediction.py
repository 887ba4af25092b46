"""The I criterion, for predicting the mean response."""

import numpy as np

from ...base.checks import instance
from ...space.space import Space
from ..base import Context, Criterion
from ..traits import CriterionTraits


class IOptimality(Criterion):
    """The I criterion: the variance of the predicted mean response, averaged uniformly over a region.

    The variances of several responses, or of an MLM's J probabilities, are summed.

    Args:
        region: a `Space` with the design's factors, where predictions are wanted. By default, it is
            the design's own.

    Example:
        A line's prediction has the variance 1 + x^2 per unit, whose mean over these levels is 5/3.

        >>> space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
        >>> model = fl.Linear.from_formula("x", space)
        >>> round(fl.optimal_design(model, space, criterion=fl.IOptimality()).value, 3)
        1.667
    """

    name, power = "I", 1
    _traits = CriterionTraits(
        "prediction variance", "predicting the mean response over the region", covers_model=True
    )

    def __init__(self, region: Space | None = None) -> None:
        instance("The region of IOptimality", region, (Space, type(None)), "a Space")
        self.region = region

    def __repr__(self) -> str:
        return f"IOptimality({self.region or ''})"

    def _targets(self, context: Context) -> np.ndarray:
        return context.predictions(self.region)
