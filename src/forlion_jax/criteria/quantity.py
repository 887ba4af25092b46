"""The c criterion."""

from typing import Any

import jax
import numpy as np

from ..backend.tracing import Function
from ..base.checks import finite_array, number
from ..base.errors import DesignError
from ..base.expression import Expression
from ..parameters.names import matching, named_values, position
from .base import Context, Criterion, gradients


class COptimality(Criterion):
    """The variance of one quantity.

    Args:
        target: a function of theta in `jnp`, or an expression of the parameters' names, which is
            differentiated; or the coefficients of a linear one, as a vector or a dict by name.
    """

    name, power, _value_name = "c", 1, "variance"

    def __init__(self, target: Any) -> None:
        self._functions: dict[Any, Function] = {}
        self.target: Any = target
        if isinstance(target, str):
            if not set(target) & set(":[@"):  # with those, it may be a parameter's name
                Expression.arithmetic(target, None, "parameter", {})
        elif (named := named_values(target)) is not None:
            self.target = {
                name: number(f"The coefficient of {name!r}", value) for name, value in named.items()
            }
        elif not callable(target):
            vector = np.atleast_1d(finite_array("The vector of COptimality", target))
            if vector.ndim != 1 or not vector.any():
                raise DesignError(f"COptimality takes a flat vector that is not all 0, not {target!r}.")
            self.target = vector.tolist()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_functions": {}}

    def __repr__(self) -> str:
        return f"COptimality({getattr(self.target, '__name__', None) or repr(self.target)})"

    def _gradients(self, context: Context) -> np.ndarray:
        (count, p), target = context.draws.shape, self.target
        if isinstance(target, str) and matching(target, context.names or ()):
            target = {target: 1.0}
        if isinstance(target, dict):
            target = sum(
                value * np.eye(p)[position(name, context.names, p)] for name, value in target.items()
            )
        elif not isinstance(target, list):
            return self._differentiated(context)
        if np.size(target) != p:
            raise DesignError(
                f"COptimality has {np.size(target)} coefficients, and the model {p} parameters. Give {p}."
            )
        return np.broadcast_to(target, (count, 1, p))

    def _differentiated(self, context: Context) -> np.ndarray:
        if context.names not in self._functions:
            function = self.target if callable(self.target) else _read(self.target, context.names)
            self._functions[context.names] = Function("The target of COptimality", function, "theta")
        each = gradients(self._functions[context.names], context.draws)
        if each.shape[1] != 1:
            raise DesignError(
                f"The target of COptimality returns {each.shape[1]} numbers. Return one; "
                "for several, subclass Criterion."
            )
        return each


def _read(text: str, names: tuple[str, ...] | None) -> Any:
    if names is None:
        raise DesignError(f"{text!r} needs the parameters' names. Give the model `parameters=`.")
    expression = Expression.arithmetic(text, names, "parameter", {})

    def target(theta: jax.Array) -> jax.Array:
        return expression.evaluate(dict(zip(names, theta, strict=True)))

    return target
