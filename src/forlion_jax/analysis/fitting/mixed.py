"""The linear model with random block effects, fitted by restricted maximum likelihood (REML)."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...backend.golden import Bracket, narrowed
from ...base.errors import DesignError
from ...study.covariance import Covariance
from ...study.strata import Strata, by_stratum
from .estimation import residual_freedom, whitening
from .fitter import Fits
from .pilot import IN_BLOCKS, Pilot

_RATIOS = np.append(0.0, np.geomspace(1e-4, 1e8, 49))


class MixedFits(NamedTuple):
    """The REML fits to several sets of responses.

    Attributes:
        roots: matrices R for which R R' is the estimates' covariance.
        sigmas: the errors' standard deviations.
        ratios: the blocks' variance over the errors'.
    """

    estimates: Float[np.ndarray, "sets parameters"]
    roots: Float[np.ndarray, "sets parameters parameters"]
    sigmas: Float[np.ndarray, " sets"]
    ratios: Float[np.ndarray, " sets"]


class MixedFitter:
    """A fitter for many sets of responses to the same runs, each of which has a row of the model matrix.

    If `fixed` is true, the block effects are fixed, which is an infinite variance ratio.

    Attributes:
        basis: the matrix that gives `rows @ basis` orthonormal columns. `strata` are those of that product.
    """

    def __init__(
        self, rows: np.ndarray, blocks: np.ndarray, names: Sequence[str], fixed: bool = False
    ) -> None:
        self.rows, self.blocks, self._fixed = rows, blocks, fixed
        self.basis, ones = whitening(rows, names), np.ones(len(rows))
        self._columns = by_stratum(rows @ self.basis, ones, blocks)[2]
        self.strata = Strata.of(rows @ self.basis, ones, blocks)
        self._residual_df = self.strata.residual_freedom() if fixed else residual_freedom(*rows.shape)
        if self._residual_df < 1:
            raise DesignError(
                "The blocks and the parameters leave no run to estimate the errors' size. Add runs."
            )

    def fit(self, responses: Float[np.ndarray, "sets runs"]) -> MixedFits:
        """Fit each set of responses by REML, with a variance ratio of 0 or more.

        Ordinary least squares comes first, and REML works on its residuals, so that no digits cancel.
        """
        first = responses @ (whitened := self.rows @ self.basis)
        parts = by_stratum((responses - first @ whitened.T).T, np.ones(len(self.rows)), self.blocks)[2]
        squares = np.array([np.square(part).sum(axis=0) for part in parts]).T
        crossed = np.stack(
            [part.T @ columns for part, columns in zip(parts, self._columns, strict=True)], axis=1
        )

        def solved(ratios: np.ndarray) -> tuple[np.ndarray, ...]:
            """Return the generalised least squares fit at these variance ratios.

            The four results are minus twice the restricted log-likelihood up to a constant, the estimates,
            their covariance for errors of variance 1, and the weighted residual sum of squares.
            """
            weights, covariances = self.strata.weights(ratios), self.strata.covariances(ratios)
            right = (weights[:, :, None] * crossed).sum(axis=1)
            estimates = (covariances @ right[..., None])[..., 0]
            residual = np.maximum((weights * squares).sum(axis=1) - (estimates * right).sum(axis=1), 1e-300)
            value = -np.log(weights) @ self.strata.dimensions - np.linalg.slogdet(covariances)[1]
            return value + self._residual_df * np.log(residual), estimates, covariances, residual

        ratios = np.full(len(responses), math.inf) if self._fixed else _least(lambda trial: solved(trial)[0])
        _, estimates, covariances, residual = solved(ratios)
        sigmas = np.sqrt(residual / self._residual_df)
        values, axes = np.linalg.eigh(covariances)
        roots = sigmas[:, None, None] * self.basis @ (axes * np.sqrt(np.abs(values))[:, None])
        return MixedFits((first + estimates) @ self.basis.T, roots, sigmas, ratios)

    def fits(self, responses: np.ndarray) -> Fits:
        """Return the REML fits, with the Satterthwaite degrees of freedom of their tests."""
        fits = self.fit(responses)
        # A bootstrap makes no tests, so this is worked out only when it is first asked for.
        whitened_freedom = functools.cache(functools.partial(self.strata.freedom, fits.ratios))

        def freedom(test: np.ndarray) -> np.ndarray:
            return whitened_freedom()(test @ self.basis)

        return Fits(np.arange(len(responses)), fits.estimates, fits.roots, 0, freedom)

    def freedom(self, ratio: float, test: np.ndarray) -> float:
        """Return the Satterthwaite degrees of freedom of one test at this variance ratio."""
        return float(self.strata.freedom(np.array([ratio]))(test @ self.basis)[0])

    def sample(
        self, theta: np.ndarray, sigma: float, ratio: float, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw `count` sets of responses. Fixed effects change no estimate, and are left at 0."""
        effects = Covariance(ratio).effects(self.blocks, count, 1, rng)[..., 0]
        return self.rows @ theta + sigma * (effects + rng.standard_normal((count, len(self.rows))))


def _least(function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Return the variance ratio that minimises `function`, for each set of responses.

    A grid comes first, on which the least ratio wins a tie. A golden-section search then refines it.
    """
    values = np.array([function(np.array([ratio])) for ratio in _RATIOS])
    best = (values <= values.min(axis=0) + 1e-9).argmax(axis=0)
    low, high = _RATIOS[np.maximum(best - 1, 0)], _RATIOS[np.minimum(best + 1, len(_RATIOS) - 1)]
    bracket = Bracket(low, _RATIOS[best], high, -values[best, np.arange(len(best))])
    for _ in range(24):
        bracket = narrowed(lambda ratios: -function(ratios), bracket, 1e-13)
    return bracket.best


def fitted_in_blocks(fitter: MixedFitter, responses: np.ndarray) -> Pilot:
    """Return the REML fit to a pilot, or raise if its blocks' variance cannot be told from the errors'."""
    within, (runs, p) = fitter.strata.residual_freedom(), fitter.rows.shape
    if within < 1 or runs - p - within < 1:
        raise DesignError(
            "These blocks leave no degrees of freedom to tell their variance from the errors'. Add "
            f"{'runs to each block' if within < 1 else 'blocks'}, or drop a term."
        )
    (theta,), (root,), (sigma,), (ratio,) = fitter.fit(responses[None])
    resample = functools.partial(fitter.sample, theta, sigma, ratio)
    sums = np.bincount(fitter.blocks, responses - fitter.rows @ theta)
    effects = ratio * sums / (1 + ratio * np.bincount(fitter.blocks))
    pilot = Pilot(theta, root @ root.T, runs, resample, fitter.fits, IN_BLOCKS, float(sigma), float(ratio))
    return pilot._replace(effects=effects, freedom=functools.partial(fitter.freedom, ratio))
