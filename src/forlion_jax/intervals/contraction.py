"""Shrinking boxes to where some values can be 0 or less."""

import numpy as np

from .interval import EPS, Interval
from .taylor import Taylor


@np.errstate(all="ignore")
def contracted(boxes: Interval, values: Taylor) -> tuple[Interval, np.ndarray]:
    """The boxes, (count, k), and which may hold such a place at all. `values` are (rows, count) on them."""
    slopes = values.linear
    # With every other term at its lowest, this much is left for one coordinate's linear term.
    sizes = np.abs(values.terms[1:]).sum(axis=0) + values.errors.sum(axis=0)
    room = sizes - values.terms[0] + 4 * EPS * len(values.terms) * (sizes + np.abs(values.terms[0]))
    ends = np.fmin((room - np.abs(slopes)) / np.abs(slopes) + 8 * EPS * (1 + room / np.abs(slopes)), 1.0)
    high = np.where(slopes > 0, ends, 1.0).min(axis=1, initial=1.0).T
    low = -np.where(slopes < 0, ends, 1.0).min(axis=1, initial=1.0).T
    middle, radius = boxes.middle_and_radius()
    smaller = (Interval(np.minimum(low, 1.0), np.maximum(high, -1.0)) * radius + middle).within(
        boxes.low, boxes.high
    )
    possible = (values.range.low <= 0).all(axis=0) & ((low <= high) & (smaller.low <= smaller.high)).all(
        axis=1
    )
    return smaller, possible
