"""The linear model with random block effects, fitted by restricted maximum likelihood (REML)."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...base.errors import DesignError
from ...study.covariance import Covariance
from ...study.groupings import incidence
from ...study.strata import Ratios, Split, Strata
from .estimation import residual_freedom, whitening
from .fitter import Fits
from .pilot import IN_BLOCKS, Pilot
from .variances import least_ratios


class MixedFits(NamedTuple):
    """The REML fits to several sets of responses.

    Attributes:
        roots: matrices R for which R R' is the estimates' covariance.
        sigmas: the errors' standard deviations.
        ratios: each grouping's variance over the errors'.
    """

    estimates: Float[np.ndarray, "sets parameters"]
    roots: Float[np.ndarray, "sets parameters parameters"]
    sigmas: Float[np.ndarray, " sets"]
    ratios: Ratios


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
        self.basis, self._split = whitening(rows, names), Split(np.ones(len(rows)), blocks)
        self._columns = self._split.parts(rows @ self.basis)
        self.strata = Strata.of(self._split, rows @ self.basis)
        self._residual_df = self.strata.residual_freedom() if fixed else residual_freedom(*rows.shape)
        if self._residual_df < 1:
            raise DesignError(
                "The blocks and the parameters leave no run to estimate the errors' size. Add runs."
            )

    def fit(self, responses: Float[np.ndarray, "sets runs"]) -> MixedFits:
        """Fit each set of responses by REML, with variance ratios of 0 or more.

        Ordinary least squares comes first, and REML works on its residuals, so that no digits cancel.
        """
        first = responses @ (whitened := self.rows @ self.basis)
        parts = self._split.parts((responses - first @ whitened.T).T)
        squares = np.moveaxis(self._split.products(parts, parts, "b,b->b"), 3, 0)
        crossed = np.moveaxis(self._split.products(parts, self._columns, "b,p->bp"), 3, 0)

        def solved(ratios: np.ndarray) -> tuple[np.ndarray, ...]:
            """Return the generalised least squares fit at these variance ratios.

            The four results are minus twice the restricted log-likelihood up to a constant, the estimates,
            their covariance for errors of variance 1, and the weighted residual sum of squares.
            """
            covariances = self.strata.covariances(weights := self.strata.weights(ratios))
            right = (weights[..., None] * crossed).sum(axis=(1, 2, 3))
            estimates = (covariances @ right[..., None])[..., 0]
            residual = (weights * squares).sum(axis=(1, 2, 3)) - (estimates * right).sum(axis=1)
            logs = np.log(weights[..., 0, 0]) if weights.shape[-1] == 1 else np.linalg.slogdet(weights)[1]
            value = -logs @ self.strata.multiplicities - np.linalg.slogdet(covariances)[1]
            residual = np.maximum(residual, 1e-300)
            return value + self._residual_df * np.log(residual), estimates, covariances, residual

        ratios = np.full((len(responses), 1), math.inf)
        if not self._fixed:
            ratios = least_ratios(lambda trial: solved(trial)[0], self.blocks.shape[1])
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

    def freedom(self, ratios: tuple[float, ...], test: np.ndarray) -> float:
        """Return the Satterthwaite degrees of freedom of one test at these variance ratios."""
        return float(self.strata.freedom(np.array([ratios]))(test @ self.basis)[0])

    def sample(
        self, theta: np.ndarray, sigma: float, ratios: tuple[float, ...], count: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw `count` sets of responses. Fixed effects change no estimate, and are left at 0."""
        effects = Covariance(ratios).effects(self.blocks, count, 1, rng)[..., 0]
        return self.rows @ theta + sigma * (effects + rng.standard_normal((count, len(self.rows))))


def fitted_in_blocks(fitter: MixedFitter, responses: np.ndarray) -> Pilot:
    """Return the REML fit to a pilot, or raise if its blocks' variance cannot be told from the errors'."""
    within, (runs, p) = fitter.strata.residual_freedom(), fitter.rows.shape
    if within < 1 or runs - p - within < 1:
        raise DesignError(
            "These blocks leave no degrees of freedom to tell their variance from the errors'. Add "
            f"{'runs to each block' if within < 1 else 'blocks'}, or drop a term."
        )
    if not fitter.strata.separates_the_variances():
        raise DesignError(
            "These groupings leave no degrees of freedom to tell their variances apart. Leave one out, add "
            "blocks, or drop a term."
        )
    (theta,), (root,), (sigma,), (row,) = fitter.fit(responses[None])
    ratios = tuple(row.tolist())
    resample = functools.partial(fitter.sample, theta, sigma, ratios)
    pilot = Pilot(theta, root @ root.T, runs, resample, fitter.fits, IN_BLOCKS, float(sigma), ratios)
    effects = _predicted_effects(fitter.blocks, row, responses - fitter.rows @ theta)
    return pilot._replace(effects=effects, freedom=functools.partial(fitter.freedom, ratios))


def _predicted_effects(blocks: np.ndarray, ratios: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Return the best linear unbiased prediction of what each run's blocks add to it."""
    from scipy.sparse import eye_array
    from scipy.sparse.linalg import spsolve

    marks, groupings = incidence(blocks)
    marks = (marks * np.sqrt(ratios[groupings])).tocsc()
    return np.asarray(marks @ spsolve(marks.T @ marks + eye_array(len(groupings)), marks.T @ residuals))
