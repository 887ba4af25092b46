"""The c criterion."""

from typing import Any

import jax
import numpy as np

from ...backend.traces.tracing import Function
from ...base.checks import finite_array, number
from ...base.errors import DesignError
from ...base.expression import Expression
from ...parameters.names import matching, named_values, position
from ..base import Context, Criterion, gradients
from ..traits import CriterionTraits


class COptimality(Criterion):
    """The variance of one quantity.

    Args:
        target: a function of theta in `jnp`, or an expression of the parameters' names, which is
            differentiated; or the coefficients of a linear one, as a vector or a dict by name.
    """

    name, power = "c", 1
    _traits = CriterionTraits("variance", "estimating the chosen quantity", is_one_quantity=True)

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

    def _target_function(self, names: tuple[str, ...] | None) -> Function | None:
        target = self.target
        if isinstance(target, dict | list) or (isinstance(target, str) and matching(target, names or ())):
            return None
        if names not in self._functions:
            function = target if callable(target) else _read(target, names)
            self._functions[names] = Function("The target of COptimality", function, "theta")
        return self._functions[names]

    def _gradients(self, context: Context) -> np.ndarray:
        count, p = context.draws.shape
        if (function := self._target_function(context.names)) is None:
            return np.broadcast_to(self._coefficients(context.names, p), (count, 1, p))
        each = gradients(function, context.draws)
        if each.shape[1] != 1:
            raise DesignError(
                f"The target of COptimality returns {each.shape[1]} numbers. Return one; "
                "for several, subclass Criterion."
            )
        return each

    def _coefficients(self, names: tuple[str, ...] | None, p: int) -> np.ndarray:
        """Return the coefficients of a target that is a parameter's name, a dict by name or a vector."""
        target = {self.target: 1.0} if isinstance(self.target, str) else self.target
        if isinstance(target, dict):
            target = sum(value * np.eye(p)[position(name, names, p)] for name, value in target.items())
        if np.size(target) != p:
            raise DesignError(
                f"COptimality has {np.size(target)} coefficients, and the model {p} parameters. Give {p}."
            )
        return np.asarray(target)


def _read(text: str, names: tuple[str, ...] | None) -> Any:
    if names is None:
        raise DesignError(f"{text!r} needs the parameters' names. Give the model `parameters=`.")
    expression = Expression.arithmetic(text, names, "parameter", {})

    def target(theta: jax.Array) -> jax.Array:
        return expression.evaluate(dict(zip(names, theta, strict=True)))

    return target
