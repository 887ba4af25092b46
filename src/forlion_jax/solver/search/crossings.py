"""The search for the places where a model's switches change, from their gaps alone.

A switch's gap is a number that changes sign with its outcome. Distances are in shares of the ranges.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ...backend.arrays import Array, by_precision, tiny
from ...backend.kernels import Batching, Kernel
from ...models.information import PointInformation
from ...space.box import Box
from ..problem import Problem

_NEWTON_STEPS, _HALVINGS, _RETURNS = 12, 64, 6
# Multiples of a Newton step. The first wins a tie, and twice the step finds the centre of a ball.
_STRETCHES = np.array([1.00001, 1.1, 2.0, 8.0, 0.5, 0.1])


class Crossings(NamedTuple):
    """The places where some gaps change sign.

    Attributes:
        sites: the last site before each crossing, and the first after it.
        normals: unit vectors across each switch, from the first of those sites toward the second.
        found: whether the gap could be made to change sign.
    """

    sites: Float[Array, "points 2 continuous"]
    normals: Float[Array, "points continuous"]
    found: Bool[Array, " points"]


def crossings(problem: Problem, points: Array, switches: Array, draws: Array) -> Crossings:
    """Return a crossing near each point, of the switch and under the draw that are given by their index."""
    k = len(problem.region.continuous)
    kernel = functools.partial(_crossing_kernel, problem.information, problem.region.box)
    rows = _batching(problem).call(kernel, points, switches, draws)
    return Crossings(rows[:, : 2 * k].reshape(-1, 2, k), rows[:, 2 * k : -1], rows[:, -1] > 0)


def kept_on_their_side(problem: Problem, points: Array, origins: Array) -> Array:
    """Return each point, moved back to its origin's side of every switch. So a step slides along a jump."""
    kernel = functools.partial(_return_kernel, problem.information, problem.region.box)
    return problem.region.moved(points, _batching(problem).call(kernel, points, origins))


def _batching(problem: Problem) -> Batching:
    """Return the batch sizes for the kernels in this module, which compute only gaps."""
    return Batching(1024, 32, problem.batching.threads)


@Kernel
def _crossing_kernel(
    information: PointInformation, box: Box, batching: Batching, count: jax.Array, *arrays: jax.Array
) -> jax.Array:
    """Return a row from `_crossed` for each point. `arrays` are the points, switches and draws."""

    def row(point: jax.Array, switch: jax.Array, draw: jax.Array) -> jax.Array:
        """Cross one switch from one point, under one draw."""

        def gap(site: jax.Array) -> jax.Array:
            return information.gaps(box.columns, box.place(site, point), draw.astype(int))[switch.astype(int)]

        return _crossed(gap, box, box.sites(point[None])[0])

    return batching.map(jax.vmap(row), (3 * len(box.columns) + 1,), count, *arrays)


def _crossed(gap: Callable[[jax.Array], jax.Array], box: Box, start: jax.Array) -> jax.Array:
    """Take Newton steps from `start` until the gap changes sign, and then bisect the last of them.

    The result is one row: the site on either side, the normal, and 1 if the sign did change.
    """
    above, most_steps = gap(start) >= 0, _NEWTON_STEPS + 3 * len(start)

    def is_past(value: jax.Array) -> jax.Array:
        return jnp.where(above, value < 0, value >= 0)

    def newton(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        """Try several multiples of a Newton step, and take the first to cross, or else the nearest."""
        _, site, _, _, steps = state
        value, gradient = _with_gradients(gap, box, site)
        barred = jnp.where(jnp.where(above, -gradient, gradient) > 0, site >= box.high, site <= box.low)
        gradient = jnp.where(barred, 0.0, gradient)
        normal = jnp.where(above, -gradient, gradient) / (length := jnp.linalg.norm(gradient) + tiny())
        distances = _STRETCHES * jnp.minimum(jnp.abs(value) / length, 1.0) + _hair(box)
        tried = jnp.clip(site + distances[:, None] * normal * (box.high - box.low), box.low, box.high)
        values = jax.vmap(gap)(tried)
        nearest = jnp.argmax(jnp.nan_to_num(jnp.where(above, -values, values), nan=-jnp.inf))
        past = is_past(values)
        steps = jnp.where(gradient.any(), steps + 1, most_steps)
        return site, tried[jnp.where(past.any(), past.argmax(), nearest)], normal, past.any(), steps

    def halve(_: int, ends: jax.Array) -> jax.Array:
        """Return the half of the segment in which the gap changes sign."""
        middle = ends[0] + (ends[1] - ends[0]) / 2
        return jnp.where(is_past(gap(middle)), jnp.stack([ends[0], middle]), jnp.stack([middle, ends[1]]))

    first: tuple[jax.Array, ...] = start, start, 0 * start, jnp.array(False), jnp.array(0)
    *ends, normal, found, _ = jax.lax.while_loop(
        lambda state: ~state[3] & (state[4] < most_steps), newton, first
    )
    sites = jax.lax.fori_loop(0, _HALVINGS, halve, jnp.stack(ends))
    return jnp.concatenate([sites.ravel(), normal, found[None].astype(start.dtype)])


@Kernel
def _return_kernel(
    information: PointInformation, box: Box, batching: Batching, count: jax.Array, *arrays: jax.Array
) -> jax.Array:
    """Return each point's site, moved back to its origin's side. `arrays` are the points and origins."""

    def row(point: jax.Array, origin: jax.Array) -> jax.Array:
        """Move one point back, by the gaps under the first draw."""

        def gaps(site: jax.Array) -> jax.Array:
            return information.gaps(box.columns, box.place(site, point), 0)

        return _returned(gaps, box, *box.sites(jnp.stack([point, origin])))

    return batching.map(jax.vmap(row), (len(box.columns),), count, *arrays)


def _returned(
    gaps: Callable[[jax.Array], jax.Array], box: Box, site: jax.Array, origin: jax.Array
) -> jax.Array:
    """Take Gauss-Newton steps on the gaps that have lost the sign that they have at `origin`."""
    sides = jnp.where(gaps(origin) >= 0, 1.0, -1.0)

    def step(_: int, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        """Take one least-squares step. A gap that has once had the wrong sign stays `held`."""
        site, held = state
        values, gradients = _with_gradients(gaps, box, site)
        gradients *= (site > box.low) & (site < box.high)
        lengths = jnp.linalg.norm(gradients, axis=1) + tiny()
        shortfalls = _hair(box) - sides * values / lengths
        held = (held | (shortfalls > _hair(box))) & (jnp.abs(shortfalls) < 2)
        normals = jnp.where(held[:, None], (sides / lengths)[:, None] * gradients, 0.0)
        ridge = by_precision(1e-9, 1e-4) * jnp.eye(len(site))
        move = jnp.linalg.solve(normals.T @ normals + ridge, normals.T @ jnp.where(held, shortfalls, 0.0))
        return jnp.clip(site + move * (box.high - box.low), box.low, box.high), held

    return jax.lax.fori_loop(0, _RETURNS, step, (site, jnp.zeros(len(sides), bool)))[0]


def _with_gradients(
    function: Callable[[jax.Array], jax.Array], box: Box, site: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return the function's value, and its gradient along the last axis, per share of each range.

    The gradient comes from one-sided differences toward the box's centre, and is 0 where it is not finite.
    """
    shares = jnp.where(site - box.low < box.high - site, 1, -1) * by_precision(1e-8, 1e-4)
    sites = site + jnp.vstack([0 * shares, jnp.diag(shares * (box.high - box.low))])
    values = jax.vmap(function, out_axes=-1)(sites)
    gradients = (values[..., 1:] - values[..., :1]) / shares
    return values[..., 0], jnp.where(jnp.isfinite(gradients), gradients, 0.0)


def _hair(box: Box) -> jax.Array:
    """Return a distance that rounding cannot undo."""
    sizes = jnp.maximum(jnp.abs(box.low), jnp.abs(box.high)) / (box.high - box.low)
    return by_precision(1e-14, 1e-6) * sizes.max()
