"""Nonlinear mixed models, as in population pharmacokinetics."""

import itertools
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, Self, cast

import equinox as eqx
import numpy as np

from ...backend.traces.tracing import Forms, Function
from ...base import limits
from ...base.checks import choice, distinct_names, instance, one_or_more_names, sequence
from ...base.copies import with_fields
from ...base.errors import DesignError
from ...parameters.structure import Structure
from ...space.space import Space, TimesColumns, times_of
from ..base import Model, Trace, checked_shape, known_among
from ..local.first_order import Effects, FirstOrder
from ..named import structured
from ..point_form import PointForm
from ..traits import ResponseKind, Traits
from .family import Family, options_in

_KINDS = ("lognormal", "normal")
_ERRORS = {
    "additive": ("additive",),
    "proportional": ("proportional",),
    "combined": ("proportional", "additive"),
}


class Population(Model):
    """A nonlinear mixed model, linearised to first order. A point is one subject's protocol.

    theta has the `parameters`, then `var(CL)` for each random one, then `cov(CL,V)` for each correlated pair,
    and then `var(proportional)` and `var(additive)`. Several responses have `var(additive@1)`,
    `var(additive@2)` and so on.

    Args:
        mean: `jnp` code, `mean(x, phi)`, for one subject. `x` is a dict by factor, in which `Times` are a
            vector in rising order, and `phi` is a dict of the subject's own parameters. It returns shape
            (samples,) or (samples, responses), and may solve an ODE with diffrax.
        parameters: the names in `phi`.
        random: the parameters that are log-normal between subjects; or a dict of "lognormal" or "normal" by
            name.
        error: "additive", "proportional" or "combined"; or a list, with one for each response.
        known: the names in theta that will not be estimated.
        full: also count what the responses' variance tells about the fixed effects.
        correlated: the random parameters whose effects have covariances; or a list of such groups.

    Example:
        >>> def mean(x, phi):
        ...     return 100 / phi["V"] * jnp.exp(-phi["CL"] / phi["V"] * x["t"])
        >>> fl.Population(mean, ["CL", "V"], random=["CL"], error="additive").parameters
        ('CL', 'V', 'var(CL)', 'var(additive)')
    """

    _takes_theta = False

    _mean: Function
    _fixed: tuple[str, ...] = eqx.field(static=True)
    _random: tuple[tuple[str, str], ...] = eqx.field(static=True)
    _pairs: tuple[tuple[str, str], ...] = eqx.field(static=True)
    _errors: tuple[str, ...] = eqx.field(static=True)  # one for each response, once those are counted
    error: str | tuple[str, ...] = eqx.field(static=True)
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
        correlated: Sequence[str] | Sequence[Sequence[str]] = (),
    ) -> None:
        if not callable(mean):
            raise DesignError(
                "`mean` must be a function of x and phi. For text, use Population.from_formula."
            )
        instance("`full`", full, bool, "True or False")
        self._mean, self.full = Function("mean", mean, "x", "phi"), full
        self._fixed = one_or_more_names("`parameters`", parameters)
        if not isinstance(random, Mapping):
            random = dict.fromkeys(one_or_more_names("`random`", random), "lognormal")
        self._random = tuple(
            (choice("parameter in `random`", name, self._fixed), choice("distribution", kind, _KINDS))
            for name, kind in random.items()
        )
        self._pairs = _pairs_among(correlated, self.random)
        listed = [error] if isinstance(error, str) else sequence("`error`", error)
        self._errors = tuple(choice("kind of error", kind, _ERRORS) for kind in listed)
        if not self._fixed or not self._errors:
            raise DesignError("A population model needs a parameter and a kind of error. Give one of each.")
        self.error = error if isinstance(error, str) else self._errors
        super().__init__(self._theta_names(self._errors), True, known)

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
        correlated: Sequence[str] | Sequence[Sequence[str]] = (),
    ) -> "Population":
        """Build the population model whose mean is an arithmetic expression.

        Args:
            formula: text such as "dose / V * exp(-CL / V * t)", or a list with an expression for each
                response. Names that are not factors are the parameters.
            space: the space whose factors and `Times` the formula names.
            parameters: the parameters' order; by default, that in which they appear.
            random, error, known, full, correlated: as for `Population`.

        Returns:
            The model.

        Example:
            >>> space = fl.Space({"t": fl.Times([(0, 24)] * 3)})
            >>> fl.Population.from_formula("A * exp(-k * t)", space, random=["k"]).parameters
            ('A', 'k', 'var(k)', 'var(proportional)', 'var(additive)')
        """
        from ..formulas.equations import SubjectEquations

        names = None if parameters is None else one_or_more_names("`parameters`", parameters)
        mean = SubjectEquations(formula, space, names)
        model = cls(
            mean, mean.parameters, random=random, error=error, known=known, full=full, correlated=correlated
        )
        return cast(Population, structured(model, space.names, times_of(space), None)[0])

    @property
    def mean(self) -> Callable[[Any, Any], Any]:
        """The mean function of one subject, as it was given."""
        return self._mean.given

    @property
    def random(self) -> dict[str, str]:
        """The distribution of each random parameter, "lognormal" or "normal", by its name."""
        return dict(self._random)

    def __repr__(self) -> str:
        return f"Population({self._mean!r}, {list(self._fixed)}, random={list(self.random)})"

    @property
    def _traits(self) -> Traits:
        definition = getattr(self.mean, "definition", None)
        options = {"random": self.random, "error": self.error, "known": self.known, "full": self.full}
        keys: dict[str, Any] = {"family": "population", "fixed": self._fixed, **options}
        keys |= {"correlated": self._pairs} if self._pairs else {}
        return Traits(ResponseKind.SAMPLES, definition=definition and definition | keys)

    @property
    def _forms(self) -> Forms:
        return super()._forms[0], Structure.from_names(self._fixed)

    def _with_factors(self, factors: Sequence[str], times: TimesColumns) -> Self:
        """Return a copy that knows the factors, the number of responses, and so the variances' names."""
        forms = PointForm(tuple(factors), times), Structure.from_names(self._fixed)
        shape = self._mean.traced(len(factors), len(self._fixed), forms=forms).shape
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
        return with_fields(
            super()._with_factors(factors, times), _errors=errors, parameters=self._theta_names(errors)
        )

    def _theta_names(self, errors: tuple[str, ...]) -> tuple[str, ...]:
        """Return the names in theta, given the kind of error of each response."""
        within = [
            _error_name(kind, j, len(errors)) for j, error in enumerate(errors) for kind in _ERRORS[error]
        ]
        return distinct_names("Parameter names", [*self._fixed, *self._between, *within])

    @property
    def _between(self) -> dict[str, tuple[str, str]]:
        """The two random effects of each variance and each covariance, by its name in theta."""
        variances = {f"var({name})": (name, name) for name in self.random}
        return variances | {f"cov({first},{second})": (first, second) for first, second in self._pairs}

    def _local(self, trace: Trace, size: int) -> FirstOrder:
        """Return the `Local` form, with the `known` parameters last in theta."""
        mean = trace(self._mean, len(self._fixed))
        limits.SAMPLES.check("The model", int(np.prod(mean.shape)))
        known = known_among(self, self.parameters)
        names = sorted(self.parameters or (), key=known.__contains__)
        place = {name: j for j, name in enumerate(names)}
        proportional, additive = (
            tuple(place.get(_error_name(kind, j, len(self._errors)), -1) for j in range(len(self._errors)))
            for kind in _ERRORS["combined"]
        )
        effects = Effects(
            tuple(names),
            tuple(place[name] for name in self._fixed),
            tuple(map(self._fixed.index, self.random)),
            tuple(kind == "lognormal" for kind in self.random.values()),
            tuple(place[name] for name in self._between),
            tuple(tuple(map(list(self.random).index, pair)) for pair in self._between.values()),
            proportional,
            additive,
            self.full,
        )
        estimated = len(names) - len(known)
        return FirstOrder(mean, effects, checked_shape(estimated, estimated), mean.smooth)


def _pairs_among(correlated: Any, random: Collection[str]) -> tuple[tuple[str, str], ...]:
    """Return each pair of random parameters within a group of `correlated`."""
    listed = [correlated] if isinstance(correlated, str) else sequence("`correlated`", correlated)
    groups = [listed] if listed and all(isinstance(name, str) for name in listed) else listed
    pairs: dict[frozenset[str], tuple[str, str]] = {}
    for group in groups:
        names = [
            choice("random parameter in `correlated`", name, random)
            for name in one_or_more_names("`correlated`", group)
        ]
        if len(names) < 2:
            raise DesignError("A covariance is between two random effects. Name two or more in `correlated`.")
        pairs = pairs | {frozenset(pair): pair for pair in itertools.combinations(names, 2)} | pairs
    return tuple(pairs.values())


def _error_name(kind: str, response: int, responses: int) -> str:
    """Return the name in theta of one response's additive or proportional variance."""
    return f"var({kind}{f'@{response + 1}' * (responses > 1)})"


def _from_keys(keys: dict[str, Any], space: Space) -> Population:
    """Build a population model from the keys of a config or a saved design."""
    options = options_in(keys, "random", "error", "full", "correlated")
    if "fixed" in keys:
        options["parameters"] = keys["fixed"]
    elif isinstance(names := keys.get("parameters"), list):  # The list may have the variances too.
        options["parameters"] = [name for name in names if not str(name).startswith(("var(", "cov("))]
    return Population.from_formula(keys["formula"], space, **options)


FAMILY = Family(
    _from_keys, required=("formula", "random"), optional=("parameters", "error", "full", "correlated")
)
