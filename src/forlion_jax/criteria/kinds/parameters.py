"""Criteria on the parameters themselves: D, A and Ds."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...base.checks import sequence
from ...base.errors import DesignError, listing
from ...parameters.names import position
from ..base import Context, Criterion
from ..traits import CriterionTraits


class DOptimality(Criterion):
    """The D criterion, which is the log determinant of the information."""

    name, power = "D", 0
    _traits = CriterionTraits(
        "log det",
        "estimating all of the model's parameters together",
        covers_model=True,
        needs_full_rank=True,
        is_determinant=True,
    )

    def _targets(self, context: Context) -> None:
        return None


class AOptimality(Criterion):
    """The A criterion, which is the sum of the parameters' variances."""

    name, power = "A", 1
    _traits = CriterionTraits(
        "summed variance",
        "estimating the parameters, by the sum of their variances",
        covers_model=True,
        needs_full_rank=True,
    )

    def _gradients(self, context: Context) -> np.ndarray:
        count, p = context.draws.shape
        return np.broadcast_to(np.eye(p), (count, p, p))


class DsOptimality(Criterion):
    """The Ds criterion, for some of the parameters when the rest must be estimated too.

    Its value is the log determinant of the information about the chosen parameters, which is the inverse of
    their covariance.

    Args:
        parameters: the chosen parameters' names, or their indices from 0.

    Example:
        The curvature of a parabola is best estimated with half of the runs at the centre.

        >>> space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
        >>> model = fl.Linear.from_formula("x + I(x**2)", space)
        >>> fl.optimal_design(model, space, criterion=fl.DsOptimality([2])).weights.round(2).tolist()
        [0.25, 0.5, 0.25]
    """

    name, power = "Ds", 0
    _traits = CriterionTraits(
        "log det for the chosen parameters", "estimating the chosen parameters together"
    )

    def __init__(self, parameters: Sequence[int | str] | int | str) -> None:
        is_single = isinstance(parameters, str | numbers.Integral)
        listed: list[Any] = (
            [parameters] if is_single else sequence("The parameters of DsOptimality", parameters)
        )
        if not listed or any(
            isinstance(p, bool) or not isinstance(p, str | numbers.Integral) for p in listed
        ):
            raise DesignError(
                f"DsOptimality takes one or more names or indices of parameters, not {parameters!r}."
            )
        self.parameters = tuple(p if isinstance(p, str) else int(p) for p in listed)

    def __repr__(self) -> str:
        return f"DsOptimality({list(self.parameters)})"

    def _gradients(self, context: Context) -> np.ndarray:
        count, p = context.draws.shape
        chosen = [position(parameter, context.names, p) for parameter in self.parameters]
        if len(set(chosen)) < len(chosen):
            raise DesignError(
                f"DsOptimality repeats a parameter in {listing(self.parameters)}. Give each once."
            )
        return np.broadcast_to(np.eye(p)[chosen], (count, len(chosen), p))
