"""The information of one response with any log density, as the mean square of its score."""

import dataclasses
import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...backend.arrays import Array, by_precision, tiny
from ...backend.rows import on_each_row
from ...base.errors import DesignError
from ..base import Fault, Local, Moments, Parts
from ..gradients.differences import FALLBACK, Fallback, filled_in
from ..gradients.zero_tangents import with_zero_tangents
from ..responses.base import Observed, Responses, Units
from ..responses.densities import Outcomes
from ..responses.distributions import Categorical, Distribution, FromDensity
from ..roots import pivoted_root
from ..traits import ResponseKind, Traits
from . import outcomes as rules
from .outcomes import Fineness, Nodes, is_interval

_SPLITS = 40


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Density(Local):
    """The information E[s s'] of one response with the user's log density, where s is the score.

    For a list of outcomes, X has a row for each: its score times the square root of its probability.
    Otherwise X is the identity, and U is E[s s'] by quadrature. The information is NaN unless the total
    probability is 1 and the score has a mean of 0.

    Attributes:
        fallback: how to replace a score that is NaN. Unless it is None, the quadrature is refined too.
        of_the_mean: whether X is instead the gradient of the response's mean, without any censoring.
        intercept: the parameter that a block's effect adds to, or None if there is none.
    """

    log_density: Any
    censored: Any
    outcomes: Any = dataclasses.field(metadata={"static": True})
    shape: tuple[int, int] = eqx.field(static=True)
    smooth: bool = eqx.field(static=True)
    fallback: Fallback | None = None
    of_the_mean: bool = eqx.field(static=True, default=False)
    intercept: int | None = eqx.field(static=True, default=0)

    def parts(self, point: jax.Array, theta: jax.Array) -> Parts:
        outcomes, chances, scores = self.scored(point, theta)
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

    def with_fallback(self, fallback: Fallback = FALLBACK) -> Self:
        return dataclasses.replace(self, fallback=fallback)

    def moments(self, point: jax.Array, theta: jax.Array, effect: jax.Array) -> Moments:
        theta = (
            theta if self.intercept is None else theta + effect * (np.arange(len(theta)) == self.intercept)
        )
        outcomes, weights, logs = self.nodes(point, theta)
        chances = weights * jnp.exp(logs)
        mean = jnp.where(jnp.abs(chances.sum() - 1) < 1e-6, chances @ outcomes, jnp.nan)
        return mean[None], (chances @ jnp.where(chances > 0, jnp.square(outcomes - mean), 0.0))[None]

    def responses_of(self, units: Units, traits: Traits) -> Responses:
        return Outcomes.of(self, units)

    def likelihood_of(self, observed: Observed, kind: ResponseKind, scaled: bool) -> tuple[Responses, Array]:
        points, responses, weights = observed
        return Outcomes(jnp.eye(self.shape[1]), points, jnp.arange(len(points)), weights, self), responses

    def distribution(self, point: jax.Array, theta: jax.Array, kind: ResponseKind) -> Distribution:
        if len(self.outcomes) == 1:
            return Categorical(self.nodes(point, theta).logs, self.outcomes[0])
        log_survival = None if self.censored is None else self.log_survival(point, theta)
        return FromDensity(self, point, theta, log_survival)

    def predictions(self) -> Local:
        return dataclasses.replace(self, censored=None, of_the_mean=True, shape=(1, self.shape[1]))

    def block_effects(self, rows: Array) -> Array:
        """Return one effect, which adds to the intercept."""
        if self.intercept is None:
            raise DesignError("A block shifts the intercept, and this formula has none. Give it one.")
        return rows[:, self.intercept, None]

    def nodes(self, point: jax.Array, theta: jax.Array, even: bool = False) -> Nodes:
        """Return the nodes of a sum or an integral over the outcomes, evenly spaced in each panel if `even`.

        With censoring, the last node stands for every later time.
        """
        log_density, fineness = self._of_outcome(point, theta), Fineness(_SPLITS * bool(self.fallback), even)
        if self.outcomes == "counts":
            return rules.counts(log_density, fineness)
        if not is_interval(self.outcomes):
            return rules.listed(log_density, jnp.array(self.outcomes[0]))
        low, high = (None if math.isinf(end) else end for end in self.outcomes)
        if self.censored is None:
            return rules.interval(log_density, low, high, fineness)
        seen = rules.interval(log_density, low, self.ending(point), fineness)
        last = self.log_survival(point, theta)
        return jax.tree.map(jnp.append, seen, Nodes(self.ending(point), 1.0, last))

    def ending(self, point: jax.Array) -> jax.Array:
        """Return the time of censoring at a point, kept just inside the interval of outcomes."""
        (low, high), far, near = self.outcomes, by_precision(1e120, 1e15), by_precision(1e-12, 1e-5)
        earliest = max(low + max(near * abs(low), 1 / far), -far) if low > -far else -far
        latest = high - near * abs(high) - 1 / far if high < far else far
        return jnp.clip(self.censored(point).reshape(()), earliest, latest)

    def log_survival(self, point: jax.Array, theta: jax.Array) -> jax.Array:
        """Return the log probability that the outcome comes after the time of censoring."""
        high = None if math.isinf(self.outcomes[1]) else self.outcomes[1]
        fineness = Fineness(_SPLITS * bool(self.fallback))
        _, weights, logs = rules.interval(self._of_outcome(point, theta), self.ending(point), high, fineness)
        mass = weights @ jnp.exp(logs)
        return jnp.where(mass > tiny() ** 0.5, jnp.log(jnp.maximum(mass, tiny() ** 0.5)), -jnp.inf)

    def fault(self, point: Any, draws: np.ndarray) -> Fault:
        def measured(theta: jax.Array) -> tuple[jax.Array, ...]:
            """Return the total probability under one draw, and whether it passes each of the tests."""
            _, chances, scores = self.with_fallback().scored(point, theta)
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
        """Return the log density as a function of the outcome alone."""
        guarded = self.fallback and not self.log_density.needs_reverse
        log_density = with_zero_tangents(self.log_density) if guarded else self.log_density
        return lambda outcome: log_density(point, theta, jnp.asarray(outcome, point.dtype)[None]).reshape(())

    def scored(
        self, point: jax.Array, theta: jax.Array
    ) -> tuple[Float[jax.Array, " nodes"], Float[jax.Array, " nodes"], Float[jax.Array, "nodes parameters"]]:
        """Return the outcomes at the nodes, their probabilities, and their scores."""

        def logs(theta: jax.Array) -> tuple[jax.Array, Nodes]:
            return (nodes := self.nodes(point, theta)).logs, nodes

        jacobian = jax.jacrev if self.log_density.needs_reverse else jax.jacfwd
        scores, nodes = jacobian(logs, has_aux=True)(theta)
        if self.fallback and len(self.outcomes) == 1:
            scores = filled_in(lambda theta: logs(theta)[0], theta, nodes.logs, scores, self.fallback)
        chances = nodes.weights * jnp.exp(nodes.logs)
        return nodes.outcomes, chances, jnp.where(nodes.logs[:, None] > -jnp.inf, scores, 0.0)

    def _checks(self, theta: jax.Array, chances: jax.Array, scores: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return whether the total probability is 1, and whether the score has a mean of 0.

        The first quadrature rule must be right to many digits. Once it is refined, fewer will do.
        """
        slack = by_precision(1e-6 if self.fallback or len(self.outcomes) == 1 else 1e-9, 1e-3)
        noise = by_precision(1e-12, 1e-5) / jnp.maximum(jnp.abs(theta), 1e-6)
        spread = jnp.sqrt(jnp.abs(chances @ jnp.square(scores)))
        centred = jnp.abs(chances @ scores) <= 10 * slack * spread + noise
        return jnp.abs(chances.sum() - 1) <= slack, centred.all()
