"""Nonlinear mixed models, as in population pharmacokinetics."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import numpy as np

from ..backend.tracing import Forms, Function, Traced
from ..base import limits
from ..base.checks import choice, distinct_names, instance, one_or_more_names, sequence
from ..base.errors import DesignError
from ..parameters.names import position
from ..parameters.structure import Structure
from ..space.space import Space, TimesColumns
from .base import Model, checked_shape, traced_on
from .first_order import Effects, FirstOrder

_KINDS = ("lognormal", "normal")
_ERRORS = {
    "additive": ("additive",),
    "proportional": ("proportional",),
    "combined": ("proportional", "additive"),
}


class Population(Model):
    """A nonlinear mixed model, to first order. A point is one subject's protocol.

    theta has the `parameters`, then `var(CL)` for each random one, and then `var(proportional)` and
    `var(additive)`. Several responses have `var(additive@1)`, `var(additive@2)` and so on.

    Args:
        mean: `jnp` code, `mean(x, phi)`, for one subject. `x` is a dict by factor, in which `Times` are a
            vector in rising order, and `phi` is a dict of the subject's own parameters. It returns shape
            (samples,) or (samples, responses), and may solve an ODE with diffrax.
        parameters: the names in `phi`.
        random: those that are log-normal between subjects; or a dict of "lognormal" or "normal" by name.
        error: "additive", "proportional" or "combined"; or a list, with one for each response.
        known: the names in theta that will not be estimated.
        full: also count what the responses' variance tells about the fixed effects.
    """

    _takes_theta = False

    _mean: Function
    _fixed: tuple[str, ...] = eqx.field(static=True)
    _random: tuple[tuple[str, str], ...] = eqx.field(static=True)
    _errors: tuple[str, ...] = eqx.field(static=True)  # one for each response, once those are counted
    error: str | tuple[str, ...] = eqx.field(static=True)
    known: tuple[str, ...] = eqx.field(static=True)
    full: bool = eqx.field(static=True)

    def __init__(
        self,
        mean: Callable[[Any, Any], Any],
        parameters: Sequence[str],
        *,
        random: Sequence[str] | Mapping[str, str],
        error: str | Sequence[str] = "combined",
        known: Sequence[str] = (),
        full: bool = False,
    ) -> None:
        if not callable(mean):
            raise DesignError(
                "`mean` must be a function of x and phi. For text, use Population.from_formula."
            )
        instance("`full`", full, bool, "True or False")
        self._mean, self.full = Function("mean", mean, "x", "phi"), full
        self._fixed, self.known = (
            one_or_more_names("`parameters`", parameters),
            one_or_more_names("`known`", known),
        )
        kinds = (
            random
            if isinstance(random, Mapping)
            else dict.fromkeys(one_or_more_names("`random`", random), "lognormal")
        )
        self._random = tuple(
            (choice("parameter in `random`", name, self._fixed), choice("distribution", kind, _KINDS))
            for name, kind in kinds.items()
        )
        listed = [error] if isinstance(error, str) else sequence("`error`", error)
        self._errors = tuple(choice("kind of error", own, _ERRORS) for own in listed)
        if not self._fixed or not self._errors:
            raise DesignError("A population model needs a parameter and a kind of error. Give one of each.")
        self.error = error if isinstance(error, str) else self._errors
        super().__init__(self._theta_names(), True)

    @classmethod
    def from_formula(
        cls,
        formula: str | Sequence[str],
        space: Space,
        *,
        random: Sequence[str] | Mapping[str, str],
        parameters: Sequence[str] | None = None,
        error: str | Sequence[str] = "combined",
        known: Sequence[str] = (),
        full: bool = False,
    ) -> "Population":
        """The model of an expression such as "dose / V * exp(-CL / V * t)", or of one for each response.

        Names that are not factors are the parameters, by default in the order in which they appear.
        """
        from .equations import SubjectEquations

        mean = SubjectEquations(
            formula, space, None if parameters is None else one_or_more_names("`parameters`", parameters)
        )
        model = cls(mean, mean.parameters, random=random, error=error, known=known, full=full)
        return model._with_factors(space.names, space._times)

    @property
    def mean(self) -> Callable[[Any, Any], Any]:
        return self._mean.given

    @property
    def random(self) -> dict[str, str]:
        return dict(self._random)

    def __repr__(self) -> str:
        return f"Population({self._mean!r}, {list(self._fixed)}, random={list(self.random)})"

    @property
    def _definition(self) -> dict[str, Any] | None:
        definition = getattr(self.mean, "definition", None)
        options = {"random": self.random, "error": self.error, "known": self.known, "full": self.full}
        return definition and definition | {"family": "population", "fixed": self._fixed, **options}

    @property
    def _known(self) -> tuple[str, ...]:
        names = self.parameters or ()
        known = {names[position(name, names, len(names))] for name in self.known}
        if len(known) == len(names):
            raise DesignError("Every parameter is `known`, so there is nothing to design for. Leave one out.")
        return tuple(name for name in names if name in known)

    @property
    def _forms(self) -> Forms:
        return super()._forms[0], Structure.from_names(self._fixed)

    def _with_factors(self, factors: Sequence[str], times: TimesColumns) -> Self:
        """It then knows how many responses there are, and so the names of their variances."""
        model = super()._with_factors(factors, times)
        shape = model._traced(np.float64).shape
        samples = [len(columns) for _, columns in times]
        if len(shape) > 2 or 0 in shape or (len(samples) == 1 and (*shape, 1)[0] != samples[0]):
            raise DesignError(
                f"`mean` returns shape {shape}. Return (samples,) or (samples, responses)"
                + (f", with {samples[0]} samples." if len(samples) == 1 else ".")
            )
        responses = (*shape, 1, 1)[1]
        errors = (self.error,) * responses if isinstance(self.error, str) else self.error
        if len(errors) != responses:
            raise DesignError(f"`error` lists {len(errors)} kinds. Give one for each response: {responses}.")
        vars(model)["_errors"] = errors
        vars(model)["parameters"] = model._theta_names()
        return model

    def _bind(self, space: Space, size: int, dtype: Any = np.float64) -> FirstOrder:
        return self._local(traced_on(self._mean, space, len(self._fixed), dtype=dtype, forms=self._forms))

    def _direct(self, probes: np.ndarray, size: int, dtype: Any) -> FirstOrder:
        return self._local(self._traced(dtype))

    def _traced(self, dtype: Any) -> Traced:
        return self._mean.traced(len(self._factors or ()), len(self._fixed), dtype=dtype, forms=self._forms)

    def _error_name(self, kind: str, response: int) -> str:
        return f"var({kind}{f'@{response + 1}' * (len(self._errors) > 1)})"

    def _theta_names(self) -> tuple[str, ...]:
        errors = [self._error_name(kind, j) for j, own in enumerate(self._errors) for kind in _ERRORS[own]]
        between = [f"var({name})" for name in self.random]
        return distinct_names("Parameter names", [*self._fixed, *between, *errors])

    def _local(self, mean: Traced) -> FirstOrder:
        limits.SAMPLES.check("The model", int(np.prod(mean.shape)))
        known = self._known
        names = sorted(self.parameters or (), key=known.__contains__)
        place = {name: j for j, name in enumerate(names)}
        proportional, additive = (
            tuple(place.get(self._error_name(kind, j), -1) for j in range(len(self._errors)))
            for kind in _ERRORS["combined"]
        )
        effects = Effects(
            tuple(names),
            tuple(place[name] for name in self._fixed),
            tuple(map(self._fixed.index, self.random)),
            tuple(kind == "lognormal" for kind in self.random.values()),
            tuple(place[f"var({name})"] for name in self.random),
            proportional,
            additive,
            self.full,
        )
        size = len(names) - len(known)
        return FirstOrder(mean, effects, checked_shape(size, size), mean.smooth)
