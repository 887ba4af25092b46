"""The information of normal responses about the parameters of their mean and their variance."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...backend.arrays import Array
from ...backend.rows import on_each_row
from ...base.errors import DesignError
from ..base import Fault, Local, Moments, Parts
from ..gradients.differences import FALLBACK, Fallback
from ..gradients.slopes import with_slopes
from ..responses.base import Observed, Responses, Units
from ..responses.distributions import CorrelatedGaussian, Distribution, Gaussian
from ..responses.measurements import Measurements
from ..roots import cholesky_root
from ..traits import ResponseKind, Traits
from .skips import Skips


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Normal(Local):
    """The information of normal responses whose mean has the Jacobian J and whose covariance is V.

    It is J'V^-1 J + tr(V^-1 V_m V^-1 V_n) / 2, where V_m is the derivative of V in parameter m. U is the
    identity. X has a row for each response, and more for the second term if the variance depends on theta.

    Attributes:
        variance: a function that gives a number, a vector or a covariance matrix; or None for 1.
        reverse: whether gradients in theta need reverse mode, as diffrax's default adjoint does.
        fallback: how to replace a gradient that is NaN, as that of `dose**hill` is at 0. With None, it stays.
        skips: the samples that a run may lack, if any may.
    """

    mean: Any
    variance: Any
    shape: tuple[int, int] = eqx.field(static=True)
    smooth: bool = eqx.field(static=True)
    reverse: bool = eqx.field(static=True, default=False)
    fallback: Fallback | None = None
    skips: Skips | None = dataclasses.field(default=None, kw_only=True)

    @property
    def differentiated(self) -> tuple[int, ...]:
        return tuple(range(self.shape[1]))

    def parts(self, point: jax.Array, theta: jax.Array) -> Parts:
        def with_jacobian(function: Callable[[jax.Array], jax.Array]) -> tuple[jax.Array, jax.Array]:
            return with_slopes(function, theta, reverse=self.reverse, fallback=self.fallback)

        mean_at, variance_at = self._functions_of_theta(point)
        mean, gradients = with_jacobian(mean_at)
        gradients = jnp.where(jnp.isfinite(mean)[:, None], gradients, jnp.nan)
        if self.variance is None:
            return gradients, None
        if varies := self.shape[0] > len(mean):
            variance, variance_gradients = with_jacobian(variance_at)
        else:
            variance = variance_at(theta)
        if variance.ndim < 2:
            variance = jnp.broadcast_to(variance, mean.shape)[:, None]
            more = [jnp.atleast_2d(variance_gradients) / variance * 0.5**0.5] if varies else []
            return jnp.vstack([gradients / jnp.sqrt(variance), *more]), None
        factor = jnp.linalg.cholesky(variance)
        whitening = jax.scipy.linalg.solve_triangular(
            factor, jnp.eye(len(mean), dtype=mean.dtype), lower=True
        )
        whitening = jnp.where(_symmetric(variance), whitening, jnp.nan)
        if not varies:
            return whitening @ gradients, None
        i, j = np.tril_indices(len(mean))
        more_rows = jnp.einsum("ia,abp,jb->ijp", whitening, variance_gradients, whitening)[i, j]
        scales = jnp.where((i == j)[:, None], 0.5**0.5, 1.0)
        return jnp.vstack([whitening @ gradients, scales * more_rows]), None

    def _functions_of_theta(self, point: jax.Array) -> tuple[Callable[[jax.Array], jax.Array], ...]:
        """Return the mean and the variance at a point. A skipped sample has 0 and 1, and so tells nothing."""
        if self.skips is None:
            return lambda theta: self.mean(point, theta).ravel(), lambda theta: self.variance(point, theta)
        point, is_taken = self.skips.apart(point, self.mean.shape)
        kept, other = (
            (jnp.outer(is_taken, is_taken), jnp.eye(len(is_taken))) if self.is_correlated else (is_taken, 1.0)
        )
        return (
            lambda theta: jnp.where(is_taken, self.mean(point, theta).ravel(), 0.0),
            lambda theta: jnp.where(kept, self.variance(point, theta), other),
        )

    def skipping(self, columns: tuple[int, ...]) -> Self:
        if self.mean.shape[:1] != (len(columns),) or len(columns) < 2:
            return super().skipping(columns)
        source = self.mean.source
        forms = source.forms or getattr(source.function.given, "forms", ())  # The second is a black box's.
        are_sorted = any(getattr(form, "times", ()) for form in forms)
        return dataclasses.replace(self, skips=Skips(columns, are_sorted))

    def with_fallback(self, fallback: Fallback = FALLBACK) -> Self:
        return dataclasses.replace(self, fallback=fallback)

    def moments(self, point: jax.Array, theta: jax.Array, effect: jax.Array) -> Moments:
        mean = self.mean(point, theta).ravel()
        variance = jnp.ones(()) if self.variance is None else self.variance(point, theta)
        variance = jnp.broadcast_to(jnp.diag(variance) if self.is_correlated else variance, mean.shape)
        return mean + effect * jnp.sqrt(variance), variance

    @property
    def is_correlated(self) -> bool:
        return self.variance is not None and len(self.variance.shape) == 2

    def responses_of(self, units: Units, traits: Traits) -> Responses:
        return Measurements.of(self, units, traits.needs_sigma)

    def likelihood_of(self, observed: Observed, kind: ResponseKind, scaled: bool) -> tuple[Responses, Array]:
        points, responses, weights = observed
        held = scaled and self.variance is not None and self.variance.reads[1]
        likelihood = Measurements(jnp.eye(self.shape[1]), points, np.arange(len(points)), weights, self, held)
        return likelihood, responses.reshape(len(points), -1)

    def distribution(self, point: jax.Array, theta: jax.Array, kind: ResponseKind) -> Distribution:
        mean = self.mean(point, theta)
        variance = jnp.ones((), mean.dtype) if self.variance is None else self.variance(point, theta)
        if variance.ndim < 2:
            return Gaussian.of(mean, variance)
        factor = cholesky_root(variance).T
        return CorrelatedGaussian(mean, jnp.where((jnp.diag(factor) > 0).all(), factor, jnp.nan))

    def predictions(self) -> Local:
        responses = int(np.prod(self.mean.shape))
        return dataclasses.replace(self, variance=None, shape=(responses, self.shape[1]))

    def block_effects(self, rows: Array) -> Array:
        """Return an effect for each response, in proportion to its errors."""
        if self.shape[0] > (responses := int(np.prod(self.mean.shape))):
            raise DesignError(
                "With blocks, what the variance tells about theta is not counted. Give the model quasi=True."
            )
        if self.skips is not None:
            raise DesignError("Blocks do not go with runs that lack a sample. Leave out one or the other.")
        return np.eye(responses)

    def fault(self, point: Any, draws: np.ndarray) -> Fault:
        def first_not(sound: Callable[[jax.Array], Any]) -> int | None:
            """Return the index of the first draw that fails a test, or None if all pass."""
            failed = np.flatnonzero(~np.asarray(on_each_row(sound)(draws)))
            return failed[0] if len(failed) else None

        remedy = "Narrow the region to leave that point out, or check theta."
        if (draw := first_not(lambda theta: jnp.isfinite(self.mean(point, theta)).all())) is not None:
            return Fault(draw, "The mean is not finite", remedy)
        if self.variance and (draw := first_not(lambda t: _positive(self.variance(point, t)))) is not None:
            wanted = "positive definite and symmetric" if len(self.variance.shape) == 2 else "positive"
            remedy = "Add a constant term to it, or narrow the region."
            return Fault(draw, f"The variance is not {wanted}", remedy)
        draw = first_not(lambda theta: jnp.isfinite(jnp.square(self.parts(point, theta)[0]).sum()))
        return Fault(draw or 0, "The model's gradient in theta is not finite", remedy)


def _symmetric(matrix: jax.Array) -> jax.Array:
    """Return whether a matrix is symmetric, within a tolerance relative to its diagonal."""
    return (jnp.square(matrix - matrix.T) <= 1e-10 * jnp.outer(jnp.diag(matrix), jnp.diag(matrix))).all()


def _positive(variance: jax.Array) -> jax.Array:
    """Return whether variances are positive, or a covariance matrix is symmetric and positive definite."""
    if variance.ndim < 2:
        return (jnp.isfinite(variance) & (variance > 0)).all()
    return _symmetric(variance) & (jnp.diag(jnp.linalg.cholesky(variance)) > 0).all()
