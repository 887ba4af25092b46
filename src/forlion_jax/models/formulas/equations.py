"""Nonlinear means and variances, from arithmetic expressions."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from ...base import limits
from ...base.checks import sequence
from ...base.errors import DesignError, listing, suggestion
from ...base.expression import Expression
from ...space.factors import Continuous, Times, string_levels
from ...space.space import Space, check_is_space, times_of, with_times
from .formula import check_same_factors


class Equations:
    """A function of x and theta that evaluates an expression for each response.

    For a variance, `mean` gives the values of the name "mean" in the expressions.
    """

    def __init__(
        self, formulas: Any, space: Space, parameters: Sequence[str], mean: "Equations | None"
    ) -> None:
        self.space, self.parameters, self._mean = space, parameters, mean
        self.expressions = _parsed(formulas, space, [*space.names, *parameters, *["mean"] * bool(mean)])
        texts = [expression.text for expression in self.expressions]
        self.definition = {"formula": formulas if isinstance(formulas, str) else texts, "space": space}

    def __call__(self, point: jax.Array, theta: jax.Array) -> jax.Array:
        values = dict(zip([*self.space.names, *self.parameters], [*point, *theta], strict=True))
        if self._mean is None:
            return jnp.array([expression.evaluate(values) for expression in self.expressions])
        means = self._mean(point, theta)
        pairs = zip(self.expressions * (len(means) // len(self.expressions)), means, strict=True)
        return jnp.array([expression.evaluate({"mean": mean} | values) for expression, mean in pairs])

    def __repr__(self) -> str:
        return repr(self.definition["formula"])

    def check_space(self, space: Space) -> None:
        """Raise unless the expressions mean the same in this space as in the one they were made for."""
        read = {name for expression in self.expressions for name in expression.names}
        check_same_factors(self.space, space, read & set(self.space.names), coded=set())


class SubjectEquations:
    """A population model's mean, which evaluates each expression at each of a subject's times."""

    def __init__(self, formulas: Any, space: Space, parameters: Sequence[str] | None) -> None:
        check_is_space(space)
        if len(times_of(space)) != 1:
            raise DesignError("A population formula needs one factor of `Times`. Add it to the space.")
        self._times, sample = times_of(space)[0][0], _one_sample(space)
        self._equations = equations(formulas, None, sample, parameters)[0]
        self.parameters = self._equations.parameters
        self.definition = self._equations.definition | {"space": space}

    def __call__(self, x: dict[str, jax.Array], phi: dict[str, jax.Array]) -> jax.Array:
        values, samples = x | phi, x[self._times].shape
        responses = [
            jnp.broadcast_to(expression.evaluate(values), samples)
            for expression in self._equations.expressions
        ]
        return jnp.column_stack(responses)

    def __repr__(self) -> str:
        return repr(self._equations)

    def check_space(self, space: Space) -> None:
        """Raise unless the expressions mean the same in this space as in the one they were made for."""
        self._equations.check_space(_one_sample(space))


def _one_sample(space: Space) -> Space:
    """Return the space with a single continuous time in place of each `Times`."""
    factors = with_times(space.factors.items(), times_of(space)).items()
    return Space({name: Continuous(0, 1) if isinstance(f, Times) else f for name, f in factors})


def equations(
    formula: Any, variance: Any, space: Space, names: Sequence[str] | None
) -> tuple[Equations, Any]:
    """Return the mean as a function, and the variance: as a function if it is text, and else unchanged.

    If `names` is None, every name in the expressions that is not a factor is a parameter.
    """
    check_is_space(space)
    listed = variance if isinstance(variance, list | tuple) else [variance]
    is_text = any(isinstance(item, str) for item in listed)
    read = [name for expression in _parsed(formula, space) for name in expression.names]
    if is_text:
        read += [
            name for expression in _parsed(variance, space) for name in expression.names if name != "mean"
        ]
    used = [name for name in dict.fromkeys(read) if name not in space.names]
    for name in used if names is None else ():
        if hint := suggestion(name, [factor for factor in space.names if factor not in read], cutoff=0.8):
            raise DesignError(
                f"The formula reads {name!r} as a parameter, and leaves out a factor.{hint} If not, list the "
                "`parameters`."
            )
    if both := [name for name in names or () if name in space.names]:
        raise DesignError(f"{listing(both)} names both a factor and a parameter. Rename one of them.")
    mean = Equations(formula, space, used if names is None else names, None)
    if not mean.parameters:
        raise DesignError(f"The formula {mean!r} has no parameters. Write the mean, as in 'V * x / (K + x)'.")
    if is_text:
        variance = Equations(variance, space, mean.parameters, mean)
        if len(variance.expressions) not in (1, len(mean.expressions)):
            raise DesignError(f"Give one variance, or one for each of the {len(mean.expressions)} responses.")
    if unused := [name for name in mean.parameters if name not in used]:
        raise DesignError(f"The formula does not use the parameter {listing(unused)}. Leave it out.")
    return mean, variance


def _parsed(formulas: Any, space: Space, known: Sequence[str] | None = None) -> list[Expression]:
    """Return a parsed expression for each response, from one text or a list of them."""
    listed = [formulas] if isinstance(formulas, str) else formulas
    texts = sequence("The formulas, one for each response,", listed)
    if not texts:
        raise DesignError("The list of formulas is empty. Give one for each response.")
    limits.ROWS.check("The model", len(texts))
    labels = string_levels(space.factors)
    return [Expression.arithmetic(text, known, "factor or parameter", labels) for text in texts]
