"""A model of categories or counts, fitted with a random effect for each block.

For a given variance of the effects, they and theta maximise their joint density. The variance maximises
Laplace's approximation to the restricted likelihood, in which both are integrated out (Wood, 2011).
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...base.errors import DesignError, warn
from ...study.strata import joint_freedom
from .blocked import BlockedExperiment, Joint
from .estimation import finished
from .fitter import Fitter
from .pilot import IN_BLOCKS, Pilot
from .scoring import Maxima, maximise

_LOG_RATIOS = np.linspace(math.log(1e-8), math.log(1e3), 12)
_LEAST_INFORMATION = 1.0  # Laplace's approximation is rough if a block tells less about its effect.


def fitted_with_effects(
    fitter: Fitter, responses: np.ndarray, theta: np.ndarray, blocks: np.ndarray, loadings: np.ndarray
) -> Pilot:
    """Return the fit with random blocks, from the estimates `theta` of the fit without them.

    Args:
        blocks: the block of each of the fitter's points, from 0.
        loadings: what a block's effect adds to each of a run's predictors.
    """
    from scipy.optimize import minimize_scalar

    joint, basis, p = (
        Joint.of(fitter.likelihood, blocks, loadings, 1.0, 1.0),
        fitter.likelihood.basis,
        len(theta),
    )
    start = np.pad(np.linalg.solve(basis, theta), (0, count := blocks.max() + 1))

    def mode(log_ratio: float) -> Maxima:
        """Return the joint mode at this variance of the effects."""
        at_ratio = dataclasses.replace(joint, precision=np.exp(-np.float64(log_ratio)))
        return maximise(at_ratio, start[None], responses[None], 0.0)

    def loss(log_ratio: float) -> float:
        """Return minus twice the approximate restricted log-likelihood, up to a constant."""
        _, (value,), _, (curvature,) = mode(log_ratio)
        return float(
            np.nan_to_num(np.linalg.slogdet(curvature)[1] + count * log_ratio - 2 * value, nan=np.inf)
        )

    losses = np.array(list(map(loss, _LOG_RATIOS)))
    best = int((losses <= losses.min() + 1e-9).argmax())
    bounds = _LOG_RATIOS[best - 1 : best + 2][[0, -1]] if best else None
    log_ratio = minimize_scalar(loss, bounds=bounds, options={"xatol": 1e-6}).x if best else _LOG_RATIOS[0]
    (at,), (converged,), _ = finished(maxima := mode(log_ratio))
    if not converged:
        raise DesignError(f"The fit with blocks did not converge. {fitter.likelihood.advice}")
    ratio, curvature = math.exp(log_ratio) * bool(best), maxima.curvature[0]
    information = curvature - np.diag(np.exp(-log_ratio) * (np.arange(len(at)) >= p))
    strata = _Strata.of(information, basis, ratio)
    if np.median(information.diagonal()[p:]) < _LEAST_INFORMATION:
        warn(
            "Each block has few units or few events, so the estimates of the blocks' variance and of theta "
            "may be too near 0. Check them with a program that integrates over the blocks' effects."
        )
    theta, experiment = basis @ at[:p], BlockedExperiment(fitter, blocks, loadings, 1.0, ratio)
    resample = functools.partial(_resampled, experiment, theta)
    refit = functools.partial(experiment.fit, theta[None])
    pilot = Pilot(theta, strata.covariance(), experiment.size, resample, refit, IN_BLOCKS)
    return pilot._replace(ratio=ratio, effects=at[p:] * bool(best), freedom=strata.freedom)


def _resampled(
    experiment: BlockedExperiment, theta: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Draw `count` sets of responses under theta, each with new block effects."""
    return experiment.sample(np.tile(theta, (count, 1)), rng)


class _Strata(NamedTuple):
    """The estimates' covariance as a function of the blocks' variance r: C + G diag(r / (1 + r a)) G'.

    Attributes:
        within: C, the covariance if the blocks had no effects.
        leverage: G, which says how each independent contrast among the effects moves the estimates.
        information: a, what the data tell about each such contrast, beside theta.
    """

    within: Float[np.ndarray, "parameters parameters"]
    leverage: Float[np.ndarray, "parameters blocks"]
    information: Float[np.ndarray, " blocks"]
    ratio: float

    @classmethod
    def of(cls, joint: np.ndarray, basis: np.ndarray, ratio: float) -> "_Strata":
        """Return the strata, from the `joint` information about theta in this basis and about the effects."""
        p = len(basis)
        inverse = np.linalg.inv(joint[:p, :p])
        leverage = inverse @ joint[:p, p:]
        values, axes = np.linalg.eigh(joint[p:, p:] - joint[p:, :p] @ leverage)
        if not (is_told := values > 1e-6 * joint.diagonal()[p:].max()).any():
            raise DesignError(
                "These blocks leave no degrees of freedom to estimate their variance. Add blocks, or drop "
                "a term."
            )
        return cls(basis @ inverse @ basis.T, basis @ leverage @ axes, values * is_told, ratio)

    def covariance(self) -> np.ndarray:
        """Return the covariance at the estimated variance of the blocks."""
        spreads = self.ratio / (1 + self.ratio * self.information)
        return self.within + self.leverage * spreads @ self.leverage.T

    def freedom(self, test: np.ndarray) -> float:
        """Return Satterthwaite's degrees of freedom for the hypothesis `test @ theta == 0`.

        For one contrast they are 2 v^2 / var(v), where v is its estimated variance.
        """
        shrinkage = 1 / (1 + self.ratio * self.information)
        whitened = np.linalg.solve(np.linalg.cholesky(test @ self.covariance() @ test.T), test)
        changes = np.square(np.linalg.svd(whitened @ self.leverage * shrinkage, compute_uv=False))
        changes = np.maximum(np.pad(changes, (0, len(test) - len(changes))), 1e-100)  # of log v, in r
        per_contrast = np.square(self.information * shrinkage).sum() / np.square(changes)
        # At an estimate of r near 0, the formula can fall below the contrasts that r is estimated from.
        return float(joint_freedom(per_contrast.clip(np.count_nonzero(self.information), 1e12)[None])[0])
