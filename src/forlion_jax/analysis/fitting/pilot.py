"""A model fitted to data, and its bootstrap."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...base.errors import DesignError
from ...models.responses.base import BETTER_START, Truth
from ...parameters.names import shown_values
from .estimation import HELD, involved
from .fitter import Fits, Fitter
from .guesses import best_of_guesses

Resample = Callable[[int, np.random.Generator], np.ndarray]  # This draws so many new sets of responses.
IN_BLOCKS = "simulated from the fit, with new block effects"


@dataclasses.dataclass(frozen=True)
class _Always:
    """Degrees of freedom that are the same for every test."""

    freedom: float

    def __call__(self, test: np.ndarray) -> float:
        return self.freedom


class Pilot(NamedTuple):
    """A model fitted to data.

    Attributes:
        size: the count of numbers in one set of responses.
        resample, refit: how the bootstrap draws new sets of responses, and how it fits them.
        resampling: how it draws them, in words.
        sigma: the errors' standard deviation, if the fit estimates it.
        ratios: each grouping's variance over the errors', if the fit allows for blocks.
        dispersion: the dispersion that the data suggest, for a gamma or a negative binomial model.
        effects: what the predicted effects of those blocks add to each row.
        freedom: a function from a test's matrix L to the degrees of freedom of its estimated variance.
    """

    theta: Float[np.ndarray, " parameters"]
    covariance: Float[np.ndarray, "parameters parameters"]
    size: int
    resample: Resample
    refit: Callable[[np.ndarray], Fits]
    resampling: str = "simulated from the fit"
    sigma: float | None = None
    ratios: tuple[float, ...] = ()
    dispersion: float | None = None
    effects: Float[np.ndarray, " rows"] | None = None
    freedom: Callable[[np.ndarray], float] = _Always(np.inf)

    def bootstrap(self, count: int, seed: int) -> tuple[Float[np.ndarray, "sets parameters"], int, int]:
        """Return the estimates from `count` resamples, and how many were separated or otherwise had none."""
        rng, step = np.random.default_rng(seed), max(HELD // self.size, 1)
        parts = [self.refit(self.resample(min(step, count - done), rng)) for done in range(0, count, step)]
        estimates, separated = np.concatenate([p.estimates for p in parts]), sum(p.separated for p in parts)
        return estimates, separated, count - len(estimates) - separated


class _FromTheFit(NamedTuple):
    """The parametric bootstrap of a fit.

    Attributes:
        measured: whether the pilot has each response. The others stay at 0.
    """

    fitter: Fitter
    theta: np.ndarray
    sigma: float
    measured: np.ndarray

    def _truth(self, count: int) -> Truth:
        """Return the estimates as the truth for `count` sets."""
        return Truth(self.theta[None], np.zeros(count, int), self.sigma)

    def resample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw `count` sets of responses from the fitted model."""
        return self.measured * self.fitter.likelihood.sample(self._truth(count), rng, self.fitter.explain)

    def refit(self, responses: np.ndarray) -> Fits:
        """Fit each set from the pilot's estimates."""
        return self.fitter.fit(self._truth(len(responses)), responses, roughly=True)


def fitted(fitter: Fitter, responses: np.ndarray, start: np.ndarray | None) -> Pilot:
    """Return the maximum likelihood fit to one set of responses, in which NaN marks a gap."""
    measured, sets = ~np.isnan(responses), np.nan_to_num(responses)[None]
    theta = _whitened_start(fitter, sets, start)
    likelihood, maxima = fitter.likelihood, fitter.climb(theta[None], sets, 0.0)
    (at,), (converged,), (direction,) = fitter.finished(maxima, sets)
    if direction.any():
        sizes = np.abs(likelihood.roots(theta[None])).max(axis=(0, 1, 2))
        raise DesignError(
            "The data are separated: the likelihood keeps rising as the estimates of "
            f"{involved(likelihood.basis @ direction * sizes, fitter.names)} grow without limit. Add runs at "
            "settings where the outcome is in doubt, drop a term, or give theta as a Prior."
        )
    theta, variance = likelihood.basis @ (at if converged else maxima.at[0]), fitter.variance(maxima, sets)[0]
    if converged:
        covariance = variance * likelihood.basis @ np.linalg.solve(maxima.curvature[0], likelihood.basis.T)
    if not converged or not likelihood.is_peak(sets[0], theta, covariance):
        raise DesignError(
            f"The fit did not converge; it reached theta = {shown_values(theta)}. {likelihood.advice}"
        )
    bootstrap = _FromTheFit(fitter, theta, float(np.sqrt(variance)), measured)
    sigma = bootstrap.sigma if fitter.freedom else None
    pilot = Pilot(theta, covariance, responses.size, bootstrap.resample, bootstrap.refit, sigma=sigma)
    return pilot._replace(freedom=_Always(fitter.freedom or np.inf))


def _whitened_start(fitter: Fitter, sets: np.ndarray, start: np.ndarray | None) -> np.ndarray:
    """Return the theta that the last climb starts from, and give the fitter a basis that is whitened there.

    With linear predictors, one basis serves for every theta. Any other model needs a first climb to find it.
    """
    if fitter.likelihood.is_linear:
        fitter.whiten_at(np.zeros(len(fitter.names)))
    theta = fitter.likelihood.first_guess(sets[0]) if start is None else start
    if theta is None:
        theta = best_of_guesses(fitter, sets[0])
    if fitter.likelihood.is_linear:
        return theta
    fitter.roots(theta[None])  # This raises if even the model's slower form is not finite there.
    first = fitter.climb(theta[None], sets, 0.0)
    if not np.isfinite(first.value[0]) and not fitter.freedom:
        raise DesignError(
            f"Some response is impossible at theta = {shown_values(theta)}. Give a better `start`."
        )
    theta = fitter.likelihood.basis @ first.at[0]
    fitter.whiten_at(theta, BETTER_START)
    return theta
