"""The responses of a model given by its log density. The curvature is the Fisher information."""

import dataclasses
import functools
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ...backend.arrays import Array
from ...backend.kernels import Batching, Kernel
from ...backend.traces.tracing import values_at
from ...base import limits
from .base import BETTER_START, Explain, Measures, Responses, Truth, Units, padded_along, with_each_point
from .distributions import quantiles

_GUESSES = 256


class Outcomes(Responses):
    """One response for each unit. A response at or past the ending is censored.

    Attributes:
        rows: which of `points` each unit is at.
        weights: how many units each row stands for, which is 0 for padding.
        local: the model, which is a `Density`.
    """

    least_curvature: ClassVar[float] = 1e-4

    points: Float[Array, "points factors"]
    rows: Int[Array, " units"]
    weights: Float[Array, " units"]
    local: Any

    @classmethod
    def of(cls, local: Any, units: Units) -> Self:
        """Return the responses of these units, with a row for each."""
        if units.counts.max() > 1:
            limits.SHEET.check("A simulated design", units.counts.sum())
        rows = units.rows.repeat(units.counts)
        return cls(np.eye(local.shape[1]), units.points, rows, np.ones(len(rows)), local)

    @property
    def advice(self) -> str:
        return f"The data may be separated. {BETTER_START}"

    @property
    def size(self) -> int:
        return 4 * len(self.rows)

    @property
    def work(self) -> int:
        return (len(self.rows) + 200 * len(self.points)) * len(self.basis)

    def with_padding(self, responses: np.ndarray) -> tuple[Self, np.ndarray]:
        """Add copies of the last point, and copies of the last unit with a weight of 0."""
        points, rows = padded_along(self.points, 0), padded_along(self.rows, 0)
        longer = dataclasses.replace(
            self, points=points, rows=rows, weights=padded_along(self.weights, 0, 0.0)
        )
        return longer, padded_along(responses, 1)

    def value(self, theta: jax.Array, responses: Any) -> jax.Array:
        """Return the log-likelihood."""
        return jnp.where(self.weights > 0, self._log_densities(theta, responses), 0.0) @ self.weights

    def _log_densities(self, theta: jax.Array, responses: Any) -> jax.Array:
        """Return each unit's log density, or its log probability of survival if it is censored."""
        local, points = self.local, self.points[self.rows]
        log_densities = jax.vmap(local.log_density, (0, None, 0))
        if local.censored is None:
            return log_densities(points, theta, responses[:, None]).ravel()
        endings = jax.vmap(local.ending)(self.points)[self.rows]
        survivals = jax.vmap(local.log_survival, (0, None))(self.points, theta)[self.rows]
        uncensored = log_densities(points, theta, jnp.minimum(responses, endings)[:, None]).ravel()
        return jnp.where(responses < endings - 1e-9 * jnp.abs(endings), uncensored, survivals)

    def measure(self, at: jax.Array, start: jax.Array, responses: jax.Array) -> Measures:
        """Return the log-likelihood, its gradient, and the Fisher information."""
        jacobian = jax.jacrev if self.local.log_density.needs_reverse else jax.jacfwd
        gradient, value = jacobian(
            lambda coordinates: (self.value(self.basis @ coordinates, responses),) * 2, has_aux=True
        )(at)
        rows, middles = jax.vmap(self.local.parts, (0, None))(self.points, self.basis @ at)
        rows, totals = rows @ self.basis, jnp.zeros(len(self.points)).at[self.rows].add(self.weights)
        return (
            value,
            gradient,
            jnp.einsum("m,mrp,mrq->pq", totals, rows, rows if middles is None else middles @ rows),
        )

    def roots(self, thetas: np.ndarray) -> np.ndarray:
        roots = values_at(_OfPointAndTheta(self.local, False), with_each_point(self.points, thetas), 8)
        roots = roots.reshape(len(thetas), len(self.points), *roots.shape[1:])
        return np.sqrt(np.bincount(self.rows))[:, None, None] * roots

    def with_fallback(self) -> Self:
        return dataclasses.replace(self, local=self.local.with_fallback())

    def sample(self, truth: Truth, rng: np.random.Generator, explain: Explain) -> np.ndarray:
        samples = np.empty((len(truth.which), len(self.rows)))
        for j, theta in enumerate(truth.thetas):
            samples[truth.which == j] = self._quantiles(theta, rng.random(samples[truth.which == j].shape))
        return samples

    def _quantiles(self, theta: np.ndarray, shares: Float[np.ndarray, "sets units"]) -> np.ndarray:
        """Return the response below which each unit's distribution has these `shares` of its probability."""
        grids = values_at(_OfPointAndTheta(self.local, True), with_each_point(self.points, theta[None]), 8)
        responses = np.empty(shares.shape)
        for j, (outcomes, chances) in enumerate(grids):
            responses[:, self.rows == j] = quantiles(
                self.local.outcomes, outcomes, chances, shares[:, self.rows == j]
            )
        return responses

    def first_guess(self, responses: np.ndarray) -> np.ndarray:
        """Return the most likely of many random guesses at theta, drawn on the scales of the data."""
        rng, p = np.random.default_rng(0), len(self.basis)
        sizes = np.array([np.median(responses), np.std(responses), np.abs(self.points).max()])
        sizes = np.abs(sizes[sizes != 0])
        scales = np.concatenate(
            [[0.0, 0.0, 0.0, 1.0, 1.0, -1.0], sizes, 1 / sizes, np.log(sizes), -np.log(sizes)]
        )
        guesses = np.vstack([np.zeros(p), np.ones(p), rng.choice(scales, (_GUESSES, p))])
        return guesses[self._values(guesses, responses).argmax()]

    def is_peak(self, responses: np.ndarray, theta: np.ndarray, covariance: np.ndarray) -> bool:
        """Return whether the likelihood falls a standard error away, as it does not for separated data."""
        steps = covariance / np.sqrt(covariance.diagonal())[:, None]
        values = self._values(np.vstack([theta, theta + steps, theta - steps]), responses)
        return bool(values[1:].max() <= values[0] - 1e-4)

    def _values(self, thetas: np.ndarray, responses: np.ndarray) -> np.ndarray:
        """Return the log-likelihood of one set at each row of `thetas`, or -inf where it is not finite."""
        likelihood, (responses,) = self.with_padding(responses[None])
        values = Batching(_GUESSES, 1, 1).call(
            functools.partial(log_likelihood_kernel, likelihood, responses), thetas
        )
        return np.nan_to_num(values, nan=-np.inf, posinf=-np.inf, neginf=-np.inf)


@Kernel
def log_likelihood_kernel(
    likelihood: Outcomes, responses: jax.Array, batching: Batching, count: jax.Array, thetas: jax.Array
) -> jax.Array:
    """Return the log-likelihood at each row of `thetas`."""
    return batching.map(jax.vmap(lambda theta: likelihood.value(theta, responses)), (), count, thetas)


@dataclasses.dataclass(frozen=True)
class _OfPointAndTheta:
    """A function of a point joined to theta, which gives a root of the information there.

    If `sampling` is true, it gives a fine grid of outcomes and their probabilities instead, to sample from.
    """

    local: Any
    sampling: bool

    def __call__(self, point_and_theta: jax.Array) -> jax.Array:
        point, theta = jnp.split(point_and_theta, [len(point_and_theta) - self.local.shape[1]])
        if not self.sampling:
            return self.local.root(*self.local.parts(point, theta))
        outcomes, weights, logs = self.local.nodes(point, theta, even=True)
        return jnp.stack([outcomes, weights * jnp.exp(logs)])
