"""The maximum likelihood estimate as a pure function, on the likelihoods and the climb of every fit."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...backend.arrays import by_precision, tiny
from ...backend.kernels import Kernel
from ...models.response_model import ResponseModel
from ...models.responses.base import Measures, Observed, Responses
from .scoring import climb, solve_definite

_REWEIGHTINGS = 30


class Penalised(eqx.Module):
    """A log-likelihood plus a normal log prior, as a function of the estimated parameters.

    Attributes:
        centre: the prior's mean, which also has the values of the known parameters.
        precision: the prior's precision. It is 0 for no prior.
        has_data: whether any row has weight.
    """

    likelihood: Responses
    centre: Float[jax.Array, " parameters"]
    precision: Float[jax.Array, "estimated estimated"]
    has_data: jax.Array
    estimated: tuple[int, ...] = eqx.field(static=True)

    def theta(self, at: Float[jax.Array, " estimated"]) -> Float[jax.Array, " parameters"]:
        """Return all of theta, given its estimated part."""
        return self.centre.at[np.array(self.estimated)].set(at)

    def measure(self, at: jax.Array, start: jax.Array, responses: jax.Array) -> Measures:
        """Return the log posterior, its gradient and its curvature."""
        measures = self.likelihood.measure(self.theta(at), self.theta(start), responses)
        value, gradient, curvature = (jnp.where(self.has_data, part, 0.0) for part in measures)
        index = np.array(self.estimated)
        pull = self.precision @ (distance := at - self.centre[index])
        return (
            value - pull @ distance / 2,
            gradient[index] - pull,
            curvature[index][:, index] + self.precision,
        )


@Kernel
def estimate_kernel(
    model: ResponseModel, observed: Observed, start: jax.Array, precision: jax.Array | None
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return the estimate, its information and whether the fit converged.

    The estimate's derivatives come from the score equation, by the implicit function theorem.
    """
    observed, estimated = _without_padding(observed), model.signature.estimated
    has_sigma = model.signature.needs_sigma and precision is None
    precision = jnp.zeros((len(estimated),) * 2) if precision is None else precision
    likelihood, responses = model.likelihood(observed)
    posterior = Penalised(likelihood, start, precision, observed.weights.any(), estimated)
    climber = _Climber(posterior, responses, observed.weights.sum() if has_sigma else None)
    at, converged = jax.lax.stop_gradient(climber).peak(jax.lax.stop_gradient(start[np.array(estimated)]))
    at = _with_implicit_derivatives(climber, at)
    information = model.information(observed.points, observed.weights, theta := posterior.theta(at))
    information = jnp.where(posterior.has_data, information, 0.0) + precision
    return theta, information, converged & (observed.weights >= 0).all()


def _without_padding(observed: Observed) -> Observed:
    """Return the data with a copy of the heaviest row in each row of weight 0, which may hold anything."""
    points, responses, weights = observed
    source = jnp.where(weights > 0, np.arange(len(weights)), weights.argmax())
    return Observed(points[source], responses[source], weights)


class _Climber(NamedTuple):
    """A posterior and its responses.

    Attributes:
        units: the number of units, if the errors' size is open. Tolerances then follow the residuals.
    """

    posterior: Penalised
    responses: jax.Array
    units: jax.Array | None

    def measure(self, at: jax.Array, start: jax.Array) -> Measures:
        """Return the log posterior, its gradient and its curvature."""
        return self.posterior.measure(at, start, self.responses)

    def variance(self, value: jax.Array) -> jax.Array:
        """Return the residual mean square at this log-likelihood, or 1 if the model knows its variance."""
        if self.units is None:
            return jnp.ones(())
        return jnp.maximum(
            -2 * value / self.units, by_precision(1e-20, 1e-8) * jnp.square(self.responses).mean()
        )

    def peak(self, start: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return where the climb from `start` ends, and whether that is a maximum.

        The climb is repeated until it no longer moves. That brings a variance that is held up to date, as
        well as the residuals that set the tolerance.
        """
        close = by_precision(1e-13, 1e-7)

        def again(state: tuple) -> tuple:
            before, measures, _, count = state
            at, measures = climb(self.posterior, close * self.variance(measures[0]), before, self.responses)
            distance = (at - before) @ measures[2] @ (at - before) / self.variance(measures[0])
            repeats = self.units is not None or self.posterior.likelihood.holds_variance
            return at, measures, repeats & (distance > 1e3 * close), count + 1

        nothing = jnp.zeros(()), jnp.zeros(len(start)), jnp.zeros((len(start),) * 2)
        at, measures, moving, _ = jax.lax.while_loop(
            lambda state: state[2] & (state[3] < _REWEIGHTINGS), again, (start, nothing, jnp.array(True), 0)
        )
        return at, ~moving & self.is_maximum(at, measures)

    def is_maximum(self, at: jax.Array, measures: Measures) -> jax.Array:
        """Return whether a climb ended at a maximum that determines every parameter.

        With separated data, the gradient vanishes too, on the way to infinity. But there the likelihood does
        not fall a standard error away in every direction, or the curvature keeps falling with each step.
        """
        (value, gradient, curvature), variance = measures, self.variance(measures[0])
        covariance = jax.vmap(solve_definite, (None, 0))(curvature, jnp.eye(len(at)))
        inflations = jnp.diag(covariance) * jnp.diag(curvature)
        determined = ((inflations > 0) & (inflations < by_precision(1e13, 1e6))).all()
        step = covariance @ gradient
        settled = step @ gradient <= by_precision(1e-8, 1e-3) * variance
        directions = jnp.vstack([covariance, at])
        sizes = jnp.einsum("kp,pq,kq->k", directions, curvature, directions)
        errors = directions * jnp.sqrt(variance / (sizes[:, None] + tiny()))
        values, _, curvatures = jax.vmap(self.measure, (0, None))(
            at + jnp.vstack([step, errors, -errors]), at
        )
        rises = (values[1:] > value - 1e-3 * variance) & jnp.tile(sizes > tiny(), 2)
        steady = step @ curvatures[0] @ step >= 0.8 * step @ curvature @ step
        return jnp.isfinite(value) & determined & settled & steady & ~rises.any()


@jax.custom_jvp
def _with_implicit_derivatives(climber: _Climber, at: jax.Array) -> jax.Array:
    """Return `at`, which solves the score equation, as a function of all that the equation depends on."""
    return at


@_with_implicit_derivatives.defjvp
def _implicit_rule(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    """Return the estimate and its change -H^-1 dg, where g is the score and H its Jacobian."""

    def score(climber: _Climber, at: jax.Array) -> jax.Array:
        return climber.measure(at, at)[1]

    climber, at = primals[0], _with_implicit_derivatives(*primals)
    with jax.default_matmul_precision("highest"):
        change = jax.jvp(lambda climber: score(climber, at), (climber,), tangents[:1])[1]
        return at, -jnp.linalg.inv(jax.jacfwd(score, 1)(climber, at)) @ change
