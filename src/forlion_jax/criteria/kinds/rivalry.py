"""The aim of telling a model from its rivals."""

from typing import Any, NoReturn

import numpy as np

from ...base.errors import DesignError
from ..base import Context, Criterion
from ..traits import CriterionTraits


class Rivalry(Criterion):
    """The weighted sum of the least Kullback-Leibler divergences per run, from a model to each of its rivals.

    Attributes:
        rivals: each rival's model, and a guess at its parameters. A loaded model that was code is None.
        weights: one for each rival, with a sum of 1.
    """

    name = "KL"
    _traits = CriterionTraits(
        "least divergence per run", "telling the model from its rivals", traceable=False
    )

    def __init__(self, rivals: tuple[tuple[Any, Any], ...], weights: np.ndarray) -> None:
        self.rivals, self.weights = rivals, weights

    def __repr__(self) -> str:
        return f"Rivalry({[model for model, _ in self.rivals]})"

    def _gradients(self, context: Context) -> NoReturn:
        raise DesignError(
            "A design against rivals is for one value of theta. Use fl.discriminate to find one for another, "
            "and fl.efficiency to compare designs."
        )
