"""The maximum likelihood fit of a GLM or an MLM to counts."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from ...base.errors import DesignError, warn
from ...models.local.links import Link
from ...models.traits import ResponseKind
from .estimation import CLOSE, Pilot, Refits, finished, involved, whitening
from .likelihoods import Counts, Predictors
from .scoring import Maxima, maximise
from .separation import escapes

_ENOUGH_UNITS = 10  # Resampling n units shrinks a variance by (n - 1) / n, and to nothing for one unit.


class CountFitter:
    """A fitter for many sets of counts at the same settings, each of shape (categories, points)."""

    def __init__(
        self, link: Link, predictors: Predictors, names: Sequence[str], response: ResponseKind
    ) -> None:
        # These models use the observed information, as they do in statsmodels and R.
        observed = response in (ResponseKind.CATEGORY, ResponseKind.CHOICE)
        basis = whitening(predictors.rows.reshape(-1, len(names)), names)
        self.likelihood = Counts(predictors.rows @ basis, basis, link, observed, predictors.offsets)

    def starts(
        self, responses: Float[np.ndarray, "sets categories points"]
    ) -> Float[np.ndarray, "sets parameters"]:
        """Return starting values in the likelihood's coordinates, by least squares on rough predictors."""
        link, (m, r, p) = self.likelihood.link, self.likelihood.rows.shape
        if link.family is not None and link.family.power:  # A constant mean is sure to be above 0.
            means = responses[:, 0].sum(axis=1, keepdims=True) / responses[:, 1].sum(axis=1, keepdims=True)
            etas = np.tile(link.family.predictor(means + 1e-300), m)
        elif link.summed:
            least = 0.0 if link.family and link.family.name == "gamma" else 0.5
            etas = np.log((responses[:, 0] + least + 1e-300) / responses[:, 1])
        else:
            etas = np.tile(link.rising * np.linspace(-1, 1, r), (len(responses), m))
        return (etas - self.likelihood.offsets.ravel()) @ self.likelihood.rows.reshape(-1, p)

    def maxima(self, starts: np.ndarray, responses: np.ndarray, enough: float) -> tuple[Maxima, np.ndarray]:
        """Maximise the likelihood of each set of counts, and test the doubtful fits for separation.

        Returns:
            Where each climb ended, and a direction of escape for each set. If the counts are separated, the
            likelihood rises for ever along that direction. Otherwise it is all zeros.
        """
        maxima, escape_directions = (
            maximise(self.likelihood, starts, responses, enough),
            np.zeros(starts.shape),
        )
        _, converged, flattest = finished(maxima)
        # Along a direction of escape, the curvature is the gain that is left times the squared derivative of
        # the tail's log probability. That square is 1 for a logit. For cloglog, the steepest link, it is
        # log(units / gain) squared.
        doubtful = ~converged | (flattest < 2000 * CLOSE * np.square(self.likelihood.rows).sum(axis=2).max())
        escape_directions[doubtful] = escapes(self.likelihood, responses[doubtful] > 0)
        return maxima, escape_directions


class CountedPilot(Pilot):
    """A GLM or an MLM fitted to `counts`, which have a row for each setting."""

    def __init__(
        self,
        link: Link,
        predictors: Predictors,
        counts: np.ndarray,
        names: Sequence[str],
        start: np.ndarray | None,
        response: ResponseKind,
    ) -> None:
        totals = counts[:, 1] if link.summed else counts.sum(axis=1)
        rows, offsets, counts, self._totals = (array[totals > 0] for array in (*predictors, counts, totals))
        self.responses, self.totals = counts.T, totals
        flat = rows.reshape(-1, len(names))
        if not len(flat):
            raise DesignError("Every count is 0, so there is nothing to fit. Check `responses`.")
        self._fitter = fitter = CountFitter(link, Predictors(rows, offsets), names, response)
        self._likelihood, basis = fitter.likelihood, fitter.likelihood.basis
        self._resamples_units = not link.summed and self._totals.min() >= _ENOUGH_UNITS
        self.resampling = (
            "units resampled within each setting" if self._resamples_units else "simulated from the fit"
        )

        responses = self.responses[None]
        starts = fitter.starts(responses) if start is None else ((flat @ start) @ (flat @ basis))[None]
        maxima, (ray,) = fitter.maxima(starts, responses, 0.0)
        at, converged, _ = finished(maxima)
        if ray.any():
            raise DesignError(
                "The data are separated: the likelihood keeps rising as the estimates of "
                f"{involved(basis @ ray * np.abs(flat).max(axis=0), names)} grow without limit. Add runs at "
                "settings where the outcome is in doubt, drop a term, or give theta as a Prior."
            )
        if not converged[0]:
            causes = "Its cumulative logits may cross; let them share terms" if link.rising else "Drop a term"
            raise DesignError(f"The fit did not converge. {causes}, or give a better `start`.")
        self._at, self.theta = at[0], basis @ at[0]
        self.covariance = basis @ np.linalg.solve(maxima.curvature[0], basis.T)

    def check_spread(self, counts: np.ndarray, settings: np.ndarray, frequencies: np.ndarray) -> None:
        """Warn if the counts scatter more than chance can explain.

        Each row of `counts` is at one of `settings`, and occurred as often as `frequencies` says. The rows
        are judged as they were given, which shows differences between dishes at one setting. They are then
        judged pooled by setting, which is all that can be done with single units.
        """
        from scipy.special import chdtrc

        pearson, deviance, df = self._scatter(counts, settings, frequencies)
        # Pearson's statistic alone is led astray by small expected counts, and the deviance by small totals.
        if df > 0 and pearson > 2 * df and chdtrc(df, min(pearson, deviance)) < 1e-4:
            return _warn_of_scatter(pearson / df, "Pearson's statistic")
        if not self._likelihood.link.summed:
            counts, settings = self.responses.T, np.flatnonzero(self.totals)
            _, deviance, df = self._scatter(counts, settings, np.ones(len(settings)))
        if df > 0 and deviance > 3 * df and chdtrc(df, deviance) < 1e-4:
            _warn_of_scatter(deviance / df, "their deviance")

    def _scatter(
        self, counts: np.ndarray, settings: np.ndarray, frequencies: np.ndarray
    ) -> tuple[float, float, float]:
        """Return Pearson's statistic, the deviance and their degrees of freedom, for some rows of counts."""
        from scipy.special import kl_div

        used = counts.any(axis=1)
        counts, frequencies = counts[used], frequencies[used]
        means = self._likelihood.means(self._at)[np.cumsum(self.totals > 0)[settings[used]] - 1]
        if self._likelihood.link.summed:
            counts, means, df_per_row = counts[:, :1], means[:, :1], 1
        else:
            means, df_per_row = means * counts.sum(axis=1, keepdims=True), counts.shape[1] - 1
        pearson = frequencies @ (np.square(counts - means) / np.maximum(means, 1e-100)).sum(axis=1)
        deviance = 2 * frequencies @ kl_div(counts, means).sum(axis=1)
        return pearson, deviance, df_per_row * frequencies.sum() - len(self.theta)

    def estimate_dispersion(self, responses: np.ndarray, settings: np.ndarray) -> None:
        """Set `dispersion`, for a gamma or a negative binomial model, from Pearson's statistic.

        Each of `responses` is at one of `settings`. Nothing is set if no degrees of freedom are left.
        """
        if (df := len(responses) - len(self.theta)) > 0:
            means = self._likelihood.means(self._at)[settings, 0]
            self.dispersion = self._likelihood.link.family.estimated_dispersion(responses, means, df)

    def resample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw `count` sets of counts, from each setting's observed shares or else from the fit."""
        link, totals = self._likelihood.link, self._totals
        shares = (self.responses / totals).T if self._resamples_units else self._likelihood.means(self._at)
        if link.summed:
            means = np.tile(shares[:, 0], (count, 1))
            sums = link.family.sums(means, totals, rng) if link.family else rng.poisson(totals * means)
            return np.stack(np.broadcast_arrays(sums, totals), axis=1)
        if (totals == 1).all() and shares.shape[1] == 2:  # This is far faster than the general sampler.
            successes = rng.random((count, len(totals))) < shares[:, 0]
            return np.stack([successes, ~successes], axis=1).astype(float)
        return rng.multinomial(totals.astype(int), shares, (count, len(totals))).mT.astype(float)

    def refit(self, responses: np.ndarray) -> Refits:
        """Fit each set of counts from the pilot's estimates, and count those separated or failed."""
        starts = np.tile(self._at, (len(responses), 1))
        maxima, escape_directions = self._fitter.maxima(starts, responses, CLOSE)
        (at, converged, _), separated = finished(maxima), escape_directions.any(axis=1)
        estimates = at[converged & ~separated] @ self._likelihood.basis.T
        return Refits(estimates, int(separated.sum()), int((~converged & ~separated).sum()))


def _warn_of_scatter(ratio: float, measure: str) -> None:
    """Warn that the counts scatter `ratio` times as much as the model allows, by this `measure`."""
    warn(
        f"The counts scatter {ratio:.1f} times as much as the model allows, by {measure}. It may lack a "
        "term, and its standard errors and bootstrap are too tight."
    )
