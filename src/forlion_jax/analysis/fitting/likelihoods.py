"""The likelihood of each kind of pilot: counts, or normal responses."""

import dataclasses
import math
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...backend.kernels import Batching
from ...backend.settings import platform
from ...backend.traces.tracing import values_at
from ...models.local.linked import Linked
from ...models.local.links import Link
from ...models.local.normal import Normal
from ...models.roots import cholesky_root
from .scoring import COSTLY, Measures, padded_along

_POINTS_AT_ONCE = 8  # of a costly model


class Predictors(NamedTuple):
    """The linear predictors at some settings: `rows` (m, r, p) times theta, plus `offsets` (m, r)."""

    rows: np.ndarray
    offsets: np.ndarray

    @classmethod
    def at(cls, local: Linked, points: np.ndarray) -> "Predictors":
        """Return those of a model at these points."""
        return cls(local.rows_at(points), local.offsets_at(points))

    def under(self, thetas: np.ndarray) -> np.ndarray:
        """Return their values for each row of `thetas`, with shape (B, m, r)."""
        return np.einsum("mrp,bp->bmr", self.rows, thetas) + self.offsets


class Counts(eqx.Module):
    """A GLM or an MLM. A setting's responses are its count in each category, or a Poisson sum and its units.

    Attributes:
        rows: `hfunc` at each setting, times `basis`: shape (m, r, p).
        observed: whether the curvature is minus the Hessian, and not its expectation.
        offsets: what known parameters add to each predictor, with shape (m, r).
    """

    rows: Any
    basis: Any
    link: Link = eqx.field(static=True)
    observed: bool = eqx.field(static=True)
    offsets: Any

    @property
    def work(self) -> int:
        return self.rows.size * self.rows.shape[1]

    def measure(self, at: jax.Array, start: jax.Array, responses: jax.Array) -> Measures:
        def at_setting(eta: jax.Array, counts: jax.Array) -> Measures:
            def log_likelihood(eta: jax.Array) -> jax.Array:
                return (counts * self.link.log_terms(eta)).sum()

            value, slope = jax.value_and_grad(log_likelihood)(eta)
            if self.observed:
                return value, slope, -jax.hessian(log_likelihood)(eta)
            return (
                value,
                slope,
                (counts[1] if self.link.summed else counts.sum()) * self.link.weight(eta)[None],
            )

        m, r, p = self.rows.shape
        flat = self.rows.reshape(-1, p)
        values, slopes, middles = jax.vmap(at_setting, (0, 1))(
            (flat @ at).reshape(m, r) + self.offsets, responses
        )
        # Where many resamples share a batch, all their curvatures are one matrix product.
        if m * (r * p) ** 2 <= 2**22 and (self.work <= 2**13 or platform() != "cpu"):
            products = self.rows[:, :, None, :, None] * self.rows[:, None, :, None, :]
            curvature = (middles.ravel() @ products.reshape(-1, p * p)).reshape(p, p)
        else:
            curvature = flat.T @ (middles @ self.rows).reshape(-1, p)
        return values.sum(), slopes.ravel() @ flat, curvature

    def with_padding(self, responses: np.ndarray) -> tuple[Self, np.ndarray]:
        """Add copies of the last setting, with no units at them."""
        longer = dataclasses.replace(
            self, rows=padded_along(self.rows, 0), offsets=padded_along(self.offsets, 0)
        )
        return longer, padded_along(responses, 2, 0.0)

    def means(self, at: np.ndarray) -> np.ndarray:
        return link_means(self.link, self.rows @ at + self.offsets)


def link_means(link: Link, etas: np.ndarray) -> np.ndarray:
    """For each row of predictors: each category's probability, or first the mean of a unit."""
    if link.family is not None:
        return values_at(link.mean, etas.reshape(-1, 1)).reshape(etas.shape)
    terms = values_at(link.log_terms, etas.reshape(-1, etas.shape[-1]))
    with np.errstate(over="ignore"):
        return np.exp(terms).reshape(*etas.shape[:-1], -1)


class Measurements(eqx.Module):
    """Normal responses, a row for each unit. The model is evaluated once at each distinct point.

    Attributes:
        rows: which of `points` each unit is at.
        weights: how many units each row stands for.
        held: whether the variance stays as it is at the start, as in a step of reweighted least squares.
        filled: how many of `points` come before the padding, if there is any.
    """

    points: Any
    rows: Any
    weights: Any
    basis: Any
    local: Normal = eqx.field(static=True)
    held: bool = eqx.field(static=True)
    filled: Any = None

    @property
    def work(self) -> int:
        each = self.rows.size * self.local.shape[0] * self.local.shape[1]
        return each if self.local.smooth else COSTLY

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
        local, theta = self.local, self.basis @ at
        local = held_at(local, self.basis @ start) if self.held else local
        slopes, means, factors = self._moments(local, theta)
        errors, scores = responses - means[self.rows], list[jax.Array]()
        for i in range(means.shape[1]):  # forward substitution
            known = sum(
                factors[self.rows, i, j] * score for j, score in enumerate(scores) if _correlated(local)
            )
            scores.append((errors[:, i] - known) / factors[self.rows, i, i])
        value = -(jnp.square(jnp.stack(scores)) * self.weights).sum() / 2
        # The variance may tell about theta too, in the rows that `Normal` adds.
        if slopes.shape[1] > len(scores):
            value -= jnp.log(jnp.diagonal(factors, axis1=1, axis2=2)).sum(axis=1)[self.rows] @ self.weights
            pairs = [(i, j) for i in range(len(scores)) for j in range(i + 1) if i == j or _correlated(local)]
            scores += [(scores[i] ** 2 - 1) * 0.5**0.5 if i == j else scores[i] * scores[j] for i, j in pairs]
        roots = jnp.sqrt(self.weights)[:, None]
        flat = (roots[:, :, None] * (slopes @ self.basis)[self.rows]).reshape(-1, len(at))
        return value, (roots * jnp.column_stack(scores)).ravel() @ flat, flat.T @ flat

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
        """`moments` at each point, on the host, for one theta or for each row of a matrix."""
        shape = *theta.shape[:-1], len(self.points)
        parts = [np.broadcast_to(a, (*shape, a.shape[-1])) for a in (self.points, theta[..., None, :])]
        rows = values_at(
            _FlatMoments(self.local), np.concatenate(parts, -1).reshape(math.prod(shape), -1), 64
        )
        return _split_moments(rows, self.local.shape, shape)


def _split_moments(rows: Any, root_shape: tuple[int, ...], shape: tuple[int, ...]) -> list[Any]:
    """Split the rows of `_FlatMoments` into roots, means and factors, each with this leading shape."""
    size = math.prod(root_shape)
    n = math.isqrt(rows.shape[1] - size)  # n means and n * n factors follow the root
    roots, means, factors = rows[:, :size], rows[:, size : size + n], rows[:, size + n :]
    return [roots.reshape(*shape, *root_shape), means.reshape(*shape, n), factors.reshape(*shape, n, n)]


@dataclasses.dataclass(frozen=True)
class _FlatMoments:
    local: Normal

    def __call__(self, point_and_theta: jax.Array) -> jax.Array:
        point, theta = jnp.split(point_and_theta, [len(point_and_theta) - self.local.shape[1]])
        return jnp.concatenate([part.ravel() for part in moments(self.local, point, theta)])


@dataclasses.dataclass
class _Held:
    variance: Any
    theta: jax.Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.variance.shape

    def __call__(self, point: jax.Array, _: jax.Array) -> jax.Array:
        return self.variance(point, self.theta)


def held_at(local: Normal, theta: jax.Array) -> Normal:
    """With its variance as it is at `theta`."""
    return (
        local if local.variance is None else dataclasses.replace(local, variance=_Held(local.variance, theta))
    )


def _correlated(local: Normal) -> bool:
    return local.variance is not None and len(local.variance.shape) == 2


def moments(local: Normal, point: jax.Array, theta: jax.Array) -> Measures:
    """A root of the information, the means, and a Cholesky factor of their covariance."""
    mean = local.mean(point, theta).ravel()
    variance = jnp.ones(()) if local.variance is None else local.variance(point, theta)
    factor = cholesky_root(variance).T if _correlated(local) else jnp.diag(jnp.sqrt(variance + 0 * mean))
    return local.parts(point, theta)[0], mean, factor
