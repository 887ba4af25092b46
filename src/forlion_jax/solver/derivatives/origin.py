"""What holds each point of an optimum in place: an end of a range, a constraint, a kink or a jump."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...backend.arrays import Array, by_precision, tiny
from ...backend.linalg import log_det_and_inverse
from ...space.boundary import faces_at
from ..problem import Problem
from ..support import Support
from .lagrangian import (
    Origin,
    Singular,
    Unknowns,
    beside,
    information_at,
    lagrangian,
    movable,
    split,
    value_of,
    whitening,
)


def origin_of(
    problem: Problem,
    design: Support,
    scales: Float[Array, "points continuous"],
    basis: Array = None,
    singular: Singular | None = None,
) -> tuple[Origin, Float[Array, " unknowns"]]:
    """Return the origin at an optimal design, and the Lagrangian's unknowns there.

    `scales` are the step scales. `basis` and `singular` are given only for a singular design.
    """
    box, (points, weights, _) = problem.region.box, design
    sites, unit = box.sites(points), scales / jnp.sqrt(problem.size * weights[:, None] + tiny())
    at_low, at_high = (abs(sites - end) <= by_precision(1e-9, 1e-5) * scales for end in (box.low, box.high))
    low, high = box.ends(problem.region.with_pieces(points))  # a piece's own ends never move
    free = jnp.minimum(sites - low, high - sites) > by_precision(1e-9, 1e-5) * scales
    kinds = jnp.stack([free, at_low, at_high], axis=1) & (weights > 0)[:, None, None]
    units = jnp.where(kinds, jnp.nan_to_num(jnp.stack([unit, scales, -scales], axis=1)), 0.0)
    basis, empty = whitening(problem, design) if basis is None else basis, jnp.zeros((len(points), 0))
    origin = Origin(
        points, weights, units, jnp.stack([box.low, box.high]), empty, empty, jnp.ones(()), basis, singular
    )
    # Differences span a kink, and so follow it by themselves.
    kinked = bool(box.columns) and problem.kinked and problem.information.nests
    origin, sides = _on_kinks(problem, origin) if kinked else (origin, empty)
    origin, unknowns = _on_constraints(problem, origin, sides)
    # The design may still not be stationary, as on a crease of a constraint, where no one normal balances the
    # criterion's gradient. Its derivative is then not known.
    if kinked:
        gradient = jnp.where(movable(origin).flat(), jax.grad(lagrangian)(unknowns, problem, origin), 0.0)
        origin = origin._replace(
            defined=jnp.where(abs(gradient).max() < by_precision(1e-2, 1e-1), origin.defined, np.nan)
        )
    return origin, unknowns


def _zeros(origin: Origin) -> Unknowns:
    """Return unknowns that are all 0, in the shapes that suit this origin."""
    return Unknowns(*(jnp.zeros(part.shape) for part in movable(origin)))


def _on_kinks(problem: Problem, origin: Origin) -> tuple[Origin, Array]:
    """Return the origin with its kinks and jumps marked, and the share of weight on each kink's upper side.

    That share is the one at which the derivatives of the sensitivity on the two sides cancel.
    """
    zeros = _zeros(origin)
    matrices, k = information_at(zeros.flat(), problem, origin, origin.basis), zeros.sites.shape[1]
    gradient = jax.grad(value_of, 1)(problem, matrices, origin.basis, origin.singular)

    def measured(shift: Array) -> Array:
        """Return each point's sensitivity and its derivative along `shift`, a little way along `shift`."""

        def total(unknowns: Array) -> Array:
            """Return the weighted sum of the points' sensitivities."""
            return (gradient * information_at(unknowns, problem, origin, origin.basis)).sum()

        derivatives = split(
            jax.grad(total)(zeros._replace(sites=zeros.sites + beside() * shift).flat()), origin
        )
        return jnp.stack([derivatives.weights, derivatives.sites @ abs(shift)])

    (high, low), (above, below) = (
        jax.vmap(measured)(np.vstack([np.eye(k), -np.eye(k)])).reshape(2, k, 2, -1).transpose(2, 0, 3, 1)
    )
    jumps = abs(high - low) > 30 * beside() * (1 + abs(above) + abs(below))
    kinks = ~jumps & (below - above > by_precision(3e-3, 1e-1))
    # A point stays at a jump. Autodiff cannot see whether the jump itself moves.
    may_move = not problem.information.local.shares_rows or bool(jax.tree.leaves(problem.information.local))
    origin = origin._replace(
        units=origin.units.at[:, 0].multiply(~jumps),
        kinks=1.0 * kinks,
        defined=jnp.where(may_move & jumps.any(), np.nan, 1.0),
    )
    return origin, jnp.where(kinks, below / (below - above), 0.0)


def _on_constraints(problem: Problem, origin: Origin, sides: Array) -> tuple[Origin, Array]:
    """Return the origin with the constraints that bind marked, and the unknowns there.

    The multipliers are those that balance the criterion's gradient, by least squares.
    """
    box = problem.region.box
    points = problem.region.with_pieces(origin.points)
    if box.constraints is None:
        return origin, _zeros(origin)._replace(sides=sides).flat()
    faces = jax.vmap(functools.partial(faces_at, box))(box.sites(points), points, origin.units[:, 0])
    count, states = box.constraints.count, box.states(points)
    values, distances = faces.values[:, :count], faces.scales[:, :count]
    touching = (values * distances > -by_precision(1e-8, 1e-4)) | box.constraints.smooth_equalities(states)
    origin = origin._replace(scales=jnp.where(touching, distances, 0.0), pieces=states)
    unknowns = _zeros(origin)._replace(sides=sides)
    gradients = split(jax.grad(lagrangian)(unknowns.flat(), problem, origin), origin).sites
    normals = faces.normals[:, :count] * (origin.scales > 0)[..., None]
    inverse = log_det_and_inverse(normals @ normals.mT + by_precision(1e-12, 1e-5) * np.eye(count))[1]
    return origin, unknowns._replace(multipliers=(inverse @ normals @ gradients[..., None])[..., 0]).flat()
