"""The contraction of boxes toward the part where some constraints can hold."""

import numpy as np
from jaxtyping import Bool

from .interval import EPS, Interval
from .taylor import Taylor


@np.errstate(all="ignore")
def contracted(boxes: Interval, values: Taylor) -> tuple[Interval, Bool[np.ndarray, " boxes"]]:
    """Return the boxes shrunk to where all `values` can be 0 or less, and which may hold such a place at all.

    Args:
        boxes: intervals of shape (boxes, coordinates).
        values: Taylor models on those boxes, of shape (constraints, boxes).
    """
    gradients = values.linear
    # With every other term at its lowest, this much is left for one coordinate's linear term.
    sizes = np.abs(values.terms[1:]).sum(axis=0) + values.errors.sum(axis=0)
    room = sizes - values.terms[0] + 4 * EPS * len(values.terms) * (sizes + np.abs(values.terms[0]))
    ends = np.fmin(
        (room - np.abs(gradients)) / np.abs(gradients) + 8 * EPS * (1 + room / np.abs(gradients)), 1.0
    )
    high = np.where(gradients > 0, ends, 1.0).min(axis=1, initial=1.0).T
    low = -np.where(gradients < 0, ends, 1.0).min(axis=1, initial=1.0).T
    middle, radius = boxes.middle_and_radius()
    smaller = (Interval(np.minimum(low, 1.0), np.maximum(high, -1.0)) * radius + middle).within(
        boxes.low, boxes.high
    )
    possible = (values.range.low <= 0).all(axis=0) & ((low <= high) & (smaller.low <= smaller.high)).all(
        axis=1
    )
    return smaller, possible
