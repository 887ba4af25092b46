"""A criterion beside fixed block effects, which absorb the intercept."""

import numpy as np

from ..base.errors import DesignError
from .base import Context, Criterion


class Contrasts(Criterion):
    """Another criterion, on the part of its targets that a shift of the intercept leaves as it is.

    So D and A leave out the intercept, and I measures predictions from their average over the region.

    Args:
        absorbed: the directions in theta that the blocks absorb, as orthonormal columns.
    """

    def __init__(self, criterion: Criterion, absorbed: np.ndarray) -> None:
        self.criterion, self.absorbed = criterion, absorbed
        self.name, self.power = criterion.name, criterion.power

    def _concave(self, context: Context) -> None:
        if self.criterion._concave(context) is not None:
            raise DesignError(
                f"The {self.name} criterion takes no fixed blocks. Give them a large finite `ratio`."
            )

    def _targets(self, context: Context) -> np.ndarray:
        targets, (p, count) = self.criterion._targets(context), self.absorbed.shape
        if targets is None:
            groups = 1 if context.weights is not None else len(context.draws)
            targets = np.broadcast_to(np.eye(p), (groups, p, p))
        shifts = targets @ self.absorbed
        shifts *= np.abs(shifts) > 1e-9 * (np.abs(targets) @ np.abs(self.absorbed))
        axes, values, _ = np.linalg.svd(shifts)
        lost = int((values > 1e-12 * values[:, :1]).sum(axis=1).max()) if count else 0
        if lost == targets.shape[1]:
            raise DesignError(
                "Fixed block effects absorb the intercept, and the criterion's target depends on it. Aim at "
                "a difference, or give the blocks a finite `ratio`."
            )
        kept = axes.mT[:, lost:] @ targets if lost else targets
        return kept - kept @ self.absorbed @ self.absorbed.T  # what is left along them is rounding error
