"""What is left of a criterion's targets beside fixed block effects, which absorb the intercept."""

import numpy as np
from jaxtyping import Float

from ..base.errors import DesignError


def contrasts_among(
    targets: Float[np.ndarray, "groups targets parameters"],
    absorbed: Float[np.ndarray, "parameters absorbed"],
) -> Float[np.ndarray, "groups contrasts parameters"]:
    """Return the combinations of the targets that a shift along the `absorbed` columns leaves alone.

    So D and A leave out the intercept, and I measures predictions from their average over the region.
    """
    shifts = targets @ absorbed
    shifts *= np.abs(shifts) > 1e-9 * (np.abs(targets) @ np.abs(absorbed))
    axes, values, _ = np.linalg.svd(shifts)
    lost = int((values > 1e-12 * values[:, :1]).sum(axis=1).max())
    if lost == targets.shape[1]:
        raise DesignError(
            "Fixed block effects absorb the intercept, and the criterion's target depends on it. Aim at "
            "a difference, or give the blocks a finite `ratio`."
        )
    kept = axes.mT[:, lost:] @ targets if lost else targets
    return kept - kept @ absorbed @ absorbed.T  # what is left along them is rounding error


def parameters_left(absorbed: np.ndarray) -> np.ndarray:
    """Return orthonormal rows for what is not absorbed: the other parameters themselves, where they serve."""
    size, count = absorbed.shape
    untouched = ~absorbed.any(axis=1)
    if untouched.sum() == size - count:
        return np.eye(size)[untouched]
    return contrasts_among(np.eye(size)[None], absorbed)[0]


def centring(predictions: np.ndarray, absorbed: np.ndarray) -> np.ndarray:
    """Return the matrices that turn a prediction's gradient into that of its difference from the average.

    With L the mean of g g' over the region, whose root is `predictions`, and N the `absorbed` directions,
    each is I - N (N'LN)^-1 N'L.
    """
    return np.eye(len(absorbed)) - absorbed @ np.linalg.pinv(predictions @ absorbed) @ predictions
