"""Models given by the log density of one response."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ...backend.traces.tracing import Function
from ...base import limits
from ...base.checks import choice, finite_array, number, sequence
from ...base.errors import DesignError
from ...space.space import Space
from ..base import Model, Trace, checked_shape, traits_of
from ..local.density import Density
from ..local.outcomes import is_interval
from ..traits import ResponseKind, Traits
from .family import Family

_NAMED: dict[str, Any] = {"counts": "counts", "positive": (0.0, math.inf), "real": (-math.inf, math.inf)}


class Likelihood(Model):
    """A model given by the log density of one response. Its information is the mean square of the score.

    Args:
        log_density: `jnp` code, `log_density(y, x, theta)`, with its constant. It may return a NumPyro
            distribution's `log_prob(y)`.
        outcomes: the values that y can take: a list of them, "counts", "positive", "real", or an interval
            as a tuple `(low, high)`. They may not depend on theta.
        censored: for a continuous response, the time of right censoring: a number, or a function of `x`.
        parameters, named, known: as for `Nonlinear`.

    Example:
        >>> def bernoulli(y, x, theta):
        ...     return y * jnp.log(theta[0]) + (1 - y) * jnp.log(1 - theta[0])
        >>> model = fl.Likelihood(bernoulli, [0, 1], parameters=["chance"])
        >>> model.parameters, model.outcomes
        (('chance',), [0.0, 1.0])
    """

    _log_density: Function
    _censored: Function | None
    _outcomes: Any = eqx.field(static=True)  # "counts", (low, high), or a tuple that holds a tuple of values

    def __init__(
        self,
        log_density: Callable[[Any, Any, Any], Any],
        outcomes: Any,
        *,
        censored: Any = None,
        parameters: Any = None,
        named: bool = False,
        known: Sequence[str] = (),
    ) -> None:
        if not callable(log_density):
            raise DesignError("`log_density` must be a function of y, x and theta that returns a number.")
        self._outcomes = _read_outcomes(outcomes)
        self._log_density = Function("log_density", _OutcomeLast(log_density), "x", "theta", "y")
        if censored is not None and not is_interval(self._outcomes):
            raise DesignError(
                "Only a continuous response can be `censored`. For a list, join the last outcomes."
            )
        if censored is not None and not callable(censored):
            time = censored if isinstance(censored, jax.core.Tracer) else number("`censored`", censored)
            if isinstance(time, float) and time <= self._outcomes[0]:
                raise DesignError(f"Censoring at {time:g} hides every response. Give a later time.")
            censored = _Fixed(time)
        self._censored = None if censored is None else Function("`censored`", censored, "x")
        super().__init__(parameters, named, known)

    @classmethod
    def from_formula(
        cls, formula: str, space: Space, family: str, *, censored: Any = None, known: Sequence[str] = ()
    ) -> "Likelihood":
        """Build a model of survival times with proportional hazards.

        Args:
            formula: the log of the hazard, as a Wilkinson formula such as "dose + lot".
            space: the space whose factors the formula names.
            family: "exponential"; or "weibull", whose last parameter is its `shape`. The chance of outliving
                t is `exp(-exp(formula) * t ** shape)`.
            censored: the time of right censoring: a number, or an expression of the factors.
            known: as for `Likelihood`.

        Returns:
            The model.

        Example:
            >>> space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
            >>> fl.Likelihood.from_formula("x", space, "weibull", censored=10).parameters
            ('Intercept', 'x', 'shape')
        """
        from .survival import Ending, Survival

        density = Survival(formula, space, choice("family", family, ["exponential", "weibull"]), censored)
        ending = Ending(censored, space) if isinstance(censored, str) else censored
        return cls(density, "positive", censored=ending, parameters=density.names, known=known)

    @property
    def log_density(self) -> Callable[[Any, Any, Any], Any]:
        """The log density, as it was given."""
        return self._log_density.given.function  # type: ignore[attr-defined]

    @property
    def outcomes(self) -> Any:
        """The values that the response can take, as a name, an interval or a list."""
        if named := [name for name, outcomes in _NAMED.items() if outcomes == self._outcomes]:
            return named[0]
        return self._outcomes if is_interval(self._outcomes) else list(self._outcomes[0])

    @property
    def censored(self) -> Any:
        """The time of censoring, as a number, an expression or a function, or None if there is none."""
        return None if self._censored is None else getattr(self._censored.given, "time", self._censored.given)

    @property
    def _traits(self) -> Traits:
        definition = getattr(self.log_density, "definition", None)
        is_defined = definition and definition.get("censored") == self.censored
        response = ResponseKind.OTHER if self.censored is None else ResponseKind.CENSORED
        return Traits(response, definition=definition if is_defined else None).with_terms_of(self.log_density)

    def __repr__(self) -> str:
        name = getattr(self.log_density, "__name__", None) or repr(self.log_density)
        return f"Likelihood({name}, {self.outcomes!r})"

    @property
    def _last_argument(self) -> Any:
        """Some outcomes that the response can take."""
        if self._outcomes == "counts":
            return 0.0
        return np.clip(1.0, *self._outcomes) if is_interval(self._outcomes) else self._outcomes[0]

    def _local(self, trace: Trace, size: int) -> Density:
        density = trace(self._log_density, size, 1)
        ending = None if self._censored is None else trace(self._censored)
        for function in filter(None, [density, ending]):
            if math.prod(function.shape) != 1:
                raise DesignError(f"{function.name} returns shape {function.shape}. Return one number.")
        rank = len(self._outcomes[0]) if len(self._outcomes) == 1 else size
        shape, intercept = checked_shape(rank, size), intercept_of(self)
        return Density(density, ending, self._outcomes, shape, density.smooth, intercept=intercept)


def intercept_of(model: Model) -> int | None:
    """Return the index of the parameter that blocks shift, or None if a formula has no intercept.

    It is the one named Intercept, or the first if the model has no formula.
    """
    names = model.parameters or ()
    return names.index("Intercept") if "Intercept" in names else None if traits_of(model).terms else 0


def _read_outcomes(outcomes: Any) -> Any:
    """Return `outcomes` as "counts", as (low, high), or as a tuple that holds a tuple of values."""
    if isinstance(outcomes, str):
        return _NAMED[choice("kind of outcomes", outcomes, _NAMED)]
    if is_interval(outcomes):
        low, high = (
            end if end in (-math.inf, math.inf) else number("An end of `outcomes`", end) for end in outcomes
        )
        if low >= high:
            raise DesignError(
                f"The outcomes from {low:g} to {high:g} are reversed or empty. Put the low end first."
            )
        return float(low), float(high)
    values = finite_array("`outcomes`", sequence("`outcomes`", outcomes))
    limits.ROWS.check("The list of outcomes", len(values))
    if values.ndim != 1 or len(np.unique(values)) < max(len(values), 2):
        raise DesignError("`outcomes` must list two or more single numbers, each once.")
    return (tuple(values.tolist()),)


class _OutcomeLast(eqx.Module):
    """The user's log density, with its arguments in the order (x, theta, y) that tracing needs."""

    function: Any

    def __call__(self, point: Any, theta: Any, outcome: jax.Array) -> Any:
        return self.function(outcome[0], point, theta)

    def check_space(self, space: Space) -> None:
        """Raise if the density comes from a formula that does not suit `space`."""
        getattr(self.function, "check_space", lambda _: None)(space)


class _Fixed(eqx.Module):
    """A time of censoring that is the same at every point."""

    time: Any

    def __call__(self, point: Any) -> Any:
        return self.time


def _survival_from_keys(keys: dict[str, Any], space: Space) -> Likelihood:
    """Build a survival model from the keys of a config or a saved design."""
    options = {name: keys[name] for name in ("censored", "known") if name in keys}
    return Likelihood.from_formula(keys["formula"], space, keys["family"], **options)


SURVIVAL_FAMILY = Family(_survival_from_keys, optional=("censored",))
