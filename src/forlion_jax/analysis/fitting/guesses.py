"""The fit of a model that has no `start`, from many guesses."""

from typing import Any

import numpy as np

from ...base.errors import DesignError
from ...parameters.names import shown_values
from .fitter import Fitter
from .scoring import Maxima

_GUESSES = 512
_REDRAWINGS = 8


def best_of_guesses(fitter: Fitter, responses: np.ndarray) -> np.ndarray:
    """Return the best theta among the fits from guesses, or raise if different ones fit equally well.

    Among fits that tie, that with the fewest minus signs wins.
    """
    # A trial at some ordinary theta shows whether the model needs its slower form.
    fitter.roots(np.linspace(1.1, 1.9, len(fitter.names))[None], check=False)
    fits = _fits_from_guesses(fitter, responses)
    values, variances = fits.value, fitter.variance(fits, responses[None])
    tied = np.flatnonzero(values >= values.max() - 1e-8 * variances[values.argmax()])
    negatives = (fits.at[tied] < 0).sum(axis=1)
    best, *rivals = tied[negatives == negatives.min()]
    for rival in rivals:
        change = fits.at[rival] - fits.at[best]
        if change @ fits.curvature[best] @ change > 1e-2 * variances[best]:
            raise DesignError(
                f"The data fit theta = {shown_values(fits.at[best])} and "
                f"theta = {shown_values(fits.at[rival])} equally well. Choose between them with `start`."
            )
    return fits.at[best]


def _fits_from_guesses(fitter: Fitter, responses: np.ndarray) -> Maxima:
    """Fit from guesses on the scales of the data, and then from the best fit with some entries redrawn.

    With many parameters, hardly any guess is right in all of them at once, and a fit often gets one part of
    the model right while another part lies flat. Redrawing goes on for as long as it helps.
    """
    likelihood: Any = fitter.likelihood
    rng, p, factors = np.random.default_rng(0), len(fitter.names), np.abs(likelihood.points).mean(axis=0)
    factors, height = np.append(factors[factors > 0], 1.0), np.abs(responses).mean() or 1.0
    scales = np.concatenate([factors, 1 / factors, height / factors, [1.0, height]])

    def guesses(count: int) -> np.ndarray:
        """Draw `count` thetas on the scales of the data, with most entries positive."""
        signs = rng.choice([1, 1, 1, -1], (count, p))
        return signs * rng.choice(scales, signs.shape) * rng.lognormal(0, 1, signs.shape)

    def fits(starts: np.ndarray) -> Maxima:
        """Fit the responses from each start, with a value of -inf in place of NaN."""
        maxima = fitter.climb(starts, np.broadcast_to(responses, (len(starts), *responses.shape)), 0.0)
        return maxima._replace(value=np.nan_to_num(maxima.value, nan=-np.inf, neginf=-np.inf))

    maxima = fits(guesses(_GUESSES))
    if np.isinf(maxima.value.max()):
        raise DesignError("The model is not finite at any guess of theta. Give `start`.")
    for _ in range(_REDRAWINGS):
        best, redrawn = maxima.value.argmax(), rng.random((_GUESSES // 2, p)) < min(2.5 / p, 0.5)
        refits = fits(np.where(redrawn, guesses(len(redrawn)), maxima.at[best]))
        gain = refits.value.max() - maxima.value[best]
        maxima = Maxima(*map(np.concatenate, zip(maxima, refits, strict=True)))
        if gain <= 1e-3 * fitter.variance(maxima, responses[None])[best]:
            break
    return maxima
