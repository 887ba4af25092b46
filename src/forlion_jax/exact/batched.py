"""The kernel of the exchange: in a batch of designs, one run after another moves to where it adds most.

A run chooses among a list of candidates that the designs share, and among the points that differ from its
own in one coordinate. Taking out a run and putting one in are low-rank changes to the inverse of the
information, and so to what each candidate would add. For the whole batch, each is one matrix product.

A determinant is followed exactly. Any other criterion is taken as linear in that inverse, with the gradient
that it has at the start, which is exact for A, I and c.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..backend.arrays import Array, summed
from ..backend.kernels import Kernel
from ..backend.linalg import log_det_and_inverse
from ..criteria.form import Form
from ..models.information import PointInformation
from ..space.box import Constraints
from .comparison import RIDGE

_WIDE_RIDGE = 1e-4  # keeps the updates accurate while a design that is one run short is singular


class Runs(NamedTuple):
    """Points, with roots of shape (G, r, p) that are whitened and scaled to one run's share."""

    points: Array
    roots: Array


class Coordinates(NamedTuple):
    """The changes of one coordinate: factor `columns[k]` takes `values[k]`. `basis` whitens and scales."""

    information: PointInformation
    constraints: Constraints | None
    basis: Array
    columns: Array
    values: Array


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
    candidates: Runs
    coordinates: Coordinates | None
    restrictions: Restrictions | None


class _Additions(NamedTuple):
    """Z V Z' and Z V L V Z', for roots Z. V is the information's inverse, and L the gradient in V."""

    plain: Array
    weighted: Array


class _State(NamedTuple):
    """
    Attributes:
        values: each group's log determinant, or for the other criteria tr(L V).
        taken: under restrictions, the `_crowding` of each candidate.
    """

    runs: Runs
    inverse: Array
    values: Array
    additions: _Additions
    taken: Array


@Kernel
def exchange_kernel(
    exchange: Exchange, steps: jax.Array, order: jax.Array, designs: Runs, forced: jax.Array
) -> tuple[Runs, jax.Array]:
    """The designs and their values, after the runs in the first `steps` of `order` have moved.

    Args:
        forced: for each design and step, the index of a choice that is taken whatever it loses, or -1.
    """
    if exchange.restrictions is not None:
        keys = _keys(exchange.candidates.points)
        exchange = exchange._replace(restrictions=exchange.restrictions._replace(keys=keys))

    def improve(runs: Runs, forced: jax.Array) -> tuple[Runs, jax.Array]:
        matrix = _information(exchange, runs, _WIDE_RIDGE)
        values, inverse = log_det_and_inverse(matrix + _existing(exchange.form))
        gradient = None
        if exchange.form.targets is not None:
            whole = matrix + _existing(exchange.form)
            gradient = whole @ jax.grad(lambda own: exchange.form.each(own).sum())(matrix) @ whole
            values = (gradient * inverse).sum(axis=(1, 2))
        offsets = exchange.form.each(matrix) - _group_values(values, gradient)

        def step(i: jax.Array, state: _State) -> _State:
            return _move(exchange, gradient, offsets, state, order[i], forced[i])

        candidates, counted = exchange.candidates, jnp.arange(len(runs.points)) < exchange.count
        taken = _crowding(exchange, None, runs.points, counted)
        first = _State(runs, inverse, values, _additions(candidates.roots, inverse, gradient), taken)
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
    scores = [
        _scores(exchange.form, gradient, offsets, state.values, additions)
        for additions in (_additions(near.roots, state.inverse, gradient), state.additions)
    ]
    score = jnp.concatenate(scores)
    # The first neighbour is the run's own place. It wins a tie, and is left if the rest are barred.
    score = jnp.where(jnp.isnan(score) | _barred(exchange, state, i, near.points), -jnp.inf, score)
    choice = jnp.where(forced < 0, score.argmax(), jnp.where(score[forced] > -jnp.inf, forced, 0))
    count = len(near.points)
    new = jax.tree.map(lambda a, b: jnp.where(choice < count, a[choice], b[choice - count]), near, candidates)
    state = _changed(exchange, gradient, state, new, 1.0)
    return state._replace(runs=jax.tree.map(lambda field, row: field.at[i].set(row), state.runs, new))


def _neighbours(coordinates: Coordinates | None, own: Runs) -> Runs:
    """The run itself, and then its changes. One that leaves the region has roots of NaN."""
    itself = Runs(own.points[None], own.roots[None])
    if coordinates is None:
        return itself
    changed = coordinates.columns[:, None] == jnp.arange(len(own.points))
    points = jnp.where(changed, coordinates.values[:, None], own.points)
    roots = jax.vmap(coordinates.information.root)(points).reshape(len(points), *own.roots.shape)
    roots = jnp.einsum("cgrp,gpq->cgrq", roots, coordinates.basis)
    if coordinates.constraints is not None:
        inside = (jax.vmap(coordinates.constraints)(points) <= 0).all(axis=1)
        roots = jnp.where(inside[:, None, None, None], roots, jnp.nan)
    return jax.tree.map(lambda *both: jnp.concatenate(both), itself, Runs(points, roots))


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


def _scores(form: Form, gradient: Array, offsets: Array, values: Array, additions: _Additions) -> Array:
    """They rise with the criterion's value, once each root is added."""
    alone = len(values) == 1
    if alone and gradient is None and additions.plain.shape[-1] == 1:
        return additions.plain[:, 0, 0, 0]
    logs, inverses = _inverted(additions.plain, 1.0)
    values = values + (logs if gradient is None else -_trace(inverses, additions.weighted))
    if alone:
        return values[:, 0] * (1 if gradient is None else -1)
    return jax.vmap(form.pooled)(offsets + _group_values(values, gradient))


def _group_values(values: Array, gradient: Array) -> Array:
    return values if gradient is None else -gradient.shape[-1] * jnp.log(values)


def _changed(exchange: Exchange, gradient: Array, state: _State, run: Runs, sign: float) -> _State:
    """With a run added or taken out, by Woodbury's identity."""
    roots, root = exchange.candidates.roots, run.roots
    taken = _crowding(exchange, None, run.points[None], sign)
    taken = None if taken is None else state.taken + taken
    solved = root @ state.inverse
    logs, inner = _inverted(_times(root, solved.mT), sign)
    inverse = state.inverse - _times(solved.mT, _times(inner, solved))
    cross = _products(roots, solved)
    scaled = _times(cross, inner)
    plain = state.additions.plain - _times(scaled, cross.mT)
    if gradient is None:
        return _State(state.runs, inverse, state.values + logs, _Additions(plain, None), taken)
    aimed = solved @ gradient
    own = _times(aimed, solved.mT)
    mixed = _times(_products(roots, aimed @ state.inverse) - _times(scaled, own) / 2, scaled.mT)
    additions = _Additions(plain, state.additions.weighted - mixed - mixed.mT)
    return _State(state.runs, inverse, state.values - _trace(inner, own), additions, taken)


def _additions(roots: Array, inverse: Array, gradient: Array) -> _Additions:
    solved = _products(roots, inverse)
    weighted = None if gradient is None else _times(_products(solved, gradient), solved.mT)
    return _Additions(_times(solved, roots.mT), weighted)


def _information(exchange: Exchange, runs: Runs, ridge: float) -> Array:
    rows = runs.roots * (jnp.arange(len(runs.roots)) < exchange.count)[:, None, None, None]
    return jnp.einsum("ngrp,ngrq->gpq", rows, rows) + exchange.fixed + ridge * jnp.eye(rows.shape[-1])


def _existing(form: Form) -> Any:
    return 0.0 if form.fixed is None else form.fixed


def _inverted(matrices: Array, sign: float) -> tuple[Array, Array]:
    """log det(I + sign S), and the inverse of sign I + S."""
    r = matrices.shape[-1]
    inner = jnp.eye(r) + sign * matrices
    if r == 1:
        return jnp.log(inner[..., 0, 0]), sign / inner
    logs, inverses = log_det_and_inverse(inner.reshape(-1, r, r))
    return logs.reshape(inner.shape[:-2]), sign * inverses.reshape(inner.shape)


def _products(roots: Array, rows: Array) -> Array:
    return jnp.einsum("cgrp,gsp->cgrs", roots, rows)


def _times(left: Array, right: Array) -> Array:
    """The product of small matrices, in operations that fuse."""
    if min(left.shape[-2:]) > 4 and right.shape[-1] > 4:
        return left @ right
    return summed(left[..., None, :] * right.mT[..., None, :, :])


def _trace(left: Array, right: Array) -> Array:
    return summed(summed(left * right))
