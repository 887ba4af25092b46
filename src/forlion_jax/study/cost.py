"""What a run costs.

A design with shares w of the runs spends the shares v, proportional to w c, of the money. Its information per
unit of cost is the sum of v F / c. So the solver finds v for the model F / c, and its bound holds as it is.
"""

import dataclasses
import functools
import numbers
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..backend.traces.tracing import Function, Traced
from ..base.checks import not_concrete, number
from ..base.errors import DesignError
from ..base.expression import Expression
from ..models.base import traced_on
from ..models.local.wrapped import COST_REMEDY
from ..models.point_form import PointForm
from ..space.factors import string_levels
from ..space.region import Region
from ..space.skips import has_skips, within_windows
from ..space.space import Space, times_of
from .runs import Runs


@dataclasses.dataclass(frozen=True)
class _OfText:
    """A cost that is written as text, as a function of a point."""

    expression: Expression
    names: tuple[str, ...]

    def __call__(self, point: jax.Array) -> jax.Array:
        return jnp.asarray(self.expression.evaluate(dict(zip(self.names, point, strict=True))))


@jax.tree_util.register_static
class Cost:
    """The cost of one run, at each point of a space.

    Args:
        given: text, a number or a function of x. It is None in a loaded design whose cost was code.
    """

    def __init__(self, given: Any, space: Space) -> None:
        if isinstance(given, numbers.Real):
            given = repr(number("`cost`", given, positive=True))
        if not (given is None or isinstance(given, str) or callable(given)):
            hint = " For levels, write as in \"3 + 2 * (lot == 'new')\"." * isinstance(given, Mapping)
            raise DesignError(
                f"`cost` must be text like '5 + dose', or a function of x, not {given!r}.{hint}"
            )
        self.given, self.space = given, space

    @functools.cached_property
    def traced(self) -> Traced:
        """The cost as kernels take it. A function may take x as a vector, or by name."""
        space, function = self.space, self.given
        if function is None:
            raise DesignError(
                "A saved design holds no code, and this needs its cost. Open it with load(path, cost=...)."
            )
        if isinstance(function, str):
            labels = string_levels(space.factors)
            function = _OfText(Expression.arithmetic(function, space.names, "factor", labels), space.names)
        errors = []
        for names in (None, space.names):
            try:
                forms = (PointForm(names, times_of(space)),)
                traced = traced_on(Function("`cost`", function, "x"), space, forms=forms)
                break
            except DesignError as error:
                errors.append(error)
        else:
            raise errors[0]
        if traced.closed_over:
            raise not_concrete("`cost`")
        if traced.shape not in [(), (1,)]:
            raise DesignError(f"`cost` gives an array of shape {traced.shape}. Return one number for a run.")
        return traced

    def __call__(self, points: Float[np.ndarray, "points factors"]) -> Float[np.ndarray, " points"]:
        """Return the cost of a run at each point, or raise if one is not above 0."""
        costs = self.traced.at(points).ravel() if len(points) else np.zeros(0)
        if has_skips(points) and (costs != self(within_windows(self.space, points))).any():
            raise DesignError("`cost` depends on a time that some subjects lack. Write it without the times.")
        if not (is_valid := np.isfinite(costs) & (costs > 0)).all():
            where = Region(self.space).describe(points[is_valid.argmin()])
            raise DesignError(f"`cost` is {costs[is_valid.argmin()]:g} at {where}. {COST_REMEDY}")
        return costs

    def total(self, runs: Runs) -> float:
        """Return the cost of all these runs, without the last digits, in which 3 times 0.1 exceeds 0.3."""
        return float(f"{runs.counts @ self(runs.points):.14g}")

    def __hash__(self) -> int:
        return hash(self.space.names)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Cost) or self.space.names != other.space.names:
            return False
        return self.given == other.given or (
            None not in (self.given, other.given) and self.traced == other.traced
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Cost, (self.given, self.space)

    def __repr__(self) -> str:
        return f"Cost({self.given!r})"
