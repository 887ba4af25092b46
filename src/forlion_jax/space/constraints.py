"""Constraints, as the user gives them: functions of a point, or text."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp

from ..backend.settings import under_transformation
from ..backend.traces.tracing import Function
from ..base import limits
from ..base.checks import distinct_names, is_traced, sequence
from ..base.errors import DesignError, listing, unknown, warn
from ..base.expression import Relation
from .factors import Continuous, Factor, ends_of, string_levels


class Constraint:
    """One constraint: values that must be 0 or less, or exactly 0 for text with `==`.

    Args:
        given: the function or the text, as the user gave it.
        place: for a constraint on one alternative of a choice set, its index and the set's size.
        implied: whether it only keeps interchangeable times in order, and is not the user's own.

    Attributes:
        count: how many values it has.
        concrete: whether it closes over no tracer. If so, it equals any other that computes the same.
    """

    def __init__(
        self,
        given: Any,
        factors: Mapping[str, Factor],
        place: tuple[int, int] = (0, 1),
        implied: bool = False,
    ) -> None:
        self.implied = implied
        self.given, self._names, self.equal, self._place = given, list(factors), False, place
        if isinstance(given, str):
            discrete = [name for name, factor in factors.items() if not isinstance(factor, Continuous)]
            self._relation = Relation(given, self._names, string_levels(factors), discrete)
            self.equal = self._relation.equal
        elif not callable(given):
            raise DesignError(
                f"A constraint must be a function g, for g(x) <= 0, or text like 'a + b <= 1', not {given!r}."
            )
        self.function = Function("A constraint", self._values, "x")
        self.count, self.concrete, self.digest = 0, True, b""
        if given is not unsaved:
            dtype = jnp.result_type(float) if under_transformation() else jnp.float64
            traced = self.function.traced(len(factors) * place[1], dtype=dtype)
            self.count, self.concrete, self.digest = traced.shape[0], not traced.closed_over, traced.digest

    def reads(self, name: str) -> bool:
        """Return whether the constraint may depend on this factor. Code is taken to read every factor."""
        return not isinstance(self.given, str) or name in self._relation.names

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        if not (isinstance(other, Constraint) and self.concrete and other.concrete):
            return self is other
        return (self.digest, self.equal) == (other.digest, other.equal)

    def __repr__(self) -> str:
        return getattr(self.given, "__name__", None) or repr(self.given)

    def _values(self, point: jax.Array) -> jax.Array:
        """Return the constraint's values at one point, as a vector."""
        if self._place[1] > 1:
            point = point.reshape(self._place[1], -1)[self._place[0]]
        if isinstance(self.given, str):
            return self._relation.evaluate(dict(zip(self._names, point, strict=True)))
        values = jnp.asarray(self.given(point))
        if values.dtype == bool or not values.size:
            raise DesignError(
                "A constraint must return a number that is 0 or less where x is allowed, not True or False. "
                "For x[0] + x[1] <= 1, return x[0] + x[1] - 1."
            )
        return values.ravel()


def unsaved(point: jax.Array) -> jax.Array:
    """Raise when called. In a loaded design, this stands for a constraint that was code and was not saved."""
    raise DesignError(
        "A saved design holds no code, and this needs its constraints. Open it with load(path, space=...)."
    )


def read_constraints(argument: Any, factors: Mapping[str, Factor]) -> tuple[Constraint, ...]:
    """Return the checked `constraints` of a space, from None, one function or text, or a list of them."""
    if callable(argument) or isinstance(argument, str):
        argument = [argument]
    listed = [] if argument is None else sequence("`constraints`", argument)
    limits.CONSTRAINTS.check("The space", len(listed))
    constraints = tuple(Constraint(item, factors) for item in listed)
    limits.CONSTRAINTS.check("The space", sum(constraint.count for constraint in constraints))
    return constraints


def read_mixture(mixture: Any, total: float, factors: Mapping[str, Factor]) -> tuple[str, ...]:
    """Return the names of a mixture's parts, having checked that their ranges can sum to `total`."""
    names = (
        () if mixture is None else distinct_names("The names in `mixture`", sequence("`mixture`", mixture))
    )
    if not names:
        if total != 1:
            raise DesignError("`total` is what a mixture's parts sum to. Name those parts in `mixture`.")
        return names
    for name in names:
        if name not in factors:
            raise unknown("factor in `mixture`", name, factors)
        if name in string_levels(factors):
            raise DesignError(
                f"The levels of {name!r} are text, and cannot be part of a mixture. Use numbers."
            )
    parts = [factors[name] for name in names]
    if len(names) < 2:
        raise DesignError(f"A mixture needs two or more factors, not only {listing(names)}. Add the rest.")
    if is_traced(parts):
        return names
    lows, highs = zip(*map(ends_of, parts), strict=True)
    if not sum(lows) - 1e-12 * total <= total <= sum(highs) + 1e-12 * total:
        raise DesignError(
            f"The mixture's region is empty: {listing(names)} must sum to {total:g}, and their ranges allow "
            f"{sum(lows):g} to {sum(highs):g}. Give their sum as `total=`, such as 100 for percentages, or "
            "widen a range."
        )
    if total == 1 and min(lows) >= 0 and max(highs) > 1 + 1e-6:
        warn(
            f"The mixture's parts sum to 1, although {names[highs.index(max(highs))]!r} ranges up to "
            f"{max(highs):g}. For percentages or grams, give their sum, as in total=100. If they are shares, "
            "end their ranges at 1."
        )
    return names
