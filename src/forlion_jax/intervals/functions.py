"""Elementary functions of one interval, each with its first three derivatives.

To enclose a function is to give an interval that holds all of its values on the interval x.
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
    """Enclose an increasing function, whose values lie from `low` to `high` and are right to `ulps`."""
    return Interval.rounded(function(x.low), function(x.high), ulps, TINY).within(low, high)


def _on(x: Interval, low: float, high: float = np.inf) -> Interval:
    """Return the part of x in a function's domain, which is from `low` to `high`.

    Where there is no such part, the ends are NaN, which stands for any result.
    """
    outside = (x.high < low) | (x.low > high)
    return x.map(lambda end: np.where(outside, np.nan, np.clip(end, low, high) + 0.0))


def _power(x: Interval, exponent: float) -> Interval:
    """Enclose x to a fixed power. A fractional power is defined only where x is 0 or more."""
    if exponent in (0, 1, 2):
        return Interval.of(np.ones_like(x.low)) if exponent == 0 else x if exponent == 1 else x.square()
    if exponent < 0:
        return _power(x, -exponent).reciprocal()
    x = _on(x, 0.0) if exponent % 1 else x if exponent % 2 else abs(x)
    signs = np.where(x.low >= 0, 0.0, -np.inf), np.where(x.high <= 0, 0.0, np.inf)
    return _rising(lambda end: np.power(end, exponent), x).within(*signs)


def power(exponent: float) -> Derivatives:
    """Return the function that encloses x ** exponent and its first three derivatives."""

    def derivatives(x: Interval) -> list[Interval]:
        """Enclose the power and its first three derivatives."""
        value = _power(x, exponent)
        results, factor = [value], Interval.of(1.0)
        for order in range(1, 4):
            factor = factor * (Interval.of(exponent) - (order - 1))
            if not exponent % 1 and exponent >= 0:
                results.append(factor * _power(x, exponent - order))
            else:  # a fraction less 1 need not be a float
                results.append(factor * value * _power(x, -order))
        return results

    return derivatives


def exp(x: Interval) -> list[Interval]:
    """Enclose the exponential and its first three derivatives."""
    return [_rising(np.exp, x, 0.0)] * 4


def expm1(x: Interval) -> list[Interval]:
    """Enclose exp(x) - 1 and its first three derivatives."""
    return [_rising(np.expm1, x, -1.0), *exp(x)[1:]]


def _log_derivatives(x: Interval) -> list[Interval]:
    """Enclose the first three derivatives of log(x): 1 / x, -1 / x^2 and 2 / x^3."""
    derivative = x.reciprocal()
    return [derivative, -derivative.square(), 2 * derivative * derivative.square()]


def log(x: Interval) -> list[Interval]:
    """Enclose the natural logarithm and its first three derivatives."""
    return [_rising(np.log, _on(x, 0.0)), *_log_derivatives(x)]


def log1p(x: Interval) -> list[Interval]:
    """Enclose log(1 + x) and its first three derivatives."""
    return [_rising(np.log1p, _on(x, -1.0)), *_log_derivatives(x + 1)]


def _logistic(x: Interval) -> Interval:
    """Enclose 1 / (1 + exp(-x)), in a form that cannot overflow."""
    return _rising(
        lambda end: np.exp(np.minimum(end, 0.0)) / (1 + np.exp(-np.abs(end))), x, 0.0, 1.0, 3 * _ULPS
    )


def logistic(x: Interval) -> list[Interval]:
    """Enclose 1 / (1 + exp(-x)) and its first three derivatives."""
    value = _logistic(x)
    derivative = (value * _logistic(-x)).within(0.0, 0.25)
    return [value, derivative, derivative * (1 - 2 * value), derivative * (1 - 6 * derivative)]


def tanh(x: Interval) -> list[Interval]:
    """Enclose the hyperbolic tangent, 2 logistic(2x) - 1, and its first three derivatives."""
    derivatives = logistic(2 * x)[1:]
    return [
        _rising(np.tanh, x, -1.0, 1.0),
        *(derivative * 2.0 ** (2 + i) for i, derivative in enumerate(derivatives)),
    ]


def _wave(function: Any, crest: float, x: Interval) -> Interval:
    """Enclose sin or cos: a `function` that is 1 where x / (2 pi) is `crest` plus any whole number."""
    turns = x * (2 * PI).reciprocal() - crest
    ends = function(x.low), function(x.high)
    hull = Interval.rounded(np.minimum(*ends), np.maximum(*ends), _ULPS, TINY).within(-1.0, 1.0)
    troughs = turns - 0.5
    return Interval(
        np.where(np.floor(troughs.high) >= troughs.low, -1.0, hull.low),
        np.where(np.floor(turns.high) >= turns.low, 1.0, hull.high),
    )


def sin(x: Interval) -> list[Interval]:
    """Enclose the sine and its first three derivatives."""
    value, derivative = _wave(np.sin, 0.25, x), _wave(np.cos, 0.0, x)
    return [value, derivative, -value, -derivative]


def cos(x: Interval) -> list[Interval]:
    """Enclose the cosine and its first three derivatives."""
    sine, cosine, *_ = sin(x)
    return [cosine, -sine, -cosine, sine]


def sinh(x: Interval) -> list[Interval]:
    """Enclose the hyperbolic sine and its first three derivatives."""
    return [_rising(np.sinh, x), _rising(np.cosh, abs(x), 1.0)] * 2


def cosh(x: Interval) -> list[Interval]:
    """Enclose the hyperbolic cosine and its first three derivatives."""
    return sinh(x)[::-1]


def atan(x: Interval) -> list[Interval]:
    """Enclose arctan(x) and its first three derivatives."""
    derivative = (1 + x.square()).reciprocal()
    return [
        _rising(np.arctan, x),
        derivative,
        -2 * x * derivative.square(),
        (6 - 8 * derivative) * derivative.square(),
    ]


def _arc_derivatives(x: Interval, sign: float) -> list[Interval]:
    """Enclose (1 + sign x^2)^(-1/2) and its first two derivatives.

    These are the first three derivatives of arcsinh(x) if `sign` is 1, and of arcsin(x) if it is -1.
    """
    inner = 1 + sign * x.square()
    third = (2 * x.square() - sign) * _power(inner, -2.5)
    return [_power(inner, -0.5), -sign * x * _power(inner, -1.5), third]


def asin(x: Interval) -> list[Interval]:
    """Enclose arcsin(x) and its first three derivatives."""
    return [_rising(np.arcsin, _on(x, -1.0, 1.0)), *_arc_derivatives(x, -1.0)]


def acos(x: Interval) -> list[Interval]:
    """Enclose arccos(x) and its first three derivatives."""
    value = _rising(lambda end: np.arccos(-end), _on(-x, -1.0, 1.0), 0.0)
    return [value, *(-derivative for derivative in _arc_derivatives(x, -1.0))]


def asinh(x: Interval) -> list[Interval]:
    """Enclose arcsinh(x) and its first three derivatives."""
    return [_rising(np.arcsinh, x), *_arc_derivatives(x, 1.0)]


def _erf_derivatives(x: Interval) -> list[Interval]:
    """Enclose the first three derivatives of erf(x), of which the first is 2 exp(-x^2) / sqrt(pi)."""
    derivative = 2 * _power(PI, -0.5) * exp(-x.square())[0]
    return [derivative, -2 * x * derivative, (4 * x.square() - 2) * derivative]


def erf(x: Interval) -> list[Interval]:
    """Enclose the error function and its first three derivatives."""
    from scipy import special

    return [_rising(special.erf, x, -1.0, 1.0, _ERF_ULPS), *_erf_derivatives(x)]


def erfc(x: Interval) -> list[Interval]:
    """Enclose the complementary error function and its first three derivatives."""
    from scipy import special

    value = _rising(lambda end: special.erfc(-end), -x, 0.0, 2.0, _ERF_ULPS)
    return [value, *(-derivative for derivative in _erf_derivatives(x))]


BY_NAME: dict[str, Derivatives] = {
    **{rule.__name__: rule for rule in (exp, expm1, log, log1p, logistic, tanh, sinh, cosh, asinh)},
    **{rule.__name__: rule for rule in (sin, cos, atan, asin, acos, erf, erfc)},
    "sqrt": power(0.5),
    "rsqrt": power(-0.5),
}
