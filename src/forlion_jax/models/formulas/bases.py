"""Terms with several columns: polynomials and B-splines.

R and patsy fit these to the data. There are no data before an experiment, so here they follow the factor's
range, or its levels.
"""

import abc
import ast
import inspect
from collections import Counter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...backend.settings import eagerly
from ...base import limits
from ...base.checks import instance, is_traced, number, whole
from ...base.errors import DesignError, unknown
from ...base.expression import FUNCTIONS, Expression, syntax_tree
from ...space.factors import Discrete
from ...space.space import Space

# R's spellings
_NAMES = {"intercept": "include_intercept"}
_WORDS = {"TRUE": True, "T": True, "FALSE": False, "F": False, "NULL": None}


class Basis(abc.ABC):
    """A set of functions of one expression, its `argument`, each of which gives a column.

    Attributes:
        usage: an example of the term, for error messages.
        suffixes: the ending of each column's name.
        numbers: the numbers that the basis took from the space, if any. Two bases with one text are the same
            if these are.
    """

    usage: str
    suffixes: list[str]
    numbers: tuple[Any, ...] = ()

    def __init__(self, text: str, argument: Expression) -> None:
        self.text, self.argument = text, argument

    @abc.abstractmethod
    def __call__(self, x: jax.Array) -> jax.Array:
        """Return the value of each basis function at a value x of the argument."""

    def _count(self, name: str, value: Any, least: int) -> int:
        """Return an option such as the degree, checked to be a whole number from `least` to the limit."""
        limits.PARAMETERS.check(self.text, count := whole(f"In {self.text}, `{name}`", value, least))
        return count

    def _extent(self, space: Space, otherwise: str) -> tuple[Any, Any, np.ndarray | None]:
        """Return the argument's least and greatest values, and all its values if the factor is discrete.

        `otherwise` is the remedy that an error message offers if they cannot be found.
        """
        if len(set(self.argument.names)) != 1:
            raise DesignError(
                f"{self.text} follows the range of one factor. Give it just one, or {otherwise}."
            )
        factor = space.factors[name := self.argument.names[0]]
        if isinstance(factor, Discrete):
            settings = factor.codes
        elif self.argument.variable:
            return factor.low, factor.high, None
        elif is_traced(factor):
            raise DesignError(
                f"{self.text} needs the range of {name!r}, which is traced. Instead, {otherwise}."
            )
        else:
            settings = np.linspace(factor.low, factor.high, 4097)
        with eagerly():
            values = np.unique(jax.vmap(lambda x: self.argument.evaluate({name: x}))(settings))
        if not np.isfinite(values).all() or len(values) < 2:
            raise DesignError(
                f"In {self.text}, {self.argument.text} must be finite and must vary. Change the range or the "
                f"levels of {name!r}."
            )
        return float(values[0]), float(values[-1]), values if isinstance(factor, Discrete) else None


class Polynomial(Basis):
    """A basis of raw powers, or of polynomials that are orthonormal over the range or the levels.

    The orthonormal ones have mean 0 and mean square 1.
    """

    usage = "poly(x, 2) or poly(x, 2, raw=True). For several factors, write quad(a, b)"

    def __init__(
        self, text: str, argument: Expression, space: Space, degree: Any = 1, raw: Any = False
    ) -> None:
        super().__init__(text, argument)
        instance(f"In {text}, `raw`", raw, bool, "True or False")
        self._degree, self._raw = self._count("degree", degree, 1), raw
        self.suffixes = [f"[{j + (not raw)}]" for j in range(self._degree)]  # as in formulaic
        if raw:
            return
        low, high, levels = self._extent(space, "give raw=True")
        self._centre, self._radius = (low + high) / 2, (high - low) / 2
        if levels is None:  # Legendre's
            orders = np.arange(1, self._degree + 1)
            shifts, norms = np.zeros(self._degree), orders / np.sqrt(4 * orders**2 - 1)
        elif self._degree >= len(levels):
            raise DesignError(
                f"{text} needs {self._degree + 1} levels, and there are {len(levels)}. Lower the degree."
            )
        else:
            shifts, norms = _recurrence((levels - self._centre) / self._radius, self._degree)
        self._steps = list(zip(shifts.tolist(), norms.tolist(), strict=True))
        self.numbers = low, high, *(self._radius * value for step in self._steps for value in step)

    def __call__(self, x: jax.Array) -> jax.Array:
        if self._raw:
            return jnp.stack([x**power for power in range(1, self._degree + 1)])
        scaled = (x - self._centre) / self._radius
        polynomials, last_norm = [jnp.zeros_like(scaled), jnp.ones_like(scaled)], 0.0
        for shift, norm in self._steps:
            polynomials.append(((scaled - shift) * polynomials[-1] - last_norm * polynomials[-2]) / norm)
            last_norm = norm
        return jnp.stack(polynomials[2:])


def _recurrence(levels: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the recurrence of the polynomials that are orthonormal on `levels`, by Stieltjes's procedure.

    The results are the shifts a and the norms b in
    b[k] p[k + 1](x) = (x - a[k]) p[k](x) - b[k - 1] p[k - 1](x).
    """
    before, latest, shifts, norms = np.zeros_like(levels), np.ones_like(levels), [], [0.0]
    for _ in range(degree):
        shifts.append(np.mean(levels * latest**2))
        following = (levels - shifts[-1]) * latest - norms[-1] * before
        norms.append(np.sqrt(np.mean(following**2)))
        before, latest = latest, following / norms[-1]
    return np.array(shifts), np.array(norms[1:])


class Spline(Basis):
    """A basis of B-splines, with patsy's arguments. Past the bounds, the end pieces go on, as in R."""

    usage = (
        "bs(x, df=5), or with any of knots=[...], degree=, include_intercept=, lower_bound= and upper_bound="
    )

    def __init__(
        self,
        text: str,
        argument: Expression,
        space: Space,
        df: Any = None,
        knots: Any = None,
        degree: Any = 3,
        include_intercept: Any = False,
        lower_bound: Any = None,
        upper_bound: Any = None,
    ) -> None:
        super().__init__(text, argument)
        instance(f"In {text}, `include_intercept`", include_intercept, bool, "True or False")
        self._degree, self._first = self._count("degree", degree, 0), int(not include_intercept)
        least = self._degree + 1 - self._first
        df = None if df is None else self._count("df", df, max(least, 1))
        (low, high), levels = (lower_bound, upper_bound), None
        if follows := low is None or high is None:
            low, high, levels = self._extent(space, "give lower_bound= and upper_bound=")
        low = low if lower_bound is None else number(f"In {text}, `lower_bound`", lower_bound)
        high = high if upper_bound is None else number(f"In {text}, `upper_bound`", upper_bound)
        if not is_traced(low, high) and low >= high:
            raise DesignError(f"{text} runs from {low:g} to {high:g}. Put its upper bound above its lower.")
        if knots is None:
            shares = np.linspace(0, 1, (df or least) - least + 2)[1:-1].tolist()
            inner, repeats = [low + share * (high - low) for share in shares], [1] * len(shares)
            if levels is not None and len(within := levels[(low <= levels) & (levels <= high)]) > 1:
                inner = np.quantile(within, shares).tolist()
        else:
            inner, repeats = self._checked(knots if isinstance(knots, list) else [knots], low, high)
        width = least + len(inner)
        if not width or df not in (None, width):
            raise DesignError(
                f"The knots and the degree of {text} give {width} columns. Give `df` or `knots`."
            )
        limits.PARAMETERS.check(text, width)
        self._knots = [*[low] * (self._degree + 1), *inner, *[high] * (self._degree + 1)]
        self._starts = np.cumsum([self._degree, *repeats])  # each piece's last knot on its left
        self.suffixes = [f"[{j}]" * (width > 1) for j in range(width)]
        # Even between given bounds, R and patsy put knots at the data's quantiles.
        self.numbers = tuple(self._knots) if follows or (knots is None and inner) else ()

    def _checked(self, knots: list[Any], low: Any, high: Any) -> tuple[list[float], list[int]]:
        """Return the inner knots, checked and sorted, and how often each distinct one occurs."""
        inner = sorted(number(f"In {self.text}, a knot", knot) for knot in knots)
        if is_traced(low, high):
            raise DesignError(f"The range of {self.text} is traced. Give it lower_bound= and upper_bound=.")
        if outside := [knot for knot in inner if not low < knot < high]:
            raise DesignError(
                f"In {self.text}, the knot {outside[0]:g} is not inside the range, {low:g} to {high:g}. List "
                "only the inner knots."
            )
        repeats = list(Counter(inner).values())
        if max(repeats, default=0) > self._degree + 1:
            raise DesignError(f"{self.text} repeats a knot too often. Give each at most degree + 1 times.")
        return inner, repeats

    def __call__(self, x: jax.Array) -> jax.Array:
        """Return each B-spline at x, by de Boor's recurrence on every piece at once.

        A spline is exactly 0 outside its support.
        """
        knots = jnp.array(self._knots) if is_traced(self._knots) else np.array(self._knots)
        values = jnp.ones((len(self._starts), 1), x.dtype)
        for degree in range(1, self._degree + 1):
            after = self._starts[:, None] + 1 + np.arange(degree)
            low, high = knots[after - degree], knots[after]
            shares = values / (high - low)
            falling, rising = (high - x) * shares, (x - low) * shares
            values = jnp.pad(falling, ((0, 0), (0, 1))) + jnp.pad(rising, ((0, 0), (1, 0)))
        last = self._starts[-1]
        splines, *later = (
            jnp.pad(piece_values, (start - self._degree, last - start))
            for piece_values, start in zip(jnp.unstack(values), self._starts, strict=True)
        )
        for piece, start in zip(later, self._starts[1:], strict=True):
            splines = jnp.where(x >= knots[start], piece, splines)
        return splines[self._first :]


_KINDS: dict[str, Any] = {"poly": Polynomial, "bs": Spline}


def read_basis(text: str, space: Space) -> Basis | None:
    """Return the basis that a term such as poly(x, 2) describes, or None for a term of another kind."""
    call = syntax_tree(text)
    if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
        return None
    if call.func.id not in (known := [*_KINDS, "quad", "factor", "C", "Q", *FUNCTIONS]):
        raise unknown("function", call.func.id, known)
    if (kind := _KINDS.get(call.func.id)) is None:
        return None
    try:
        first, *other_arguments = call.args
        source, values = ast.unparse(first), list(map(_literal, other_arguments))
        named = {
            _NAMES.get(str(keyword.arg), str(keyword.arg)): _literal(keyword.value)
            for keyword in call.keywords
        }
        inspect.signature(kind).bind(text, source, space, *values, **named)
    except (TypeError, ValueError, RecursionError):
        raise DesignError(
            f"Cannot read the arguments of {text}. Write numbers, as in {kind.usage}."
        ) from None
    argument = Expression(source, space.names)
    if argument.categorical or any(getattr(space.factors[name], "labels", None) for name in argument.names):
        raise DesignError(f"{text} needs numbers, and these levels are categories. Use the factor by itself.")
    return kind(text, argument, space, *values, **named)


def _literal(tree: ast.expr) -> Any:
    """Return the value of a literal argument, in Python's spelling or R's."""
    match tree:
        case ast.Name(id=word) if word in _WORDS:
            return _WORDS[word]
        case ast.List(elts=items) | ast.Tuple(elts=items) | ast.Call(func=ast.Name(id="c"), args=items):
            return list(map(_literal, items))
    return ast.literal_eval(tree)
