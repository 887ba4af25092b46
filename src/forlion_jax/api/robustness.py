"""How a design depends on theta: its efficiency under other values, and its derivatives."""

import warnings
from typing import NamedTuple

import numpy as np

from ..base.errors import DesignError
from ..solver.implicit import implicit_derivatives
from ..solver.rank import scores
from ..space.region import Region
from ..space.space import Space
from .problem import TOL, Problem


class Derivatives(NamedTuple):
    """The last axis runs over the parameters."""

    points: np.ndarray
    weights: np.ndarray


def efficiencies(problem: Problem, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    if problem.rules is not None:
        raise DesignError(
            "A Prior has no list of values. Pass some, as in design.efficiencies(Draws(matrix))."
        )
    draws = problem.in_order(problem.sample())
    known = problem.optima is not None and len(problem.optima.scores) == len(draws)
    optima = problem.optima if known and problem.optima else problem.own_optima(draws)
    if optima.gap > 10 * TOL:
        message = f"A draw's own optimum did not converge, so efficiencies may be {optima.gap:.1e} too high."
        warnings.warn(message, RuntimeWarning, stacklevel=4)
    own = []
    for part in np.array_split(draws, -(-len(draws) // 1024)):
        task = problem.pose_matrix(part, np.ones(len(part)))
        own.append(scores(task, task.support(points, weights)).each[: len(part)])
    return np.exp((np.concatenate(own) - optima.scores) / problem.size)


def derivatives(problem: Problem, points: np.ndarray, weights: np.ndarray, bound: float) -> Derivatives:
    if not isinstance(problem.theta, np.ndarray):
        raise DesignError(
            "Derivatives in theta belong to a design for one value of theta, and this one is for "
            f"{'a Prior' if problem.rules else 'Draws'}. Use `efficiencies`, or solve at one value."
        )
    if bound < 1 - 10 * TOL:
        raise DesignError(
            f"Only an optimal design has derivatives, and this one's efficiency bound is {bound:.6f}. "
            "Use optimal_design, with the default `tol`."
        )
    region = problem.region
    near = np.broadcast_to(
        np.outer([1e-3, -1e-3], region.high - region.low), (len(points), 2, len(region.low))
    )
    free = (
        Region(Space(problem.space.factors)).shifts(points, near).reshape(-1, points.shape[1])
        if region.continuous
        else points
    )
    if problem.budget.n or not region.feasible(free).all():
        raise DesignError(
            "Derivatives are not offered beside existing runs, under capacities, or with a point on a "
            "constraint or in a mixture. Solve for nearby values of theta, with this design as `start`."
        )
    one = np.ones(1)
    task = problem.pose_matrix(problem.theta[None], one)
    return Derivatives(
        *implicit_derivatives(
            task,
            task.support(points[weights > 0], weights[weights > 0]),
            problem.theta,
            lambda theta, at: problem.roots(problem.local, theta[None], one, at, None),
            lambda theta: problem.criterion._targets(problem.context(theta[None], one)),
        )
    )
