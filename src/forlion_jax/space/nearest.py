"""The piece that a point is in, or else one that is near it."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ..backend.arrays import by_precision, tiny
from ..backend.kernels import Batching, Kernel
from .box import Box, Constraints
from .switches import FREE

_TIES = 3  # Up to this many tied comparisons of one constraint are reversed in every combination.
_NO_GRADIENT, _BARRED = 1e3, 1e9  # These distances stand for a violation that no move can remove.


@Kernel
def pieces_kernel(
    box: Box, empty: jax.Array, batching: Batching, count: jax.Array, points: jax.Array
) -> Float[jax.Array, "points switches"]:
    """Return the states of each point's nearest piece. `empty` is the result of `Pieces.empty_states`."""
    assert box.constraints is not None
    row = functools.partial(_nearest_piece, box, box.constraints, empty)
    return batching.map(jax.vmap(row), (len(box.constraints.each_switch),), count, points)


def _nearest_piece(box: Box, constraints: Constraints, empty: jax.Array, point: jax.Array) -> jax.Array:
    """Return the states of the piece that holds the point, or else of one near it.

    The search starts from the switches' outcomes at the point, and changes them for as long as that brings
    the piece nearer. On the boundary of a comparison either state will do, so each piece is closed.
    """
    switches, low, high = constraints.each_switch, box.place(box.low, point), box.place(box.high, point)

    def resolved(states: jax.Array) -> jax.Array:
        """Return the states, with each FREE one replaced by its switch's outcome at the point."""
        return jnp.concatenate(constraints.held(point, states, free=True).states)

    natural = resolved(jnp.full(len(switches), FREE, point.dtype))
    if not (compared := np.array([bool(switch.strict) for switch in switches])).any():
        return natural
    # Only the comparisons are searched. The maxima stay free, and follow from them.
    first, follow = jnp.where(compared, natural, FREE), not compared.all()

    def rows(states: jax.Array, at: jax.Array) -> jax.Array:
        return constraints.in_piece(at, states, free=follow)

    gradients, values = jax.jacfwd(lambda at: (rows(first, at),) * 2, has_aux=True)(point)
    gradients = jnp.nan_to_num(gradients, posinf=0.0, neginf=0.0)
    lengths = jnp.abs(gradients) @ (high - low)
    noise = by_precision(1e-13, 2e-6) * (jnp.abs(gradients) @ jnp.abs(point) + 1e-3 * lengths)
    condition_rows = (
        len(values) - len(constraints.owners) + np.searchsorted(constraints.owners, np.arange(len(switches)))
    )
    # A comparison's gap is its left side less its right.
    gap_gradients = gradients[condition_rows] * jnp.where(first == 0, 1.0, -first)[:, None]
    up, down = (
        ((way * gap_gradients > 0) & (point < high) | (way * gap_gradients < 0) & (point > low)).any(axis=1)
        for way in (1, -1)
    )
    below, above = (np.array([sign in switch.strict for switch in switches]) for sign in (-1, 1))

    def distance(states: jax.Array, values: jax.Array) -> jax.Array:
        """Return roughly how far the point is from the piece with these states, in widths of the ranges."""
        values = jnp.where(constraints.equalities(states), jnp.abs(values), values)
        beyond = jnp.where(values <= noise, 0.0, values)
        steps = jnp.where(lengths > 0, beyond / (lengths + tiny()), _NO_GRADIENT * beyond)
        # A strict state that no move can reach is empty, and so is its closure.
        barred = (values[condition_rows] >= 0) & (
            below & (states == -1) & ~down | above & (states == 1) & ~up
        )
        barred |= (states == -1) & below & empty[0] | (states == 1) & above & empty[1]
        return jnp.minimum(steps, _BARRED / 1e3).sum() + _BARRED * barred.sum()

    turned = _turned(constraints, compared & (jnp.abs(values) <= noise)[condition_rows])
    opposite = jnp.where(np.array([0 in switch.states for switch in switches]), 1.0 * (first == 0), -first)
    changes = np.array(
        [(i, state) for i, switch in enumerate(switches) if switch.strict for state in switch.states]
    )
    changed = jnp.vstack([changes[:, :1] == np.arange(len(switches)), turned])
    targets = jnp.vstack([np.tile(changes[:, 1:], len(switches)), jnp.broadcast_to(opposite, turned.shape)])

    def change(state: Any) -> Any:
        """Make the change of states that brings the piece nearest, if any brings it nearer."""
        states, before, _ = state
        candidates = jnp.where(changed, targets, states)
        distances = jax.vmap(lambda candidate: distance(candidate, rows(candidate, point)))(candidates)
        after = distances.min()
        return jnp.where(after < before, candidates[distances.argmin()], states), after, after < before

    start = first, distance(first, values), True
    states = jax.lax.while_loop(lambda state: state[2] & (state[1] > 0), change, start)[0]
    return resolved(states) if follow else states


def _turned(constraints: Constraints, ties: Bool[jax.Array, " switches"]) -> Bool[jax.Array, "sets switches"]:
    """Return masks of the tied comparisons to reverse together.

    A corner at which several comparisons must all hold cannot be reached by reversing one at a time.
    """
    sizes = [len(switches.each) for switches in constraints.switches if switches]
    groups = np.repeat(np.arange(len(sizes)), sizes)
    ranks = (np.tri(len(groups), k=-1) * (groups[:, None] == groups) @ ties).astype(int) % _TIES
    sets = np.array(
        [(j, bits) for j, size in enumerate(sizes) if size > 1 for bits in range(3, 2 ** min(size, _TIES))],
        int,
    ).reshape(-1, 2)
    return ties & (groups == sets[:, :1]) & (sets[:, 1:] >> ranks & 1 > 0)
