"""A whole solve as one differentiable JAX function of a problem."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..backend.arrays import Array, tiny
from ..backend.linalg import log_det_and_inverse, triangular, triangular_inverse
from ..backend.transforms import in_chunks
from ..criteria.matrices import stacked
from .derivatives import implicit
from .derivatives.lagrangian import Origin, design_at, information_at
from .derivatives.origin import origin_of
from .forlion import Steps
from .problem import Problem
from .support import Support, in_order
from .traced_driver import drive, first_state, footprint


class Solved(NamedTuple):
    points: Array
    weights: Array
    log_value: Array
    log_det: Array
    excess: Array
    rounds: Array


def solved(
    steps: Steps,
    problem: Problem,
    rival: Problem | None,
    key: Array,
    start: Array,
    tol: Array,
    max_rounds: Array,
) -> Solved:
    """`rival` is the problem under other quadrature rules, if any. Their error is added to the excess."""
    rounds = in_chunks(functools.partial(_rounds, steps), footprint(problem))
    found, origin, unknowns, basis = rounds(
        *jax.lax.stop_gradient((problem, rival, key, start, tol, max_rounds))
    )

    unknowns = implicit.stationary(unknowns, problem, origin)
    points, weights = design_at(unknowns, problem, origin)
    points = jnp.where(origin.weights[:, None] > 0, points, points[:1])
    value = log_det = implicit.envelope(found.log_value, unknowns, problem, origin)
    if not problem.objective.plain:
        each = information_at(unknowns, problem, origin, jnp.tile(basis, (problem.groups, 1, 1)))
        mean = jnp.tensordot(problem.objective.terms.pooling.weights, each, 1)[None]
        log_det = log_det_and_inverse(mean)[0][0] - 2 * jnp.log(abs(basis[0].diagonal())).sum()
    return found._replace(points=points, weights=weights, log_value=value, log_det=log_det)


def _rounds(
    steps: Steps,
    problem: Problem,
    rival: Problem | None,
    key: Array,
    start: Array,
    tol: Array,
    max_rounds: Array,
) -> tuple[Solved, Origin, Array, Array]:
    """With the origin and the unknowns for its derivatives, and a basis that whitens its mean information."""
    state = drive(steps, first_state(problem, key, start, tol if rival is None else tol / 2), max_rounds)
    design, order = in_order(state.design._replace(points=problem.region.standard(state.design.points)))
    used, failed = design.weights[:, None] > 0, ~jnp.isfinite(state.excess)
    spare = jnp.where(failed, state.pools.narrow.pool.points(np.arange(1)), design.points[:1])
    design = design._replace(points=jnp.where(used & jnp.isfinite(design.points), design.points, spare))
    origin, unknowns = origin_of(problem, design, state.found.scales[order])
    excess = state.excess + (0.0 if rival is None else _quadrature_loss(problem, rival, design))
    shares = problem.objective.terms.pooling.weights.repeat(problem.rank)[:, None] ** 0.5
    basis = triangular_inverse(triangular(stacked(design.roots * shares, design.weights, 1)))
    value = jnp.where(jnp.isnan(excess), np.nan, jnp.where(failed, -np.inf, state.log_value))
    found = Solved(design.points, design.weights, value, value, excess, state.rounds)
    return found, origin, jnp.where(failed, 0.0, implicit.polished(unknowns, problem, origin)), basis


def _quadrature_loss(problem: Problem, rival: Problem, design: Support) -> Array:
    """An error in a rule moves the optimum in proportion, but costs efficiency only by its square."""
    own, other = problem.evaluate(design), rival.evaluate(theirs := rival.support(*design[:2]))
    changes = jnp.where(design.weights > 0, abs(other.ratios(theirs.roots) - own.ratios(design.roots)), 0.0)
    error = jnp.maximum(changes.max(), abs(other.value - own.value) / problem.size) + tiny()
    return jnp.minimum(2 * error, (10 * error) ** 2)
