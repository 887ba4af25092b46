"""A model of categories or counts, fitted with a random effect for each block.

For a given variance of the effects, they and theta maximise their joint density. The variance maximises
Laplace's approximation to the restricted likelihood, in which both are integrated out (Wood, 2011).
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...base.errors import DesignError, warn
from ...study.groupings import incidence
from ...study.strata import along_common_axes, joint_freedom
from .blocked import BlockedExperiment, Joint
from .estimation import finished
from .fitter import Fitter
from .pilot import IN_BLOCKS, Pilot
from .scoring import Maxima, maximise

_LOG_RATIOS = np.linspace(math.log(1e-8), math.log(1e3), 12)
_MOST_CYCLES = 50
_LEAST_INFORMATION = 1.0  # Laplace's approximation is rough if a block tells less about its effect.


def fitted_with_effects(
    fitter: Fitter, responses: np.ndarray, theta: np.ndarray, blocks: np.ndarray, loadings: np.ndarray
) -> Pilot:
    """Return the fit with random blocks, from the estimates `theta` of the fit without them.

    Its `effects` are for the fitter's points.

    Args:
        blocks: the blocks of each of the fitter's points.
        loadings: what a block's effect adds to each of a run's predictors.
    """
    groupings, basis, p = incidence(blocks)[1], fitter.likelihood.basis, len(theta)
    joint = Joint.of(fitter.likelihood, blocks, loadings, 1.0, (1.0,) * blocks.shape[1])
    start = np.pad(np.linalg.solve(basis, theta), (0, len(groupings)))

    def mode(log_ratios: np.ndarray) -> Maxima:
        """Return the joint mode at these variances of the effects."""
        at_ratios = dataclasses.replace(joint, precisions=np.exp(-log_ratios[groupings]))
        return maximise(at_ratios, start[None], responses[None], 0.0)

    def loss(log_ratios: np.ndarray) -> float:
        """Return minus twice the approximate restricted log-likelihood, up to a constant."""
        _, (value,), _, (curvature,) = mode(log_ratios)
        log_det = np.linalg.slogdet(curvature)[1] + log_ratios[groupings].sum()
        return float(np.nan_to_num(log_det - 2 * value, nan=np.inf))

    log_ratios = _least(loss, blocks.shape[1])
    (at,), (converged,), _ = finished(maxima := mode(log_ratios))
    if not converged:
        raise DesignError(f"The fit with blocks did not converge. {fitter.likelihood.advice}")
    ratios = np.exp(log_ratios) * (log_ratios > _LOG_RATIOS[0])
    information = maxima.curvature[0] - np.diag(np.pad(np.exp(-log_ratios[groupings]), (p, 0)))
    strata = _Strata.of(information, basis, ratios, groupings)
    if np.median(information.diagonal()[p:]) < _LEAST_INFORMATION:
        warn(
            "Each block has few units or few events, so the estimates of the blocks' variance and of theta "
            "may be too near 0. Check them with a program that integrates over the blocks' effects."
        )
    theta, experiment = basis @ at[:p], BlockedExperiment(fitter, blocks, loadings, 1.0, tuple(ratios))
    resample = functools.partial(_resampled, experiment, theta)
    refit = functools.partial(experiment.fit, theta[None])
    pilot = Pilot(theta, strata.covariance(), experiment.size, resample, refit, IN_BLOCKS)
    effects = joint.members @ (at[p:] * (ratios[groupings] > 0))
    return pilot._replace(ratios=tuple(ratios.tolist()), effects=effects, freedom=strata.freedom)


def _least(loss: Callable[[np.ndarray], float], count: int) -> np.ndarray:
    """Return the log variances that minimise `loss`. Each in turn takes its best, from a grid and between."""
    from scipy.optimize import minimize_scalar

    logs, last = np.full(count, _LOG_RATIOS[0]), np.inf
    for _ in range(1 if count == 1 else _MOST_CYCLES):
        for j in range(count):

            def along(log: float, j: int = j) -> float:
                """Return the loss with this log variance for grouping j."""
                return loss(np.where(np.arange(count) == j, log, logs))

            losses = np.array(list(map(along, _LOG_RATIOS)))
            best = int((losses <= losses.min() + 1e-9).argmax())
            bounds = _LOG_RATIOS[best - 1 : best + 2][[0, -1]] if best else None
            logs[j] = (
                minimize_scalar(along, bounds=bounds, options={"xatol": 1e-6}).x if best else _LOG_RATIOS[0]
            )
        if last - (last := loss(logs)) < 1e-8:
            break
    return logs


def _resampled(
    experiment: BlockedExperiment, theta: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Draw `count` sets of responses under theta, each with new block effects."""
    return experiment.sample(np.tile(theta, (count, 1)), rng)


class _Strata(NamedTuple):
    """The estimates' covariance as a function of the effects' variances R: C + G R (I + A R)^-1 G'.

    Attributes:
        within: C, the covariance if the blocks had no effects.
        leverage: G, which says how each effect moves the estimates.
        information: A, what the data tell about the effects, beside theta.
        variances: the diagonal of R.
        marks: a row for each grouping, which marks its effects.
        contrasts: the fewest independent contrasts that a grouping's variance is estimated from.
    """

    within: Float[np.ndarray, "parameters parameters"]
    leverage: Float[np.ndarray, "parameters blocks"]
    information: Float[np.ndarray, "blocks blocks"]
    variances: Float[np.ndarray, " blocks"]
    marks: Float[np.ndarray, "groupings blocks"]
    contrasts: int

    @classmethod
    def of(cls, joint: np.ndarray, basis: np.ndarray, ratios: np.ndarray, groupings: np.ndarray) -> "_Strata":
        """Return the strata, from the `joint` information about theta in this basis and about the effects."""
        p, marks = len(basis), groupings == np.arange(len(ratios))[:, None]
        inverse = np.linalg.inv(joint[:p, :p])
        leverage = inverse @ joint[:p, p:]
        information, least = joint[p:, p:] - joint[p:, :p] @ leverage, 1e-6 * joint.diagonal()[p:].max()
        contrasts = min((np.linalg.eigvalsh(information[np.ix_(j, j)]) > least).sum() for j in marks)
        if not contrasts or np.linalg.matrix_rank(marks @ np.square(information) @ marks.T) < len(marks):
            raise DesignError(
                "These blocks leave no degrees of freedom to estimate their variance. Add blocks, or drop "
                "a term."
            )
        within = basis @ inverse @ basis.T
        return cls(within, basis @ leverage, information, ratios[groupings], 1.0 * marks, contrasts)

    def _shrunk(self, rows: np.ndarray) -> np.ndarray:
        """Return some rows times (I + R A)^-1."""
        return np.linalg.solve(np.eye(len(self.variances)) + self.information * self.variances, rows.T).T

    def covariance(self) -> np.ndarray:
        """Return the covariance at the estimated variances of the blocks."""
        return self.within + self._shrunk(self.leverage) * self.variances @ self.leverage.T

    def freedom(self, test: np.ndarray) -> float:
        """Return Satterthwaite's degrees of freedom for the hypothesis `test @ theta == 0`.

        For one contrast they are 2 v^2 / var(v), where v is its estimated variance.
        """
        whitened = np.linalg.solve(np.linalg.cholesky(test @ self.covariance() @ test.T), test)
        moved = self._shrunk(whitened @ self.leverage)
        changes = along_common_axes(moved * self.marks[:, None] @ moved.T)  # of log v, in each variance
        information = self.marks @ np.square(self._shrunk(self.information)) @ self.marks.T
        per_contrast = 1 / np.maximum(
            (changes * np.linalg.solve(information, changes.T).T).sum(axis=1), 1e-12
        )
        # At an estimate near 0, the formula can fall below the contrasts that a variance is estimated from.
        return float(joint_freedom(np.maximum(per_contrast, self.contrasts)[None])[0])
