"""Fits and simulations of a model given by its log density. The curvature is the Fisher information."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ...backend.arrays import Array
from ...backend.kernels import Batching, Kernel
from ...backend.traces.tracing import values_at
from ...base import limits
from ...base.errors import DesignError
from ...models.local.density import Density, is_interval
from ...parameters.names import shown_values
from ...space.region import Region
from ..observations import Settings
from .estimation import CLOSE, Pilot, Refits, finished, whitening
from .scoring import Maxima, Measures, maximise, padded_along
from .simulated import Experiment, Explain, Fits, inverse_roots

_GUESSES = 256


class _Responses(eqx.Module):
    """The `Likelihood` of one response for each unit. A response at or past the ending is censored.

    Attributes:
        rows: which of `points` each unit is at.
        weights: 0 for a unit that is only padding, and 1 for any other.
    """

    points: Float[Array, "points factors"]
    rows: Int[Array, " units"]
    weights: Float[Array, " units"]
    basis: Float[Array, "parameters parameters"]
    local: Density = eqx.field(static=True)

    @property
    def work(self) -> int:
        """The rough count of numbers that one evaluation holds."""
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
        return jnp.where(self.weights > 0, self._log_densities(theta, responses), 0.0).sum()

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


@Kernel
def log_likelihood_kernel(
    likelihood: _Responses, responses: jax.Array, batching: Batching, count: jax.Array, thetas: jax.Array
) -> jax.Array:
    """Return the log-likelihood at each row of `thetas`."""
    return batching.map(jax.vmap(lambda theta: likelihood.value(theta, responses)), (), count, thetas)


@dataclasses.dataclass(frozen=True)
class _OfPointAndTheta:
    """A function of a point joined to theta, which gives a root of the information there.

    If `sampling` is true, it gives a fine grid of outcomes and their probabilities instead, to sample from.
    """

    local: Density
    sampling: bool

    def __call__(self, point_and_theta: jax.Array) -> jax.Array:
        point, theta = jnp.split(point_and_theta, [len(point_and_theta) - self.local.shape[1]])
        if not self.sampling:
            return self.local.root(*self.local.parts(point, theta))
        outcomes, weights, logs = self.local.nodes(point, theta, even=True)
        return jnp.stack([outcomes, weights * jnp.exp(logs)])


class DensityFitter:
    """A fitter for many sets of responses from a log density. `rows` says which point each unit is at."""

    def __init__(
        self, local: Density, points: np.ndarray, rows: np.ndarray, names: Sequence[str], explain: Explain
    ) -> None:
        self.likelihood, self._names, self._explain = (
            _Responses(points, rows, np.ones(len(rows)), np.eye(len(names)), local),
            names,
            explain,
        )

    def _at(self, theta: np.ndarray, sampling: bool = False) -> np.ndarray:
        """Return the root of the information at each point, or with `sampling` its grid of outcomes."""
        points = self.likelihood.points
        points_and_theta = np.hstack([points, np.tile(theta, (len(points), 1))])
        return values_at(_OfPointAndTheta(self.likelihood.local, sampling), points_and_theta, 8)

    def whiten_at(self, theta: np.ndarray, remedy: str) -> np.ndarray:
        """Change to the basis that whitens the information at `theta`, and return theta in that basis.

        If the information is not finite there, the model goes over to its slower fallback form. `remedy` ends
        the error that is raised if the data cannot estimate some parameter.
        """
        if not np.isfinite(roots := self._at(theta)).all():
            self.likelihood = dataclasses.replace(
                self.likelihood, local=self.likelihood.local.with_fallback()
            )
            if len(bad := np.argwhere(~np.isfinite(roots := self._at(theta)))):
                raise self._explain(theta[None], bad[0, 0])
        rows = np.sqrt(np.bincount(self.likelihood.rows))[:, None, None] * roots
        basis = whitening(rows.reshape(-1, len(theta)), self._names, remedy)
        self.likelihood = dataclasses.replace(self.likelihood, basis=basis)
        return np.linalg.solve(basis, theta)

    def sample(
        self, theta: np.ndarray, count: int, rng: np.random.Generator
    ) -> Float[np.ndarray, "sets units"]:
        """Draw `count` sets of responses under `theta`, by inverting the distribution function."""
        local, rows = self.likelihood.local, self.likelihood.rows
        samples = rng.random((count, len(rows)))
        for j, (outcomes, chances) in enumerate(self._at(theta, sampling=True)):
            order, uniforms = np.argsort(outcomes, stable=True), samples[:, rows == j]
            cumulative = np.cumsum(chances[order]) / chances.sum()
            drawn = outcomes[order][np.searchsorted(cumulative, uniforms).clip(None, len(cumulative) - 1)]
            if is_interval(local.outcomes):
                # A continuous response is interpolated between the nodes, unless it is a censored time.
                smooth = np.interp(uniforms, cumulative - chances[order] / chances.sum() / 2, outcomes[order])
                drawn = np.where(uniforms > cumulative[-2], drawn, smooth)
            samples[:, rows == j] = np.round(drawn) if local.outcomes == "counts" else drawn
        return samples

    def maxima(
        self, starts: np.ndarray, responses: np.ndarray, enough: float
    ) -> tuple[Maxima, np.ndarray, np.ndarray]:
        """Return where each climb ended, the estimates in the likelihood's basis, and which converged.

        A fit that runs off to infinity has no information left, and does not count as converged.
        """
        at, converged, flattest = finished(maxima := maximise(self.likelihood, starts, responses, enough))
        return maxima, at, converged & (flattest > 1e-4)


class DensityPilot(Pilot):
    """A model given by its log density, fitted to one response for each unit."""

    resampling = "simulated from the fit"

    def __init__(
        self, local: Density, settings: Settings, responses: np.ndarray, names: Sequence[str], start: Any
    ) -> None:
        def explain(draws: np.ndarray, setting: int) -> DesignError:
            """Return the error that says why the information is not finite at a setting."""
            fault, where = (
                local.fault(settings.points[setting], draws),
                Region(settings.space).describe(settings.points[setting]),
            )
            return DesignError(
                f"{fault.cause} at {where}, for theta = {shown_values(draws[0])}. {fault.remedy}"
            )

        self.responses, self.totals = responses, np.bincount(settings.rows)
        self._fitter = fitter = DensityFitter(local, settings.points, settings.rows, names, explain)
        theta = self._guess(settings.points) if start is None else start
        remedy, converged = "Give a better `start`, drop a parameter, or add runs at other settings.", False
        for turn in range(3):  # Whitened where it ended, the fit goes on to full precision.
            maxima, at, (converged,) = fitter.maxima(
                fitter.whiten_at(theta, remedy)[None], responses[None], 0.0
            )
            theta = fitter.likelihood.basis @ (at[0] if converged else maxima.at[0])
            if not np.isfinite(maxima.value[0]):
                raise DesignError(
                    f"Some response is impossible at theta = {shown_values(theta)}. Give a better `start`."
                )
            if converged and turn:
                break
        basis = fitter.likelihood.basis
        self.covariance = basis @ np.linalg.pinv(maxima.curvature[0]) @ basis.T
        # Where the data are separated, the likelihood does not fall a standard error away from the estimates.
        axes = np.vstack([np.eye(len(theta)), -np.eye(len(theta))])
        values = (
            self._values(
                theta + axes @ self.covariance / np.sqrt(np.tile(self.covariance.diagonal(), 2))[:, None]
            )
            if converged
            else np.inf
        )
        if not converged or np.max(values) > maxima.value[0] - 1e-4:
            raise DesignError(
                f"The fit did not converge; it reached theta = {shown_values(theta)}. The data may be "
                f"separated. {remedy}"
            )
        self._at, self.theta = at[0], theta

    def resample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self._fitter.sample(self.theta, count, rng)

    def refit(self, responses: np.ndarray) -> Refits:
        _, at, converged = self._fitter.maxima(np.tile(self._at, (len(responses), 1)), responses, CLOSE**2)
        return Refits(at[converged] @ self._fitter.likelihood.basis.T, 0, int((~converged).sum()))

    def _values(self, thetas: np.ndarray) -> np.ndarray:
        """Return the log-likelihood at each row of `thetas`, or -inf where it is not finite."""
        likelihood, (responses,) = self._fitter.likelihood.with_padding(self.responses[None])
        values = Batching(_GUESSES, 1, 1).call(
            functools.partial(log_likelihood_kernel, likelihood, responses), thetas
        )
        return np.nan_to_num(values, nan=-np.inf, posinf=-np.inf, neginf=-np.inf)

    def _guess(self, points: np.ndarray) -> np.ndarray:
        """Return the most likely of many random guesses at theta, drawn on the scales of the data."""
        rng, p = np.random.default_rng(0), len(self._fitter.likelihood.basis)
        sizes = np.array([np.median(self.responses), np.std(self.responses), np.abs(points).max()])
        sizes = np.abs(sizes[sizes != 0])
        scales = np.concatenate(
            [[0.0, 0.0, 0.0, 1.0, 1.0, -1.0], sizes, 1 / sizes, np.log(sizes), -np.log(sizes)]
        )
        guesses = np.vstack([np.zeros(p), np.ones(p), rng.choice(scales, (_GUESSES, p))])
        return guesses[self._values(guesses).argmax()]


class DensityExperiment(Experiment):
    """A simulated experiment for a model given by its log density. Each fit starts from the true theta."""

    def __init__(
        self,
        local: Density,
        points: np.ndarray,
        totals: np.ndarray,
        names: Sequence[str],
        theta: np.ndarray,
        explain: Explain,
    ) -> None:
        limits.SHEET.check("A simulated design", totals.sum())
        self._fitter = DensityFitter(local, points, np.arange(len(points)).repeat(totals), names, explain)
        self._fitter.whiten_at(theta, "Drop a parameter, or add runs at other settings.")
        self.size = 4 * int(totals.sum())

    def run(self, thetas: np.ndarray, rng: np.random.Generator) -> Fits:
        fitter, (distinct, which) = self._fitter, np.unique(thetas, axis=0, return_inverse=True)
        responses, basis = np.empty((len(thetas), len(fitter.likelihood.rows))), fitter.likelihood.basis
        for j, theta in enumerate(distinct):
            responses[which.ravel() == j] = fitter.sample(theta, int((which == j).sum()), rng)
        maxima, at, converged = fitter.maxima(np.linalg.solve(basis, thetas.T).T, responses, CLOSE**2)
        return Fits(
            np.flatnonzero(converged),
            at[converged] @ basis.T,
            basis @ inverse_roots(maxima.curvature[converged]),
        )
