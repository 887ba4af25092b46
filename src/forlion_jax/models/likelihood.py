"""Models given by the log density of one response."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..backend.arrays import by_precision, tiny
from ..backend.rows import on_each_row
from ..backend.tracing import Function, Traced
from ..base import limits
from ..base.checks import choice, finite_array, number, sequence
from ..base.errors import DesignError
from ..parameters.bases import Bases
from ..space.space import Space
from . import outcomes as rules
from .base import Fault, Local, Model, Parts, checked_shape, traced_on
from .differences import MENDING, Mending, filled_in
from .outcomes import Fineness, Nodes
from .roots import pivoted_root
from .zero_tangents import with_zero_tangents

_NAMED: dict[str, Any] = {"counts": "counts", "positive": (0.0, math.inf), "real": (-math.inf, math.inf)}
_SPLITS = 40


class Likelihood(Model):
    """Any model, by the log density of one response. Its information is the mean square of the score.

    Args:
        log_density: `jnp` code, `log_density(y, x, theta)`, with its constant. It may return a NumPyro
            distribution's `log_prob(y)`.
        outcomes: the values that y can take: a list of them, "counts", "positive", "real", or an interval
            as a tuple `(low, high)`. They may not depend on theta.
        censored: for a continuous response, the time of right censoring: a number, or a function of `x`.
        parameters, named: as for `Nonlinear`.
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
        super().__init__(parameters, named)

    @classmethod
    def from_formula(cls, formula: str, space: Space, family: str, *, censored: Any = None) -> "Likelihood":
        """Survival times with proportional hazards, whose log is a formula such as "dose + lot".

        Args:
            family: "exponential"; or "weibull", whose last parameter is its `shape`. The chance of outliving
                t is exp(-exp(formula) * t ** shape).
            censored: a number, or an expression of the factors.
        """
        from .survival import Ending, Survival

        density = Survival(formula, space, choice("family", family, ["exponential", "weibull"]), censored)
        ending = Ending(censored, space) if isinstance(censored, str) else censored
        return cls(density, "positive", censored=ending, parameters=density.names)

    @property
    def log_density(self) -> Callable[[Any, Any, Any], Any]:
        return self._log_density.given.function  # type: ignore[attr-defined]

    @property
    def outcomes(self) -> Any:
        named = [name for name, own in _NAMED.items() if own == self._outcomes]
        return (
            named[0] if named else self._outcomes if is_interval(self._outcomes) else list(self._outcomes[0])
        )

    @property
    def censored(self) -> Any:
        return None if self._censored is None else getattr(self._censored.given, "time", self._censored.given)

    @property
    def _definition(self) -> dict[str, Any] | None:
        definition = getattr(self.log_density, "definition", None)
        return definition if definition and definition["censored"] == self.censored else None

    @property
    def _bases(self) -> Bases | None:
        bases = getattr(self.log_density, "bases", None)
        return None if bases is None else tuple(bases.items())

    @property
    def _terms(self) -> dict[str, tuple[int, ...]]:
        return dict(getattr(self.log_density, "terms", {}))

    def __repr__(self) -> str:
        name = getattr(self.log_density, "__name__", None) or repr(self.log_density)
        return f"Likelihood({name}, {self.outcomes!r})"

    def _bind(self, space: Space, size: int, dtype: Any = np.float64) -> "Density":
        own = self._outcomes
        some = 0.0 if own == "counts" else np.clip(1.0, *own) if is_interval(own) else own[0]

        def traced(function: Function, *sizes: int) -> Traced:
            return traced_on(function, space, *sizes, dtype=dtype, forms=self._forms, last=some)

        return self._local(traced, size)

    def _direct(self, probes: np.ndarray, size: int, dtype: Any) -> "Density":
        return self._local(
            lambda own, *sizes: own.traced(probes.shape[1], *sizes, dtype=dtype, forms=self._forms), size
        )

    def _local(self, traced: Callable[..., Traced], size: int) -> "Density":
        density = traced(self._log_density, size, 1)
        ending = None if self._censored is None else traced(self._censored)
        for own in filter(None, [density, ending]):
            if math.prod(own.shape) != 1:
                raise DesignError(f"{own.name} returns shape {own.shape}. Return one number.")
        rank = len(self._outcomes[0]) if len(self._outcomes) == 1 else size
        return Density(density, ending, self._outcomes, checked_shape(rank, size), density.smooth)


def is_interval(outcomes: Any) -> bool:
    return isinstance(outcomes, tuple) and len(outcomes) == 2


def _read_outcomes(given: Any) -> Any:
    if isinstance(given, str):
        return _NAMED[choice("kind of outcomes", given, _NAMED)]
    if is_interval(given):
        low, high = (
            end if end in (-math.inf, math.inf) else number("An end of `outcomes`", end) for end in given
        )
        if low >= high:
            raise DesignError(
                f"The outcomes from {low:g} to {high:g} are reversed or empty. Put the low end first."
            )
        return float(low), float(high)
    values = finite_array("`outcomes`", sequence("`outcomes`", given))
    limits.ROWS.check("The list of outcomes", len(values))
    if values.ndim != 1 or len(np.unique(values)) < max(len(values), 2):
        raise DesignError("`outcomes` must list two or more single numbers, each once.")
    return (tuple(values.tolist()),)


class _OutcomeLast(eqx.Module):
    function: Any

    def __call__(self, point: Any, theta: Any, outcome: jax.Array) -> Any:
        return self.function(outcome[0], point, theta)

    def check_space(self, space: Space) -> None:
        getattr(self.function, "check_space", lambda _: None)(space)


class _Fixed(eqx.Module):
    time: Any

    def __call__(self, point: Any) -> Any:
        return self.time


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Density(Local):
    """For a list of outcomes, X has each one's score times the root of its chance. Otherwise U is their sum.

    Both are NaN unless the mass is 1 and the score has a mean of 0.

    Attributes:
        mending: how to replace a score that is NaN. Unless it is None, the rule is refined too.
        of_the_mean: whether X is instead the gradient of the response's mean, without any censoring.
    """

    log_density: Any
    censored: Any
    outcomes: Any = dataclasses.field(metadata={"static": True})
    shape: tuple[int, int] = eqx.field(static=True)
    smooth: bool = eqx.field(static=True)
    mending: Mending | None = None
    of_the_mean: bool = eqx.field(static=True, default=False)

    def parts(self, point: jax.Array, theta: jax.Array) -> Parts:
        outcomes, chances, scores = self._scored(point, theta)
        sound = jnp.where(jnp.stack(self._checks(theta, chances, scores)).all(), 1.0, jnp.nan)
        if self.of_the_mean:
            return sound * ((chances * (outcomes - outcomes[chances.argmax()])) @ scores)[None], None
        if len(self.outcomes) == 1:
            return sound * jnp.sqrt(chances + tiny())[:, None] * scores, None
        matrix = jnp.matmul(chances * scores.T, scores, precision="highest")
        return jnp.eye(len(theta), dtype=point.dtype), sound * (matrix + matrix.T) / 2

    @property
    def evaluations(self) -> int:
        return 1 if len(self.outcomes) == 1 else 512

    def root(self, rows: jax.Array, middle: Any) -> jax.Array:
        return rows if middle is None else pivoted_root(middle)

    def mended(self, mending: Mending = MENDING) -> Self:
        return dataclasses.replace(self, mending=mending)

    def predictions(self) -> Local:
        return dataclasses.replace(self, censored=None, of_the_mean=True, shape=(1, self.shape[1]))

    def nodes(self, point: jax.Array, theta: jax.Array, even: bool = False) -> Nodes:
        """With censoring, the last stands for every later time."""
        log_density, fineness = self._of_outcome(point, theta), Fineness(_SPLITS * bool(self.mending), even)
        if self.outcomes == "counts":
            return rules.counts(log_density, fineness)
        if not is_interval(self.outcomes):
            return rules.listed(log_density, jnp.array(self.outcomes[0]))
        low, high = (None if math.isinf(end) else end for end in self.outcomes)
        if self.censored is None:
            return rules.interval(log_density, low, high, fineness)
        seen, last = (
            rules.interval(log_density, low, self.ending(point), fineness),
            self.log_survival(point, theta),
        )
        return jax.tree.map(jnp.append, seen, Nodes(self.ending(point), 1.0, last))

    def ending(self, point: jax.Array) -> jax.Array:
        """The time of censoring, kept just inside the outcomes."""
        (low, high), far, near = self.outcomes, by_precision(1e120, 1e15), by_precision(1e-12, 1e-5)
        inside = max(low + max(near * abs(low), 1 / far), -far) if low > -far else -far
        return jnp.clip(
            self.censored(point).reshape(()), inside, high - near * abs(high) - 1 / far if high < far else far
        )

    def log_survival(self, point: jax.Array, theta: jax.Array) -> jax.Array:
        high, fineness = (
            None if math.isinf(self.outcomes[1]) else self.outcomes[1],
            Fineness(_SPLITS * bool(self.mending)),
        )
        _, weights, logs = rules.interval(self._of_outcome(point, theta), self.ending(point), high, fineness)
        mass = weights @ jnp.exp(logs)
        return jnp.where(mass > tiny() ** 0.5, jnp.log(jnp.maximum(mass, tiny() ** 0.5)), -jnp.inf)

    def fault(self, point: Any, draws: np.ndarray) -> Fault:
        def measured(theta: jax.Array) -> tuple[jax.Array, ...]:
            _, chances, scores = self.mended()._scored(point, theta)
            return chances.sum(), jnp.isfinite(scores).all(), *self._checks(theta, chances, scores)

        masses, finite, whole, centred = map(np.asarray, on_each_row(measured)(draws))
        if not whole.all():
            cause = f"The density's total probability is {masses[whole.argmin()]:.7g}, and not 1,"
            remedy = (
                "`log_density` may lack its constant, or `outcomes` may leave some out. A tuple is an "
                "interval, and a list holds single values. If it is 0, check theta, and work in logs."
            )
            return Fault(int(whole.argmin()), cause, remedy)
        if not finite.all() or centred.all():
            return Fault(
                int(finite.argmin()), "The score is not finite", "Narrow the region, or check theta."
            )
        remedy = "Its support depends on theta, so it has no Fisher information. Hold that end of it fixed."
        return Fault(int(centred.argmin()), "The score does not have a mean of 0", remedy)

    def _of_outcome(self, point: jax.Array, theta: jax.Array) -> rules.OfOutcome:
        guarded = self.mending and not self.log_density.needs_reverse
        log_density = with_zero_tangents(self.log_density) if guarded else self.log_density
        return lambda outcome: log_density(point, theta, jnp.asarray(outcome, point.dtype)[None]).reshape(())

    def _scored(self, point: jax.Array, theta: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The outcomes, their chances and their scores."""

        def logs(theta: jax.Array) -> tuple[jax.Array, Nodes]:
            return (nodes := self.nodes(point, theta)).logs, nodes

        scores, nodes = (jax.jacrev if self.log_density.needs_reverse else jax.jacfwd)(logs, has_aux=True)(
            theta
        )
        if self.mending and len(self.outcomes) == 1:
            scores = filled_in(lambda theta: logs(theta)[0], theta, nodes.logs, scores, self.mending)
        return (
            nodes.outcomes,
            nodes.weights * jnp.exp(nodes.logs),
            jnp.where(nodes.logs[:, None] > -jnp.inf, scores, 0.0),
        )

    def _checks(self, theta: jax.Array, chances: jax.Array, scores: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The first rule must be right to many digits. Once it is refined, fewer will do."""
        slack = by_precision(1e-6 if self.mending or len(self.outcomes) == 1 else 1e-9, 1e-3)
        noise = by_precision(1e-12, 1e-5) / jnp.maximum(jnp.abs(theta), 1e-6)
        centred = (
            jnp.abs(chances @ scores) <= 10 * slack * jnp.sqrt(jnp.abs(chances @ jnp.square(scores))) + noise
        )
        return jnp.abs(chances.sum() - 1) <= slack, centred.all()
