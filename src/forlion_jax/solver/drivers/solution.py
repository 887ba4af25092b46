"""The last stage of `solve`, which sorts and polishes the rounds' design and makes it differentiable."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...backend.arrays import Array, tiny
from ...backend.linalg import log_det_and_inverse, triangular, triangular_inverse
from ...backend.transforms import in_chunks
from ...criteria.matrices import stacked
from ..derivatives import implicit
from ..derivatives.lagrangian import Origin, design_at, information_at
from ..derivatives.origin import origin_of
from ..forlion import Steps
from ..problem import Problem
from ..support import Support, in_order
from .traced_driver import drive, first_state, footprint, with_one_model


class Ended(NamedTuple):
    """The result that either driver hands over when its rounds end.

    Attributes:
        design: the design, in `Problem.slots` rows.
        scales: the step scales at its points.
        spare: one point of the region, for the rows of a solve that has failed.
        excess: NaN if the model is not finite somewhere, and infinity if the design is singular.
    """

    design: Support
    scales: Float[Array, "points continuous"]
    spare: Float[Array, "1 factors"]
    log_value: Array
    excess: Array
    rounds: Array


class Solved(NamedTuple):
    """A design with its values. Its efficiency is at least 1 / (1 + excess)."""

    points: Float[Array, "points factors"]
    weights: Float[Array, " points"]
    log_value: Array
    log_det: Array
    excess: Array
    rounds: Array


class Settled(NamedTuple):
    """A solution that is a constant to autodiff, with what its derivatives need.

    Attributes:
        unknowns: the Lagrangian's unknowns, measured from `origin`.
        hessian: the Lagrangian's Hessian at those unknowns, if it has been kept.
        basis: a triangular basis that whitens the design's mean information over the groups.
    """

    solved: Solved
    origin: Origin
    unknowns: Float[Array, " unknowns"]
    hessian: Float[Array, "unknowns unknowns"] | None
    basis: Float[Array, "1 parameters parameters"]


def solved_by_tracing(
    steps: Steps,
    problem: Problem,
    rival: Problem | None,
    key: Array,
    start: Any,
    tol: Array,
    max_rounds: Array,
) -> Solved:
    """Solve by the traced driver. `rival` is the problem under other quadrature rules, if it has any."""
    run = in_chunks(functools.partial(_traced_rounds, steps), footprint(problem))
    return with_derivatives(
        problem, run(*jax.lax.stop_gradient((problem, rival, key, start, tol, max_rounds)))
    )


def _traced_rounds(
    steps: Steps,
    problem: Problem,
    rival: Problem | None,
    key: Array,
    start: Any,
    tol: Array,
    max_rounds: Array,
) -> Settled:
    """Run the traced driver's rounds, and return their design, sorted and polished."""
    first = first_state(with_one_model(problem), key, start, tolerance_for_rounds(tol, rival))
    state = drive(steps, first, max_rounds)
    spare = state.pools.narrow.pool.points(np.arange(1))
    ended = Ended(state.design, state.found.scales, spare, state.log_value, state.excess, state.rounds)
    return settled(problem, rival, ended, keep_hessian=False)


def tolerance_for_rounds(tol: Array, rival: Problem | None) -> Array:
    """Return the rounds' share of `tol`. The error of a quadrature rule may take the other half."""
    return tol if rival is None else tol / 2


def settled(problem: Problem, rival: Problem | None, ended: Ended, *, keep_hessian: bool) -> Settled:
    """Sort the design, add the error of any quadrature rule to its excess, and polish it by Newton steps."""
    design, order = in_order(ended.design._replace(points=problem.region.standard(ended.design.points)))
    used, failed = design.weights[:, None] > 0, ~jnp.isfinite(ended.excess)
    spare = jnp.where(failed, ended.spare, design.points[:1])
    design = design._replace(points=jnp.where(used & jnp.isfinite(design.points), design.points, spare))
    excess = ended.excess + (0.0 if rival is None else _quadrature_loss(problem, rival, design))
    value = log_det = jnp.where(jnp.isnan(excess), np.nan, jnp.where(failed, -np.inf, ended.log_value))

    origin, unknowns = origin_of(problem, design, ended.scales[order])
    unknowns, hessian = implicit.polished(unknowns, problem, origin, keep_hessian=keep_hessian)
    unknowns, basis = jnp.where(failed, 0.0, unknowns), origin.basis
    if problem.groups > 1:
        shares = problem.objective.terms.pooling.weights.repeat(problem.rank)[:, None] ** 0.5
        basis = triangular_inverse(triangular(stacked(design.roots * shares, design.weights, 1)))
    if not problem.objective.plain:  # unless the design has moved, the basis itself has the determinant
        moved = implicit.can_polish(unknowns, problem)
        log_det = _log_det(basis, origin, unknowns, problem) if moved else _log_det_of_basis(basis)
    solved = Solved(*_design(origin, unknowns, problem), value, log_det, excess, ended.rounds)
    return Settled(solved, origin, unknowns, hessian, basis)


def with_derivatives(problem: Problem, solution: Settled) -> Solved:
    """Return the solution, as a differentiable function of the arrays in `problem`."""
    solved, origin = solution.solved, solution.origin
    unknowns = implicit.stationary(solution.unknowns, solution.hessian, problem, origin)
    points, weights = _design(origin, unknowns, problem)
    value = log_det = implicit.envelope(solved.log_value, unknowns, problem, origin)
    if not problem.objective.plain:
        log_det = implicit.known(_log_det, solved.log_det, solution.basis, origin, unknowns, problem)
    return solved._replace(points=points, weights=weights, log_value=value, log_det=log_det)


def _design(origin: Origin, unknowns: Array, problem: Problem) -> tuple[Array, Array]:
    """Return the points and the weights. A row that is not in use repeats the first point."""
    points, weights = design_at(unknowns, problem, origin)
    return jnp.where(origin.weights[:, None] > 0, points, points[:1]), weights


def _log_det(basis: Array, origin: Origin, unknowns: Array, problem: Problem) -> Array:
    """Return the log determinant of the mean information over the groups."""
    matrices = information_at(unknowns, problem, origin, jnp.tile(basis, (problem.groups, 1, 1)))
    mean = jnp.tensordot(problem.objective.terms.pooling.weights, matrices, 1)[None]
    return log_det_and_inverse(mean)[0][0] + _log_det_of_basis(basis)


def _log_det_of_basis(basis: Array) -> Array:
    """Return the log determinant of the information that a triangular basis whitens."""
    return -2 * jnp.log(abs(basis[0].diagonal())).sum()


def _quadrature_loss(problem: Problem, rival: Problem, design: Support) -> Array:
    """Return the excess to allow for the quadrature rule's error, which is estimated against `rival`.

    An error in a rule moves the optimum in proportion, but costs efficiency only by its square.
    """
    rival_design = rival.support(*design[:2])
    first, second = problem.evaluate(design), rival.evaluate(rival_design)
    changes = abs(second.ratios(rival_design.roots) - first.ratios(design.roots))
    changes = jnp.where(design.weights > 0, changes, 0.0)
    error = jnp.maximum(changes.max(), abs(second.value - first.value) / problem.size) + tiny()
    return jnp.minimum(2 * error, (10 * error) ** 2)
