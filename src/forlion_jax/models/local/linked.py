"""The parts that GLMs and MLMs share: linear predictors, and a link."""

import abc
import dataclasses
import math
from collections.abc import Callable, Collection, Sequence
from typing import Any, ClassVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...backend.arrays import Array, summed
from ...backend.traces.tracing import Function, Traced, values_at
from ...base.checks import choice
from ...base.errors import DesignError, listing
from ..base import Fault, Local, Model, Moments, Parts, Trace, checked_shape
from ..responses.base import Observed, Responses, Units
from ..responses.counts import Counts, tallies_of
from ..responses.distributions import Categorical, Count, Distribution, Gamma, Gaussian
from ..traits import ResponseKind, Traits
from .links import Link
from .normal import Normal

_FAMILIES = {
    "binomial": "a GLM's 'logit'",
    "poisson": "a GLM's 'log'",
    "gaussian": "Linear, or a GLM's 'identity'",
    "normal": "Linear, or a GLM's 'identity'",
    "gamma": "a GLM's family='gamma'",
    "negative_binomial": "a GLM's family='negative_binomial'",
    "multinomial": "an MLM's 'baseline'",
    "ordinal": "an MLM's 'cumulative'",
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Linked(Local):
    """A model with linear predictors: X is `hfunc(x)`, and U depends on X @ theta alone.

    Attributes:
        offset: a function of the point that is added to the predictors, or None.
    """

    hfunc: Any
    link: Link = eqx.field(static=True)  # noqa: RUF009
    shape: tuple[int, int] = eqx.field(static=True)
    smooth: bool = eqx.field(static=True)
    offset: Any = None
    shares_rows = True

    def parts(self, point: jax.Array, theta: jax.Array) -> Parts:
        rows = jnp.atleast_2d(self.hfunc(point))
        return rows, self.link.weight(self.shifted(rows @ theta, point)).reshape(len(rows), len(rows))

    def shifted(self, predictors: jax.Array, point: jax.Array) -> jax.Array:
        """Return the predictors at a point with any offset added."""
        return predictors if self.offset is None else predictors + self.offset(point)

    def offsets_at(self, points: Float[np.ndarray, "points factors"]) -> Float[np.ndarray, "points rows"]:
        """Return the offset of each predictor at each point."""
        if self.offset is None:
            return np.zeros((len(points), self.shape[0]))
        return values_at(self.offset, points)

    def rows_at(
        self, points: Float[np.ndarray, "points factors"]
    ) -> Float[np.ndarray, "points rows parameters"]:
        """Return X at each point, as a NumPy array."""
        return values_at(self.hfunc, points).reshape(-1, *self.shape)

    def fault(self, point: np.ndarray, draws: np.ndarray) -> Fault:
        rows = self.rows_at(point[None])[0]
        if not np.isfinite(rows).all():
            remedy = (
                "Narrow the range so that it takes no log of 0, root of a negative number or division by 0."
            )
            return Fault(None, "is not finite", remedy, int(np.isfinite(rows).all(axis=0).argmin()))
        logits = draws @ rows.T
        if self.link.rising and len(crossed := np.argwhere(np.diff(logits) <= 0)):
            draw, j = crossed[0]
            return Fault(
                draw,
                f"Cumulative logits {j + 1} and {j + 2} cross ({logits[draw, j]:.6g} is not below "
                f"{logits[draw, j + 1]:.6g}), which leaves category {j + 2} no positive probability,",
                "Narrow the region, or use parameter values whose logits rise everywhere in it.",
            )
        if self.link.family and self.link.family.power and len(low := np.flatnonzero(logits[:, 0] <= 0)):
            cause = f"The linear predictor is {logits[low[0], 0]:.6g}, which gives no positive mean,"
            return Fault(low[0], cause, "Narrow the region, or use the log link.")
        return Fault(
            np.abs(logits).max(axis=1).argmax(),
            f"The information is not finite: the linear predictor reaches {np.abs(logits).max():.6g}",
            "Check theta and its units, or narrow the region.",
        )

    def block_effects(self, rows: Array) -> Array:
        """Return one effect, which shifts every predictor alike."""
        return np.ones((self.shape[0], 1))

    def moments(self, point: jax.Array, theta: jax.Array, effect: jax.Array) -> Moments:
        link = self.link
        mean = link.mean(self.shifted(jnp.atleast_2d(self.hfunc(point)) @ theta, point) + effect)
        if link.normal or link.family:
            return mean, link.family.variances(mean) if link.family else jnp.ones_like(mean)
        return mean, mean if link.summed or len(mean) > 1 else mean * (1 - mean)

    def responses_of(self, units: Units, traits: Traits) -> Responses:
        rows, offsets = self.rows_at(units.points), self.offsets_at(units.points)
        return Counts(np.eye(self.shape[1]), units.totals, self.link, rows, offsets, traits.response)

    def likelihood_of(self, observed: Observed, kind: ResponseKind, scaled: bool) -> tuple[Responses, Array]:
        if self.link.normal:
            return self.predictions().likelihood_of(observed, kind, scaled)
        points, _, weights = observed
        rows = jax.vmap(self.hfunc)(points).reshape(-1, *self.shape)
        likelihood = Counts(jnp.eye(self.shape[1]), weights, self.link, rows, jnp.zeros(rows.shape[:2]), kind)
        return likelihood, tallies_of(observed, self.link, kind, self.shape[0] + 1)

    def distribution(self, point: jax.Array, theta: jax.Array, kind: ResponseKind) -> Distribution:
        link, predictors = self.link, summed(jnp.atleast_2d(self.hfunc(point)) * theta)
        if link.normal:
            return Gaussian.of(predictors[0], jnp.ones_like(predictors))
        if link.family is not None:
            family = Gamma if kind is ResponseKind.POSITIVE else Count
            return family(link.family.log_mean(predictors[0]), link.family.dispersion)
        if link.summed:
            return Count(predictors[0], 0.0)
        outcomes = (1, 0) if kind is ResponseKind.BINARY else tuple(range(len(predictors) + 1))
        return Categorical(link.log_terms(predictors), outcomes)

    def predictions(self) -> Local:
        mean = _Mean(self)
        return Normal(mean, None, (math.prod(mean.shape), self.shape[1]), self.smooth)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Mean:
    """The mean response of a model with linear predictors, as a function of a point and theta."""

    model: Linked

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the mean."""
        return jax.eval_shape(self.model.link.mean, np.zeros(self.model.shape[0])).shape

    def __call__(self, point: jax.Array, theta: jax.Array) -> jax.Array:
        predictors = jnp.atleast_2d(self.model.hfunc(point)) @ theta
        return self.model.link.mean(self.model.shifted(predictors, point))


class LinkedModel(Model):
    """The base class of the models that are an `hfunc` and a link, as GLMs and MLMs are."""

    _links: ClassVar[dict[str, Link]]

    _takes_theta = False

    _hfunc: Function
    link: str = eqx.field(static=True)

    def __init__(
        self,
        hfunc: Callable[[Any], Any],
        link: str,
        parameters: Sequence[str] | None,
        named: bool,
        known: Sequence[str],
        links: Collection[str] = (),
    ) -> None:
        family = type(self).__name__
        if not callable(hfunc):
            raise DesignError(
                f"hfunc must be a function of one point. For a formula, use {family}.from_formula."
            )
        self._hfunc = Function("hfunc", hfunc, "x")
        if isinstance(link, str) and (meant := _FAMILIES.get(link.lower())):
            raise DesignError(f"{link!r} is not a link. Did you mean {meant}?")
        self.link = choice(f"{family} link", link, links or self._links)
        super().__init__(parameters, named, known)

    @property
    def hfunc(self) -> Callable[[Any], Any]:
        """The function from a point to its rows of the model matrix, as it was given."""
        return self._hfunc.given

    def _linked_traits(self, response: ResponseKind) -> Traits:
        """Return the traits that follow from the link and from `hfunc`."""
        definition, is_linear = getattr(self.hfunc, "definition", None), self._link.normal
        traits = Traits(response, self.link, needs_theta=not is_linear, needs_sigma=is_linear)
        if not definition:
            return traits
        return traits._replace(definition=definition | {"link": self.link}).with_terms_of(self.hfunc)

    @property
    def _link(self) -> Link:
        """The functions of the link that `link` names."""
        return self._links[self.link]

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._hfunc!r}, link={self.link!r})"

    def _direct(self, probes: np.ndarray, size: int, dtype: Any) -> Linked:
        local = cast(Linked, super()._direct(probes, size, dtype))
        if not local.hfunc.closed_over:
            self._check_rows(local.hfunc, probes)
        return local

    def _local(self, trace: Trace, size: int) -> Linked:
        """Return the `Local` form, whose size is that of `hfunc`, after checking that against the names."""
        traced = trace(self._hfunc)
        self._check_shape(traced.shape)
        rank, size = (1, *traced.shape)[-2:]
        if self.parameters is not None and len(self.parameters) != size:
            raise DesignError(
                f"hfunc has {size} columns, and there are {len(self.parameters)} names: "
                f"{listing(self.parameters)}. Give one name for each column."
            )
        return Linked(traced, self._link, checked_shape(rank, size), traced.smooth)

    @abc.abstractmethod
    def _check_shape(self, shape: tuple[int, ...]) -> None:
        """Raise unless the model can take an `hfunc` whose result has this shape."""

    def _check_rows(self, traced: Traced, points: np.ndarray) -> None:
        """Refuse an `hfunc` whose values at `points` show it to be wrongly written."""
