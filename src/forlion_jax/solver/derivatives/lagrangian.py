"""The Lagrangian whose stationary point is the optimum.

Its unknowns are the free coordinates, the weights, the multipliers of the constraints that bind, a share for
each side of a kink that a point rests on, and for a singular design its generalised inverse.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...backend.arrays import Array, by_precision
from ...backend.linalg import log_det_and_inverse, triangular, triangular_inverse
from ...criteria.matrices import stacked
from ...models.gradients.slopes import with_finite_slopes
from ...models.information import weighted_sum
from ..problem import Problem
from ..support import Support


class Singular(NamedTuple):
    """The generalised inverse of a singular design's information M, as far as the targets T need it.

    Let the columns of N span the null space of M. Then (M + N N') H = T' + N A and N'H = A together say that
    M H = T'. So A picks one among the solutions H.

    Attributes:
        null, inverse: N and A.
        unit: a root of the targets' covariance, which sets the scale of A.
    """

    null: Float[Array, "parameters nullity"]
    inverse: Float[Array, "nullity targets"]
    unit: Float[Array, "targets targets"]


class Origin(NamedTuple):
    """The design that the unknowns are measured from, and their units, which are 0 for what cannot move.

    Attributes:
        units: three for each coordinate, which apply if it is free, at its low end, or at its high end.
        ends: the ranges' low and high ends.
        scales: the factor that turns each constraint that binds into a distance, and 0 for the others.
        kinks: 1 for each coordinate that rests on a kink. It has no columns if the model can have none.
        defined: 1, or NaN if the optimum's derivative is not known.
        basis: a triangular basis that whitens the design, or the rough design if the design is singular.
        singular: the generalised inverse, if the design is singular.
        pieces: under constraints, the states of each point's piece.
    """

    points: Float[Array, "points factors"]
    weights: Float[Array, " points"]
    units: Float[Array, "points 3 continuous"]
    ends: Float[Array, "2 continuous"]
    scales: Float[Array, "points constraints"]
    kinks: Array
    defined: Array
    basis: Float[Array, "groups parameters parameters"]
    singular: Singular | None = None
    pieces: Array = None


class Unknowns(NamedTuple):
    """The Lagrangian's unknowns, by kind.

    Attributes:
        sites, weights: the changes of the continuous coordinates and of the weights from the origin, scaled.
        multipliers: Lagrange's, for each constraint at each point.
        sides: for each coordinate on a kink, the share of the point's weight on the upper side.
        inverse: the change of A in `Singular`, in its unit. It is empty unless the design is singular.
    """

    sites: Float[Array, "points continuous"]
    weights: Float[Array, " points"]
    multipliers: Float[Array, "points constraints"]
    sides: Array
    inverse: Array

    def flat(self) -> Array:
        """Return all the unknowns as one vector. `split` undoes this."""
        return jnp.concatenate([part.ravel() for part in self])


def beside() -> float:
    """Return how far from a kink its two sides are measured, in the origin's units."""
    return by_precision(3e-5, 3e-3)


def lagrangian(unknowns: Float[Array, " unknowns"], problem: Problem, origin: Origin) -> Array:
    """Return the Lagrangian, which at the optimum equals the criterion's value.

    L = Phi(M) - p (sum(w) - 1) - sum(multiplier * constraint), over the constraints that bind at each point.
    """
    singular, (_, _, multipliers, _, inverse) = origin.singular, split(unknowns, origin)
    points, weights = design_at(unknowns, problem, origin)
    matrices = information_at(unknowns, problem, origin, origin.basis)
    if singular is not None:
        singular = singular._replace(inverse=singular.inverse + inverse @ singular.unit)
    value = value_of(problem, matrices, origin.basis, singular) - problem.size * (weights.sum() - 1)
    if (constraints := problem.region.box.constraints) is None:
        return value
    excesses = jnp.where(origin.scales > 0, jax.vmap(constraints.smooth)(points, origin.pieces), 0.0)
    return value - (multipliers * origin.scales * excesses).sum()


def value_at(problem: Problem, design: Support) -> Array:
    """Return the criterion's value, which can be differentiated in the design and the problem."""
    basis = whitening(problem, jax.lax.stop_gradient(design))
    information, box = problem.information, problem.region.box
    scales = jnp.broadcast_to((box.high - box.low) / 100, box.sites(design.points).shape)
    if information.local.smooth or not box.columns:
        parts = jax.vmap(functools.partial(information.in_basis, basis))(design.points)
    else:
        parts = jax.vmap(functools.partial(information.parts, basis, box))(
            box.sites(design.points), design.points, scales
        )
    return value_of(problem, jax.vmap(weighted_sum, (1, 1, None))(*parts, design.weights), basis, None)


def whitening(problem: Problem, design: Support) -> Float[Array, "groups parameters parameters"]:
    """Return each group's triangular basis B in which the design's information is the identity: B'MB = I."""
    return triangular_inverse(triangular(stacked(design.roots, design.weights, problem.groups)))


def value_of(problem: Problem, matrices: Array, basis: Array, singular: Singular | None) -> Array:
    """Return the criterion's value from `matrices`, each group's information in a triangular `basis`."""
    terms = problem.objective.terms
    if terms.existing is not None:
        matrices = matrices + (terms.existing @ basis).mT @ (terms.existing @ basis)
    if terms.targets is None:
        values = log_det_and_inverse(matrices)[0] - 2 * jnp.log(abs(basis.diagonal(0, 1, 2))).sum(axis=1)
        return terms.form.pooled(values - terms.offsets)
    targets, taken = terms.targets @ basis, 0.0
    if singular is not None:
        null, inverse, _ = singular
        matrices, targets, taken = matrices + null @ null.T, targets + (null @ inverse).T, inverse.T @ inverse
    covariances = targets @ log_det_and_inverse(matrices)[1] @ targets.mT - taken
    return terms.form.pooled(terms.form.of_covariances(covariances) - terms.offsets)


def design_at(unknowns: Array, problem: Problem, origin: Origin) -> tuple[Array, Array]:
    """Return the points and the weights that the unknowns stand for."""
    weights = origin.weights + jnp.sqrt(origin.weights / problem.size) * split(unknowns, origin).weights
    return _moved(problem, origin, _moves(unknowns, problem, origin)), weights


def information_at(
    unknowns: Array, problem: Problem, origin: Origin, basis: Array
) -> Float[Array, "groups parameters parameters"]:
    """Return each group's information in `basis`, for the design that the unknowns stand for.

    A point on a kink counts as a mixture of the two sides. The mixture is stationary only while the sides
    meet at the point, so the point follows a kink that moves.
    """
    information, weights = problem.information, design_at(unknowns, problem, origin)[1]
    moves = _moves(unknowns, problem, origin)
    if origin.kinks.size:
        k, above = origin.kinks.shape[1], split(unknowns, origin).sides * origin.kinks
        shifts = beside() * np.vstack([np.zeros(k), np.eye(k), -np.eye(k)])[:, None] * origin.kinks
        shares = jnp.vstack([1 - origin.kinks.sum(axis=1), above.T, (origin.kinks - above).T])
        weights, free = (shares * weights).ravel(), (moves[0] + shifts).reshape(-1, k)
        points, units, *ends = (
            jnp.concatenate([array] * len(shifts)) for array in (origin.points, origin.units, *moves[1:])
        )
        origin, moves = origin._replace(points=points, units=units), [free, *ends]
    points_or_moves: Any = _moved(problem, origin, moves)
    if not information.local.smooth:
        guarded = _Guarded(information.local, problem.region.box.columns, information.nests)
        information = dataclasses.replace(information, local=guarded)  # type: ignore[arg-type]
        points_or_moves = *(1 + move for move in moves), origin.units, origin.points
    parts = jax.vmap(functools.partial(information.in_basis, basis))(points_or_moves)
    return jax.vmap(weighted_sum, (1, 1, None))(*parts, weights)


def movable(origin: Origin) -> Unknowns:
    """Return a mask for each kind of unknown, which is true for those that can move."""
    inverse = np.ones((0, 0) if origin.singular is None else origin.singular.inverse.shape)
    return Unknowns(
        *(part > 0 for part in (origin.units[:, 0], origin.weights, origin.scales, origin.kinks, inverse))
    )


def split(unknowns: Array, origin: Origin) -> Unknowns:
    """Return a vector of unknowns, split into its kinds."""
    masks = movable(origin)
    parts = jnp.split(unknowns, np.cumsum([part.size for part in masks[:-1]]))
    return Unknowns(*(part.reshape(mask.shape) for part, mask in zip(parts, masks, strict=True)))


def _moved(problem: Problem, origin: Origin, moves: list[Array]) -> Array:
    """Return the origin's points after these moves, which are in its three kinds of unit."""
    box = problem.region.box
    sites = box.sites(origin.points) + (origin.units * jnp.stack(moves, axis=1)).sum(axis=1)
    return jax.vmap(box.place)(sites, origin.points)


def _moves(unknowns: Array, problem: Problem, origin: Origin) -> list[Array]:
    """Return each coordinate's move from the origin, in each of the origin's three kinds of unit.

    A free coordinate moves by its unknown, and one at an end of a range moves with that end.
    """
    moves, box = [split(unknowns, origin).sites], problem.region.box
    for j, end in enumerate((box.low, box.high)):
        units = origin.units[:, j + 1]
        moves.append((end - origin.ends[j]) / jnp.where(units == 0, np.inf, units))
    return moves


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Guarded:
    """A model whose derivatives come from finite differences wherever autodiff is refused or gives NaN.

    In place of a point, it takes three moves that are 1 at the origin, the origin's units, and the origin's
    point. So the differences step by a share of a unit, and into the range.
    """

    model: Any
    columns: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    nests: bool = dataclasses.field(metadata={"static": True})
    shares_rows = False

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the wrapped model's root."""
        return self.model.shape

    def parts(self, point: Any, theta: Array) -> tuple[Array, Array]:
        """Return the identity and the point's information F, as the parts Y and U of F = Y'UY."""

        def matrix(model: Any, point: Any, theta: Array) -> Array:
            """Return the information matrix at the moved point."""
            *moves, units, origin = point
            moved = origin.at[np.array(self.columns, int)].add((units * (jnp.stack(moves) - 1)).sum(axis=0))
            rows, middle = model.parts(moved, theta)
            return rows.T @ (rows if middle is None else middle @ rows)

        guarded = with_finite_slopes(matrix, self.nests, order=2)
        return jnp.eye(len(theta)), guarded(self.model, point, theta)
