"""How a design depends on theta: its efficiency under other values, and its derivatives."""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from ..base.errors import DesignError, warn
from ..criteria.base import Context, targets_of
from ..solver.derivatives.local import derivatives_in_theta
from ..solver.rank import group_values
from ..space.average import Average
from ..study.predictions import mean_model, prediction_root
from ..study.runs import Runs
from ..study.study import TOL, Study


class Derivatives(NamedTuple):
    """The last axis runs over the parameters."""

    points: np.ndarray
    weights: np.ndarray


def efficiencies(study: Study, runs: Runs) -> np.ndarray:
    """Return the efficiency of some runs under each of a study's draws, against that draw's own optimum."""
    if study.rules is not None:
        raise DesignError(
            "A Prior has no list of values. Pass some, as in design.efficiencies(Draws(matrix))."
        )
    draws = study.in_order(study.sample())
    known = study.optima is not None and len(study.optima.values) == len(draws)
    optima = study.optima if known and study.optima else study.optimum_of_each(draws)
    if optima.excess > 10 * TOL:
        message = (
            f"A draw's own optimum did not converge, so efficiencies may be {optima.excess:.1e} too high."
        )
        warn(message, RuntimeWarning)
    parts = np.array_split(draws, -(-len(draws) // 1024))
    values = [
        group_values(*study.judged(study.pose_matrix(part), runs)[:2]).each[: len(part)] for part in parts
    ]
    return np.exp((np.concatenate(values) - optima.values) / study.size)


def derivatives(study: Study, points: np.ndarray, weights: np.ndarray, bound: float) -> Derivatives:
    if study.theta is None:
        raise DesignError(
            "This design has no theta, and is the same for every value, so no derivative is needed."
        )
    if not isinstance(study.theta, np.ndarray):
        raise DesignError(
            "Derivatives in theta belong to a design for one value of theta, and this one is for "
            f"{'a Prior' if study.rules else 'Draws'}. Use `efficiencies`, or solve at one value."
        )
    if bound < 1 - 10 * TOL:
        raise DesignError(
            f"Only an optimal design has derivatives, and this one's efficiency bound is {bound:.6f}. "
            "Use optimal_design, with the default `tol`."
        )
    if study.conditions.n:
        raise DesignError(
            "Derivatives are not offered beside existing runs, with prior information or under capacities. "
            "Solve for nearby values of theta, with this design as `start`."
        )
    at = study.theta[study.bound.order]
    problem, one = study.pose_matrix(at[None]), jnp.ones(1)
    if problem.objective.terms.function is not None or problem.filler is not None:
        raise DesignError(
            "Derivatives are not offered for this criterion, or where the region leaves some parameters "
            "inestimable. Solve for nearby values of theta, with this design as `start`."
        )

    def targets(theta: jax.Array) -> Any:
        def predictions(_: Any) -> jax.Array:
            return prediction_root(
                mean_model(study.local), theta[None], one, *cast(Average, study.predictions.average)[:2]
            )

        return targets_of(study.criterion, Context(theta[None, : study.size], one, study.names, predictions))

    theta, values, slopes = jnp.asarray(at), None, None
    if problem.objective.terms.targets is not None:
        values, slopes = (
            np.asarray(targets(theta)),
            np.asarray(jax.jacfwd(lambda at: jnp.asarray(targets(at)))(theta)),
        )
    design = problem.support(points[weights > 0], weights[weights > 0])
    found = derivatives_in_theta(problem, design, values, slopes)
    return Derivatives(*(own[..., np.argsort(study.bound.order)] for own in found))
