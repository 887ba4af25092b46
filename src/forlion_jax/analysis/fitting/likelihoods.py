"""The likelihood of each kind of pilot: counts, or normal responses."""

import dataclasses
import math
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ...backend.arrays import Array
from ...backend.kernels import Batching
from ...backend.settings import platform
from ...backend.traces.tracing import values_at
from ...models.local.linked import Linked
from ...models.local.links import Link
from ...models.local.normal import Normal
from ...models.roots import cholesky_root
from .scoring import COSTLY, Measures, padded_along

_POINTS_AT_ONCE = 8  # A costly model is evaluated at this many points in a batch.


class Predictors(NamedTuple):
    """The linear predictors at some settings, which are `rows @ theta + offsets`."""

    rows: Float[np.ndarray, "points rows parameters"]
    offsets: Float[np.ndarray, "points rows"]

    @classmethod
    def at(cls, local: Linked, points: np.ndarray) -> "Predictors":
        """Return a model's linear predictors at these points."""
        return cls(local.rows_at(points), local.offsets_at(points))

    def under(self, thetas: Float[np.ndarray, "draws parameters"]) -> Float[np.ndarray, "draws points rows"]:
        """Return the predictors' values under each row of `thetas`."""
        return np.einsum("mrp,bp->bmr", self.rows, thetas) + self.offsets


class Counts(eqx.Module):
    """The `Likelihood` of a GLM or an MLM.

    A setting's responses are its count in each category. For a summed link, such as Poisson's, they are the
    sum of its units' responses and the number of those units.

    Attributes:
        rows: `hfunc` at each setting, times `basis`.
        observed: whether the curvature is minus the Hessian, and not its expectation.
        offsets: what known parameters add to each predictor.
    """

    rows: Float[Array, "points rows parameters"]
    basis: Float[Array, "parameters parameters"]
    link: Link = eqx.field(static=True)
    observed: bool = eqx.field(static=True)
    offsets: Float[Array, "points rows"]

    @property
    def work(self) -> int:
        """The rough count of numbers that one evaluation holds."""
        return self.rows.size * self.rows.shape[1]

    def measure(self, at: jax.Array, start: jax.Array, responses: jax.Array) -> Measures:
        """Return the log-likelihood, its gradient, and the observed or the expected information."""

        def at_setting(eta: jax.Array, counts: jax.Array) -> Measures:
            """Return one setting's log-likelihood, and its gradient and curvature in the predictors."""

            def log_likelihood(eta: jax.Array) -> jax.Array:
                return (counts * self.link.log_terms(eta)).sum()

            value, gradient = jax.value_and_grad(log_likelihood)(eta)
            if self.observed:
                return value, gradient, -jax.hessian(log_likelihood)(eta)
            return (
                value,
                gradient,
                (counts[1] if self.link.summed else counts.sum()) * self.link.weight(eta)[None],
            )

        m, r, p = self.rows.shape
        flat = self.rows.reshape(-1, p)
        values, gradients, middles = jax.vmap(at_setting, (0, 1))(
            (flat @ at).reshape(m, r) + self.offsets, responses
        )
        # Where many resamples share a batch, all their curvatures are one matrix product.
        if m * (r * p) ** 2 <= 2**22 and (self.work <= 2**13 or platform() != "cpu"):
            products = self.rows[:, :, None, :, None] * self.rows[:, None, :, None, :]
            curvature = (middles.ravel() @ products.reshape(-1, p * p)).reshape(p, p)
        else:
            curvature = flat.T @ (middles @ self.rows).reshape(-1, p)
        return values.sum(), gradients.ravel() @ flat, curvature

    def with_padding(self, responses: np.ndarray) -> tuple[Self, np.ndarray]:
        """Add copies of the last setting, with no units at them."""
        longer = dataclasses.replace(
            self, rows=padded_along(self.rows, 0), offsets=padded_along(self.offsets, 0)
        )
        return longer, padded_along(responses, 2, 0.0)

    def means(self, at: np.ndarray) -> np.ndarray:
        """Return `link_means` at each setting, for the parameters whose coordinates are `at`."""
        return link_means(self.link, self.rows @ at + self.offsets)


def link_means(link: Link, etas: np.ndarray) -> np.ndarray:
    """Return each category's probability, for each vector of predictors along the last axis.

    For a summed link, the first entry is the mean response of one unit instead.
    """
    if link.family is not None:
        return values_at(link.mean, etas.reshape(-1, 1)).reshape(etas.shape)
    terms = values_at(link.log_terms, etas.reshape(-1, etas.shape[-1]))
    with np.errstate(over="ignore"):
        return np.exp(terms).reshape(*etas.shape[:-1], -1)


class Measurements(eqx.Module):
    """The `Likelihood` of normal responses, which have a row for each unit.

    The model is evaluated once at each distinct point.

    Attributes:
        rows: which of `points` each unit is at.
        weights: how many units each row stands for.
        held: whether the variance stays as it is at the start, as in a step of reweighted least squares.
        filled: how many of `points` come before the padding, if there is any.
    """

    points: Float[Array, "points factors"]
    rows: Int[Array, " units"]
    weights: Float[Array, " units"]
    basis: Float[Array, "parameters parameters"]
    local: Normal = eqx.field(static=True)
    held: bool = eqx.field(static=True)
    filled: Any = None

    @property
    def work(self) -> int:
        """The rough count of numbers that one evaluation holds."""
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
        local, theta = self.local, self.basis @ at
        local = held_at(local, self.basis @ start) if self.held else local
        roots, means, factors = self._moments(local, theta)
        errors, scores = responses - means[self.rows], list[jax.Array]()
        for i in range(means.shape[1]):  # Forward substitution standardises the errors.
            known = sum(
                factors[self.rows, i, j] * score for j, score in enumerate(scores) if _correlated(local)
            )
            scores.append((errors[:, i] - known) / factors[self.rows, i, i])
        value = -(jnp.square(jnp.stack(scores)) * self.weights).sum() / 2
        # The variance may tell about theta too, in the rows that `Normal` adds.
        if roots.shape[1] > len(scores):
            value -= jnp.log(jnp.diagonal(factors, axis1=1, axis2=2)).sum(axis=1)[self.rows] @ self.weights
            pairs = [(i, j) for i in range(len(scores)) for j in range(i + 1) if i == j or _correlated(local)]
            scores += [(scores[i] ** 2 - 1) * 0.5**0.5 if i == j else scores[i] * scores[j] for i, j in pairs]
        root_weights = jnp.sqrt(self.weights)[:, None]
        flat = (root_weights[:, :, None] * (roots @ self.basis)[self.rows]).reshape(-1, len(at))
        return value, (root_weights * jnp.column_stack(scores)).ravel() @ flat, flat.T @ flat

    def _moments(self, local: Normal, theta: jax.Array) -> Any:
        """Return `moments` at each point. A costly model is not evaluated at the padding."""
        if local.smooth or self.filled is None:
            return jax.vmap(lambda point: moments(local, point, theta))(self.points)
        flat = jax.vmap(lambda point: _FlatMoments(local)(jnp.concatenate([point, theta])))
        n = math.prod(local.mean.shape)
        batching = Batching(len(self.points), _POINTS_AT_ONCE, 1)
        rows = batching.map(flat, (math.prod(local.shape) + n + n * n,), self.filled, self.points)
        return _split_moments(rows, local.shape, (len(rows),))

    def at(self, theta: np.ndarray) -> list[np.ndarray]:
        """Return `moments` at each point as NumPy arrays, for one theta or for each row of a matrix."""
        shape = *theta.shape[:-1], len(self.points)
        parts = [np.broadcast_to(a, (*shape, a.shape[-1])) for a in (self.points, theta[..., None, :])]
        rows = values_at(
            _FlatMoments(self.local), np.concatenate(parts, -1).reshape(math.prod(shape), -1), 64
        )
        return _split_moments(rows, self.local.shape, shape)


def _split_moments(rows: Any, root_shape: tuple[int, ...], shape: tuple[int, ...]) -> list[Any]:
    """Split the rows of `_FlatMoments` into roots, means and factors, each with this leading shape."""
    size = math.prod(root_shape)
    n = math.isqrt(rows.shape[1] - size)  # n means and n * n factors follow the root.
    roots, means, factors = rows[:, :size], rows[:, size : size + n], rows[:, size + n :]
    return [roots.reshape(*shape, *root_shape), means.reshape(*shape, n), factors.reshape(*shape, n, n)]


@dataclasses.dataclass(frozen=True)
class _FlatMoments:
    """A function of a point joined to theta, which gives the three `moments` in one vector."""

    local: Normal

    def __call__(self, point_and_theta: jax.Array) -> jax.Array:
        point, theta = jnp.split(point_and_theta, [len(point_and_theta) - self.local.shape[1]])
        return jnp.concatenate([part.ravel() for part in moments(self.local, point, theta)])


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


def held_at(local: Normal, theta: jax.Array) -> Normal:
    """Return the model with its variance held as it is at `theta`."""
    return (
        local if local.variance is None else dataclasses.replace(local, variance=_Held(local.variance, theta))
    )


def _correlated(local: Normal) -> bool:
    """Return whether the model gives a whole covariance matrix for its responses."""
    return local.variance is not None and len(local.variance.shape) == 2


def moments(local: Normal, point: jax.Array, theta: jax.Array) -> Measures:
    """Return a root of the information, the means, and the lower Cholesky factor of their covariance."""
    mean = local.mean(point, theta).ravel()
    variance = jnp.ones(()) if local.variance is None else local.variance(point, theta)
    factor = cholesky_root(variance).T if _correlated(local) else jnp.diag(jnp.sqrt(variance + 0 * mean))
    return local.parts(point, theta)[0], mean, factor
