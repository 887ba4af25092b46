"""Simulated experiments whose runs are in blocks."""

import math
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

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

_FIXED = 1e4  # the ratio that stands for fixed effects in a fit


class MixedExperiment(Experiment):
    """A linear model, fitted by REML."""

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
        found = self._fitter.fit(self._sigma * self._fitter.noise(len(thetas), self._ratio, rng))
        freedom = self._fitter.freedom(found.ratios)
        return Fits(np.arange(len(thetas)), thetas + found.estimates, found.roots, 0, freedom)


class _Joint(eqx.Module):
    """The log density of the responses and the blocks' effects. Its coordinates end with those effects.

    Attributes:
        members: a row for each point, that marks its block.
        sigma: what multiplies a normal model's errors.
    """

    points: Any
    totals: Any
    members: Any
    basis: Any
    precision: Any
    sigma: Any
    local: Linked | Normal = eqx.field(static=True)

    @property
    def work(self) -> int:
        size = len(self.points) * self.local.shape[0] * (len(self.basis) + self.members.shape[1])
        return size if self.local.smooth else COSTLY

    def with_padding(self, responses: np.ndarray) -> tuple[Self, np.ndarray]:
        """Add nothing, since the number of blocks sets the shapes anyway."""
        return self, responses

    def measure(self, at: jax.Array, start: jax.Array, responses: jax.Array) -> Measures:
        local, p, loadings = self.local, len(self.basis), self.local.block_effects(np.zeros(self.local.shape))
        theta, effects = self.basis @ at[:p], at[p:].reshape(-1, loadings.shape[1])

        def at_point(point: jax.Array, total: jax.Array, member: jax.Array, seen: jax.Array) -> Measures:
            shift = loadings @ (member @ effects)
            if isinstance(local, Linked):
                rows = jnp.atleast_2d(local.hfunc(point))
                eta = local.shifted(rows @ theta, point) + shift
                value, slope = jax.value_and_grad(lambda own: seen @ local.link.log_terms(own))(eta)
                middle = total * local.link.weight(eta).reshape(len(rows), -1)
            else:
                rows, mean, factor = moments(held_at(local, self.basis @ start[:p]), point, theta)
                errors = (
                    jax.scipy.linalg.solve_triangular(factor, seen - mean, lower=True) / self.sigma - shift
                )
                rows, value, slope = rows / self.sigma, -total * (errors @ errors) / 2, total * errors
                middle = total * jnp.eye(len(rows))
            rows = jnp.hstack([rows @ self.basis, jnp.kron(member, loadings)])
            return value, slope @ rows, (rows, middle @ rows)  # type: ignore[return-value]

        values, slopes, (rows, weighted) = jax.vmap(at_point)(
            self.points, self.totals, self.members, responses
        )
        prior = self.precision * (np.arange(len(at)) >= p)
        curvature = rows.reshape(-1, len(at)).T @ weighted.reshape(-1, len(at)) + jnp.diag(prior)
        return values.sum() - prior @ jnp.square(at) / 2, slopes.sum(axis=0) - prior * at, curvature


class BlockedExperiment(Experiment):
    """Any other model. theta and the blocks' effects are fitted together, with both variances as known.

    For a GLM that is penalised quasi-likelihood. Each fit starts from the sheet's own theta.
    """

    def __init__(
        self,
        local: Linked | Normal,
        runs: Runs,
        slopes: np.ndarray,
        names: Sequence[str],
        sigma: float,
        ratio: float,
        explain: Explain,
    ) -> None:
        """`slopes` are the roots of the runs' information, as if those were independent."""
        (points, totals, blocks), self._ratio, self._explain = runs, ratio, explain
        basis = sigma * whitening((np.sqrt(totals)[:, None, None] * slopes).reshape(-1, len(names)), names)
        members, precision = (
            1.0 * (blocks[:, None] == np.arange(blocks.max() + 1)),
            1 / np.clip(ratio, 1e-8, _FIXED),
        )
        local = local if isinstance(local, Linked) else local.with_fallback()
        self._joint = _Joint(points, 1.0 * totals, members, basis, precision, sigma, local)
        self._effects = members.shape[1], effect_count(local)
        self._blocks = blocks
        self.size = 4 * (len(names) + math.prod(self._effects)) ** 2 + 4 * slopes.size

    def run(self, thetas: np.ndarray, rng: np.random.Generator) -> Fits:
        joint, (count, p) = self._joint, thetas.shape
        shifts = Covariance(self._ratio).effects(self._blocks, count, self._effects[1], rng)
        separated: Any = np.zeros(count, bool)
        if isinstance(local := joint.local, Linked):
            rows, offsets = predictors = Predictors.at(local, joint.points)
            etas = predictors.under(thetas) + shifts
            responses = counts_for(
                local.link, etas, joint.totals.astype(int), rng, lambda at: self._explain(thetas, at)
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
        found = maximise(joint, starts, responses[kept], 0.0)
        at, converged, _ = finished(found)
        roots = joint.basis @ inverse_roots(found.curvature[converged])[:, :p]
        return Fits(kept[converged], at[converged, :p] @ joint.basis.T, roots, int(separated.sum()))
