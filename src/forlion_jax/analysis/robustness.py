"""How a design depends on theta: its efficiency under other values, and its derivatives."""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..base.errors import DesignError, warn
from ..criteria.base import Context, targets_of
from ..solver.derivatives.local import derivatives_in_theta
from ..solver.rank import group_values
from ..space.average import Average
from ..study.predictions import mean_model, prediction_root
from ..study.runs import Runs
from ..study.study import TOL, Study


class Derivatives(NamedTuple):
    """The derivatives in theta of a locally optimal design's points and weights."""

    points: Float[np.ndarray, "points factors parameters"]
    weights: Float[np.ndarray, "points parameters"]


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
    """Return the derivatives in theta of a locally optimal design, or raise if it has none.

    `bound` is the design's efficiency bound, which must show it to be optimal.
    Points of weight 0 are left out.
    """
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
    if study.conditions.n or study.conditions.cost:
        raise DesignError(
            "Derivatives are not offered beside existing runs, with prior information or under capacities. "
            "Nor are they under a cost. Solve for nearby values of theta, with this design as `start`."
        )
    at = study.theta[study.bound.order]
    problem, unit_weight = study.pose_matrix(at[None]), jnp.ones(1)
    if problem.objective.terms.function is not None or problem.filler is not None:
        raise DesignError(
            "Derivatives are not offered for this criterion, or where the region leaves some parameters "
            "inestimable. Solve for nearby values of theta, with this design as `start`."
        )

    def targets(theta: jax.Array) -> Any:
        """Return the criterion's matrix of targets, as a function of theta that JAX can differentiate."""

        def predictions(_: Any) -> jax.Array:
            """Return a root of the mean of g g' over the region, where g is a prediction's gradient."""
            return prediction_root(
                mean_model(study.local),
                theta[None],
                unit_weight,
                *cast(Average, study.predictions.average)[:2],
            )

        return targets_of(
            study.criterion, Context(theta[None, : study.size], unit_weight, study.names, predictions)
        )

    theta, target_values, target_derivatives = jnp.asarray(at), None, None
    if problem.objective.terms.targets is not None:
        target_values = np.asarray(targets(theta))
        target_derivatives = np.asarray(jax.jacfwd(lambda at: jnp.asarray(targets(at)))(theta))
    design = problem.support(points[weights > 0], weights[weights > 0])
    jacobians = derivatives_in_theta(problem, design, target_values, target_derivatives)
    return Derivatives(*(jacobian[..., np.argsort(study.bound.order)] for jacobian in jacobians))
