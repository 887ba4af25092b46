"""Wald tests, which are t and F tests if sigma is estimated, and otherwise chi-square tests.

`freedom` is the denominator's degrees of freedom. It is infinite for a chi-square test.
"""

from typing import Any

import numpy as np
from jaxtyping import Float

from ..backend.linalg import triangular
from ..base.errors import DesignError

_LEAST_ALPHA = 1e-100
_STEADY = 1e8  # Past this noncentrality, a chi-square equals its mean to the digits that matter.


def statistic(
    roots: Float[np.ndarray, "sets targets parameters"], effects: Float[np.ndarray, "sets targets"]
) -> Float[np.ndarray, " sets"]:
    """Return the Wald statistic e' (R R')^-1 e, for each vector of effects e with covariance R R'."""
    scores = np.linalg.solve(triangular(roots.mT).mT, effects[..., None])
    with np.errstate(over="ignore"):
        return np.square(scores).sum(axis=(1, 2))


def critical_value(count: int, freedom: Any, alpha: float) -> Any:
    """Return the value above which the Wald statistic for `count` targets rejects at level `alpha`.

    The statistic is `count` times F. With 0 degrees of freedom, the result is NaN.
    """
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
    """Return the chance that the test rejects, where `noncentrality` is the statistic at the true values."""
    from scipy import stats

    critical, moderate = critical_value(count, freedom, alpha), np.clip(noncentrality, 1e-30, _STEADY)
    if np.isinf(freedom):
        return stats.ncx2.sf(critical, count, np.minimum(moderate, 1e5))
    with np.errstate(over="ignore"):
        steady = stats.chi2.cdf(freedom * ((noncentrality + count) / critical), freedom)
    return np.where(noncentrality > _STEADY, steady, stats.ncf.sf(critical / count, count, freedom, moderate))
