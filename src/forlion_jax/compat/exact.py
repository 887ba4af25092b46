"""The two functions that round a design. They keep the order of its points, as R does."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..backend.settings import entry_point
from ..base.checks import finite_array, instance, number, shares, whole
from ..base.errors import DesignError, warn
from ..exact.driver import enough_runs
from ..exact.grid import Grid
from ..exact.rounding import apportion, on_grid
from ..models.base import Model
from ..parameters.draws import Draws
from ..solver.problem import Problem
from ..solver.rank import log_det
from ..solver.support import Support
from ..space.factors import Continuous, Discrete, Factor
from ..space.space import Space
from ..study.runs import Runs
from ..study.study import Study
from . import arguments
from .output import DesignOutput, distances


def GLM_Exact_Design(
    k_continuous: int,
    design_x: Any,
    design_p: Any,
    var_names: Any = None,
    *,
    det_design: float,
    p: int,
    ForLion: bool,
    bvec: Any = None,
    Integral_based: Any = None,
    b_matrix: Any = None,
    joint_Func_b: Any = None,
    Lowerbounds: Any = None,
    Upperbounds: Any = None,
    delta2: float,
    L: Any = None,
    N: int,
    hfunc: Any,
    link: str = "logit",
) -> DesignOutput:
    """Round a GLM's approximate design to `N` runs on the grid `L`.

    The design is a local one at `bvec`, or with `ForLion=False` an EW design.
    """
    instance("`ForLion`", ForLion, (bool, np.bool_), "True or False")
    uncertainty = Integral_based, b_matrix, joint_Func_b, Lowerbounds, Upperbounds
    theta = bvec if ForLion else arguments.uncertain(*uncertainty)
    shared = k_continuous, design_x, design_p, var_names, det_design, p, delta2, L, N
    return _round(lambda space: arguments.glm(hfunc, link, space), theta, *shared)


def MLM_Exact_Design(
    J: int,
    k_continuous: int,
    design_x: Any,
    design_p: Any,
    var_names: Any = None,
    *,
    det_design: float,
    p: int,
    ForLion: bool,
    bvec: Any = None,
    bvec_matrix: Any = None,
    delta2: float,
    L: Any = None,
    N: int,
    hfunc: Any,
    link: str = "continuation",
) -> DesignOutput:
    """Round an MLM's approximate design to `N` runs on the grid `L`.

    The design is a local one at `bvec`, or with `ForLion=False` an EW design.
    """
    instance("`ForLion`", ForLion, (bool, np.bool_), "True or False")
    theta = bvec if ForLion else Draws(finite_array("`bvec_matrix`", bvec_matrix))
    shared = k_continuous, design_x, design_p, var_names, det_design, p, delta2, L, N
    return _round(lambda space: arguments.mlm(hfunc, link, space, J), theta, *shared)


@entry_point
def _round(
    model_on: Callable[[Space], Model],
    theta: Any,
    k: int,
    points: Any,
    weights: Any,
    names: Any,
    det: float,
    p: int,
    delta: float,
    steps: Any,
    n: int,
) -> DesignOutput:
    """Merge a design's close points, round them to the grid, and share out `n` runs among them.

    `model_on` gives the model for a space. The arguments from `k` on are R's `k_continuous`, `design_x`,
    `design_p`, `var_names`, `det_design`, `p`, `delta2`, `L` and `N`.
    """
    points = np.atleast_1d(finite_array("`design_x`", points))
    points, weights = points.reshape(len(points), -1), shares("`design_p`", weights, len(points), "point")
    space, grid = _around(points, whole("`k_continuous`", k, 0), steps, names)
    study = Study.of(model_on(space), space, theta)
    if p != study.size:
        raise DesignError(f"`p` is {p}, and hfunc has {study.size} columns. Give the number of parameters.")
    problem, support, _ = study.at(Runs.of(points, weights).take(weights > 0))
    _check_det(log_det(problem, support), number("`det_design`", det, positive=True), p)
    merged = _merged(problem, support, number("`delta2`", delta))
    rounded = on_grid(problem, merged, Grid(study.region, grid))
    runs = apportion(rounded, enough_runs(study, n))
    value = log_det(problem, runs._replace(weights=runs.weights / n))
    if value == -np.inf:
        raise DesignError(
            f"Rounded to {n} runs on this grid, the design cannot estimate the model. Use more runs, a finer "
            "`L`, or forlion_jax.exact_design."
        )
    kept = (rounded.points[:, None] == runs.points).all(axis=2).any(axis=1)
    return DesignOutput(
        x_factor=runs.points,
        x_design=runs.points,
        p=rounded.weights[kept],
        ni_design=runs.weights.round().astype(int),
        var_names=list(space.names),
        det=float(np.exp(value)),
        rel_efficiency=float(np.exp((value - np.log(det)) / p)),
    )


def _check_det(log_value: float, stated_det: float, p: int) -> None:
    """Warn if the design's determinant differs from the stated one, or raise if it is well above it.

    Rounded figures and other draws move it a little, but an efficiency well above 1 is never right.
    """
    message = (
        f"Under this model, `design_x` has the determinant {np.exp(log_value):.6g}, and `det_design` is "
        f"{stated_det:.6g}. Pass the same `link`, `hfunc` and parameters as when the design was found."
    )
    if (gap := (log_value - np.log(stated_det)) / p) > 0.02:
        raise DesignError(message)
    if abs(gap) > 0.002 and log_value > -np.inf:
        warn(message)


def _around(points: np.ndarray, k: int, grid_steps: Any, names: Any) -> tuple[Space, dict[str, float]]:
    """Return a space that holds the points, and the grid step of each of its first `k` factors.

    Those factors are continuous. R gives no ranges here, so theirs reach the nearest multiple of each step.
    """
    steps = np.atleast_1d(finite_array("`L`", grid_steps)) if k else np.empty(0)
    if k > points.shape[1] or (k and (steps.shape not in [(1,), (k,)] or (steps <= 0).any())):
        raise DesignError(f"Give `L` a step above 0 for each of the first {k} columns of `design_x`.")
    steps = np.broadcast_to(steps, k)
    names = arguments.factor_names(names, points.shape[1])
    factors: list[Factor] = [
        Continuous(column.min() - 0.51 * steps[j], column.max() + 0.51 * steps[j])
        if j < k
        else Discrete(np.unique(column))
        for j, column in enumerate(points.T)
    ]
    return Space(dict(zip(names, factors, strict=True))), dict(zip(names, steps.tolist(), strict=False))


def _merged(problem: Problem, support: Support, delta: float) -> Support:
    """Return the design with points that are closer than `delta` replaced by their weighted mean.

    The closest pair goes first. Only points at the same levels merge, and never into a singular design.
    """
    while True:
        keys = problem.region.combination_keys(support.points)
        sites = support.points[:, problem.region.continuous]
        apart = np.where(keys[:, None] == keys, distances(sites), np.inf)
        if apart.min() >= delta:
            return support
        pair = list(np.unravel_index(apart.argmin(), apart.shape))
        middle = np.average(sites[pair], 0, support.weights[pair])
        point = problem.region.moved(support.points[pair[:1]], middle[None])
        points = np.vstack([np.delete(support.points, pair, axis=0), point])
        weights = np.append(np.delete(support.weights, pair), support.weights[pair].sum())
        fewer = problem.support(points, weights)
        if log_det(problem, fewer) == -np.inf:
            return support
        support = fewer
