"""Functions of one interval, each with its first three derivatives.

NumPy's functions are taken to be right to 16 units in the last place, and SciPy's error functions to 4,096.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .interval import TINY, Interval

Derivatives = Callable[[Interval], list[Interval]]  # the function itself comes first

_ULPS, _ERF_ULPS = 16, 4096
PI = Interval.rounded(np.pi, np.pi)


def _rising(
    function: Any, x: Interval, low: float = -np.inf, high: float = np.inf, ulps: int = _ULPS
) -> Interval:
    """A rising function, whose values lie from `low` to `high`."""
    return Interval.rounded(function(x.low), function(x.high), ulps, TINY).within(low, high)


def _on(x: Interval, low: float, high: float = np.inf) -> Interval:
    """The part in a function's domain. With none, it is NaN, which stands for any result."""
    outside = (x.high < low) | (x.low > high)
    return x.map(lambda end: np.where(outside, np.nan, np.clip(end, low, high) + 0.0))


def _power(x: Interval, exponent: float) -> Interval:
    if exponent in (0, 1, 2):
        return Interval.of(np.ones_like(x.low)) if exponent == 0 else x if exponent == 1 else x.square()
    if exponent < 0:
        return _power(x, -exponent).reciprocal()
    x = _on(x, 0.0) if exponent % 1 else x if exponent % 2 else abs(x)
    signs = np.where(x.low >= 0, 0.0, -np.inf), np.where(x.high <= 0, 0.0, np.inf)
    return _rising(lambda end: np.power(end, exponent), x).within(*signs)


def power(exponent: float) -> Derivatives:
    def derivatives(x: Interval) -> list[Interval]:
        value = _power(x, exponent)
        found, factor = [value], Interval.of(1.0)
        for order in range(1, 4):
            factor = factor * (Interval.of(exponent) - (order - 1))
            if not exponent % 1 and exponent >= 0:
                found.append(factor * _power(x, exponent - order))
            else:  # a fraction less 1 need not be a float
                found.append(factor * value * _power(x, -order))
        return found

    return derivatives


def exp(x: Interval) -> list[Interval]:
    return [_rising(np.exp, x, 0.0)] * 4


def expm1(x: Interval) -> list[Interval]:
    return [_rising(np.expm1, x, -1.0), *exp(x)[1:]]


def _log_slopes(x: Interval) -> list[Interval]:
    slope = x.reciprocal()
    return [slope, -slope.square(), 2 * slope * slope.square()]


def log(x: Interval) -> list[Interval]:
    return [_rising(np.log, _on(x, 0.0)), *_log_slopes(x)]


def log1p(x: Interval) -> list[Interval]:
    return [_rising(np.log1p, _on(x, -1.0)), *_log_slopes(x + 1)]


def _logistic(x: Interval) -> Interval:
    return _rising(
        lambda end: np.exp(np.minimum(end, 0.0)) / (1 + np.exp(-np.abs(end))), x, 0.0, 1.0, 3 * _ULPS
    )


def logistic(x: Interval) -> list[Interval]:
    value = _logistic(x)
    slope = (value * _logistic(-x)).within(0.0, 0.25)
    return [value, slope, slope * (1 - 2 * value), slope * (1 - 6 * slope)]


def tanh(x: Interval) -> list[Interval]:
    slopes = logistic(2 * x)[1:]
    return [_rising(np.tanh, x, -1.0, 1.0), *(own * 2.0 ** (2 + i) for i, own in enumerate(slopes))]


def _wave(function: Any, crest: float, x: Interval) -> Interval:
    """sin or cos, which is 1 where x is `crest` turns and any whole number more."""
    turns = x * (2 * PI).reciprocal() - crest
    ends = function(x.low), function(x.high)
    found = Interval.rounded(np.minimum(*ends), np.maximum(*ends), _ULPS, TINY).within(-1.0, 1.0)
    troughs = turns - 0.5
    return Interval(
        np.where(np.floor(troughs.high) >= troughs.low, -1.0, found.low),
        np.where(np.floor(turns.high) >= turns.low, 1.0, found.high),
    )


def sin(x: Interval) -> list[Interval]:
    value, slope = _wave(np.sin, 0.25, x), _wave(np.cos, 0.0, x)
    return [value, slope, -value, -slope]


def cos(x: Interval) -> list[Interval]:
    value, slope, *_ = sin(x)
    return [slope, -value, -slope, value]


def sinh(x: Interval) -> list[Interval]:
    return [_rising(np.sinh, x), _rising(np.cosh, abs(x), 1.0)] * 2


def cosh(x: Interval) -> list[Interval]:
    return sinh(x)[::-1]


def atan(x: Interval) -> list[Interval]:
    slope = (1 + x.square()).reciprocal()
    return [_rising(np.arctan, x), slope, -2 * x * slope.square(), (6 - 8 * slope) * slope.square()]


def _arc_slopes(x: Interval, sign: float) -> list[Interval]:
    """(1 + sign x^2)^(-1/2), and its first two derivatives."""
    inner = 1 + sign * x.square()
    third = (2 * x.square() - sign) * _power(inner, -2.5)
    return [_power(inner, -0.5), -sign * x * _power(inner, -1.5), third]


def asin(x: Interval) -> list[Interval]:
    return [_rising(np.arcsin, _on(x, -1.0, 1.0)), *_arc_slopes(x, -1.0)]


def acos(x: Interval) -> list[Interval]:
    value = _rising(lambda end: np.arccos(-end), _on(-x, -1.0, 1.0), 0.0)
    return [value, *(-own for own in _arc_slopes(x, -1.0))]


def asinh(x: Interval) -> list[Interval]:
    return [_rising(np.arcsinh, x), *_arc_slopes(x, 1.0)]


def _erf_slopes(x: Interval) -> list[Interval]:
    slope = 2 * _power(PI, -0.5) * exp(-x.square())[0]
    return [slope, -2 * x * slope, (4 * x.square() - 2) * slope]


def erf(x: Interval) -> list[Interval]:
    from scipy import special

    return [_rising(special.erf, x, -1.0, 1.0, _ERF_ULPS), *_erf_slopes(x)]


def erfc(x: Interval) -> list[Interval]:
    from scipy import special

    value = _rising(lambda end: special.erfc(-end), -x, 0.0, 2.0, _ERF_ULPS)
    return [value, *(-own for own in _erf_slopes(x))]


BY_NAME: dict[str, Derivatives] = {
    **{own.__name__: own for own in (exp, expm1, log, log1p, logistic, tanh, sinh, cosh, asinh)},
    **{own.__name__: own for own in (sin, cos, atan, asin, acos, erf, erfc)},
    "sqrt": power(0.5),
    "rsqrt": power(-0.5),
}
