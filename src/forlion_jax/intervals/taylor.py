"""Taylor models: a polynomial in the place within a box, and a bound on what that leaves out.

A plain interval forgets that two values rise together, so it overstates a range in proportion to the box's
width. A quadratic keeps that, and overstates by the cube of the width. Each model has a plain interval too,
which is the better of the two on a wide box.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .functions import Derivatives
from .interval import EPS, TINY, Interval

_SAFE = 1 + 2.0**-38  # covers the rounding in a sum of up to 10,000 errors


@dataclasses.dataclass(frozen=True, slots=True)
class Taylor:
    """An array of values on each of some boxes, which run along the last axis.

    A place in a box is t, with k coordinates from -1 to 1.

    Attributes:
        terms: along the first axis, the coefficients of 1, of each t_i, and at order 2 of each t_i t_j.
        errors: the value is within their sum of the polynomial. There is one for each coordinate, which
            says how much of the error is due to the box's width along it.
    """

    terms: np.ndarray
    errors: np.ndarray
    range: Interval

    __array_ufunc__ = None

    @classmethod
    def coordinates(cls, boxes: Interval, order: int) -> "Taylor":
        """Each coordinate, on boxes of shape (k, boxes)."""
        (middle, radius), k = boxes.middle_and_radius(), len(boxes.low)
        terms = np.zeros((1 + k + (order > 1) * k * (k + 1) // 2, *middle.shape))
        terms[0], terms[1 + np.arange(k), np.arange(k)] = middle, radius
        return cls(terms, np.zeros((k, *middle.shape)), boxes)

    def lifted(self, given: Any) -> "Taylor":
        """Numbers, as a model like this one."""
        if isinstance(given, Taylor):
            return given
        terms, finite = np.zeros((len(self.terms), *given.shape)), np.isfinite(given)
        terms[0] = np.where(finite, given, 0.0)
        errors = np.broadcast_to(np.where(finite, 0.0, np.inf), (self.k, *given.shape))
        return Taylor(terms, errors, Interval.of(given))

    @property
    def k(self) -> int:
        return len(self.errors)

    @property
    def linear(self) -> np.ndarray:
        return self.terms[1 : 1 + self.k]

    def variation(self) -> np.ndarray:
        """About how much the value changes along each coordinate."""
        return np.abs(self.linear) + self.bending() + self.errors

    def bending(self) -> np.ndarray:
        """The size of the quadratic terms, shared out among the coordinates."""
        sizes = np.abs(self.terms[1 + self.k :])
        shares = _shares(self.k)[:, : len(sizes)]
        return (shares @ sizes.reshape(len(sizes), self.terms[0].size)).reshape(self.linear.shape)

    def highest(self) -> np.ndarray:
        """An upper bound that takes each coordinate's own parabola exactly."""
        slopes, rest = np.abs(self.linear), self.terms[1 + self.k :]
        bends = rest[: self.k] if len(rest) else 0.0
        rises = np.where(slopes < -2 * bends, slopes * (slopes / (-4 * bends)), slopes + bends)
        found = self.terms[0] + rises.sum(axis=0) + np.abs(rest[self.k :]).sum(axis=0)
        slack = (_SAFE - 1) * np.abs(self.terms).sum(axis=0) + _SAFE * self.errors.sum(axis=0) + TINY
        return np.fmin(found + slack, self.range.high)

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Taylor":
        """For a function that only moves entries about, and leaves the first axis alone."""
        return Taylor(
            function(self.terms), function(self.errors), self.range.map(lambda a: function(a[None])[0])
        )

    def __neg__(self) -> "Taylor":
        return Taylor(-self.terms, self.errors, -self.range)

    def __add__(self, other: Any) -> "Taylor":
        if isinstance(other, Taylor):
            terms, errors = self.terms + other.terms, self.errors + other.errors
            return _settled(terms, errors, EPS * np.abs(terms).sum(axis=0), self.range + other.range)
        first = self.terms[0] + other
        terms = np.concatenate(
            [first[None], np.broadcast_to(self.terms[1:], (len(self.terms) - 1, *first.shape))]
        )
        return _settled(terms, self.errors, EPS * np.abs(first), self.range + other)

    def __sub__(self, other: Any) -> "Taylor":
        return self + -other

    def __rsub__(self, other: Any) -> "Taylor":
        return -self + other

    def __mul__(self, other: Any) -> "Taylor":
        if isinstance(other, Taylor):
            return self._times(other, self.range.square() if other is self else self.range * other.range)
        terms = self.terms * other
        return _settled(
            terms, self.errors * np.abs(other), EPS * np.abs(terms).sum(axis=0), self.range * other
        )

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, numbers: np.ndarray) -> "Taylor":
        terms, interval = self.terms / numbers, self.range * Interval.of(numbers).reciprocal()
        return _settled(terms, self.errors / np.abs(numbers), EPS * np.abs(terms).sum(axis=0), interval)

    def _times(self, other: "Taylor", interval: Interval) -> "Taylor":
        k, one, two = self.k, self.terms, other.terms
        terms = one * two[0] + two * one[0]
        terms[0] = one[0] * two[0]
        slopes, bends = np.abs(self.linear), self.bending()
        other_slopes, other_bends = (
            (slopes, bends) if other is self else (np.abs(other.linear), other.bending())
        )
        slope, bend, other_slope, other_bend = (
            a.sum(axis=0) for a in (slopes, bends, other_slopes, other_bends)
        )
        if len(terms) > 1 + k:
            i, j = np.triu_indices(k, 1)
            terms[1 + k : 1 + 2 * k] += self.linear * other.linear
            terms[1 + 2 * k :] += one[1 + i] * two[1 + j] + one[1 + j] * two[1 + i]
            dropped = (slopes + bends) * other_bend + other_slopes * bend
        else:
            dropped = (slopes * other_slope + other_slopes * slope) / 2
        size, other_size = np.abs(one[0]) + slope + bend, np.abs(two[0]) + other_slope + other_bend
        # An infinite range comes with an infinite error, which says more about its cause.
        errors = (
            dropped
            + self.errors * np.where(np.isinf(far := other.range.magnitude), 1.0, far)
            + other.errors * size
        )
        return _settled(terms, errors, 4 * EPS * size * other_size, interval)

    def through(self, function: Derivatives) -> "Taylor":
        """By Taylor's theorem about the constant term, with Lagrange's remainder."""
        centre = self.terms[0]
        # One call serves the range, the stretch that the remainder rests on, and the centre.
        low, high = np.broadcast_arrays(self.range.low, self.range.high, centre)[:2]
        found = function(
            Interval(
                np.stack([low, np.fmin(low, centre), centre]), np.stack([high, np.fmax(high, centre), centre])
            )
        )
        interval, third = found[0].map(lambda a: a[0]), found[3].magnitude[1]
        (value, slope, bend), doubts = zip(
            *(own.map(lambda a: a[2]).middle_and_radius() for own in found[:3]), strict=True
        )
        offset = Taylor(np.concatenate([0 * centre[None], self.terms[1:]]), self.errors, self.range - centre)
        reach, squared = offset.range.magnitude, offset._times(offset, offset.range.square())
        terms = slope * offset.terms + bend / 2 * squared.terms
        terms[0] += value
        shares = _normalised(self.variation())
        sizes = [np.abs(own.terms).sum(axis=0) for own in (offset, squared)]
        errors = np.abs(slope) * offset.errors + np.abs(bend) / 2 * squared.errors
        errors += shares * (third * reach * reach * reach / 6)
        rounding = 4 * EPS * (np.abs(value) + np.abs(slope) * sizes[0] + np.abs(bend) * sizes[1])
        rounding += doubts[0] + reach * (doubts[1] + reach * doubts[2])
        # Where the function is not defined all the way to the centre, the theorem does not hold.
        rounding = np.where(np.isfinite(found[1].magnitude[1]), rounding, np.inf)
        return _settled(terms, errors, rounding, interval, shares)

    def sum(self, axes: tuple[int, ...]) -> "Taylor":
        inner = tuple(axis + 1 for axis in axes)
        terms = self.terms.sum(axis=inner)
        slack = EPS * self.terms.size / max(terms.size, 1)
        rounding = slack * np.abs(self.terms).sum(axis=(0, *inner))
        return _settled(terms, (1 + slack) * self.errors.sum(axis=inner), rounding, self.range.sum(axes))

    def premultiplied(self, matrix: np.ndarray) -> "Taylor":
        """`matrix @ self`, on the last two axes."""
        sizes, slack = np.abs(matrix), EPS * (matrix.shape[-1] + 2)
        rounding = slack * (sizes @ np.abs(self.terms).sum(axis=0))
        errors = (1 + slack) * (sizes @ self.errors)
        return _settled(matrix @ self.terms, errors, rounding, self.range.premultiplied(matrix))

    def only(self, interval: Interval) -> "Taylor":
        """A function of this value, of which nothing is known but that it lies in `interval`."""
        terms = np.zeros((len(self.terms), *np.shape(interval.low)))
        return _settled(
            terms, np.zeros((self.k, *terms.shape[1:])), np.inf, interval, _normalised(self.variation())
        )

    def within(self, interval: Interval) -> "Taylor":
        return Taylor(self.terms, self.errors, self.range.within(interval.low, interval.high))


def where(condition: np.ndarray, one: Taylor, other: Taylor) -> Taylor:
    ends = (
        np.where(condition, one.range.low, other.range.low),
        np.where(condition, one.range.high, other.range.high),
    )
    return Taylor(
        np.where(condition, one.terms, other.terms),
        np.where(condition, one.errors, other.errors),
        Interval(*ends),
    )


def either(one: Taylor, other: Taylor, cause: Taylor) -> Taylor:
    """A value that may be either, as `cause` decides. It is tight where the two nearly agree."""
    gap = other - one
    hull = Interval(np.minimum(one.range.low, other.range.low), np.maximum(one.range.high, other.range.high))
    middle, shares = one + gap * np.float64(0.5), _normalised(cause.variation())
    shares = 0.75 * shares + 0.25 * _normalised(gap.variation())
    return _settled(middle.terms, middle.errors + shares * (gap.range.magnitude / 2), 0.0, hull, shares)


def joined(parts: Sequence[Taylor]) -> Taylor:
    """End to end, from models of shape (entries, boxes)."""
    count = max(own.terms.shape[-1] for own in parts)

    def join(arrays: Any) -> np.ndarray:
        return np.concatenate([np.broadcast_to(own, (*own.shape[:-1], count)) for own in arrays], axis=-2)

    interval = Interval(join(own.range.low for own in parts), join(own.range.high for own in parts))
    return Taylor(join(own.terms for own in parts), join(own.errors for own in parts), interval)


def _settled(
    terms: np.ndarray, errors: np.ndarray, rounding: Any, interval: Interval, shares: np.ndarray | None = None
) -> Taylor:
    """The polynomial narrows the interval. Where its error is the wider, the interval replaces it."""
    given, errors = errors, (errors + (rounding / len(errors) + TINY)) * _SAFE
    error = errors.sum(axis=0)
    reach = (np.abs(terms[1:]).sum(axis=0) + error) * _SAFE
    spanned = Interval.rounded(terms[0] - reach, terms[0] + reach)
    interval = interval.within(spanned.low, spanned.high)
    if (sound := (2 * error <= interval.high - interval.low) & np.isfinite(reach + terms[0])).all():
        return Taylor(terms, errors, interval)
    middle, radius = interval.middle_and_radius()
    shares = _normalised(given + np.abs(terms[1 : 1 + len(errors)])) if shares is None else shares
    terms = np.where(sound, terms, 0.0)
    terms[0] = np.where(sound, terms[0], middle)
    endless = np.where(shares == shares.max(axis=0), np.inf, 0.0)
    own = np.where(np.isfinite(radius), shares * (radius * _SAFE), endless)
    return Taylor(terms, np.where(sound, errors, own + TINY), interval)


def _normalised(sizes: np.ndarray) -> np.ndarray:
    """Shares that sum to 1 along the first axis, whatever the sizes are."""
    sizes = np.fmin(sizes, 1e300) + TINY
    return sizes / sizes.sum(axis=0)


@functools.cache
def _shares(k: int) -> np.ndarray:
    """Each coordinate's part in each quadratic term. The squares come first."""
    i, j = np.triu_indices(k, 1)
    return np.hstack([np.eye(k), (np.eye(k)[:, i] + np.eye(k)[:, j]) / 2])
