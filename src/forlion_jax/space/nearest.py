"""The piece that a point is in, or else one that is near it."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..backend.arrays import by_precision, tiny
from ..backend.kernels import Batching, Kernel
from .box import Box, Constraints
from .switches import FREE

_TIES = 3  # a constraint's comparisons at equality are turned over in every combination of so many
_NO_SLOPE, _BARRED = 1e3, 1e9  # distances that stand for a value which no move can mend


@Kernel
def pieces_kernel(
    box: Box, empty: jax.Array, batching: Batching, count: jax.Array, points: jax.Array
) -> jax.Array:
    """A row of states for each point. `empty` is as `Pieces.empty_states` gives it."""
    assert box.constraints is not None
    row = functools.partial(_nearest_piece, box, box.constraints, empty)
    return batching.map(jax.vmap(row), (len(box.constraints.each_switch),), count, points)


def _nearest_piece(box: Box, constraints: Constraints, empty: jax.Array, point: jax.Array) -> jax.Array:
    """The states as they fall at the point, changed for as long as that brings the piece nearer.

    On the boundary of a comparison either state will do, so each piece is closed.
    """
    each, low, high = constraints.each_switch, box.place(box.low, point), box.place(box.high, point)

    def fallen(states: jax.Array) -> jax.Array:
        return jnp.concatenate(constraints.held(point, states, free=True).states)

    natural = fallen(jnp.full(len(each), FREE, point.dtype))
    if not (compared := np.array([bool(own.strict) for own in each])).any():
        return natural
    first, follow = jnp.where(compared, natural, FREE), not compared.all()  # maxima follow the comparisons

    def rows(states: jax.Array, at: jax.Array) -> jax.Array:
        return constraints.in_piece(at, states, free=follow)

    slopes, values = jax.jacfwd(lambda at: (rows(first, at),) * 2, has_aux=True)(point)
    slopes = jnp.nan_to_num(slopes, posinf=0.0, neginf=0.0)
    lengths = jnp.abs(slopes) @ (high - low)
    noise = by_precision(1e-13, 2e-6) * (jnp.abs(slopes) @ jnp.abs(point) + 1e-3 * lengths)
    own = len(values) - len(constraints.owners) + np.searchsorted(constraints.owners, np.arange(len(each)))
    gaps = slopes[own] * jnp.where(first == 0, 1.0, -first)[:, None]  # of the left side less the right
    up, down = (
        ((way * gaps > 0) & (point < high) | (way * gaps < 0) & (point > low)).any(axis=1) for way in (1, -1)
    )
    below, above = (np.array([sign in switch.strict for switch in each]) for sign in (-1, 1))

    def distance(states: jax.Array, values: jax.Array) -> jax.Array:
        values = jnp.where(constraints.equalities(states), jnp.abs(values), values)
        beyond = jnp.where(values <= noise, 0.0, values)
        steps = jnp.where(lengths > 0, beyond / (lengths + tiny()), _NO_SLOPE * beyond)
        # A strict state that no move can reach is empty, and so is its closure.
        barred = (values[own] >= 0) & (below & (states == -1) & ~down | above & (states == 1) & ~up)
        barred |= (states == -1) & below & empty[0] | (states == 1) & above & empty[1]
        return jnp.minimum(steps, _BARRED / 1e3).sum() + _BARRED * barred.sum()

    turned = _turned(constraints, compared & (jnp.abs(values) <= noise)[own])
    other = jnp.where(np.array([0 in switch.states for switch in each]), 1.0 * (first == 0), -first)
    changes = np.array(
        [(i, state) for i, switch in enumerate(each) if switch.strict for state in switch.states]
    )
    changed = jnp.vstack([changes[:, :1] == np.arange(len(each)), turned])
    targets = jnp.vstack([np.tile(changes[:, 1:], len(each)), jnp.broadcast_to(other, turned.shape)])

    def change(state: Any) -> Any:
        states, before, _ = state
        candidates = jnp.where(changed, targets, states)
        distances = jax.vmap(lambda one: distance(one, rows(one, point)))(candidates)
        after = distances.min()
        return jnp.where(after < before, candidates[distances.argmin()], states), after, after < before

    start = first, distance(first, values), True
    states = jax.lax.while_loop(lambda state: state[2] & (state[1] > 0), change, start)[0]
    return fallen(states) if follow else states


def _turned(constraints: Constraints, ties: jax.Array) -> jax.Array:
    """Sets of ties to turn over together, as a corner needs where several comparisons must all hold."""
    sizes = [len(own.each) for own in constraints.switches if own]
    groups = np.repeat(np.arange(len(sizes)), sizes)
    ranks = (np.tri(len(groups), k=-1) * (groups[:, None] == groups) @ ties).astype(int) % _TIES
    sets = np.array(
        [(j, bits) for j, size in enumerate(sizes) if size > 1 for bits in range(3, 2 ** min(size, _TIES))],
        int,
    ).reshape(-1, 2)
    return ties & (groups == sets[:, :1]) & (sets[:, 1:] >> ranks & 1 > 0)
