"""The responses of a model with normal errors."""

import dataclasses
import math
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ...backend.arrays import Array
from ...backend.kernels import Batching
from ...backend.traces.tracing import values_at
from ..roots import cholesky_root
from .base import COSTLY, Explain, Measures, Responses, Truth, Units, padded_along, with_each_point

_POINTS_AT_ONCE = 8  # A costly model is evaluated at this many points in a batch.


class Measurements(Responses):
    """Normal responses. A set has the shape (rows, responses), and the model is evaluated once at each point.

    The likelihood reads the units at a point only through their mean and scatter. So for k responses, 2 k
    weighted rows with that mean and scatter stand for any greater number of units. Such rows come last.

    Attributes:
        rows: which of `points` each row is at.
        weights: how many units each row stands for.
        local: the model, which is a `Normal`.
        held: whether the variance stays as it is at the start, as in a step of reweighted least squares.
        filled: how many of `points` come before the padding, if there is any.
    """

    is_curved: ClassVar[bool] = True

    points: Float[Array, "points factors"]
    rows: Int[Array, " units"]
    weights: Float[Array, " units"]
    local: Any
    held: bool = eqx.field(static=True)
    filled: Any = None

    @classmethod
    def of(cls, local: Any, units: Units, scaled: bool) -> Self:
        """Return the responses of these units. If `scaled`, the variance is known only up to a factor."""
        most = 2 * math.prod(local.mean.shape)
        order, kept = np.argsort(units.counts > most, stable=True), np.minimum(units.counts, most)
        index = np.repeat(order, kept[order])
        held = scaled and local.variance is not None and local.variance.reads[1]
        weights = (units.counts / kept)[index]
        return cls(np.eye(local.shape[1]), units.points, units.rows[index], weights, local, held)

    @property
    def holds_variance(self) -> bool:
        return self.held

    @property
    def size(self) -> int:
        return len(self.rows) * (math.prod(self.local.shape) + math.prod(self.local.mean.shape) ** 2)

    @property
    def work(self) -> int:
        size = self.rows.size * self.local.shape[0] * self.local.shape[1]
        return size if self.local.smooth else COSTLY

    def with_padding(self, responses: np.ndarray) -> tuple[Self, np.ndarray]:
        """Add copies of the last point, and copies of the last unit with a weight of 0."""
        longer = dataclasses.replace(
            self,
            points=padded_along(self.points, 0),
            rows=padded_along(self.rows, 0),
            weights=padded_along(self.weights, 0, 0.0),
            filled=len(self.points),
        )
        return longer, padded_along(responses, 1)

    def measure(self, at: jax.Array, start: jax.Array, responses: jax.Array) -> Measures:
        """Return the log-likelihood up to a constant, its gradient, and the Fisher information."""
        local = self.local
        roots, scores, factors = self._standardised(at, start, responses, self.held)
        value = -(jnp.square(jnp.stack(scores)) * self.weights).sum() / 2
        # The variance may tell about theta too, in the rows that `Normal` adds.
        if roots.shape[1] > len(scores):
            value -= jnp.log(jnp.diagonal(factors, axis1=1, axis2=2)).sum(axis=1)[self.rows] @ self.weights
            pairs = [
                (i, j) for i in range(len(scores)) for j in range(i + 1) if i == j or local.is_correlated
            ]
            scores += [(scores[i] ** 2 - 1) * 0.5**0.5 if i == j else scores[i] * scores[j] for i, j in pairs]
        root_weights = jnp.sqrt(self.weights)[:, None]
        flat = (root_weights[:, :, None] * (roots @ self.basis)[self.rows]).reshape(-1, len(at))
        return value, (root_weights * jnp.column_stack(scores)).ravel() @ flat, flat.T @ flat

    def by_row(self, at: jax.Array, start: jax.Array, responses: jax.Array, shifts: jax.Array) -> Any:
        roots, scores, _ = self._standardised(at, start, responses, held=True)
        errors, weights = jnp.column_stack(scores) - shifts[self.rows], self.weights[:, None]
        middles = weights[..., None] * jnp.eye(len(scores))
        return (
            -(weights * errors**2).sum() / 2,
            self.rows,
            (roots @ self.basis)[self.rows],
            weights * errors,
            middles,
        )

    def _standardised(self, at: jax.Array, start: jax.Array, responses: jax.Array, held: bool) -> Any:
        """Return each point's root, a list of each response's standardised errors, and the factors."""
        local = _held_at(self.local, self.basis @ start) if held else self.local
        roots, means, factors = self._moments(local, self.basis @ at)
        errors, scores = responses - means[self.rows], list[jax.Array]()
        for i in range(means.shape[1]):  # This is forward substitution.
            known = sum(
                factors[self.rows, i, j] * score for j, score in enumerate(scores) if local.is_correlated
            )
            scores.append((errors[:, i] - known) / factors[self.rows, i, i])
        return roots, scores, factors

    def sample(self, truth: Truth, rng: np.random.Generator, explain: Explain) -> np.ndarray:
        _, means, factors = self._at(truth.thetas)
        count, k = len(truth.which), means.shape[2]
        # A point with many units has 2 k rows, whose weights sum to the number of those units.
        many = (2 * k * self.weights[self.weights > 1][:: 2 * k]).round()
        single = rng.standard_normal((count, (self.weights == 1).sum(), k))
        # Bartlett's decomposition gives a root of each scatter matrix.
        scatter = np.triu(rng.standard_normal((count, len(many), k, k)), 1)
        scatter[..., range(k), range(k)] = np.sqrt(
            rng.chisquare(many[:, None] - 1 - np.arange(k), (count, len(many), k))
        )
        pairs = np.sqrt(k) * np.concatenate([scatter, -scatter], axis=2)
        pairs = (pairs + rng.standard_normal((count, len(many), 1, k))) / np.sqrt(many)[:, None, None]
        noise = np.concatenate([single, pairs.reshape(count, 2 * k * len(many), k)], axis=1)
        noise = truth.sigma * (noise if truth.shifts is None else noise + truth.shifts[:, self.rows])
        draw_and_point = truth.which[:, None], self.rows
        return means[draw_and_point] + (factors[draw_and_point] @ noise[..., None])[..., 0]

    def roots(self, thetas: np.ndarray) -> np.ndarray:
        return np.sqrt(np.bincount(self.rows, self.weights))[:, None, None] * self._at(thetas)[0]

    def with_fallback(self) -> Self:
        return dataclasses.replace(self, local=self.local.with_fallback())

    def _moments(self, local: Any, theta: jax.Array) -> Any:
        """Return the moments at each point. A costly model is not evaluated at the padding."""
        if local.smooth or self.filled is None:
            return jax.vmap(lambda point: _moments_at(local, point, theta))(self.points)
        flat = jax.vmap(lambda point: _FlatMoments(local)(jnp.concatenate([point, theta])))
        n = math.prod(local.mean.shape)
        batching = Batching(len(self.points), _POINTS_AT_ONCE, 1)
        rows = batching.map(flat, (math.prod(local.shape) + n + n * n,), self.filled, self.points)
        return _split_moments(rows, local.shape, (len(rows),))

    def _at(self, thetas: np.ndarray) -> list[np.ndarray]:
        """Return the moments at each point as NumPy arrays, for each row of `thetas`."""
        rows = values_at(_FlatMoments(self.local), with_each_point(self.points, thetas), 64)
        return _split_moments(rows, self.local.shape, (len(thetas), len(self.points)))


def _split_moments(rows: Any, root_shape: tuple[int, ...], shape: tuple[int, ...]) -> list[Any]:
    """Split the rows of `_FlatMoments` into roots, means and factors, each with this leading shape."""
    size = math.prod(root_shape)
    n = math.isqrt(rows.shape[1] - size)  # n means and n * n factors follow the root.
    roots, means, factors = rows[:, :size], rows[:, size : size + n], rows[:, size + n :]
    return [roots.reshape(*shape, *root_shape), means.reshape(*shape, n), factors.reshape(*shape, n, n)]


@dataclasses.dataclass(frozen=True)
class _FlatMoments:
    """A function of a point joined to theta, which gives the three results of `_moments_at` in one vector."""

    local: Any

    def __call__(self, point_and_theta: jax.Array) -> jax.Array:
        point, theta = jnp.split(point_and_theta, [len(point_and_theta) - self.local.shape[1]])
        return jnp.concatenate([part.ravel() for part in _moments_at(self.local, point, theta)])


@dataclasses.dataclass
class _Held:
    """A variance function that ignores the theta that it is given, and uses a fixed one."""

    variance: Any
    theta: jax.Array

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the variance."""
        return self.variance.shape

    def __call__(self, point: jax.Array, _: jax.Array) -> jax.Array:
        return self.variance(point, self.theta)


def _held_at(local: Any, theta: jax.Array) -> Any:
    """Return the model with its variance held as it is at `theta`."""
    return (
        local if local.variance is None else dataclasses.replace(local, variance=_Held(local.variance, theta))
    )


def _moments_at(local: Any, point: jax.Array, theta: jax.Array) -> Measures:
    """Return a root of the information, the means, and the lower Cholesky factor of their covariance."""
    mean = local.mean(point, theta).ravel()
    variance = jnp.ones(()) if local.variance is None else local.variance(point, theta)
    factor = cholesky_root(variance).T if local.is_correlated else jnp.diag(jnp.sqrt(variance + 0 * mean))
    return local.parts(point, theta)[0], mean, factor
