"""Simulated experiments whose runs are in blocks."""

import math
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...backend.arrays import Array
from ...models.responses.base import COSTLY, Measures, Responses
from ...study.covariance import Covariance
from ...study.groupings import incidence
from .estimation import finished
from .fitter import Fits, Fitter, inverse_roots
from .mixed import MixedFitter
from .scoring import maximise
from .simulated import Experiment, truth_of

_FIXED = 1e4  # In a fit, this variance ratio stands for fixed effects.


class MixedExperiment(Experiment):
    """A simulated experiment in blocks for a linear model, fitted by restricted maximum likelihood (REML)."""

    def __init__(
        self,
        rows: np.ndarray,
        blocks: np.ndarray,
        names: Sequence[str],
        sigma: float,
        ratios: tuple[float, ...],
    ) -> None:
        self._fitter = MixedFitter(rows, blocks, names, fixed=math.inf in ratios)
        self._sigma, self._ratios = sigma, ratios
        self.size = 4 * len(rows) + 8 * len(names) ** 2 + 8 * self._fitter.strata.components.size

    def run(self, thetas: np.ndarray, rng: np.random.Generator) -> Fits:
        """Simulate and fit a sheet for each row of `thetas`, as theta plus the fit to the noise alone."""
        noise = self._fitter.sample(np.zeros(thetas.shape[1]), self._sigma, self._ratios, len(thetas), rng)
        fits = self._fitter.fits(noise)
        return fits._replace(estimates=thetas + fits.estimates)


class Joint(eqx.Module):
    """The joint log density of the responses and the blocks' effects.

    Its coordinates are those of the `likelihood`, followed by the effects, all in units of `sigma`.

    Attributes:
        members: a row for each point, with a 1 in the column of each of its blocks.
        loadings: what each of a block's effects adds to each of a run's predictors.
        precisions: 1 over the variance of each block's effect.
        sigma: the factor that multiplies a normal model's errors.
    """

    likelihood: Responses
    members: Float[Array, "points blocks"]
    loadings: Float[Array, "rows effects"]
    precisions: Float[Array, " blocks"]
    sigma: Any

    @classmethod
    def of(
        cls,
        likelihood: Responses,
        blocks: np.ndarray,
        loadings: np.ndarray,
        sigma: float,
        ratios: tuple[float, ...],
    ) -> Self:
        """Return the density for points in these `blocks`, whose effects have these variance `ratios`."""
        members, groupings = incidence(blocks)
        precisions = 1 / np.clip(ratios, 1e-8, _FIXED)[groupings]
        return cls(likelihood.with_fallback(), members.toarray(), loadings, precisions, sigma)

    @property
    def work(self) -> int:
        """The rough count of numbers that one evaluation holds."""
        return min(self.likelihood.work + self.members.size * len(self.loadings), COSTLY)

    def with_padding(self, responses: np.ndarray) -> tuple[Self, np.ndarray]:
        """Return both unchanged, since the number of blocks sets the shapes anyway."""
        return self, responses

    def measure(self, at: jax.Array, start: jax.Array, responses: jax.Array) -> Measures:
        """Return the joint log density, its gradient, and its expected curvature.

        A normal model's variance is held as it is at `start`.
        """
        p, sigma = len(self.likelihood.basis), self.sigma
        shifts = self.members @ at[p:].reshape(-1, self.loadings.shape[1]) @ self.loadings.T
        value, points, rows, gradients, middles = self.likelihood.by_row(
            sigma * at[:p], sigma * start[:p], responses, sigma * shifts
        )
        rows = jnp.concatenate(
            [rows, jax.vmap(jnp.kron, (0, None))(self.members[points], self.loadings)], axis=2
        )
        flat = rows.reshape(-1, len(at))
        prior = jnp.pad(self.precisions.repeat(self.loadings.shape[1]), (p, 0))
        curvature = flat.T @ (middles @ rows).reshape(flat.shape) + jnp.diag(prior)
        return (
            value / sigma**2 - prior @ jnp.square(at) / 2,
            gradients.ravel() @ flat / sigma - prior * at,
            curvature,
        )


class BlockedExperiment(Experiment):
    """A simulated experiment in blocks for any model that is not linear.

    Theta and the blocks' effects are fitted together, with the variances of the blocks and of the errors
    taken as known. For a GLM that is penalised quasi-likelihood. Each fit starts from the true theta.
    """

    def __init__(
        self,
        fitter: Fitter,
        blocks: np.ndarray,
        loadings: np.ndarray,
        sigma: float,
        ratios: tuple[float, ...],
    ) -> None:
        """Set up the fit with a whitened `fitter`, the block of each point, and the `Joint`'s `loadings`."""
        self._joint = Joint.of(fitter.likelihood, blocks, loadings, sigma, ratios)
        self._fitter, self._blocks, self._ratios = fitter, blocks, ratios
        self._effects = self._joint.members.shape[1] * loadings.shape[1]
        self.size = 4 * (len(fitter.names) + self._effects) ** 2 + 4 * fitter.likelihood.size

    def run(self, thetas: np.ndarray, rng: np.random.Generator) -> Fits:
        """Simulate block effects and responses for each row of `thetas`, and fit those not separated."""
        return self.fit(thetas, self.sample(thetas, rng))

    def sample(self, thetas: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw block effects and a set of responses for each row of `thetas`."""
        shifts = Covariance(self._ratios).effects(
            self._blocks, len(thetas), self._joint.loadings.shape[1], rng
        )
        return self._fitter.sample(truth_of(thetas, self._joint.sigma)._replace(shifts=shifts), rng)

    def fit(self, thetas: np.ndarray, responses: np.ndarray) -> Fits:
        """Fit the sets that are not separated, each from its row of `thetas`, or all from the one row."""
        joint, count, p = self._joint, len(responses), thetas.shape[1]
        thetas = np.broadcast_to(thetas, (count, p))
        kept = np.flatnonzero(~joint.likelihood.escapes(responses, np.zeros(count)).any(axis=1))
        if not len(kept):
            return Fits(kept, thetas[:0], None, count)
        basis = joint.sigma * joint.likelihood.basis
        starts = np.pad(np.linalg.solve(basis, thetas[kept].T).T, ((0, 0), (0, self._effects)))
        at, converged, _ = finished(maxima := maximise(joint, starts, responses[kept], 0.0))
        roots = basis @ inverse_roots(maxima.curvature[converged])[:, :p]
        return Fits(kept[converged], at[converged, :p] @ basis.T, roots, count - len(kept))
