"""The maximum likelihood fit of a model with normal errors."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ...base.errors import DesignError
from ...models.local.normal import Normal
from ...parameters.names import shown_values
from ...space.region import Region
from ..observations import Settings
from .estimation import CLOSE, Pilot, Refits, finished, residual_freedom, whitening
from .gaps import with_gaps
from .likelihoods import Measurements
from .scoring import Maxima, maximise

_GUESSES = 512
_REDRAWINGS = 8
_REWEIGHTINGS = 50


class NormalFitter:
    """A fitter for many sets of normal responses at the same settings.

    The first four arguments are those of `Measurements`. `scaled` says that the variance is known only up
    to a factor, which is estimated. `gaps` counts the responses that were not measured.

    Attributes:
        freedom: the residual degrees of freedom if the variance is `scaled`, and otherwise None.
    """

    def __init__(
        self,
        local: Normal,
        points: np.ndarray,
        rows: np.ndarray,
        weights: np.ndarray,
        scaled: bool,
        gaps: int = 0,
    ) -> None:
        r, p = local.shape
        self.freedom = residual_freedom(round(weights.sum()) * r - gaps, p) if scaled else None
        held = scaled and local.variance is not None and local.variance.reads[1]
        self.likelihood = Measurements(points, rows, weights, np.eye(p), local, held)

    def fall_back_if_needed(self, theta: np.ndarray) -> None:
        """Go over to the model's slower fallback form, if its gradients are not finite at `theta`."""
        if not np.isfinite(self.likelihood.at(theta)[0]).all():
            self.likelihood = dataclasses.replace(
                self.likelihood, local=self.likelihood.local.with_fallback()
            )

    def maxima(
        self, starts: np.ndarray, responses: np.ndarray, enough: float, bases: np.ndarray | None = None
    ) -> Maxima:
        """Maximise the likelihood of each set of responses, as `maximise` does.

        A variance that is held is brought up to date until the estimates stop moving, which is iteratively
        reweighted least squares. A fit that never settles gets a value of -inf.
        """
        maxima = maximise(self.likelihood, starts, responses, enough, bases)
        if not self.likelihood.held:
            return maxima
        moving = np.arange(len(starts))
        for _ in range(_REWEIGHTINGS):
            moving_responses, moving_bases = responses[moving], None if bases is None else bases[moving]
            refits = maximise(self.likelihood, maxima.at[moving], moving_responses, enough, moving_bases)
            change = refits.at - maxima.at[moving]
            distance = np.einsum("bp,bpq,bq->b", change, refits.curvature, change)
            for whole, part in zip(maxima, refits, strict=True):
                whole[moving] = part
            if not len(
                moving := moving[
                    distance > np.maximum(enough, 1e-12 * self.variance(refits, moving_responses))
                ]
            ):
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


class MeasuredPilot(Pilot):
    """A fit to measurements, of which those that are NaN are left out.

    `scaled` says that the variance is known only up to a factor, as in least squares.
    """

    resampling = "simulated from the fit"

    def __init__(
        self,
        local: Normal,
        settings: Settings,
        responses: np.ndarray,
        names: Sequence[str],
        start: np.ndarray | None,
        scaled: bool,
    ) -> None:
        self.totals, self._measured = np.bincount(settings.rows), ~np.isnan(responses)
        if gaps := int(np.isnan(responses).sum()):
            local, settings = with_gaps(local, settings, self._measured)
        responses = np.nan_to_num(responses)
        self.responses, self._settings = responses, settings
        self._fitter = fitter = NormalFitter(
            local, settings.points, settings.rows, np.ones(len(responses)), scaled, gaps
        )
        fitter.fall_back_if_needed(np.linspace(1.1, 1.9, len(names)) if start is None else start)
        if start is None:
            theta = self._search()
        else:
            self._information_root(start)
            theta = self._fitter.maxima(start[None], responses[None], 0.0).at[0]
        # Whitened where it ended, the fit goes on to full precision.
        remedy = "Give a better `start`, drop a parameter, or add runs at other settings."
        basis = whitening(self._information_root(theta), names, remedy)
        fitter.likelihood = dataclasses.replace(fitter.likelihood, basis=basis)
        maxima = self._fitter.maxima(np.linalg.solve(basis, theta)[None], responses[None], 0.0)
        at, converged, _ = finished(maxima, self._variance(maxima))
        if not converged[0]:
            raise DesignError(
                f"The fit did not converge; it reached theta = {shown_values(basis @ maxima.at[0])}. {remedy}"
            )
        self._at, self.theta, variance = at[0], basis @ at[0], self._variance(maxima)[0]
        self.covariance = variance * basis @ np.linalg.solve(maxima.curvature[0], basis.T)
        self.sigma = float(np.sqrt(variance)) if scaled else None

    def resample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw `count` sets of responses from the fitted model, with the pilot's gaps left at 0."""
        means, factors = (part[self._settings.rows] for part in self._likelihood.at(self.theta)[1:])
        noise = (self.sigma or 1.0) * rng.standard_normal((count, *means.shape))
        return self._measured * (means + (factors @ noise[..., None])[..., 0])

    def refit(self, responses: np.ndarray) -> Refits:
        starts = np.tile(self._at, (len(responses), 1))
        maxima = self._fitter.maxima(starts, responses, CLOSE * (self.sigma or 1.0) ** 2)
        at, converged, _ = finished(maxima, self._variance(maxima))
        return Refits(at[converged] @ self._likelihood.basis.T, 0, int((~converged).sum()))

    @property
    def _likelihood(self) -> Measurements:
        """The likelihood, in the fitter's current basis."""
        return self._fitter.likelihood

    def _variance(self, maxima: Maxima) -> np.ndarray:
        """Return the errors' variance under each of these fits to the pilot's responses."""
        return self._fitter.variance(maxima, self.responses[None])

    def _information_root(self, theta: np.ndarray) -> np.ndarray:
        """Return the roots of all the units' information, stacked, or raise if one is not finite."""
        roots, points = self._likelihood.at(theta)[0], self._settings.points
        if len(bad := np.flatnonzero(~np.isfinite(roots).all(axis=(1, 2)))):
            cause = self._likelihood.local.fault(points[bad[0]], theta[None]).cause
            space = self._settings.space
            raise DesignError(
                f"{cause} at {Region(space).describe(points[bad[0], : len(space.names)])}, for theta = "
                f"{shown_values(theta)}. Give another `start`, or leave out that row."
            )
        return roots[self._settings.rows].reshape(-1, len(theta))

    def _search(self) -> np.ndarray:
        """Return the best theta among the fits from guesses, or raise if different ones fit equally well.

        Among fits that tie, that with the fewest minus signs wins.
        """
        fits = self._fits_from_guesses()
        values = fits.value
        tied = np.flatnonzero(values >= values.max() - 1e-8 * self._variance(fits)[values.argmax()])
        negatives = (fits.at[tied] < 0).sum(axis=1)
        best, *rivals = tied[negatives == negatives.min()]
        for rival in rivals:
            change = fits.at[rival] - fits.at[best]
            if change @ fits.curvature[best] @ change > 1e-2 * self._variance(fits)[best]:
                raise DesignError(
                    f"The data fit theta = {shown_values(fits.at[best])} and "
                    f"theta = {shown_values(fits.at[rival])} equally well. Choose between them with `start`."
                )
        return fits.at[best]

    def _fits_from_guesses(self) -> Maxima:
        """Fit from guesses on the scales of the data, and then from the best fit with some entries redrawn.

        With many parameters, hardly any guess is right in all of them at once, and a fit often gets one part
        of the model right while another part lies flat. Redrawing goes on for as long as it helps.
        """
        rng, p = np.random.default_rng(0), len(self._likelihood.basis)
        factors = np.abs(self._settings.points).mean(axis=0)
        factors, height = np.append(factors[factors > 0], 1.0), np.abs(self.responses).mean() or 1.0
        scales = np.concatenate([factors, 1 / factors, height / factors, [1.0, height]])

        def guesses(count: int) -> np.ndarray:
            """Draw `count` thetas on the scales of the data, with most entries positive."""
            signs = rng.choice([1, 1, 1, -1], (count, p))
            return signs * rng.choice(scales, signs.shape) * rng.lognormal(0, 1, signs.shape)

        def fits(starts: np.ndarray) -> Maxima:
            """Fit the pilot's responses from each start, with a value of -inf in place of NaN."""
            responses = np.broadcast_to(self.responses, (len(starts), *self.responses.shape))
            maxima = self._fitter.maxima(starts, responses, 0.0)
            return maxima._replace(value=np.nan_to_num(maxima.value, nan=-np.inf, neginf=-np.inf))

        maxima = fits(guesses(_GUESSES))
        if np.isinf(maxima.value.max()):
            raise DesignError("The model is not finite at any guess of theta. Give `start`.")
        for _ in range(_REDRAWINGS):
            best, redrawn = maxima.value.argmax(), rng.random((_GUESSES // 2, p)) < min(2.5 / p, 0.5)
            refits = fits(np.where(redrawn, guesses(len(redrawn)), maxima.at[best]))
            helped = refits.value.max() > maxima.value[best] + 1e-3 * self._variance(maxima)[best]
            maxima = Maxima(*map(np.concatenate, zip(maxima, refits, strict=True)))
            if not helped:
                break
        return maxima
