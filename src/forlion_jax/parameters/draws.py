"""A sample of parameter values."""

from typing import Any

import equinox as eqx
import numpy as np

from ..errors import DesignError, finite_array, shares
from ..space.rows import columns_for, named_columns


class Draws(eqx.Module):
    """Parameter values to average the information over, such as bootstrap or posterior draws.

    Args:
        matrix: one draw a row. The columns of a data frame or a dict are matched to the model's
            parameters by name.
        weights: one for each draw; equal by default.
    """

    matrix: np.ndarray
    weights: np.ndarray
    names: tuple[str, ...] | None = eqx.field(static=True)

    def __init__(self, matrix: Any, weights: Any = None) -> None:
        named = named_columns("the draws", matrix)
        self.names = None if named is None else tuple(named)
        if named is not None:
            matrix = list(zip(*columns_for("the draws", named, list(named)), strict=True))
        self.matrix = finite_array("The matrix of draws", matrix)
        if self.matrix.ndim != 2 or not self.matrix.size:
            raise DesignError(
                f"The draws have shape {self.matrix.shape}. Give a row for each draw and a column for each "
                "parameter."
            )
        count = len(self.matrix)
        self.weights = shares("`weights`", np.ones(count) if weights is None else weights, count, "draw")
