"""The region's boundary in a kernel: stepping back onto it, and sliding along it.

Each constraint and each end of a range is a face of the region. Both jobs come down to the shortest step that
satisfies the faces' linear approximations, measured in a unit for each factor.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ..backend.arrays import Array, by_precision, namespace, tiny
from ..backend.kernels import Batching, Kernel
from .box import Box


def _rounding() -> float:
    """Return the rounding tolerance of a constraint, as a share of the size of its terms.

    A constraint may be broken by this much. Steps aim a tenth of it inside the boundary.
    """
    return by_precision(1e-13, 2e-6)


class Cone(NamedTuple):
    """The directions in which a point can move without leaving the region, given the gradient there.

    Attributes:
        pull: the projected gradient, which is the vector nearest to the gradient that leads through no face.
        held: the faces that the gradient presses on.
        along: the matrix that projects a direction onto those faces.
        normals: the normals of the faces that the point touches, and 0 for the others.
        multipliers: the Lagrange multipliers for those normals.
    """

    pull: Float[jax.Array, "... continuous"]
    held: Bool[jax.Array, "... faces"]
    along: Float[jax.Array, "... continuous continuous"]
    normals: Float[jax.Array, "... faces continuous"]
    multipliers: Float[jax.Array, "... faces"]

    def steered(self, direction: jax.Array) -> jax.Array:
        """Return `direction` projected onto the held faces.

        If that would cross another face, return `pull`, scaled to the projection's component along it.
        """
        sliding = self.along @ direction
        blocked = (self.normals @ sliding > by_precision(1e-6, 1e-3) * jnp.linalg.norm(sliding)).any()
        return jnp.where(
            blocked, self.pull * jnp.abs(sliding @ self.pull) / (self.pull @ self.pull + tiny()), sliding
        )


class Faces(NamedTuple):
    """The faces of the region as seen from one point: the constraints, the upper ends, then the lower ends.

    Attributes:
        values: each face's function, which is 0 or less inside the region.
        sizes: the size of the terms in each value, which sets its rounding error.
        normals: the outward normals, of length 1.
        scales: 1 over the length of each gradient, which turns values and sizes into distances. It is 0 for a
            face that no move changes.
    """

    values: Float[jax.Array, " faces"]
    sizes: Float[jax.Array, " faces"]
    normals: Float[jax.Array, "faces continuous"]
    scales: Float[jax.Array, " faces"]


def always_held(box: Box, point: jax.Array) -> Array:
    """Return which faces are equalities in this point's piece."""
    assert box.constraints is not None
    equal = box.constraints.smooth_equalities(box.states(point))
    return namespace(equal).pad(equal, (0, 2 * len(box.columns)))


def open_cones(box: Box, count: int) -> Cone | None:
    """Return cones of zeros for `count` points not yet evaluated, or None if there are no constraints."""
    if box.constraints is None:
        return None
    k, faces = len(box.columns), box.constraints.count + 2 * len(box.columns)
    return Cone(
        jnp.zeros((count, k)),
        jnp.zeros((count, faces), bool),
        jnp.zeros((count, k, k)),
        jnp.zeros((count, faces, k)),
        jnp.zeros((count, faces)),
    )


def cone(box: Box, site: jax.Array, point: jax.Array, unit: jax.Array, gradient: jax.Array) -> Cone:
    """Return the cone of feasible directions at `site`, with the gradient projected onto it."""
    faces, equal = faces_at(box, site, point, unit), always_held(box, point)
    touching = (faces.scales > 0) & (
        equal
        | (faces.values >= -10 * _rounding() * faces.sizes)
        | (faces.values * faces.scales > -by_precision(1e-10, 1e-5))
    )
    normals = jnp.where(touching[:, None], faces.normals, 0.0)
    step, held, inverse = _shortest(normals, normals @ gradient, equal & touching)
    along = jnp.eye(len(site)) - normals.T @ inverse @ normals
    return Cone(along @ (gradient + step), held, along, normals, inverse @ normals @ gradient)


def retracted(
    box: Box,
    site: Float[jax.Array, " continuous"],
    point: jax.Array,
    unit: Float[jax.Array, " continuous"],
    held: Bool[jax.Array, " faces"],
    steps: int | jax.Array = 12,
) -> tuple[jax.Array, jax.Array]:
    """Return a nearby site in the region and on the `held` faces, and whether Newton's method got inside.

    It takes at most `steps` steps. A factor whose `unit` is 0 is not moved by them.
    """
    equal, k, (low, high) = always_held(box, point), len(site), box.ends(point)
    constraints = np.arange(len(equal)) < len(equal) - 2 * k

    def advance(state: Any) -> Any:
        """Take one Newton step toward the faces, unless the site has arrived or the steps are used up."""
        site, _, _, count = state
        values, sizes, normals, scales = faces = faces_at(box, site, point, unit)
        inside = (jnp.where(equal, jnp.abs(values), values) <= _rounding() * sizes).all()
        near = jnp.where(equal, by_precision(0.01, 0.2), 1.0) * _rounding() * sizes
        arrived = jnp.where(held | equal, jnp.abs(values) <= near, True) & (equal | (values <= 0))
        done = (arrived | (scales == 0)).all() | (count >= steps)
        aims = jnp.where(
            scales > 0, (values + (constraints & ~equal) * _rounding() / 10 * sizes) * scales, 0.0
        )
        step, active, _ = _shortest(normals, aims, (held | equal) & (scales > 0))
        moved = jnp.clip(site + unit * step, low, high)
        at_high, at_low = jnp.split(active[len(equal) - 2 * k :], 2)
        # What is left of a step that ends on a corner is rounding error.
        close = by_precision(1e-15, 1e-7) * (box.high - box.low)
        moved = jnp.where(at_high | (moved > high - close), high, moved)
        moved = jnp.where(at_low | (moved < low + close), low, moved)
        moved = jnp.where(unit > 0, moved, site)
        done |= ~jnp.isfinite(moved).all()
        site = _on_thresholds(box, site, point, unit, faces)
        return jnp.where(done, site, moved), inside, done, count + 1

    start = jnp.where(unit > 0, jnp.clip(site, low, high), jnp.clip(site, box.low, box.high))
    first = start, jnp.zeros((), bool), jnp.zeros((), bool), jnp.zeros((), int)
    site, inside, _, _ = jax.lax.while_loop(lambda state: ~state[2], advance, first)
    return site, inside


def _on_thresholds(box: Box, site: jax.Array, point: jax.Array, unit: jax.Array, faces: Faces) -> jax.Array:
    """Return the site, with a coordinate that is a rounding error from a switch's threshold set to it."""
    assert box.constraints is not None
    if not (count := box.constraints.conditions):
        return site
    values, sizes, normals, scales = (
        field[box.constraints.count - count : box.constraints.count] for field in faces
    )
    alone = (jnp.count_nonzero(normals, axis=1) == 1) & (jnp.abs(values) <= _rounding() * sizes)
    steps = jnp.where(alone[:, None], (values * scales)[:, None] * normals * unit, 0.0)
    moved = site - jnp.take_along_axis(steps, jnp.abs(steps).argmax(axis=0)[None], axis=0)[0]
    moved = jnp.clip(jnp.where(jnp.abs(moved) < 1e-3 * jnp.abs(site), 0.0, moved), *box.ends(point))
    return jnp.where(steps.any(axis=0), moved, site)


@Kernel
def retract_kernel(
    box: Box, unit: jax.Array, steps: jax.Array, batching: Batching, count: jax.Array, points: jax.Array
) -> jax.Array:
    """Return a row for each point: its site after `retracted`, then 1 if that is in the region, else 0."""

    def row(point: jax.Array) -> jax.Array:
        """Return one point's retracted site, followed by whether it is in the region."""
        site, inside = retracted(
            box, box.sites(point), point, unit, jnp.asarray(always_held(box, point)), steps
        )
        return jnp.append(site, inside.astype(float))

    return batching.map(jax.vmap(row), (len(unit) + 1,), count, points)


def faces_at(box: Box, site: jax.Array, point: jax.Array, unit: jax.Array) -> Faces:
    """Return the faces linearised at `site`, with the levels and the piece of `point`."""
    assert box.constraints is not None
    constraints, full, eye = box.constraints, box.place(site, point), np.eye(len(site))
    states, (low, high) = box.states(point), box.ends(point)
    jacobian = jax.jacrev if any(function.needs_reverse for function in constraints.functions) else jax.jacfwd
    gradients, values = jacobian(lambda at: (constraints.smooth(at, states),) * 2, has_aux=True)(full)
    gradients = jnp.where(jnp.isfinite(gradients) & jnp.isfinite(values)[:, None], gradients, 0.0)
    sizes = jnp.abs(gradients) @ jnp.abs(full) + 1e-3 * jnp.abs(box.sites(gradients)) @ (box.high - box.low)
    rows = jnp.vstack([box.sites(gradients), eye, -eye]) * unit[None]
    lengths = jnp.linalg.norm(rows, axis=1)
    scales = jnp.where(lengths > tiny() ** 0.5, 1 / lengths, 0.0)
    return Faces(
        jnp.concatenate([values, site - high, low - site]),
        jnp.pad(sizes, (0, 2 * len(site))),
        rows * scales[:, None],
        scales,
    )


def _shortest(
    normals: Float[jax.Array, "faces continuous"], excess: jax.Array, held: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return the shortest d with excess + normals @ d <= 0, and with equality where `held`.

    It is found by pivoting on the Lagrange multipliers. Also return which faces bind, and the inverse of
    their Gram matrix. A tiny ridge lets faces repeat.
    """
    count = len(excess)
    noise = by_precision(1e-7, 1e-4) * jnp.where(held, jnp.abs(excess), excess).max(initial=0.0)

    def faults(table: jax.Array, active: jax.Array) -> jax.Array:
        """Return how far each face is from its optimality condition. Above 0, it needs a pivot."""
        return jnp.where(held, jnp.where(active, 0.0, jnp.inf), -table[:, -1])

    def pivot(state: Any) -> Any:
        """Move the face that is most at fault into the active set, or out of it."""
        table, active, turns = state
        i = faults(table, active).argmax()
        is_pivot = np.arange(count + 1) == i
        cleared = jnp.where(is_pivot[:-1, None] | is_pivot[None], 0.0, table)
        row = jnp.where(is_pivot, -1.0, table[i])
        column = jnp.where(is_pivot[:-1], 1.0, table[:, i])
        return cleared - jnp.outer(column, row) / table[i, i], active ^ is_pivot[:-1], turns + 1

    def unsettled(state: tuple[jax.Array, ...]) -> jax.Array:
        return (faults(*state[:2]).max() > noise) & (state[2] < 3 * count)

    table = jnp.column_stack([normals @ normals.T + by_precision(1e-9, 1e-5) * np.eye(count), -excess])
    table, active, _ = jax.lax.while_loop(
        unsettled, pivot, (table, jnp.zeros(count, bool), jnp.zeros((), int))
    )
    inverse = jnp.where(active[:, None] & active[None], table[:, :-1], 0.0)
    return -jnp.where(active, table[:, -1], 0.0) @ normals, active, inverse
