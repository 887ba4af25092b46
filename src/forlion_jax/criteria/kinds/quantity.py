"""The c criterion, for estimating one quantity."""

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
    """The c criterion, which is the variance of one quantity's estimate.

    With M the information and c the quantity's gradient in theta, that variance is c' M^-1 c.

    Args:
        target: a function of theta in `jnp`, or an expression of the parameters' names, which is
            differentiated; or the coefficients of a linear one, as a vector or a dict by name.

    Example:
        To extrapolate a line to x = 2, put three quarters of the runs at the nearer end.

        >>> space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
        >>> model = fl.Linear.from_formula("x", space)
        >>> design = fl.optimal_design(model, space, criterion=fl.COptimality({"Intercept": 1, "x": 2}))
        >>> design.weights.round(2).tolist(), round(design.value, 3)
        ([0.25, 0.75], 4.0)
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
        jacobians = gradients(function, context.draws)
        if jacobians.shape[1] != 1:
            raise DesignError(
                f"The target of COptimality returns {jacobians.shape[1]} numbers. Return one; "
                "for several, subclass Criterion."
            )
        return jacobians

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
    """Return the function of theta that an expression of the parameters' names stands for."""
    if names is None:
        raise DesignError(f"{text!r} needs the parameters' names. Give the model `parameters=`.")
    expression = Expression.arithmetic(text, names, "parameter", {})

    def target(theta: jax.Array) -> jax.Array:
        return expression.evaluate(dict(zip(names, theta, strict=True)))

    return target
