"""Fitting a GLM or an MLM to counts."""

from collections.abc import Sequence

import numpy as np

from ...base.errors import DesignError, warn
from ...models.local.links import Link
from ...models.traits import ResponseKind
from .estimation import CLOSE, Pilot, Refits, finished, involved, whitening
from .likelihoods import Counts, Predictors
from .scoring import Maxima, maximise
from .separation import escapes

_ENOUGH_UNITS = 10  # resampling n units shrinks a variance by (n - 1) / n, and to nothing for one unit


class CountFitter:
    """Fits many sets of counts, each of shape (J, m), at the same settings."""

    def __init__(
        self, link: Link, predictors: Predictors, names: Sequence[str], response: ResponseKind
    ) -> None:
        observed = response in (ResponseKind.CATEGORY, ResponseKind.CHOICE)  # as statsmodels and R have it
        basis = whitening(predictors.rows.reshape(-1, len(names)), names)
        self.likelihood = Counts(predictors.rows @ basis, basis, link, observed, predictors.offsets)

    def starts(self, responses: np.ndarray) -> np.ndarray:
        """In the likelihood's coordinates."""
        link, (m, r, p) = self.likelihood.link, self.likelihood.rows.shape
        if link.family is not None and link.family.power:  # a constant mean is sure to be above 0
            means = responses[:, 0].sum(axis=1, keepdims=True) / responses[:, 1].sum(axis=1, keepdims=True)
            etas = np.tile(link.family.predictor(means + 1e-300), m)
        elif link.summed:
            least = 0.0 if link.family and link.family.name == "gamma" else 0.5
            etas = np.log((responses[:, 0] + least + 1e-300) / responses[:, 1])
        else:
            etas = np.tile(link.rising * np.linspace(-1, 1, r), (len(responses), m))
        return (etas - self.likelihood.offsets.ravel()) @ self.likelihood.rows.reshape(-1, p)

    def maxima(self, starts: np.ndarray, responses: np.ndarray, enough: float) -> tuple[Maxima, np.ndarray]:
        """Where each climb ended; and its way of escape if the counts are separated, or else zeros."""
        found, ways = maximise(self.likelihood, starts, responses, enough), np.zeros(starts.shape)
        _, converged, flattest = finished(found)
        # Along a way of escape, the curvature is the gain that is left times the squared slope of the tail's
        # log probability. That is 1 for a logit. For cloglog, the steepest, it is log(units / gain) squared.
        doubtful = ~converged | (flattest < 2000 * CLOSE * np.square(self.likelihood.rows).sum(axis=2).max())
        ways[doubtful] = escapes(self.likelihood, responses[doubtful] > 0)
        return found, ways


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
        self._own_shares = not link.summed and self._totals.min() >= _ENOUGH_UNITS
        self.resampling = (
            "units resampled within each setting" if self._own_shares else "simulated from the fit"
        )

        responses = self.responses[None]
        starts = fitter.starts(responses) if start is None else ((flat @ start) @ (flat @ basis))[None]
        found, (way,) = fitter.maxima(starts, responses, 0.0)
        at, converged, _ = finished(found)
        if way.any():
            raise DesignError(
                "The data are separated: the likelihood keeps rising as the estimates of "
                f"{involved(basis @ way * np.abs(flat).max(axis=0), names)} grow without limit. Add runs at "
                "settings where the outcome is in doubt, drop a term, or give theta as a Prior."
            )
        if not converged[0]:
            causes = "Its cumulative logits may cross; let them share terms" if link.rising else "Drop a term"
            raise DesignError(f"The fit did not converge. {causes}, or give a better `start`.")
        self._at, self.theta = at[0], basis @ at[0]
        self.covariance = basis @ np.linalg.solve(found.curvature[0], basis.T)

    def check_spread(self, counts: np.ndarray, settings: np.ndarray, frequencies: np.ndarray) -> None:
        """Warn if the counts scatter more than chance can explain.

        Each row of `counts` is at one of `settings`, and occurred as often as `frequencies` says. The rows
        are judged as they were given, which shows differences between dishes at one setting. They are then
        judged pooled by setting, which is all that can be done with single units.
        """
        from scipy.special import chdtrc

        pearson, deviance, freedom = self._scatter(counts, settings, frequencies)
        # Pearson's statistic alone is led astray by small expected counts, and the deviance by small totals.
        if freedom > 0 and pearson > 2 * freedom and chdtrc(freedom, min(pearson, deviance)) < 1e-4:
            return _warn_of_scatter(pearson / freedom, "Pearson's statistic")
        if not self._likelihood.link.summed:
            counts, settings = self.responses.T, np.flatnonzero(self.totals)
            _, deviance, freedom = self._scatter(counts, settings, np.ones(len(settings)))
        if freedom > 0 and deviance > 3 * freedom and chdtrc(freedom, deviance) < 1e-4:
            _warn_of_scatter(deviance / freedom, "their deviance")

    def _scatter(
        self, counts: np.ndarray, settings: np.ndarray, frequencies: np.ndarray
    ) -> tuple[float, float, float]:
        """Return Pearson's statistic, the deviance and their degrees of freedom, for some rows of counts."""
        from scipy.special import kl_div

        used = counts.any(axis=1)
        counts, frequencies = counts[used], frequencies[used]
        means = self._likelihood.means(self._at)[np.cumsum(self.totals > 0)[settings[used]] - 1]
        if self._likelihood.link.summed:
            counts, means, free = counts[:, :1], means[:, :1], 1
        else:
            means, free = means * counts.sum(axis=1, keepdims=True), counts.shape[1] - 1
        pearson = frequencies @ (np.square(counts - means) / np.maximum(means, 1e-100)).sum(axis=1)
        deviance = 2 * frequencies @ kl_div(counts, means).sum(axis=1)
        return pearson, deviance, free * frequencies.sum() - len(self.theta)

    def estimate_dispersion(self, responses: np.ndarray, settings: np.ndarray) -> None:
        """Of a gamma or a negative binomial model. Each of `responses` is at one of `settings`."""
        if (freedom := len(responses) - len(self.theta)) > 0:
            means = self._likelihood.means(self._at)[settings, 0]
            self.dispersion = self._likelihood.link.family.estimated_dispersion(responses, means, freedom)

    def resample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        link, totals = self._likelihood.link, self._totals
        shares = (self.responses / totals).T if self._own_shares else self._likelihood.means(self._at)
        if link.summed:
            means = np.tile(shares[:, 0], (count, 1))
            sums = link.family.sums(means, totals, rng) if link.family else rng.poisson(totals * means)
            return np.stack(np.broadcast_arrays(sums, totals), axis=1)
        if (totals == 1).all() and shares.shape[1] == 2:  # many times faster than the general sampler
            successes = rng.random((count, len(totals))) < shares[:, 0]
            return np.stack([successes, ~successes], axis=1).astype(float)
        return rng.multinomial(totals.astype(int), shares, (count, len(totals))).mT.astype(float)

    def refit(self, responses: np.ndarray) -> Refits:
        starts = np.tile(self._at, (len(responses), 1))
        found, ways = self._fitter.maxima(starts, responses, CLOSE)
        (at, converged, _), separated = finished(found), ways.any(axis=1)
        estimates = at[converged & ~separated] @ self._likelihood.basis.T
        return Refits(estimates, int(separated.sum()), int((~converged & ~separated).sum()))


def _warn_of_scatter(ratio: float, measure: str) -> None:
    warn(
        f"The counts scatter {ratio:.1f} times as much as the model allows, by {measure}. It may lack a "
        "term, and its standard errors and bootstrap are too tight."
    )
