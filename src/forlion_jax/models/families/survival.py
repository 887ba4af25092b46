"""Exponential and Weibull survival times, from a formula for the log of their hazard."""

from typing import Any

import jax
import jax.numpy as jnp

from ...base.checks import distinct_names, number
from ...base.expression import Expression
from ...space.factors import string_levels
from ...space.space import Space
from ..formulas.formula import Formula, check_same_factors


class Survival:
    """The log density of an exponential or a Weibull time, under proportional hazards.

    The cumulative hazard is H = exp(formula) t^shape, so the log density is log(shape / t) + log H - H. An
    exponential time has the shape 1.
    """

    def __init__(self, text: str, space: Space, family: str, censored: Any) -> None:
        self._formula, self._weibull = Formula(text, space), family == "weibull"
        self.names = distinct_names("Parameter names", [*self._formula.names, *["shape"] * self._weibull])
        self.terms, self.check_space = self._formula.terms, self._formula.check_space
        self.bases = self._formula.bases
        if censored is not None and not isinstance(censored, str):
            censored = number("`censored`", censored)
        self.definition = {"family": family, "formula": text, "censored": censored, "space": space}

    def __call__(self, time: jax.Array, point: jax.Array, theta: jax.Array) -> jax.Array:
        coefficients, shape = (theta[:-1], theta[-1]) if self._weibull else (theta, 1.0)
        log_cumulative_hazard = self._formula(point) @ coefficients + shape * jnp.log(time)
        return jnp.log(shape / time) + log_cumulative_hazard - jnp.exp(log_cumulative_hazard)

    def __repr__(self) -> str:
        return repr(self._formula)


class Ending:
    """The time of censoring, as an expression of the factors."""

    def __init__(self, text: str, space: Space) -> None:
        self.time, self._space = text, space
        self._expression = Expression.arithmetic(text, space.names, "factor", string_levels(space.factors))

    def __call__(self, point: jax.Array) -> jax.Array:
        return self._expression.evaluate(dict(zip(self._space.names, point, strict=True)))

    def check_space(self, space: Space) -> None:
        """Raise unless `space` agrees with the expression's own space on the factors that it reads."""
        check_same_factors(self._space, space, set(self._expression.names), set())
