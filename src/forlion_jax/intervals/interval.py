"""Intervals, an array of them at a time. Every result is rounded outward, and is never NaN.

As in IEEE 1788, a result holds the function's values wherever it is defined, and so 0 times anything is 0.
Callers turn NumPy's warnings of overflow off.
"""

import dataclasses
from typing import Any

import numpy as np

EPS = 2.0**-52
TINY = 1e-300  # more than can be lost to underflow
_LARGEST = np.finfo(float).max


@dataclasses.dataclass(frozen=True, slots=True)
class Interval:
    """An array of closed intervals, each from its entry of `low` to its entry of `high`."""

    low: Any
    high: Any

    __array_ufunc__ = None  # so that an array on the left leaves an operator to this class

    @classmethod
    def of(cls, values: Any) -> "Interval":
        """Return numbers as intervals of no width, and an interval as it is. NaN becomes the whole line."""
        if isinstance(values, Interval):
            return values
        values = np.asarray(values, float)
        return cls(np.fmax(values, -np.inf), np.fmin(values, np.inf))

    @classmethod
    def rounded(cls, low: Any, high: Any, ulps: float = 1, floor: float = 0.0) -> "Interval":
        """Return the interval with each end moved outward by `ulps` units in the last place, plus `floor`."""
        low, high = np.minimum(low, _LARGEST), np.maximum(high, -_LARGEST)
        return cls(
            np.fmax(low - (np.abs(low) * (ulps * EPS) + floor), -np.inf),
            np.fmin(high + (np.abs(high) * (ulps * EPS) + floor), np.inf),
        )

    @property
    def magnitude(self) -> np.ndarray:
        """The largest absolute value in each interval."""
        return np.maximum(-self.low, self.high)

    def middle_and_radius(self) -> tuple[np.ndarray, np.ndarray]:
        """Return a middle and a radius that cover each interval. The middle is always finite."""
        middle = self.low / 2 + self.high / 2
        middle = np.where(np.isfinite(middle), middle, 0.0)
        return middle, np.fmax(self.high - middle, middle - self.low) * (1 + EPS)

    def map(self, function: Any) -> "Interval":
        """Apply a function to both ends. It must be exact, and never fall as an entry rises."""
        return Interval(function(self.low), function(self.high))

    def within(self, low: Any, high: Any) -> "Interval":
        """Return the intersection with [low, high], for a value that is known to lie there."""
        return Interval(np.fmax(self.low, low), np.fmin(self.high, high))

    def __neg__(self) -> "Interval":
        return Interval(-self.high, -self.low)

    def __abs__(self) -> "Interval":
        return Interval(np.maximum(np.maximum(self.low, -self.high), 0.0), self.magnitude)

    def __add__(self, other: Any) -> "Interval":
        other = Interval.of(other)
        return Interval.rounded(self.low + other.low, self.high + other.high)

    def __sub__(self, other: Any) -> "Interval":
        return self + -Interval.of(other)

    def __rsub__(self, other: Any) -> "Interval":
        return -self + other

    def __mul__(self, other: Any) -> "Interval":
        other = Interval.of(other)
        a, b = self.low * other.low, self.low * other.high
        c, d = self.high * other.low, self.high * other.high
        low, high = np.fmin(np.fmin(a, b), np.fmin(c, d)), np.fmax(np.fmax(a, b), np.fmax(c, d))
        # The signs are known for sure, and they keep an end of 0 exact.
        below, above, other_below, other_above = self.low < 0, self.high > 0, other.low < 0, other.high > 0
        negative = (below & other_above) | (above & other_below)
        positive = (below & other_below) | (above & other_above)
        return Interval.rounded(low, high, floor=TINY).within(
            np.where(negative, -np.inf, 0.0), np.where(positive, np.inf, 0.0)
        )

    __radd__, __rmul__ = __add__, __mul__

    def reciprocal(self) -> "Interval":
        """Return 1 / x, which is the whole line if 0 is strictly inside the interval."""
        positive, negative = (self.low >= 0) & (self.high > 0), (self.high <= 0) & (self.low < 0)
        size = abs(self)
        size = Interval.rounded(1 / size.high, 1 / np.abs(size.low), floor=TINY).within(0.0, np.inf)
        return Interval(
            np.where(positive, size.low, np.where(negative, -size.high, -np.inf)),
            np.where(negative, -size.low, np.where(positive, size.high, np.inf)),
        )

    def square(self) -> "Interval":
        """Return x^2, which is tighter than x * x on an interval that spans 0."""
        size = abs(self)
        return size * size

    def sum(self, axis: Any) -> "Interval":
        """Return the sum along `axis`, widened by the most that its rounding errors can add up to."""
        low, high = self.low.sum(axis), self.high.sum(axis)
        slack = EPS * self.low.size / max(low.size, 1)
        return Interval.rounded(
            low - slack * np.abs(self.low).sum(axis), high + slack * np.abs(self.high).sum(axis)
        )

    def premultiplied(self, matrix: np.ndarray) -> "Interval":
        """Return `matrix @ self`, for a matrix of exact numbers."""
        plus, minus, slack = np.maximum(matrix, 0.0), np.minimum(matrix, 0.0), EPS * (matrix.shape[-1] + 2)
        low, high = self.low - slack * np.abs(self.low), self.high + slack * np.abs(self.high)
        return Interval.rounded(plus @ low + minus @ high, plus @ high + minus @ low, floor=TINY)
