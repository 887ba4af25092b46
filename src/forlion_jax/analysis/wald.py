"""Wald tests. With an estimated sigma they are t and F tests; otherwise `freedom` is infinite."""

from typing import Any

import numpy as np

from ..backend.linalg import triangular
from ..base.errors import DesignError

_LEAST_ALPHA = 1e-100
_STEADY = 1e8  # past this noncentrality, a chi-square is its own mean to the digits that matter


def statistic(roots: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """e' (R R')^-1 e for each root R of a covariance, (B, s, p), and each e, (B, s)."""
    scores = np.linalg.solve(triangular(roots.mT).mT, effects[..., None])
    with np.errstate(over="ignore"):
        return np.square(scores).sum(axis=(1, 2))


def critical_value(count: int, freedom: Any, alpha: float) -> Any:
    """Of the statistic for `count` targets, which is `count` times F. With no freedom, it is NaN."""
    from scipy.special import betainccinv, betaincinv, chdtri

    if np.isinf(freedom).all():
        return chdtri(count, alpha)
    if alpha < _LEAST_ALPHA:
        raise DesignError(
            f"`alpha` is too small for a t or F test to be computed. Give {_LEAST_ALPHA:g} or more."
        )
    # The two sum to 1. Each is found by itself, since either may be tiny.
    above, below = betainccinv(count / 2, freedom / 2, alpha), betaincinv(freedom / 2, count / 2, alpha)
    return freedom * above / below


def power(noncentrality: np.ndarray, count: int, freedom: float, alpha: float) -> np.ndarray:
    """The chance that the test rejects, where `noncentrality` is the statistic at the true values."""
    from scipy import stats

    critical, moderate = critical_value(count, freedom, alpha), np.clip(noncentrality, 1e-30, _STEADY)
    if np.isinf(freedom):
        return stats.ncx2.sf(critical, count, np.minimum(moderate, 1e5))
    with np.errstate(over="ignore"):
        steady = stats.chi2.cdf(freedom * ((noncentrality + count) / critical), freedom)
    return np.where(noncentrality > _STEADY, steady, stats.ncf.sf(critical / count, count, freedom, moderate))
