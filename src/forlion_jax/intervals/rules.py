"""The rules that apply JAX's primitives to Taylor models.

An operand is a model, or an array of numbers whose last axis is the boxes' or has length 1.
A truth value is 0 or 1, so one that is undecided on a box has the range [0, 1].
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from . import functions
from .interval import Interval
from .taylor import Taylor, either, joined, where

Rule = Callable[..., Taylor]  # from operands and the primitive's parameters


def alike(*operands: Any) -> list[Taylor]:
    """Return all the operands as Taylor models. At least one must be a model already."""
    model = next(operand for operand in operands if isinstance(operand, Taylor))
    return [model.lifted(operand) for operand in operands]


def _truth(cause: Taylor, surely: np.ndarray, maybe: np.ndarray) -> Taylor:
    """Return a truth value that depends on `cause`: true where `surely`, and false where not `maybe`."""
    return cause.only(Interval(1.0 * surely, 1.0 * maybe))


def _above(a: Any, b: Any, strictly: bool) -> Taylor:
    """Return the truth of a > b if `strictly`, and otherwise of a >= b.

    The ranges decide exactly where they touch, and the difference decides where a and b move together.
    """
    (a, b), beyond = alike(a, b), operator.gt if strictly else operator.ge
    gap = a - b
    surely = beyond(a.range.low, b.range.high) | (gap.range.low > 0)
    return _truth(gap, surely, beyond(a.range.high, b.range.low) & (gap.range.high >= 0))


def _equal(a: Any, b: Any) -> Taylor:
    """Return the truth of a == b. A value surely equals itself only where its range is finite."""
    if a is b:  # as in a test for NaN
        return _truth(a, np.isfinite(a.range.magnitude), np.ones(a.range.low.shape))
    return _on_truths(np.minimum)(_above(a, b, False), _above(b, a, False))


def _not(a: Taylor) -> Taylor:
    """Return the negation of a truth value."""
    return a.only(Interval(1 - a.range.high, 1 - a.range.low))


def _on_truths(function: Any) -> Rule:
    """Return the rule for "and" if `function` is the minimum, or for "or" if it is the maximum."""

    def rule(*operands: Any) -> Taylor:
        """Apply the function to both ends of two truth values."""
        a, b = alike(*operands)
        return (a + b).only(
            Interval(function(a.range.low, b.range.low), function(a.range.high, b.range.high))
        )

    return rule


def _select(index: Any, *cases: Any) -> Taylor:
    """Return the case that `index` picks, or a model that covers every case that it may pick.

    A case that is NaN only says where the function is not defined.
    """
    defined = [case for case in cases if isinstance(case, Taylor) or not np.isnan(case).all()]
    if len(defined) == 1:
        return alike(index, *defined)[1]
    index, result, *others = alike(index, *cases)
    for i, case in enumerate(others, 1):
        surely, maybe = index.range.low >= i, index.range.high >= i
        if (doubtful := maybe & ~surely).any():
            result = where(doubtful, either(result, case, index), result)
        result = where(surely, case, result)
    return result


def _maximum(a: Any, b: Any) -> Taylor:
    """Return the greater of a and b."""
    a, b = alike(a, b)
    ends = np.maximum(a.range.low, b.range.low), np.maximum(a.range.high, b.range.high)
    return _select(_above(a, b, False), b, a).within(Interval(*ends))


def _minimum(a: Any, b: Any) -> Taylor:
    """Return the lesser of a and b."""
    return -_maximum(-a, -b)


def _abs(a: Taylor) -> Taylor:
    """Return |a|. Only its range is kept on a box where a may change sign."""
    return where(a.range.low >= 0, a, where(a.range.high <= 0, -a, a.only(abs(a.range))))


def _steps(function: Any) -> Rule:
    """Return the rule for a step function that never falls, such as `floor`. It keeps only the range."""
    return lambda a, **_: a.only(a.range.map(function))


def _round(a: Taylor, **_: Any) -> Taylor:
    """Return the operand rounded to a whole number. A half may go either way."""
    return a.only(Interval(np.ceil((a.range - 0.5).low), np.floor((a.range + 0.5).high)))


def _converted(a: Taylor, *, new_dtype: Any, **_: Any) -> Taylor:
    """Return the operand converted to `new_dtype`. Only float64 keeps more than the range."""
    if new_dtype == np.float64:
        return a
    if np.dtype(new_dtype).kind == "b":
        return _not(_equal(a, np.zeros_like(a.range.low)))
    if np.dtype(new_dtype).kind == "f":
        return a.only(a.range.map(lambda end: end.astype(new_dtype).astype(float)))
    return a.only(a.range.map(np.trunc))


def _divided(a: Any, b: Any, **_: Any) -> Taylor:
    """Return a / b."""
    return a * b.through(functions.power(-1)) if isinstance(b, Taylor) else a / b


def _integer_power(a: Taylor, *, y: float) -> Taylor:
    """Return a ** y, for a fixed exponent that need not be whole."""
    if y == 0:
        return a.lifted(np.ones(a.range.low.shape))
    return a * a if y == 2 else a if y == 1 else a.through(functions.power(y))


def _power(a: Any, b: Any) -> Taylor:
    """Return a ** b, as exp(b log |a|) unless b is a single fixed number."""
    if not isinstance(b, Taylor) and np.ptp(b) == 0:
        return _integer_power(a, y=float(b.flat[0]))
    a, exponent = alike(a, b)
    result = (_abs(a).through(functions.log) * b).through(functions.exp)
    # Where the exponent is whole, a negative base has a value too, of either sign.
    whole = np.floor(exponent.range.high) >= exponent.range.low
    size = result.range.magnitude
    return where((a.range.low < 0) & whole, result.only(Interval(-size, size)), result)


def _angle(y: Any, x: Any) -> Taylor:
    """Return atan2(y, x), as arctan(y / x) where x > 0, or pi / 2 - arctan(x / y) where y > 0.

    On any other box, it is only known to lie between -pi and pi.
    """
    y, x = alike(y, x)
    quarter = x.only(functions.PI.map(lambda end: np.full(x.range.low.shape, end / 2)))
    upper = quarter - _divided(x, y).through(functions.atan)
    right = _divided(y, x).through(functions.atan)
    otherwise = upper.only(Interval(*(np.full(upper.range.low.shape, end) for end in (-3.2, 3.2))))
    return where(
        x.range.low > np.abs(y.range.high),
        right,
        where(y.range.low > 0, upper, where(x.range.low > 0, right, otherwise)),
    )


def _reduced(rule: Rule) -> Rule:
    """Return the rule that reduces an array along some axes, by applying a two-operand `rule` in turn."""

    def reduce(a: Taylor, *, axes: tuple[int, ...], **_: Any) -> Taylor:
        """Combine the entries along each of the axes."""
        for axis in sorted(axes, reverse=True):
            entries = (
                functools.partial(np.take, indices=i, axis=axis + 1) for i in range(a.terms.shape[axis + 1])
            )
            a = functools.reduce(rule, map(a.map, entries))
        return a

    return reduce


def _cumulative_sum(a: Taylor, *, axis: int, reverse: bool) -> Taylor:
    """Return the cumulative sum along `axis`, as a product with a triangular matrix of ones."""
    ones = np.tri(a.terms.shape[axis + 1])
    last = a.map(lambda array: np.moveaxis(array, axis + 1, -2)).premultiplied(ones.T if reverse else ones)
    return last.map(lambda array: np.moveaxis(array, -2, axis + 1))


def _product(a: Any, b: Any, *, dimension_numbers: Any, **_: Any) -> Taylor:
    """Return JAX's `dot_general` of a and b. Each side is first laid out as (batch, free, summed, boxes)."""
    sides, shapes = [], []
    for operand, summed, batch in zip((a, b), *dimension_numbers, strict=True):
        shape = (operand.range.low if isinstance(operand, Taylor) else operand).shape[:-1]
        groups = [batch, [i for i in range(len(shape)) if i not in (*summed, *batch)], summed]
        order = [0, *(1 + i for group in groups for i in group), -1]
        sizes = [math.prod(shape[i] for i in group) for group in groups]
        sides.append(_laid_out(operand, functools.partial(_regrouped, order, sizes)))
        shapes.append([[shape[i] for i in group] for group in groups])
    (a, b), shape = sides, [*shapes[0][0], *shapes[0][1], *shapes[1][1]]
    if not isinstance(b, Taylor) and b.shape[-1] == 1:
        product = a.premultiplied(b[:, None, :, :, 0])
    elif not isinstance(a, Taylor) and a.shape[-1] == 1:
        product = b.premultiplied(a[:, None, :, :, 0]).map(lambda x: x.swapaxes(2, 3))
    else:
        product = (_laid_out(a, lambda x: x[:, :, :, None]) * _laid_out(b, lambda x: x[:, :, None])).sum((3,))
    return product.map(lambda x: x.reshape(len(x), *shape, x.shape[-1]))


def _regrouped(order: list[int], sizes: list[int], array: np.ndarray) -> np.ndarray:
    """Put the axes in `order`, and merge all but the first and the last into axes of these `sizes`."""
    return array.transpose(order).reshape(len(array), *sizes, array.shape[-1])


def _laid_out(operand: Any, function: Callable[[np.ndarray], np.ndarray]) -> Any:
    """Apply a rearrangement, which leaves the first axis alone, to a Taylor model or to plain numbers."""
    return operand.map(function) if isinstance(operand, Taylor) else function(operand[None])[0]


def with_axes(operand: Any, count: int) -> Any:
    """Return the operand with `count` axes besides the boxes', so that a scalar broadcasts against arrays."""
    return _laid_out(operand, lambda x: x.reshape(len(x), *[1] * (count + 2 - x.ndim), *x.shape[1:]))


def rearranged(operands: list[Any], sources: list[np.ndarray]) -> list[Taylor]:
    """Return a model for each array of `sources`, made of the operands' entries that it picks.

    `sources` index the operands' entries, laid end to end, with -1 for NaN. Their last axis is the boxes'.
    """
    if any((source < 0).any() for source in sources):
        operands = [*operands, np.full(1, np.nan)]
    flat = [model.map(lambda x: x.reshape(len(x), -1, x.shape[-1])) for model in alike(*operands)]
    entries = flat[0] if len(flat) == 1 else joined(flat)

    def taken(index: np.ndarray, x: np.ndarray) -> np.ndarray:
        return x[:, index[..., 0]] if index.shape[-1] == 1 else x[:, index, np.arange(x.shape[-1])]

    return [entries.map(functools.partial(taken, source)) for source in sources]


def _of_one(derivatives: functions.Derivatives) -> Rule:
    """Return the rule for a smooth function of one operand, from the enclosures of its derivatives."""
    return lambda a, **_: a.through(derivatives)


_DOMAINS = {
    **dict.fromkeys(["log", "sqrt", "rsqrt", "pow"], (0, np.inf)),
    **dict.fromkeys(["asin", "acos"], (-1, 1)),
    "log1p": (-1, np.inf),
}

ENTRYWISE: dict[str, Rule] = {
    **{name: _of_one(derivatives) for name, derivatives in functions.BY_NAME.items()},
    **dict.fromkeys(["copy", "stop_gradient"], lambda a, **_: a),
    **dict.fromkeys(["add", "add_any"], lambda a, b, **_: a + b),
    "sub": lambda a, b, **_: a - b,
    "mul": lambda a, b, **_: a * b,
    "div": _divided,
    "neg": operator.neg,
    "square": lambda a: a * a,
    "integer_pow": _integer_power,
    "pow": _power,
    "exp2": lambda a, **_: _power(np.full((1,) * a.range.low.ndim, 2.0), a),
    "tan": lambda a, **_: _divided(a.through(functions.sin), a.through(functions.cos)),
    "atan2": _angle,
    "abs": _abs,
    "max": _maximum,
    "min": _minimum,
    "sign": _steps(np.sign),
    "floor": _steps(np.floor),
    "ceil": _steps(np.ceil),
    "round": _round,
    "convert_element_type": _converted,
    "gt": lambda a, b: _above(a, b, True),
    "ge": lambda a, b: _above(a, b, False),
    "lt": lambda a, b: _above(b, a, True),
    "le": lambda a, b: _above(b, a, False),
    "eq": _equal,
    "ne": lambda a, b: _not(_equal(a, b)),
    "is_finite": lambda a: _equal(a, a),
    "not": _not,
    "and": _on_truths(np.minimum),
    "or": _on_truths(np.maximum),
    "xor": lambda a, b: _not(_equal(a, b)),
    "select_n": _select,
}
ALONG_AXES: dict[str, Rule] = {
    "reduce_sum": lambda a, *, axes, **_: a.sum(tuple(axes)),
    "reduce_prod": _reduced(operator.mul),
    "reduce_max": _reduced(_maximum),
    "reduce_min": _reduced(_minimum),
    "reduce_and": _reduced(ENTRYWISE["and"]),
    "reduce_or": _reduced(ENTRYWISE["or"]),
    "cumsum": _cumulative_sum,
    "dot_general": _product,
}
# These rules are for truths or for real numbers. On integers, JAX works bit by bit, or rounds.
NOT_ON_INTEGERS = {"not", "and", "or", "xor", "reduce_and", "reduce_or", "div"}


def may_be_nan(name: str, operands: list[Any], flags: list[Any]) -> Any:
    """Return the boxes on which a primitive's result may be NaN, given such `flags` for its operands."""

    def anywhere(mask: np.ndarray) -> Any:
        return mask.reshape(-1, mask.shape[-1]).any(axis=0)

    if name == "select_n":
        index = alike(*operands)[0].range
        flags = [
            flag | anywhere(np.isnan(operand)) if isinstance(operand, np.ndarray) else flag
            for operand, flag in zip(operands, flags, strict=True)
        ]
        flags = [flag & anywhere((index.low <= i) & (i <= index.high)) for i, flag in enumerate(flags[1:])]
    if name == "div":
        numerator, denominator = (
            operand.range if isinstance(operand, Taylor) else Interval(operand, operand)
            for operand in operands
        )
        zeros = [anywhere((span.low <= 0) & (span.high >= 0)) for span in (numerator, denominator)]
        flags = [*flags, zeros[0] & zeros[1]]
    if name in _DOMAINS:
        argument, (low, high) = alike(*operands)[0].range, _DOMAINS[name]
        flags = [*flags, anywhere((argument.low < low) | (argument.high > high))]
    return functools.reduce(operator.or_, flags)


def beside_nan(name: str, truth: Taylor, flag: np.ndarray) -> Taylor:
    """Return a comparison's truth, widened on the boxes where `flag` says that an operand may be NaN.

    A comparison with NaN is false, and only `!=` is true.
    """
    low, high = truth.range.low, truth.range.high
    return truth.only(Interval(low, np.maximum(high, flag)) if name == "ne" else Interval(low * ~flag, high))
