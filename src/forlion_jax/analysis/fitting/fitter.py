"""The maximum likelihood fit to many sets of responses, for any model."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...models.responses.base import Explain, Responses, Truth
from .estimation import CLOSE, DROP_A_TERM, finished, whitening, whitenings
from .scoring import Maxima, maximise

_REWEIGHTINGS = 50


class Fits(NamedTuple):
    """The fits to those sets of responses that have an estimate.

    Attributes:
        fitted: the indices of those sets.
        roots: matrices R for which R R' is the estimates' covariance, or None after a rough fit.
        separated: how many of the other sets were separated.
        freedom: a function from a test's matrix L to each set's degrees of freedom, if those differ.
    """

    fitted: Int[np.ndarray, " fitted"]
    estimates: Float[np.ndarray, "fitted parameters"]
    roots: Float[np.ndarray, "fitted parameters columns"] | None
    separated: int = 0
    freedom: Callable[[np.ndarray], np.ndarray] | None = None


class Fitter:
    """A fitter for many sets of responses from the same units.

    Attributes:
        likelihood: the model's responses, in the fitter's current basis.
        explain: a function that gives the error for a point at which the model is not finite.
        freedom: the residual degrees of freedom if the fit estimates sigma, and otherwise None.
    """

    def __init__(
        self, likelihood: Responses, names: Sequence[str], explain: Explain, freedom: int | None = None
    ) -> None:
        self.likelihood, self.names, self.explain, self.freedom = likelihood, names, explain, freedom

    def roots(self, thetas: np.ndarray, *, check: bool = True) -> np.ndarray:
        """Return the likelihood's roots, going over to the model's slower form if that makes them finite."""
        if not np.isfinite(roots := self.likelihood.roots(thetas)).all():
            self.likelihood = self.likelihood.with_fallback()
            roots = self.likelihood.roots(thetas)
        if check and len(bad := np.argwhere(~np.isfinite(roots))):
            raise self.explain(thetas, bad[0, 1])
        return roots

    def whiten_at(self, theta: np.ndarray, remedy: str = DROP_A_TERM) -> None:
        """Change to the basis that whitens the information at `theta`.

        If that is singular, this raises an error that ends with `remedy`.
        """
        rows = self.roots(theta[None]).reshape(-1, len(theta))
        self.likelihood = self.likelihood.with_basis(whitening(rows, self.names, remedy))

    def sample(self, truth: Truth, rng: np.random.Generator) -> np.ndarray:
        """Draw sets of responses, or raise if the model is not finite under the `truth`."""
        if not self.likelihood.is_linear:
            self.roots(truth.thetas)
        return self.likelihood.sample(truth, rng, self.explain)

    def climb(
        self, thetas: np.ndarray, responses: np.ndarray, enough: float, bases: np.ndarray | None = None
    ) -> Maxima:
        """Maximise the likelihood of each set from its row of `thetas`, as `maximise` does.

        A variance that is held is brought up to date until the estimates stop moving, which is iteratively
        reweighted least squares. A fit that never settles gets a value of -inf.
        """
        likelihood = self.likelihood
        if bases is None:
            starts = np.linalg.solve(likelihood.basis, thetas.T).T
        else:
            starts = np.linalg.solve(bases, thetas[..., None])[..., 0]
        maxima = maximise(likelihood, starts, responses, enough, bases)
        if not likelihood.holds_variance:
            return maxima
        moving = np.arange(len(starts))
        for _ in range(_REWEIGHTINGS):
            moving_bases = None if bases is None else bases[moving]
            refits = maximise(likelihood, maxima.at[moving], responses[moving], enough, moving_bases)
            change = refits.at - maxima.at[moving]
            distance = np.einsum("bp,bpq,bq->b", change, refits.curvature, change)
            for whole, part in zip(maxima, refits, strict=True):
                whole[moving] = part
            moving = moving[distance > np.maximum(enough, 1e-12 * self.variance(refits, responses[moving]))]
            if not len(moving):
                break
        maxima.value[moving] = -np.inf
        return maxima

    def variance(self, maxima: Maxima, responses: np.ndarray) -> np.ndarray:
        """Return each fit's residual mean square, or 1 if the model knows its variance.

        There is a floor, because data without noise still have their rounding error.
        """
        if self.freedom is None:
            return np.ones(len(maxima.value))
        return np.maximum(-2 * maxima.value / self.freedom, 1e-24 * np.square(responses).mean(axis=(1, 2)))

    def finished(self, maxima: Maxima, responses: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the maxima after a last Newton step, whether each converged, and its `escapes`."""
        at, converged, flattest = finished(maxima, self.variance(maxima, responses))
        directions = self.likelihood.escapes(responses, converged * flattest)
        return at, converged & (flattest > self.likelihood.least_curvature), directions

    def fit(self, truth: Truth, responses: np.ndarray, *, roughly: bool = False) -> Fits:
        """Fit each set from the theta that it was drawn under, and keep those that have an estimate.

        The first climb is rough, since separated sets would climb for ever. The others then go on to full
        precision, unless the estimates are wanted only `roughly`.
        """
        likelihood, p, enough = self.likelihood, len(self.names), CLOSE * truth.sigma**2
        kept = np.flatnonzero(~likelihood.plainly_separated(responses))
        if not len(kept):
            return Fits(kept, np.empty((0, p)), None, len(responses))
        # If the last climb is to have a basis for each set, the first has too, so that they share a kernel.
        has_own_bases = likelihood.is_curved and not roughly
        bases = np.broadcast_to(likelihood.basis, (len(kept), p, p)) if has_own_bases else None
        maxima = self.climb(truth.thetas[truth.which[kept]], responses[kept], enough, bases)
        at, converged, directions = self.finished(maxima, responses[kept])
        bounded = ~directions.any(axis=1)
        separated = len(responses) - int(bounded.sum())
        if roughly or likelihood.least_curvature:  # Only a fit that is nearly flat needs a second climb.
            good = converged & bounded
            roots = None if roughly else likelihood.basis @ inverse_roots(maxima.curvature[good])
            return Fits(kept[good], at[good] @ likelihood.basis.T, roots, separated)
        kept, ends = kept[bounded], maxima.at[bounded] @ likelihood.basis.T
        fits = self._precise_fits(ends, responses[kept], CLOSE * enough)
        return fits._replace(fitted=kept[fits.fitted], separated=separated)

    def _precise_fits(self, thetas: np.ndarray, responses: np.ndarray, enough: float) -> Fits:
        """Take rough estimates on to full precision, and keep those that converge and estimate all of theta.

        If the likelihood is curved, each set's basis whitens the information at its own rough estimates.
        """
        likelihood, (count, p) = self.likelihood, thetas.shape
        kept, bases = np.arange(count), np.broadcast_to(likelihood.basis, (count, p, p))
        if likelihood.is_curved:
            roots = likelihood.roots(thetas).reshape(count, -1, p)
            bases, lost = whitenings(np.where(np.isfinite(roots).all(axis=(1, 2), keepdims=True), roots, 0.0))
            kept = np.flatnonzero(~lost.any(axis=(1, 2)))
            thetas, responses, bases = thetas[kept], responses[kept], bases[kept]
        if not len(kept):
            return Fits(kept, thetas, None)
        maxima = self.climb(thetas, responses, enough, bases if likelihood.is_curved else None)
        variance = self.variance(maxima, responses)
        at, good, _ = finished(maxima, variance)
        roots = np.sqrt(variance[good])[:, None, None] * bases[good] @ inverse_roots(maxima.curvature[good])
        return Fits(kept[good], (bases[good] @ at[good, :, None])[..., 0], roots)


def inverse_roots(curvatures: np.ndarray) -> np.ndarray:
    """Return a matrix R with R R' = H^-1, for each positive definite matrix H."""
    values, axes = np.linalg.eigh(curvatures)
    return axes / np.sqrt(values)[:, None]
