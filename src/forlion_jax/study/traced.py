"""A model, a region, theta and a criterion, posed as a problem that can be traced and differentiated."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..backend.arrays import Array, is_traced
from ..backend.settings import eagerly
from ..base import limits
from ..base.checks import choice, whole
from ..base.errors import DesignError
from ..criteria.base import Context, criterion_traits, objective_of
from ..criteria.kinds.named import read_criterion
from ..criteria.linearity import check_linear
from ..models.base import Local
from ..models.binding import Bound, bind
from ..models.information import PointInformation, in_blocks
from ..models.local.wrapped import WithPrior
from ..parameters.draws import Draws
from ..parameters.prior import Prior, Rules
from ..solver.drivers.traced_driver import default_slots
from ..solver.problem import Problem
from ..solver.search.screen import enumerable
from ..space.average import fixed_average
from ..space.region import Region
from ..space.space import Space, is_concrete
from .predictions import converter, mean_model, prediction_root
from .prior_information import read_prior_information
from .setup import ROBUST, check_constraints

_MOST_ORDER = 32  # of a Gauss rule along one parameter


class Request(NamedTuple):
    """The arguments of `solve` that say what is to be solved."""

    model: Any
    space: Space
    theta: Any
    criterion: Any
    robust: str
    slots: int | None
    prior_information: Any
    n: Any


def traced_problem(request: Request) -> tuple[Problem, Problem | None]:
    """Pose the problem in the caller's precision, for traced steps.

    If it rests on a quadrature rule, the second result is the same problem under another rule.
    """
    problem, rival = posed(request)
    slots = int(request.slots or default_slots(problem.size, problem.groups, problem.region))
    return problem.for_tracing(slots), rival and rival.for_tracing(slots)


def posed(request: Request) -> tuple[Problem, Problem | None]:
    """Check what `solve` was given, and pose the problem and its rival for either driver."""
    space, robust, slots = request.space, request.robust, request.slots
    criterion, dtype = read_criterion(request.criterion), jnp.result_type(float)
    if choice("value of `robust`", robust, ROBUST) == "maximin":
        raise _beyond("robust='maximin' is not smooth at its optimum")
    if not criterion_traits(criterion).traceable:
        raise _beyond(f"The {criterion.name} criterion is evaluated in Python")
    bound = bind(request.model, space, request.theta, dtype=dtype)
    local = _with_prior(bound, request.prior_information, request.n, dtype)
    region = Region.in_precision(space, dtype)
    rank, size = local.shape
    if bound.theta is None:
        check_linear(criterion, bound.names, size, dtype)
    _check_region(space, region)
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
        information = PointInformation(local, blocks[0], blocks[1], apart)
        shared = None if apart else weights

        def predictions(averaged_over: Space | None) -> Array:
            points, shares, exact = _average(region, averaged_over, rival, len(matrix))
            averaged.append(not exact)
            return prediction_root.on_device(mean_model(bound.local), matrix, shared, points, shares)

        context = Context(matrix[:, :size], shared, bound.names, predictions)
        objective = objective_of(criterion, context, weights if apart else np.ones(1))
        return Problem(information, region, objective)

    problem = pose(rival=False)
    return problem, pose(rival=True) if isinstance(bound.theta, Prior) or any(averaged) else None


def _check_region(space: Space, region: Region) -> None:
    """Raise if a region needs steps that cannot be traced."""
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
            check_constraints(space)


def _with_prior(bound: Bound, prior_information: Any, n: Any, dtype: Any) -> Local:
    """Return the model, with any prior information shared out among `n` runs. Both may be traced."""
    n = n if n is None or is_traced(n) else whole("`n`, the number of runs,", n, 1)
    if prior_information is None:
        return bound.local
    if n is None:
        raise DesignError("Prior information counts for less as the runs grow. Give their number as `n`.")
    return WithPrior.of(bound.local, jnp.asarray(read_prior_information(prior_information, bound) / n, dtype))


def _beyond(cause: str) -> DesignError:
    """Return the error for a problem that only `optimal_design` can solve."""
    return DesignError(f"{cause}, so it cannot be solved as a traced function. Use optimal_design.")


_in_blocks = jax.jit(in_blocks)


def _draws(bound: Bound, robust: str, rival: bool, dtype: Any) -> tuple[jax.Array, jax.Array]:
    """Return theta's draws in the model's order, and their weights. A `rival` has another rule."""
    theta = np.zeros(len(bound.order)) if bound.theta is None else bound.theta
    if isinstance(theta, Prior):
        most = 2**14 if bound.local.shares_rows and robust == "expected" else 2**10
        with eagerly():
            theta = _nodes(Rules(theta), most, rival)
    if not isinstance(theta, Draws):
        return jnp.asarray(theta[None, np.array(bound.order)], dtype), jnp.ones(1, dtype)
    return jnp.asarray(theta.matrix[:, np.array(bound.order)], dtype), jnp.asarray(theta.weights, dtype)


def _nodes(rules: Rules, most: int, rival: bool) -> Draws:
    """Return the finest rule that is cheap, since none can be fitted to a design that is not known yet."""
    order = min(int(most ** (1 / max(len(rules.free), 1)) + 1e-9), _MOST_ORDER)
    orders = np.ones(len(rules.marginals), int)
    orders[rules.free] = order + rival * (1 + order // 8)
    return (rules.gauss(orders) if order >= 4 else None) or rules.sobol(most, 1 + rival)


def _average(region: Region, space: Space | None, rival: bool, draws: int) -> tuple[Array, Array, bool]:
    """Return the I criterion's points and weights, and whether they give its average exactly."""
    averaged_over = region if space is None else Region.in_precision(space, jnp.result_type(float))
    if averaged_over.constrained and is_traced(averaged_over.box):
        raise _beyond("The I criterion averages over a region with constraints, and that region is traced")
    points, shares = fixed_average(Region(averaged_over.space), min(2**14, max(2**20 // draws, 2**8)), rival)
    exact = not averaged_over.continuous and (
        averaged_over.is_listed or averaged_over.combination_count <= 2**12
    )
    return points if space is None else converter(space, region.space)(points), shares, exact
