"""The region's boundary in a kernel: stepping back onto it, and sliding along it.

Each constraint and each end of a range is a face of the region. Both jobs come down to the shortest step that
satisfies the faces' linear approximations, measured in a unit for each factor.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..backend.arrays import Array, by_precision, namespace, tiny
from ..backend.kernels import Batching, Kernel
from .box import Box


def _rounding() -> float:
    """The share of a constraint's terms that it may be broken by. Steps aim a tenth of that inside."""
    return by_precision(1e-13, 2e-6)


class Cone(NamedTuple):
    """The ways that a point can move, given the slope there.

    Attributes:
        pull: the nearest slope that leads through no face.
        held: the faces that this presses on, and `along`, the projection onto them.
        normals: of the faces that the point touches, and 0 for the others.
        multipliers: Lagrange's, for those normals.
    """

    pull: jax.Array
    held: jax.Array
    along: jax.Array
    normals: jax.Array
    multipliers: jax.Array

    def steered(self, direction: jax.Array) -> jax.Array:
        """`direction` along the held faces; or if that runs into another, as much of `pull`."""
        sliding = self.along @ direction
        blocked = (self.normals @ sliding > by_precision(1e-6, 1e-3) * jnp.linalg.norm(sliding)).any()
        return jnp.where(
            blocked, self.pull * jnp.abs(sliding @ self.pull) / (self.pull @ self.pull + tiny()), sliding
        )


class Faces(NamedTuple):
    """`sizes` are those of the terms in `values`, and `scales` turn both into distances."""

    values: jax.Array
    sizes: jax.Array
    normals: jax.Array
    scales: jax.Array


def always_held(box: Box, point: jax.Array) -> Array:
    """The faces that are equalities in this point's piece."""
    assert box.constraints is not None
    equal = box.constraints.smooth_equalities(box.states(point))
    return namespace(equal).pad(equal, (0, 2 * len(box.columns)))


def open_cones(box: Box, count: int) -> Cone | None:
    """For points that have not been measured yet, or None where there are no constraints."""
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


def cone(box: Box, site: jax.Array, point: jax.Array, unit: jax.Array, slope: jax.Array) -> Cone:
    faces, equal = faces_at(box, site, point, unit), always_held(box, point)
    touching = (faces.scales > 0) & (
        equal
        | (faces.values >= -10 * _rounding() * faces.sizes)
        | (faces.values * faces.scales > -by_precision(1e-10, 1e-5))
    )
    normals = jnp.where(touching[:, None], faces.normals, 0.0)
    step, held, inverse = _shortest(normals, normals @ slope, equal & touching)
    along = jnp.eye(len(site)) - normals.T @ inverse @ normals
    return Cone(along @ (slope + step), held, along, normals, inverse @ normals @ slope)


def retracted(
    box: Box,
    site: jax.Array,
    point: jax.Array,
    unit: jax.Array,
    held: jax.Array,
    steps: int | jax.Array = 12,
) -> tuple[jax.Array, jax.Array]:
    """A nearby site in the region, on the `held` faces, and whether Newton's method reached one."""
    equal, k, (low, high) = always_held(box, point), len(site), box.ends(point)
    constraints = np.arange(len(equal)) < len(equal) - 2 * k

    def advance(state: Any) -> Any:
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

    first = (
        jnp.where(unit > 0, jnp.clip(site, low, high), jnp.clip(site, box.low, box.high)),
        jnp.zeros((), bool),
        jnp.zeros((), bool),
        jnp.zeros((), int),
    )
    site, inside, _, _ = jax.lax.while_loop(lambda state: ~state[2], advance, first)
    return site, inside


def _on_thresholds(box: Box, site: jax.Array, point: jax.Array, unit: jax.Array, faces: Faces) -> jax.Array:
    """A coordinate that is a rounding error from what a switch compares it with becomes that number."""
    assert box.constraints is not None
    if not (count := box.constraints.conditions):
        return site
    values, sizes, normals, scales = (
        own[box.constraints.count - count : box.constraints.count] for own in faces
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
    """A row for each point: its site, and whether that is in the region."""

    def row(point: jax.Array) -> jax.Array:
        site, inside = retracted(
            box, box.sites(point), point, unit, jnp.asarray(always_held(box, point)), steps
        )
        return jnp.append(site, inside.astype(float))

    return batching.map(jax.vmap(row), (len(unit) + 1,), count, points)


def faces_at(box: Box, site: jax.Array, point: jax.Array, unit: jax.Array) -> Faces:
    assert box.constraints is not None
    constraints, full, eye = box.constraints, box.place(site, point), np.eye(len(site))
    states, (low, high) = box.states(point), box.ends(point)
    jacobian = jax.jacrev if any(function.needs_reverse for function in constraints.functions) else jax.jacfwd
    slopes, values = jacobian(lambda at: (constraints.smooth(at, states),) * 2, has_aux=True)(full)
    slopes = jnp.where(jnp.isfinite(slopes) & jnp.isfinite(values)[:, None], slopes, 0.0)
    sizes = jnp.abs(slopes) @ jnp.abs(full) + 1e-3 * jnp.abs(box.sites(slopes)) @ (box.high - box.low)
    rows = jnp.vstack([box.sites(slopes), eye, -eye]) * unit[None]
    lengths = jnp.linalg.norm(rows, axis=1)
    scales = jnp.where(lengths > tiny() ** 0.5, 1 / lengths, 0.0)
    return Faces(
        jnp.concatenate([values, site - high, low - site]),
        jnp.pad(sizes, (0, 2 * len(site))),
        rows * scales[:, None],
        scales,
    )


def _shortest(
    normals: jax.Array, excess: jax.Array, held: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The shortest d with excess + normals @ d <= 0, and = 0 where `held`, by pivoting on its multipliers.

    Also returns the faces that bind, and the inverse of their Gram matrix. A tiny ridge lets faces repeat.
    """
    count = len(excess)
    noise = by_precision(1e-7, 1e-4) * jnp.where(held, jnp.abs(excess), excess).max(initial=0.0)

    def faults(table: jax.Array, active: jax.Array) -> jax.Array:
        return jnp.where(held, jnp.where(active, 0.0, jnp.inf), -table[:, -1])

    def pivot(state: Any) -> Any:
        table, active, turns = state
        i = faults(table, active).argmax()
        own = np.arange(count + 1) == i
        cleared = jnp.where(own[:-1, None] | own[None], 0.0, table)
        row = jnp.where(own, -1.0, table[i])
        column = jnp.where(own[:-1], 1.0, table[:, i])
        return cleared - jnp.outer(column, row) / table[i, i], active ^ own[:-1], turns + 1

    def unsettled(state: tuple[jax.Array, ...]) -> jax.Array:
        return (faults(*state[:2]).max() > noise) & (state[2] < 3 * count)

    table = jnp.column_stack([normals @ normals.T + by_precision(1e-9, 1e-5) * np.eye(count), -excess])
    table, active, _ = jax.lax.while_loop(
        unsettled, pivot, (table, jnp.zeros(count, bool), jnp.zeros((), int))
    )
    inverse = jnp.where(active[:, None] & active[None], table[:, :-1], 0.0)
    return -jnp.where(active, table[:, -1], 0.0) @ normals, active, inverse
