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
from ...models.local.linked import Linked
from ...models.local.normal import Normal
from ...models.local.wrapped import effect_count
from ...study.covariance import Covariance
from ...study.runs import Runs
from .estimation import finished, whitening
from .likelihoods import Counts, Measurements, Predictors, held_at, moments
from .mixed import MixedFitter
from .scoring import COSTLY, Measures, maximise
from .separation import escapes
from .simulated import Experiment, Explain, Fits, counts_for, inverse_roots

_FIXED = 1e4  # In a fit, this variance ratio stands for fixed effects.


class MixedExperiment(Experiment):
    """A simulated experiment in blocks for a linear model, fitted by restricted maximum likelihood (REML)."""

    def __init__(
        self, rows: np.ndarray, blocks: np.ndarray, names: Sequence[str], sigma: float, ratio: float
    ) -> None:
        self._fitter, self._sigma, self._ratio = (
            MixedFitter(rows, blocks, names, ratio == math.inf),
            sigma,
            ratio,
        )
        self.size = 4 * len(rows) + 8 * len(names) ** 2

    def run(self, thetas: np.ndarray, rng: np.random.Generator) -> Fits:
        """Simulate and fit a sheet for each row of `thetas`, as theta plus the fit to the noise alone."""
        fits = self._fitter.fit(self._sigma * self._fitter.noise(len(thetas), self._ratio, rng))
        degrees_of_freedom = self._fitter.freedom(fits.ratios)
        return Fits(np.arange(len(thetas)), thetas + fits.estimates, fits.roots, 0, degrees_of_freedom)


class _Joint(eqx.Module):
    """The joint log density of the responses and the blocks' effects, as a `Likelihood`.

    Its coordinates are theta's in `basis`, followed by the blocks' effects.

    Attributes:
        totals: the number of runs at each point.
        members: a row for each point, with a 1 in the column of its block.
        precision: 1 over the variance of a block's effect.
        sigma: the factor that multiplies a normal model's errors.
    """

    points: Float[Array, "points factors"]
    totals: Float[Array, " points"]
    members: Float[Array, "points blocks"]
    basis: Float[Array, "parameters parameters"]
    precision: Any
    sigma: Any
    local: Linked | Normal = eqx.field(static=True)

    @property
    def work(self) -> int:
        """The rough count of numbers that one evaluation holds."""
        size = len(self.points) * self.local.shape[0] * (len(self.basis) + self.members.shape[1])
        return size if self.local.smooth else COSTLY

    def with_padding(self, responses: np.ndarray) -> tuple[Self, np.ndarray]:
        """Return both unchanged, since the number of blocks sets the shapes anyway."""
        return self, responses

    def measure(self, at: jax.Array, start: jax.Array, responses: jax.Array) -> Measures:
        """Return the joint log density, its gradient, and its expected curvature.

        A normal model's variance is held as it is at `start`.
        """
        local, p, loadings = self.local, len(self.basis), self.local.block_effects(np.zeros(self.local.shape))
        theta, effects = self.basis @ at[:p], at[p:].reshape(-1, loadings.shape[1])

        def at_point(point: jax.Array, total: jax.Array, member: jax.Array, response: jax.Array) -> Measures:
            """Return one point's log density, its gradient, and two factors of its curvature."""
            shift = loadings @ (member @ effects)
            if isinstance(local, Linked):
                rows = jnp.atleast_2d(local.hfunc(point))
                eta = local.shifted(rows @ theta, point) + shift
                value, gradient = jax.value_and_grad(
                    lambda predictor: response @ local.link.log_terms(predictor)
                )(eta)
                middle = total * local.link.weight(eta).reshape(len(rows), -1)
            else:
                rows, mean, factor = moments(held_at(local, self.basis @ start[:p]), point, theta)
                errors = (
                    jax.scipy.linalg.solve_triangular(factor, response - mean, lower=True) / self.sigma
                    - shift
                )
                rows, value, gradient = rows / self.sigma, -total * (errors @ errors) / 2, total * errors
                middle = total * jnp.eye(len(rows))
            rows = jnp.hstack([rows @ self.basis, jnp.kron(member, loadings)])
            return value, gradient @ rows, (rows, middle @ rows)  # type: ignore[return-value]

        values, gradients, (rows, weighted) = jax.vmap(at_point)(
            self.points, self.totals, self.members, responses
        )
        prior = self.precision * (np.arange(len(at)) >= p)
        curvature = rows.reshape(-1, len(at)).T @ weighted.reshape(-1, len(at)) + jnp.diag(prior)
        return values.sum() - prior @ jnp.square(at) / 2, gradients.sum(axis=0) - prior * at, curvature


class BlockedExperiment(Experiment):
    """A simulated experiment in blocks for any model that is not linear.

    Theta and the blocks' effects are fitted together, with the variances of the blocks and of the errors
    taken as known. For a GLM that is penalised quasi-likelihood. Each fit starts from the true theta.
    """

    def __init__(
        self,
        local: Linked | Normal,
        runs: Runs,
        roots: np.ndarray,
        names: Sequence[str],
        sigma: float,
        ratio: float,
        explain: Explain,
    ) -> None:
        """Set up the fit. `roots` are those of the runs' information, as if they were independent."""
        (points, totals, blocks), self._ratio, self._explain = runs, ratio, explain
        basis = sigma * whitening((np.sqrt(totals)[:, None, None] * roots).reshape(-1, len(names)), names)
        members, precision = (
            1.0 * (blocks[:, None] == np.arange(blocks.max() + 1)),
            1 / np.clip(ratio, 1e-8, _FIXED),
        )
        local = local if isinstance(local, Linked) else local.with_fallback()
        self._joint = _Joint(points, 1.0 * totals, members, basis, precision, sigma, local)
        self._effects = members.shape[1], effect_count(local)
        self._blocks = blocks
        self.size = 4 * (len(names) + math.prod(self._effects)) ** 2 + 4 * roots.size

    def run(self, thetas: np.ndarray, rng: np.random.Generator) -> Fits:
        """Simulate block effects and responses for each row of `thetas`, and fit those not separated."""
        joint, (count, p) = self._joint, thetas.shape
        shifts = Covariance(self._ratio).effects(self._blocks, count, self._effects[1], rng)
        separated: Any = np.zeros(count, bool)
        if isinstance(local := joint.local, Linked):
            rows, offsets = predictors = Predictors.at(local, joint.points)
            etas = predictors.under(thetas) + shifts
            responses = counts_for(
                local.link,
                etas,
                joint.totals.astype(int),
                rng,
                lambda setting: self._explain(thetas, setting),
            ).mT
            separated = escapes(
                Counts(rows @ joint.basis, joint.basis, local.link, False, offsets), responses.mT > 0
            ).any(axis=1)
        else:
            _, means, factors = Measurements(joint.points, None, None, None, local, False).at(thetas)
            noise = shifts + rng.standard_normal(means.shape) / np.sqrt(joint.totals)[:, None]
            responses = means + joint.sigma * (factors @ noise[..., None])[..., 0]
        if not len(kept := np.flatnonzero(~separated)):
            return Fits(kept, np.empty(0), np.empty(0), count)
        starts = np.pad(
            np.linalg.solve(joint.basis, thetas[kept].T).T, ((0, 0), (0, math.prod(self._effects)))
        )
        maxima = maximise(joint, starts, responses[kept], 0.0)
        at, converged, _ = finished(maxima)
        roots = joint.basis @ inverse_roots(maxima.curvature[converged])[:, :p]
        return Fits(kept[converged], at[converged, :p] @ joint.basis.T, roots, int(separated.sum()))
