"""The test of whether counts scatter more than their model allows."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...base.errors import warn


class Rows(NamedTuple):
    """Rows of counts beside a fit.

    Attributes:
        means: each category's probability, or with one column the mean of a count.
        frequencies: how often each row occurred.
    """

    counts: Float[np.ndarray, "rows categories"]
    means: Float[np.ndarray, "rows categories"]
    frequencies: Float[np.ndarray, " rows"]


def check_scatter(given: Rows, pooled: Rows, parameters: int) -> None:
    """Warn if the counts scatter more than chance can explain.

    The rows are judged as they were `given`, which shows differences between dishes at one setting. They are
    then judged `pooled` by setting, which is all that can be done with single units.
    """
    from scipy.special import chdtrc

    pearson, deviance, df = _statistics(given, parameters)
    # Pearson's statistic alone is led astray by small expected counts, and the deviance by small totals.
    if df > 0 and pearson > 2 * df and chdtrc(df, min(pearson, deviance)) < 1e-4:
        return _warn_of_scatter(pearson / df, "Pearson's statistic")
    _, deviance, df = _statistics(pooled, parameters)
    if df > 0 and deviance > 3 * df and chdtrc(df, deviance) < 1e-4:
        _warn_of_scatter(deviance / df, "their deviance")


def _statistics(rows: Rows, parameters: int) -> tuple[float, float, float]:
    """Return Pearson's statistic, the deviance and their degrees of freedom."""
    from scipy.special import kl_div

    counts, means, frequencies = rows
    if (categories := counts.shape[1]) > 1:
        means = means * counts.sum(axis=1, keepdims=True)
    pearson = frequencies @ (np.square(counts - means) / np.maximum(means, 1e-100)).sum(axis=1)
    deviance = 2 * frequencies @ kl_div(counts, means).sum(axis=1)
    return pearson, deviance, max(categories - 1, 1) * frequencies.sum() - parameters


def _warn_of_scatter(ratio: float, measure: str) -> None:
    """Warn that the counts scatter `ratio` times as much as the model allows, by this `measure`."""
    warn(
        f"The counts scatter {ratio:.1f} times as much as the model allows, by {measure}. It may lack a "
        "term, and its standard errors are too small."
    )
