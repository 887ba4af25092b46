"""The four functions that find a design. R's tuning arguments are accepted, and have nothing to tune."""

from typing import Any, cast

import numpy as np

from ..api.optimal import optimal_design
from ..base.checks import finite_array, number
from ..base.errors import DesignError, unknown
from ..models.base import Model
from ..parameters.draws import Draws
from ..parameters.prior import Prior
from ..space.factors import Discrete
from ..space.region import Region
from ..space.space import Space
from ..study.study import TOL
from . import arguments
from .fisher import EW_Fi_MLM_func, Fi_MLM_func
from .output import DesignOutput, distances

_TUNING = (
    "h_prime delta0 epsilon delta maxit random nram logscale rowmax random_initial nram_initial optim_grad"
)


def ForLion_GLM_Optimal(
    n_factor: Any,
    factor_level: Any,
    var_names: Any = None,
    xlist_fix: Any = None,
    *,
    hfunc: Any,
    bvec: Any,
    link: str = "logit",
    **options: Any,
) -> DesignOutput:
    """Find a locally D-optimal design for a GLM."""
    space = arguments.space_of(n_factor, factor_level, var_names, xlist_fix)
    return _solve(arguments.glm(hfunc, link, space), space, bvec, **options)


def EW_ForLion_GLM_Optimal(
    n_factor: Any,
    factor_level: Any,
    var_names: Any = None,
    *,
    hfunc: Any,
    Integral_based: bool,
    b_matrix: Any = None,
    joint_Func_b: Any = None,
    Lowerbounds: Any = None,
    Upperbounds: Any = None,
    xlist_fix: Any = None,
    link: str = "logit",
    **options: Any,
) -> DesignOutput:
    """Find an EW D-optimal design for a GLM, from a density on a box or from the rows of `b_matrix`."""
    space = arguments.space_of(n_factor, factor_level, var_names, xlist_fix)
    theta = arguments.uncertain(Integral_based, b_matrix, joint_Func_b, Lowerbounds, Upperbounds)
    return _solve(arguments.glm(hfunc, link, space), space, theta, **options)


def ForLion_MLM_Optimal(
    J: int,
    n_factor: Any,
    factor_level: Any,
    var_names: Any = None,
    xlist_fix: Any = None,
    *,
    hfunc: Any,
    bvec: Any,
    link: str = "continuation",
    Fi_func: Any = Fi_MLM_func,
    **options: Any,
) -> DesignOutput:
    """Find a locally D-optimal design for an MLM, whose `hfunc` has J rows."""
    _check_built_in("Fi_func", Fi_func, Fi_MLM_func)
    space = arguments.space_of(n_factor, factor_level, var_names, xlist_fix)
    return _solve(arguments.mlm(hfunc, link, space, J), space, bvec, **options)


def EW_ForLion_MLM_Optimal(
    J: int,
    n_factor: Any,
    factor_level: Any,
    var_names: Any = None,
    xlist_fix: Any = None,
    *,
    hfunc: Any,
    bvec_matrix: Any,
    link: str = "continuation",
    EW_Fi_func: Any = EW_Fi_MLM_func,
    **options: Any,
) -> DesignOutput:
    """Find an EW D-optimal design for an MLM, from the rows of `bvec_matrix`."""
    _check_built_in("EW_Fi_func", EW_Fi_func, EW_Fi_MLM_func)
    space = arguments.space_of(n_factor, factor_level, var_names, xlist_fix)
    draws = Draws(finite_array("`bvec_matrix`", bvec_matrix))
    return _solve(arguments.mlm(hfunc, link, space, J), space, draws, **options)


def _check_built_in(name: str, function: Any, built_in: Any) -> None:
    """Raise if the argument called `name` is anything but the built-in information function."""
    if function is not built_in:
        raise DesignError(
            f"`{name}` must be {built_in.__name__}. For an information of your own, use forlion_jax.Custom."
        )


def _solve(
    model: Model,
    space: Space,
    theta: Any,
    reltol: float = TOL,
    Xini: Any = None,
    pini: Any = None,
    seed: int = 0,
    **tuning: Any,
) -> DesignOutput:
    """Find the D-optimal design, and return it under R's names. R's tuning arguments are ignored."""
    for name in tuning:
        if name not in _TUNING.split():
            raise unknown("argument", name, ["reltol", "Xini", "pini", "seed", *_TUNING.split()])
    tol = np.clip(number("`reltol`", reltol, positive=True), TOL if isinstance(theta, Prior) else 1e-9, TOL)
    if Xini is not None and pini is None:
        pini = np.ones(len(finite_array("`Xini`", Xini)))
    start = None if Xini is None else (Xini, pini)
    if start is not None and not Region(space).continuous:  # As in R, `Xini` lists the candidates.
        rows = finite_array("`Xini`", Xini).reshape(len(start[1]), -1)
        levels = zip(space.factors.items(), rows.T, strict=False)
        factors = {
            name: Discrete(np.union1d(cast(Discrete, factor).codes, column))
            for (name, factor), column in levels
        }
        space = Space(space.factors | factors, allowed=rows)
    design = optimal_design(model, space, theta, tol=tol, seed=seed, start=start)
    apart = distances(design.points)
    return DesignOutput(
        m=len(design.points),
        x_factor=design.points,
        p=design.weights,
        var_names=list(space.names),
        det=design.det,
        convergence=design.converged,
        min_diff=float(apart.min()),
        x_close=design.points[list(np.unravel_index(apart.argmin(), apart.shape))],
        itmax=design.iterations,
        design=design,
    )
