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
from jaxtyping import Float

from .functions import Derivatives
from .interval import EPS, TINY, Interval

_SAFE = 1 + 2.0**-38  # covers the rounding in a sum of up to 10,000 errors


@dataclasses.dataclass(frozen=True, slots=True)
class Taylor:
    """An array of Taylor models on each of some boxes, which run along the last axis.

    A place in a box is t, with k coordinates from -1 to 1.

    Attributes:
        terms: the coefficients of 1, of each t_i, and at order 2 of each t_i^2 and then each t_i t_j.
        errors: the value is within their sum of the polynomial. There is one for each coordinate, which
            says how much of the error is due to the box's width along it.
        range: a plain interval that holds the value all over the box.
    """

    terms: Float[np.ndarray, "terms ... boxes"]
    errors: Float[np.ndarray, "coordinates ... boxes"]
    range: Interval

    __array_ufunc__ = None

    @classmethod
    def coordinates(cls, boxes: Interval, order: int) -> "Taylor":
        """Return the model of each coordinate itself, on boxes of shape (k, boxes)."""
        (middle, radius), k = boxes.middle_and_radius(), len(boxes.low)
        terms = np.zeros((1 + k + (order > 1) * k * (k + 1) // 2, *middle.shape))
        terms[0], terms[1 + np.arange(k), np.arange(k)] = middle, radius
        return cls(terms, np.zeros((k, *middle.shape)), boxes)

    def lifted(self, values: Any) -> "Taylor":
        """Return numbers as constant models with this one's k and order. A model is returned as it is."""
        if isinstance(values, Taylor):
            return values
        terms, finite = np.zeros((len(self.terms), *values.shape)), np.isfinite(values)
        terms[0] = np.where(finite, values, 0.0)
        errors = np.broadcast_to(np.where(finite, 0.0, np.inf), (self.k, *values.shape))
        return Taylor(terms, errors, Interval.of(values))

    @property
    def k(self) -> int:
        """The number of coordinates that a box spans."""
        return len(self.errors)

    @property
    def linear(self) -> np.ndarray:
        """The coefficients of each t_i, along the first axis."""
        return self.terms[1 : 1 + self.k]

    def variation(self) -> np.ndarray:
        """Return about how much the value changes along each coordinate."""
        return np.abs(self.linear) + self.bending() + self.errors

    def bending(self) -> np.ndarray:
        """Return the size of the quadratic terms, shared out among the coordinates."""
        sizes = np.abs(self.terms[1 + self.k :])
        shares = _shares(self.k)[:, : len(sizes)]
        return (shares @ sizes.reshape(len(sizes), self.terms[0].size)).reshape(self.linear.shape)

    def highest(self) -> np.ndarray:
        """Return an upper bound on each box, which maximises each coordinate's own parabola exactly."""
        linear, rest = np.abs(self.linear), self.terms[1 + self.k :]
        squares = rest[: self.k] if len(rest) else 0.0
        rises = np.where(linear < -2 * squares, linear * (linear / (-4 * squares)), linear + squares)
        bound = self.terms[0] + rises.sum(axis=0) + np.abs(rest[self.k :]).sum(axis=0)
        slack = (_SAFE - 1) * np.abs(self.terms).sum(axis=0) + _SAFE * self.errors.sum(axis=0) + TINY
        return np.fmin(bound + slack, self.range.high)

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Taylor":
        """Apply a function that only moves entries about, and leaves the first axis alone."""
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
        """Return the product of two models, given an `interval` that holds it.

        Terms above the models' order go into the errors.
        """
        k, left, right = self.k, self.terms, other.terms
        terms = left * right[0] + right * left[0]
        terms[0] = left[0] * right[0]
        linears, quadratics = np.abs(self.linear), self.bending()
        other_linears, other_quadratics = (
            (linears, quadratics) if other is self else (np.abs(other.linear), other.bending())
        )
        linear, quadratic, other_linear, other_quadratic = (
            a.sum(axis=0) for a in (linears, quadratics, other_linears, other_quadratics)
        )
        if len(terms) > 1 + k:
            i, j = np.triu_indices(k, 1)
            terms[1 + k : 1 + 2 * k] += self.linear * other.linear
            terms[1 + 2 * k :] += left[1 + i] * right[1 + j] + left[1 + j] * right[1 + i]
            dropped = (linears + quadratics) * other_quadratic + other_linears * quadratic
        else:
            dropped = (linears * other_linear + other_linears * linear) / 2
        size, other_size = (
            np.abs(left[0]) + linear + quadratic,
            np.abs(right[0]) + other_linear + other_quadratic,
        )
        # An infinite range comes with an infinite error, which says more about its cause.
        errors = (
            dropped
            + self.errors * np.where(np.isinf(far := other.range.magnitude), 1.0, far)
            + other.errors * size
        )
        return _settled(terms, errors, 4 * EPS * size * other_size, interval)

    def through(self, function: Derivatives) -> "Taylor":
        """Return f of this value, by Taylor's theorem about the constant term c with Lagrange's remainder.

        With d the offset from c, f(c + d) = f(c) + f'(c) d + f''(c) d^2 / 2 + f'''(u) d^3 / 6, for some u
        between c and c + d. `function` encloses f and those three derivatives.
        """
        centre = self.terms[0]
        # One call serves the range, the stretch that the remainder rests on, and the centre.
        low, high = np.broadcast_arrays(self.range.low, self.range.high, centre)[:2]
        derivatives = function(
            Interval(
                np.stack([low, np.fmin(low, centre), centre]), np.stack([high, np.fmax(high, centre), centre])
            )
        )
        interval, third = derivatives[0].map(lambda a: a[0]), derivatives[3].magnitude[1]
        (value, first, second), doubts = zip(
            *(span.map(lambda a: a[2]).middle_and_radius() for span in derivatives[:3]), strict=True
        )
        offset = Taylor(np.concatenate([0 * centre[None], self.terms[1:]]), self.errors, self.range - centre)
        reach, squared = offset.range.magnitude, offset._times(offset, offset.range.square())
        terms = first * offset.terms + second / 2 * squared.terms
        terms[0] += value
        shares = _normalised(self.variation())
        sizes = [np.abs(model.terms).sum(axis=0) for model in (offset, squared)]
        errors = np.abs(first) * offset.errors + np.abs(second) / 2 * squared.errors
        errors += shares * (third * reach * reach * reach / 6)
        rounding = 4 * EPS * (np.abs(value) + np.abs(first) * sizes[0] + np.abs(second) * sizes[1])
        rounding += doubts[0] + reach * (doubts[1] + reach * doubts[2])
        # Where the function is not defined all the way to the centre, the theorem does not hold.
        rounding = np.where(np.isfinite(derivatives[1].magnitude[1]), rounding, np.inf)
        return _settled(terms, errors, rounding, interval, shares)

    def sum(self, axes: tuple[int, ...]) -> "Taylor":
        """Return the sum along some axes of the array of values."""
        inner = tuple(axis + 1 for axis in axes)
        terms = self.terms.sum(axis=inner)
        slack = EPS * self.terms.size / max(terms.size, 1)
        rounding = slack * np.abs(self.terms).sum(axis=(0, *inner))
        return _settled(terms, (1 + slack) * self.errors.sum(axis=inner), rounding, self.range.sum(axes))

    def premultiplied(self, matrix: np.ndarray) -> "Taylor":
        """Return `matrix @ self`, on the last two axes."""
        sizes, slack = np.abs(matrix), EPS * (matrix.shape[-1] + 2)
        rounding = slack * (sizes @ np.abs(self.terms).sum(axis=0))
        errors = (1 + slack) * (sizes @ self.errors)
        return _settled(matrix @ self.terms, errors, rounding, self.range.premultiplied(matrix))

    def only(self, interval: Interval) -> "Taylor":
        """Return a function of this value, of which nothing is known but that it lies in `interval`."""
        terms = np.zeros((len(self.terms), *np.shape(interval.low)))
        return _settled(
            terms, np.zeros((self.k, *terms.shape[1:])), np.inf, interval, _normalised(self.variation())
        )

    def within(self, interval: Interval) -> "Taylor":
        """Return the model with its range cut to an `interval` that is known to hold the value."""
        return Taylor(self.terms, self.errors, self.range.within(interval.low, interval.high))


def where(condition: np.ndarray, if_true: Taylor, if_false: Taylor) -> Taylor:
    """Return `if_true` where the condition holds, and `if_false` elsewhere."""
    ends = (
        np.where(condition, if_true.range.low, if_false.range.low),
        np.where(condition, if_true.range.high, if_false.range.high),
    )
    return Taylor(
        np.where(condition, if_true.terms, if_false.terms),
        np.where(condition, if_true.errors, if_false.errors),
        Interval(*ends),
    )


def either(first: Taylor, second: Taylor, cause: Taylor) -> Taylor:
    """Return a model of a value that may be `first` or `second`, as `cause` decides.

    It is tight where the two nearly agree.
    """
    gap = second - first
    hull = Interval(
        np.minimum(first.range.low, second.range.low), np.maximum(first.range.high, second.range.high)
    )
    middle, shares = first + gap * np.float64(0.5), _normalised(cause.variation())
    shares = 0.75 * shares + 0.25 * _normalised(gap.variation())
    return _settled(middle.terms, middle.errors + shares * (gap.range.magnitude / 2), 0.0, hull, shares)


def joined(parts: Sequence[Taylor]) -> Taylor:
    """Return models of shape (entries, boxes), joined end to end along their entries."""
    count = max(part.terms.shape[-1] for part in parts)

    def join(arrays: Any) -> np.ndarray:
        return np.concatenate(
            [np.broadcast_to(array, (*array.shape[:-1], count)) for array in arrays], axis=-2
        )

    interval = Interval(join(part.range.low for part in parts), join(part.range.high for part in parts))
    return Taylor(join(part.terms for part in parts), join(part.errors for part in parts), interval)


def _settled(
    terms: np.ndarray, errors: np.ndarray, rounding: Any, interval: Interval, shares: np.ndarray | None = None
) -> Taylor:
    """Return a model from its parts, with `rounding` added to its errors.

    The polynomial narrows the interval. Where the polynomial's error is the wider of the two, the interval
    replaces it, and `shares` divides the new error among the coordinates.
    """
    unrounded, errors = errors, (errors + (rounding / len(errors) + TINY)) * _SAFE
    error = errors.sum(axis=0)
    reach = (np.abs(terms[1:]).sum(axis=0) + error) * _SAFE
    spanned = Interval.rounded(terms[0] - reach, terms[0] + reach)
    interval = interval.within(spanned.low, spanned.high)
    if (sound := (2 * error <= interval.high - interval.low) & np.isfinite(reach + terms[0])).all():
        return Taylor(terms, errors, interval)
    middle, radius = interval.middle_and_radius()
    shares = _normalised(unrounded + np.abs(terms[1 : 1 + len(errors)])) if shares is None else shares
    terms = np.where(sound, terms, 0.0)
    terms[0] = np.where(sound, terms[0], middle)
    endless = np.where(shares == shares.max(axis=0), np.inf, 0.0)
    from_range = np.where(np.isfinite(radius), shares * (radius * _SAFE), endless)
    return Taylor(terms, np.where(sound, errors, from_range + TINY), interval)


def _normalised(sizes: np.ndarray) -> np.ndarray:
    """Return shares that sum to 1 along the first axis, even if the sizes are 0, infinite or NaN."""
    sizes = np.fmin(sizes, 1e300) + TINY
    return sizes / sizes.sum(axis=0)


@functools.cache
def _shares(k: int) -> np.ndarray:
    """Return each coordinate's part in each quadratic term. The squares come first."""
    i, j = np.triu_indices(k, 1)
    return np.hstack([np.eye(k), (np.eye(k)[:, i] + np.eye(k)[:, j]) / 2])
