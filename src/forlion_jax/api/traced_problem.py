"""A model, a region, theta and a criterion, posed as a problem that can be traced and differentiated."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..backend.arrays import Array, is_traced
from ..backend.settings import eagerly
from ..base import limits
from ..base.checks import choice, whole
from ..base.errors import DesignError
from ..criteria.base import Context, Criterion
from ..criteria.named import read_criterion
from ..criteria.objective import Objective
from ..models.binding import Bound, bind
from ..models.information import PointInformation, in_blocks
from ..parameters.draws import Draws
from ..parameters.prior import Prior, Rules
from ..solver.problem import Problem
from ..solver.search.screen import enumerable
from ..solver.traced_driver import default_slots
from ..space.average import fixed_average
from ..space.region import Region
from ..space.space import Space, is_concrete
from .budget import NO_BUDGET, check_settings
from .linearity import check_linear
from .posing import ROBUST
from .predictions import converter, mean_model, prediction_root

_MOST_ORDER = 32  # of a Gauss rule along one parameter


def traced_problem(
    model: Any, space: Space, theta: Any, criterion: Any, robust: str, slots: int | None
) -> tuple[Problem, Problem | None]:
    """Pose the problem in the caller's precision, for traced steps.

    If it rests on a quadrature rule, the second result is the same problem under another rule.
    """
    problem, rival = posed(model, space, theta, criterion, robust, slots)
    slots = int(slots or default_slots(problem.size, problem.groups, problem.region))
    return problem.for_tracing(slots), rival and rival.for_tracing(slots)


def posed(
    model: Any, space: Space, theta: Any, criterion: Any, robust: str, slots: int | None
) -> tuple[Problem, Problem | None]:
    """Check what `solve` was given, and pose the problem and its rival for either driver."""
    criterion, dtype = read_criterion(criterion), jnp.result_type(float)
    if choice("value of `robust`", robust, ROBUST) == "maximin":
        raise _beyond("robust='maximin' is not smooth at its optimum")
    if type(criterion)._concave is not Criterion._concave:
        raise _beyond(f"The {criterion.name} criterion is evaluated in Python")
    bound = bind(model, space, theta, dtype=dtype)
    (rank, size), region = bound.local.shape, Region.in_precision(space, dtype)
    if bound.theta is None:
        check_linear(criterion, bound.names, size, dtype)
    if space.capacity is not None:
        raise _beyond("The space has capacities")
    if not region.every_piece:
        raise _beyond("The constraints leave pieces of the region that cannot be listed")
    if not enumerable(region):
        raise _beyond("The space has too many combinations of levels to list")
    if not is_concrete(space) and region.may_jump:
        raise _beyond("A constraint has a comparison in it, such as `<`, and the region is traced")
    if not is_traced(region.box):
        with eagerly():
            check_settings(model, space, size, NO_BUDGET)
    if slots is not None and (slots := whole("`slots`", slots, 1)) * rank < size:
        raise DesignError(
            f"{slots} slots cannot estimate {size} parameters. Give {-(-size // rank)} or more."
        )
    averaged = []

    def pose(rival: bool) -> Problem:
        matrix, weights = _draws(bound, robust, rival, dtype)
        apart = robust != "expected" and len(matrix) > 1
        if apart:
            limits.DRAWS_APART.check("theta", len(matrix))
        blocks = (matrix.T[None], weights[None]) if apart else _in_blocks(matrix, weights)
        information = PointInformation(bound.local, blocks[0], blocks[1], apart)

        def predictions(own: Space | None) -> Array:
            points, shares, exact = _average(region, own, rival, len(matrix))
            averaged.append(not exact)
            return prediction_root(
                mean_model(bound.local), matrix, None if apart else weights, points, shares
            )

        context = Context(matrix[:, :size], None if apart else weights, bound.names, predictions)
        targets = criterion._targets(context)
        objective = Objective.mean(weights if apart else np.ones(1), size, int(criterion.power), targets)
        return Problem(information, region, objective)

    problem = pose(rival=False)
    return problem, pose(rival=True) if isinstance(bound.theta, Prior) or any(averaged) else None


def _beyond(cause: str) -> DesignError:
    return DesignError(f"{cause}, so it cannot be solved as a traced function. Use optimal_design.")


_in_blocks = jax.jit(functools.partial(in_blocks, block=None, devices=1))


def _draws(bound: Bound, robust: str, rival: bool, dtype: Any) -> tuple[jax.Array, jax.Array]:
    """In the model's order, with their weights."""
    theta = np.zeros(len(bound.order)) if bound.theta is None else bound.theta
    if isinstance(theta, Prior):
        with eagerly():
            theta = _nodes(
                Rules(theta), 2**14 if bound.local.shares_rows and robust == "expected" else 2**10, rival
            )
    if not isinstance(theta, Draws):
        return jnp.asarray(theta[None, np.array(bound.order)], dtype), jnp.ones(1, dtype)
    return jnp.asarray(theta.matrix[:, np.array(bound.order)], dtype), jnp.asarray(theta.weights, dtype)


def _nodes(rules: Rules, most: int, rival: bool) -> Draws:
    """A rule cannot be fitted to a design that is not known yet, so this is the finest that is cheap."""
    order = min(int(most ** (1 / max(len(rules.free), 1)) + 1e-9), _MOST_ORDER)
    orders = np.ones(len(rules.marginals), int)
    orders[rules.free] = order + rival * (1 + order // 8)
    return (rules.gauss(orders) if order >= 4 else None) or rules.sobol(most, 1 + rival)


def _average(region: Region, space: Space | None, rival: bool, draws: int) -> tuple[Array, Array, bool]:
    """The I criterion's points and weights, and whether they give its average exactly."""
    own = region if space is None else Region.in_precision(space, jnp.result_type(float))
    if own.constrained and is_traced(own.box):
        raise _beyond("The I criterion averages over a region with constraints, and that region is traced")
    points, shares = fixed_average(Region(own.space), min(2**14, max(2**20 // draws, 2**8)), rival)
    exact = not own.continuous and (own.space.allowed is not None or own.combination_count <= 2**12)
    return points if space is None else converter(space, region.space)(points), shares, exact
