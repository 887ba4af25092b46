"""The kernel of the exchange: in a batch of designs, one run after another moves to where it adds most.

A run chooses among a list of candidates that the designs share, and among the points that differ from its
own in one coordinate. Taking out a run and putting one in are low-rank changes to the inverse of the
information, and so to what each candidate would add. For the whole batch, each is one matrix product.

In a layout, a run has only its changes to choose among, and the runs of a whole plot also move together.
"""

import functools
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from ..backend.arrays import Array, summed
from ..backend.kernels import Kernel
from ..backend.linalg import log_det_and_inverse
from ..criteria.form import Form
from ..models.information import PointInformation
from ..space.region import Region
from ..study.covariance import adjusted
from .comparison import RIDGE
from .updates import Inverse, additions_of, group_values, scores_of, updated

_WIDE_RIDGE = 1e-4  # keeps the updates accurate while a design that is one run short is singular


class Rows(NamedTuple):
    """Points, with roots of shape (G, r, p) that are whitened and scaled to one run's share."""

    points: Array
    roots: Array


class Coordinates(NamedTuple):
    """In change k, the factors that `changed[k]` marks take their `values[k]`. `basis` whitens and scales."""

    information: PointInformation
    region: Region
    basis: Array
    changed: Array
    values: Array


class Ties(NamedTuple):
    """The blocks of a layout. Roots then have the columns of a block's effects first, as in `blocks.py`.

    Attributes:
        members: a row of runs for each block, filled up with -1.
        blocks: each run's.
        precision: that of each of a block's effects, before any run.
        hard: the changes that all of a block's runs make together.
    """

    members: Array
    blocks: Array
    precision: Array
    hard: Coordinates | None


class Restrictions(NamedTuple):
    """The most runs at each candidate and at any other point; any gap for each factor; any most settings."""

    limits: Array
    replicates: Array
    gaps: Array
    settings: Array
    keys: Array = None  # of the candidates, which the kernel computes


class Exchange(NamedTuple):
    """What the designs share. Only the first `count` of a design's rows are runs.

    Attributes:
        fixed: the information of any runs that stay where they are.
    """

    form: Form
    fixed: Array
    count: Array
    candidates: Rows
    coordinates: Coordinates | None
    restrictions: Restrictions | None
    ties: Ties | None = None


class _State(NamedTuple):
    """Under restrictions, `taken` is the `_crowding` of each candidate."""

    runs: Rows
    inverse: Inverse
    taken: Array


@Kernel
def exchange_kernel(
    exchange: Exchange, steps: jax.Array, order: jax.Array, designs: Rows, forced: jax.Array
) -> tuple[Rows, jax.Array]:
    """The designs and their values, after the runs in the first `steps` of `order` have moved.

    Args:
        order: the index of a run; or past those, of a whole plot.
        forced: for each design and step, the index of a choice that is taken whatever it loses, or -1.
    """
    if exchange.restrictions is not None:
        keys = _keys(exchange.candidates.points)
        exchange = exchange._replace(restrictions=exchange.restrictions._replace(keys=keys))

    def improve(runs: Rows, forced: jax.Array) -> tuple[Rows, jax.Array]:
        matrix = _information(exchange, runs, _WIDE_RIDGE)
        values, inverse = log_det_and_inverse(matrix + _existing(exchange.form))
        gradient = None
        if exchange.form.aimed:
            whole = matrix + _existing(exchange.form)
            gradient = whole @ jax.grad(lambda own: exchange.form.each(own).sum())(matrix) @ whole
            values = (gradient * inverse).sum(axis=(1, 2))
        offsets = exchange.form.each(matrix) - group_values(values, gradient)

        def step(i: jax.Array, state: _State) -> _State:
            move = _move if exchange.ties is None else _tied_move
            return move(exchange, gradient, offsets, state, order[i], forced[i])

        candidates, counted = exchange.candidates, jnp.arange(len(runs.points)) < exchange.count
        taken = _crowding(exchange, None, runs.points, counted)
        first = _State(
            runs, Inverse(inverse, values, additions_of(candidates.roots, inverse, gradient)), taken
        )
        runs = jax.lax.fori_loop(0, steps, step, first).runs
        return runs, jnp.nan_to_num(exchange.form(_information(exchange, runs, RIDGE)), nan=-jnp.inf)

    return jax.vmap(improve)(designs, forced)


def _move(
    exchange: Exchange, gradient: Array, offsets: Array, state: _State, i: Array, forced: Array
) -> _State:
    """Run i goes to the best of the candidates and its neighbours, or stays."""
    candidates, own = exchange.candidates, jax.tree.map(lambda field: field[i], state.runs)
    state = _changed(exchange, gradient, state, own, -1.0)
    near = _neighbours(exchange.coordinates, own)
    inverse = state.inverse
    both = additions_of(near.roots, inverse.matrix, gradient), inverse.additions
    score = jnp.concatenate(
        [scores_of(exchange.form, gradient, offsets, inverse.values, each) for each in both]
    )
    # The first neighbour is the run's own place. It wins a tie, and is left if the rest are barred.
    score = jnp.where(jnp.isnan(score) | _barred(exchange, state, i, near.points), -jnp.inf, score)
    choice = jnp.where(forced < 0, score.argmax(), jnp.where(score[forced] > -jnp.inf, forced, 0))
    count = len(near.points)
    new = jax.tree.map(lambda a, b: jnp.where(choice < count, a[choice], b[choice - count]), near, candidates)
    state = _changed(exchange, gradient, state, new, 1.0)
    return state._replace(runs=jax.tree.map(lambda field, row: field.at[i].set(row), state.runs, new))


def _tied_move(
    exchange: Exchange, gradient: Array, offsets: Array, state: _State, i: Array, forced: Array
) -> _State:
    """Run i, or past the runs a whole plot, makes the best of its changes, or stays."""
    ties, (points, roots) = cast(Ties, exchange.ties), state.runs
    n, q = len(points), len(ties.precision)

    def move(coordinates: Coordinates, rows: Array, others: Array) -> _State:
        """`others` are the block's runs that stay."""
        near = jax.vmap(functools.partial(_neighbours, coordinates), out_axes=1)(
            Rows(points[rows], roots[rows])
        )
        rest = _stacked(roots[others], others >= 0)
        sums = (rest[..., :q, None] * rest[..., None, :]).sum(axis=-3)
        precision = ties.precision + sums[..., :q].diagonal(0, -2, -1)
        added = adjusted(_stacked(near.roots, rows >= 0), q, precision, sums[..., q:])
        inverse = updated(state.inverse, exchange.candidates.roots, gradient, added[0], -1.0)
        additions = additions_of(added, inverse.matrix, gradient)
        score = jnp.nan_to_num(
            scores_of(exchange.form, gradient, offsets, inverse.values, additions), nan=-1e300
        )
        wanted = forced % len(score)
        choice = jnp.where((forced >= 0) & (score[wanted] > -1e300), wanted, score.argmax())
        places = jnp.where(rows >= 0, rows, n)
        runs = jax.tree.map(lambda own, new: own.at[places].set(new[choice], mode="drop"), state.runs, near)
        return _State(runs, updated(inverse, exchange.candidates.roots, gradient, added[choice], 1.0), None)

    def of_a_run() -> _State:
        block = ties.members[ties.blocks[i]]
        return move(cast(Coordinates, exchange.coordinates), i[None], jnp.where(block == i, -1, block))

    def of_a_plot() -> _State:
        return move(cast(Coordinates, ties.hard), ties.members[i - n], jnp.full(1, -1))

    if ties.hard is None or exchange.coordinates is None:
        return of_a_run() if ties.hard is None else of_a_plot()
    return jax.lax.cond(i < n, of_a_run, of_a_plot)


def _neighbours(coordinates: Coordinates | None, own: Rows) -> Rows:
    """The run itself, and then its changes. One that leaves the region has roots of NaN."""
    itself = Rows(own.points[None], own.roots[None])
    if coordinates is None:
        return itself
    points, region = jnp.where(coordinates.changed, coordinates.values, own.points), coordinates.region
    roots = jax.vmap(coordinates.information.root)(points).reshape(len(points), *own.roots.shape)
    roots = jnp.einsum("cgrp,gpq->cgrq", roots, coordinates.basis)
    inside = region.allows(points)
    if (constraints := region.box.constraints) is not None:
        values = jax.vmap(constraints)(points)
        equal = constraints.equalities(np.ones(len(constraints.each_switch)))[: values.shape[1]]
        inside = inside & jnp.where(equal, jnp.abs(values) <= 1e-12, values <= 0).all(axis=1)
    roots = jnp.where(inside[:, None, None, None], roots, jnp.nan)
    return jax.tree.map(lambda *both: jnp.concatenate(both), itself, Rows(points, roots))


def _barred(exchange: Exchange, state: _State, i: Array, near: Array) -> Array:
    """Whether run i would break a rule at each neighbour, and at each candidate."""
    if (rules := exchange.restrictions) is None:
        return False
    runs, index = state.runs.points, jnp.arange(len(state.runs.points))
    others = (index < exchange.count) & (index != i)
    taken = jnp.concatenate([jnp.zeros(1), _crowding(exchange, near[1:], runs, others), state.taken])
    barred = taken >= jnp.concatenate([jnp.full(len(near), rules.replicates), rules.limits])
    if rules.settings is None:
        return barred
    repeats = (_keys(runs)[:, None] == _keys(runs)) & others & (index < index[:, None])
    return barred | ((taken == 0) & ((others & ~repeats.any(axis=1)).sum() >= rules.settings)).at[0].set(
        False
    )


def _crowding(exchange: Exchange, points: Array, runs: Array, weights: Array) -> Array:
    """The runs at each of `points`, or else at each candidate. One that is less than a gap away fills it."""
    if (rules := exchange.restrictions) is None:
        return None
    points, keys = (exchange.candidates.points, rules.keys) if points is None else (points, _keys(points))
    same, close = keys[:, None] == _keys(runs), False
    if rules.gaps is not None:
        close = (
            summed(jnp.abs(points[:, None] - runs) < rules.gaps - 1e-14 * (rules.gaps + jnp.abs(runs))) > 0
        )
    return summed(jnp.where(same, 1.0, close * rules.replicates) * weights)


def _keys(points: Array) -> Array:
    """A hash of 64 bits, which is far quicker to compare than the coordinates."""
    words = jnp.where(points == 0, 0, jax.lax.bitcast_convert_type(points, np.uint64))
    for odd in np.random.default_rng(0).integers(2**64, size=(2, points.shape[1]), dtype=np.uint64) | 1:
        words = (words ^ (words >> 32)) * odd
    return (words ^ (words >> 32)).sum(axis=1)


def _changed(exchange: Exchange, gradient: Array, state: _State, run: Rows, sign: float) -> _State:
    """With a run added or taken out."""
    taken = _crowding(exchange, None, run.points[None], sign)
    inverse = updated(state.inverse, exchange.candidates.roots, gradient, run.roots, sign)
    return _State(state.runs, inverse, None if taken is None else state.taken + taken)


def _information(exchange: Exchange, runs: Rows, ridge: float) -> Array:
    rows = runs.roots * (jnp.arange(len(runs.roots)) < exchange.count)[:, None, None, None]
    if (ties := exchange.ties) is not None:
        rows = adjusted(_stacked(rows[ties.members], ties.members >= 0), len(ties.precision), ties.precision)
    return jnp.einsum("ngrp,ngrq->gpq", rows, rows) + exchange.fixed + ridge * jnp.eye(rows.shape[-1])


def _stacked(roots: Array, used: Array) -> Array:
    """Several runs' roots, (..., s, G, r, p), as one, (..., G, s r, p)."""
    roots = jnp.where(used[..., None, None, None], roots, 0.0).swapaxes(-4, -3)
    return roots.reshape(*roots.shape[:-3], -1, roots.shape[-1])


def _existing(form: Form) -> Any:
    return 0.0 if form.fixed is None else form.fixed
