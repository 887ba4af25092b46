"""An MLM's information at one point."""

from typing import Any

import jax
import numpy as np

from ..backend.settings import entry_point
from ..base.checks import choice, finite_array
from ..base.errors import DesignError
from ..models.local.categories import LINKS
from .output import Listed


def Fi_MLM_func(X_x: Any, bvec: Any, link: str = "continuation") -> Listed:
    """Return an MLM's information `F_x` = X'UX at one point, and `U_x`, for a model matrix X of J rows."""
    mean = EW_Fi_MLM_func(X_x, np.atleast_2d(finite_array("`bvec`", bvec)), link)
    return Listed(F_x=mean.F_x, U_x=mean.EU_x)


@entry_point
def EW_Fi_MLM_func(X_x: Any, bvec_matrix: Any, link: str = "continuation") -> Listed:
    """Return `F_x` and `EU_x`, the means of the results of `Fi_MLM_func` over the rows of `bvec_matrix`."""
    rows, draws = finite_array("`X_x`", X_x), finite_array("`bvec_matrix`", bvec_matrix)
    if rows.ndim != 2 or draws.ndim != 2 or len(rows) < 2 or rows.shape[1] != draws.shape[1]:
        raise DesignError(
            f"`X_x` has shape {rows.shape}, and the parameters {draws.shape}. Give J rows, and a column for "
            "each parameter."
        )
    weight = LINKS[choice("MLM link", link, LINKS)].weight
    middle = np.eye(len(rows))
    middle[:-1, :-1] = jax.vmap(weight)(draws @ rows[:-1].T).mean(axis=0)
    if not np.isfinite(middle).all():
        raise DesignError(
            "The cumulative logits cross at this point. Use parameter values whose logits rise."
        )
    return Listed(F_x=rows.T @ middle @ rows, EU_x=middle)
