"""The tests of a fit: one for each term, and one for lack of fit."""

import math
from typing import Any, NamedTuple, cast

import numpy as np

from ...base.errors import DesignError
from ...models.traits import ResponseKind, Traits
from ...study.groupings import incidence
from ..fitting.data import Data, Readings
from ..fitting.mixed import MixedFitter, fitted_in_blocks
from ..fitting.pilot import Pilot
from .means import MeanResponse

_ENOUGH = 5  # A deviance is near chi-square if the settings average this many units, or counts this high.
_SHIFT = 1e-5  # the step in a block's effect, for a difference
_MOST_SETTINGS = 200  # In blocks, the test of lack of fit has a parameter for each setting.


class Test(NamedTuple):
    """A test's degrees of freedom, its statistic and its p-value. It is F, or else `error_df` is infinite."""

    df: int
    error_df: float
    statistic: float
    p_value: float


def _test_of(chi_square: float, df: int, denominator: float) -> Test:
    """Return the F test of a sum of squares over its variance, or the chi-square test if that is known."""
    from scipy.special import chdtrc, fdtrc

    if math.isinf(denominator):
        return Test(df, denominator, chi_square, float(chdtrc(df, chi_square)))
    return Test(df, float(denominator), chi_square / df, float(fdtrc(df, denominator, chi_square / df)))


def wald_test(pilot: Pilot, test: np.ndarray) -> Test:
    """Return the Wald test of the hypothesis `test @ theta == 0`."""
    covariance = test @ pilot.covariance @ test.T
    scales = np.sqrt(covariance.diagonal())
    scores = test @ pilot.theta / scales
    chi_square = float(scores @ np.linalg.solve(covariance / np.outer(scales, scales), scores))
    return _test_of(chi_square, len(test), pilot.freedom(test))


def lack_of_fit(
    pilot: Pilot, mean: MeanResponse, traits: Traits, data: Data, readings: Readings
) -> Test | None:
    """Return the test of the model against a free mean at each setting, or None if the data allow none."""
    if data.blocks is not None:
        if traits.needs_theta:
            return _within_blocks(pilot, mean, data.blocks, data, readings)
        return _in_blocks(mean.local, data.blocks, data, readings)
    if traits.response in (ResponseKind.CENSORED, ResponseKind.OTHER) or mean.local.is_correlated:
        return None
    settings, measured = data.settings, ~np.isnan(readings.values)
    weights = measured * readings.totals[:, None]
    totals = settings.summed(weights)
    observed = settings.summed(weights * np.nan_to_num(readings.values)) / np.maximum(totals, 1)
    means, variances = mean.moments(settings.points, np.zeros(len(totals)))
    cells = int(np.count_nonzero(totals))
    if traits.response is not ResponseKind.NORMAL:
        return _by_deviance(mean, observed, means, totals)
    if (df := cells - len(pilot.theta)) < 1:
        return None
    between = float((totals * np.square(observed - means) / variances).sum())
    if not traits.needs_sigma:
        return _test_of(between, df, math.inf)
    within = np.nansum(np.square(readings.values - observed[settings.rows]) / variances[settings.rows])
    if (pure_df := measured.sum() - cells) < 1 or within <= 1e-24 * np.nansum(np.square(readings.values)):
        return None
    return _test_of(between / (within / pure_df), df, pure_df)


def _by_deviance(
    mean: MeanResponse, observed: np.ndarray, means: np.ndarray, totals: np.ndarray
) -> Test | None:
    """Return the chi-square test of the deviance of counts, categories or gamma responses, by setting."""
    from scipy.special import kl_div

    used = totals[:, 0] > 0
    observed, means, totals = observed[used], means[used], totals[used]
    df = len(means) * max(mean.size - 1, 1) - len(mean.theta)
    size = (totals if mean.kind.is_category else totals * means).mean()
    if df < 1 or (size < _ENOUGH and mean.kind is not ResponseKind.POSITIVE):
        return None
    if family := mean.local.link.family:  # type: ignore[attr-defined]
        deviances = family.deviances(observed, means)
    else:
        failures = kl_div(1 - observed, 1 - means) if mean.kind is ResponseKind.BINARY else 0.0
        deviances = 2 * (kl_div(observed, means) + failures)
    return _test_of(float((totals * deviances).sum()), df, math.inf)


def _in_blocks(local: Any, blocks: np.ndarray, data: Data, readings: Readings) -> Test | None:
    """Return the F test of what a mean for each setting adds to a linear model with random blocks."""
    (points, rows, _), p = data.settings, local.shape[1]
    if not p < len(points) <= _MOST_SETTINGS:
        return None
    matrix = local.rows_at(points)[:, 0]
    matrix = np.linalg.qr(matrix / np.abs(matrix).max(axis=0), mode="complete")[0]
    responses = readings.values[:, 0] - local.offsets_at(points)[rows, 0]
    try:
        saturated = fitted_in_blocks(MixedFitter(matrix[rows], blocks, [""] * len(points)), responses)
    except DesignError:  # No degrees of freedom are left for one of the variances.
        return None
    return wald_test(saturated, np.eye(len(points))[p:])


def _within_blocks(
    pilot: Pilot, mean: MeanResponse, blocks: np.ndarray, data: Data, readings: Readings
) -> Test | None:
    """Return the score test of what a mean for each setting adds to a model of successes or of counts.

    It uses only the differences within blocks, and so holds whatever their variance is. The statistic is the
    further sum of squares of the Pearson residuals that the settings explain, on the scale of the effects.
    """
    (points, rows, _), used = data.settings, readings.totals > 0
    if mean.size > 1 or len(points) > _MOST_SETTINGS:
        return None
    rows, blocks, totals = rows[used], blocks[used], readings.totals[used]
    effects, members = cast(np.ndarray, pilot.effects)[used], incidence(blocks)[0].toarray()

    def slopes(at: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """Return the derivative of the mean in the block's effect, as a column."""
        above, below = (mean.moments(at, effects + shift)[0] for shift in (_SHIFT, -_SHIFT))
        return np.asarray(above - below) / (2 * _SHIFT)

    means, variances = mean.moments(points[rows], effects)
    cells = len(np.unique(np.column_stack([rows, blocks]), axis=0))
    if (totals if mean.kind.is_category else totals * means[:, 0]).sum() < _ENOUGH * cells:
        return None
    scales = np.sqrt(totals[:, None] / np.maximum(variances, 1e-300))
    residuals, weights = scales * (readings.values[used] - means), scales * slopes(points[rows], effects)
    at_no_effect = slopes(points, np.zeros(len(points)))
    of_the_model = mean.gradients(points)[:, 0] / np.where(at_no_effect == 0, np.inf, at_no_effect)

    def explained(columns: np.ndarray) -> tuple[float, int]:
        """Return the sum of squares that the blocks and these columns explain, and its df."""
        matrix = weights * np.hstack([members, columns[rows]])
        matrix /= np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
        coefficients, _, rank, _ = np.linalg.lstsq(matrix, residuals, rcond=1e-7)
        return float(np.square(matrix @ coefficients).sum()), int(rank)

    (less, fewer), (more, rank) = explained(of_the_model), explained(np.eye(len(points)))
    return _test_of(max(more - less, 0.0), rank - fewer, math.inf) if rank > fewer else None
