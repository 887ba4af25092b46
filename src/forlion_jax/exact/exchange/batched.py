"""The kernel of the exchange: in a batch of designs, one run after another moves to where it adds most.

A run chooses among a list of candidates that the designs share, and among the points that differ from its
own in one coordinate. Taking out a run and putting one in are low-rank changes to the inverse of the
information, and so to what each candidate would add. For the whole batch, each is one matrix product.

Where runs are tied together there is no list, and the runs of a whole plot also move as one.

Under a budget, each step has a price on spending, which the caller raises until no design overspends. If the
number of runs is open, a row may hold `NO_RUN`, which costs nothing and adds nothing.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from ...backend.arrays import Array, summed
from ...backend.kernels import Kernel
from ...backend.linalg import log_det_and_inverse
from ...backend.traces.tracing import Traced
from ...criteria.form import Form
from ...models.information import PointInformation
from ...space.region import Region
from ...study.covariance import adjusted, spread, stacked
from ..budget import charge
from .updates import Inverse, additions_of, group_values, scores_of, updated

NO_RUN = np.nan  # in each coordinate
_WIDE_RIDGE = 1e-4  # keeps the updates accurate while a design that is one run short is singular


class Rows(NamedTuple):
    """Points, with their roots whitened and scaled to one run's share of the information."""

    points: Float[Array, "... factors"]
    roots: Float[Array, "... groups rows parameters"]


class Coordinates(NamedTuple):
    """The coordinate changes that a run may make, with what is needed to evaluate them.

    Attributes:
        basis: the matrix that whitens a root and scales it to one run's share.
        changed, values: in change k, the factors that `changed[k]` marks take their `values[k]`.
    """

    information: PointInformation
    region: Region
    basis: Float[Array, "groups parameters parameters"]
    changed: Bool[Array, "changes factors"]
    values: Float[Array, "changes factors"]


class Ties(NamedTuple):
    """The blocks of a layout. Roots then have the columns of a block's effects first, as in `covariance.py`.

    Attributes:
        members: a row of runs for each cluster, filled up with -1.
        clusters, loadings: those of each run, as in `Clusters`.
        priors: the sums that `adjusted` takes for each cluster, before any run.
        plots: for each kind of plot, a row of runs for each, filled up with -1.
        hard: for each kind of plot, the changes that all of its runs make together.
    """

    members: Int[Array, "clusters members"]
    clusters: Int[Array, " runs"]
    loadings: Float[Array, "runs blocks"]
    priors: Float[Array, "clusters effects columns"]
    plots: tuple[Int[Array, "plots members"], ...]
    hard: tuple[Coordinates | None, ...]

    def rows(
        self, roots: Float[Array, "... runs groups rows columns"], runs: Int[Array, "... runs"]
    ) -> Array:
        """Return the roots of some runs of one cluster as one root for each group, without any run -1."""
        roots = jnp.where((runs >= 0)[..., None, None, None], roots, 0.0)
        return stacked(spread(roots, self.priors.shape[1] // self.loadings.shape[1], self.loadings[runs]))


class Restrictions(NamedTuple):
    """The rules that the kernel keeps.

    Attributes:
        limits: the most runs at each candidate.
        replicates: the most runs at any other point.
        gaps: the least distance between settings in each factor, or None.
        settings: the most distinct settings, or None.
        keys: the hash of each candidate, which the kernel computes.
    """

    limits: Float[Array, " points"]
    replicates: Array
    gaps: Array
    settings: Array
    keys: Array = None


class Costs(NamedTuple):
    """What the runs cost, as shares of the budget.

    Attributes:
        function: the cost of a run at a point.
        scale: the share that a row takes for each unit of that cost.
        fixed: the share of any runs that stay where they are.
        listed: the share of each candidate, which the kernel computes.
    """

    function: Traced
    scale: Array
    fixed: Array
    listed: Array = None

    def shares(self, points: Float[Array, "... factors"]) -> Float[Array, "..."]:
        """Return the share that a row at each point takes. It is NaN if only part of the point is."""
        costs = jax.vmap(self.function)(points.reshape(-1, points.shape[-1])).reshape(points.shape[:-1])
        costs = jnp.where(jnp.isnan(points).any(axis=-1) | (costs <= 0), jnp.nan, costs)
        return jnp.where(jnp.isnan(points).all(axis=-1), 0.0, self.scale * costs)


class Exchange(NamedTuple):
    """The data that all designs of a batch share.

    Attributes:
        form: the criterion, as a function of whitened information.
        fixed: the information of any runs that stay where they are, with a small ridge.
        count: the number of a design's rows that are runs. The rows after those are padding.
    """

    form: Form
    fixed: Float[Array, "groups parameters parameters"]
    count: Array
    candidates: Rows
    coordinates: Coordinates | None
    restrictions: Restrictions | None
    ties: Ties | None = None
    costs: Costs | None = None


class _State(NamedTuple):
    """One design in the course of its exchanges.

    Attributes:
        taken: the `_crowding` of each candidate under restrictions, and otherwise None.
        spent: the share of any budget that the design takes.
    """

    runs: Rows
    inverse: Inverse
    taken: Array
    spent: Array


@Kernel
def exchange_kernel(
    exchange: Exchange,
    steps: jax.Array,
    order: jax.Array,
    designs: Rows,
    forced: Int[jax.Array, "designs steps"],
    tariffs: Float[jax.Array, "designs steps 3"] | None,
) -> tuple[Rows, Float[jax.Array, " designs"]]:
    """Return the designs and their values, after the runs in the first `steps` of `order` have moved.

    Args:
        order: for each step, the index of a run. Indices past the runs stand for whole plots.
        forced: for each design and step, the index of a choice that is taken whatever it loses, or -1.
        tariffs: under a budget, the last arguments of `charge` at each step. The last row is for the values.
    """
    if (costs := exchange.costs) is not None:
        listed = costs.shares(exchange.candidates.points) if len(exchange.candidates.points) else jnp.zeros(0)
        exchange = exchange._replace(costs=costs._replace(listed=listed))
    if exchange.restrictions is not None:
        keys = _keys(exchange.candidates.points)
        exchange = exchange._replace(restrictions=exchange.restrictions._replace(keys=keys))

    def improve(runs: Rows, forced: jax.Array, tariffs: Array) -> tuple[Rows, jax.Array]:
        """Return one design and its value after all the steps."""
        matrix = _information(exchange, runs, _WIDE_RIDGE)
        values, inverse = log_det_and_inverse(matrix + _existing(exchange.form))
        gradient = None
        if exchange.form.aimed:
            whole = matrix + _existing(exchange.form)
            gradient = (
                whole @ jax.grad(lambda information: exchange.form.each(information).sum())(matrix) @ whole
            )
            values = (gradient * inverse).sum(axis=(1, 2))
        offsets = exchange.form.each(matrix) - group_values(values, gradient)

        def step(i: jax.Array, state: _State) -> _State:
            """Make the move of step i."""
            tariff = None if tariffs is None else tariffs[i]
            move = functools.partial(_move, exchange, gradient, offsets, state, forced[i], tariff)
            return _run_or_plot(move, exchange, order[i], len(runs.points))

        candidates, counted = exchange.candidates, jnp.arange(len(runs.points)) < exchange.count
        taken = _crowding(exchange, None, runs.points, counted)
        additions = additions_of(candidates.roots, inverse, gradient)
        first = _State(runs, Inverse(inverse, values, additions), taken, _spent(exchange, runs))
        runs = jax.lax.fori_loop(0, steps, step, first).runs
        value = exchange.form(_information(exchange, runs, 0.0))
        value = value if tariffs is None else value - charge(_spent(exchange, runs), *tariffs[-1])
        return runs, jnp.nan_to_num(value, nan=-jnp.inf)

    return jax.vmap(improve)(designs, forced, tariffs)


def _spent(exchange: Exchange, runs: Rows) -> Array:
    """Return the share of the budget that a design takes, or None without one."""
    if (costs := exchange.costs) is None:
        return None
    return costs.fixed + costs.shares(runs.points) @ (jnp.arange(len(runs.points)) < exchange.count)


def _run_or_plot(move: Callable[..., _State], exchange: Exchange, i: Array, n: int) -> _State:
    """Move run i, or for an index of n or more, plot i - n, where those of all kinds are counted in turn."""
    if (ties := exchange.ties) is None:
        return move(exchange.coordinates, i[None])
    firsts = n + np.cumsum([0, *map(len, ties.plots)])
    moves = [lambda: move(exchange.coordinates, i[None])]
    for first, plots, hard in zip(firsts, ties.plots, ties.hard, strict=False):
        moves.append(functools.partial(move, hard, plots[i - first]))
    # If no factor is easy to change, no step moves a run.
    skipped = int(exchange.coordinates is None and len(moves) > 1)
    return jax.lax.switch((i >= firsts[:-1]).sum() - skipped, moves[skipped:])


def _move(
    exchange: Exchange,
    gradient: Array,
    offsets: Array,
    state: _State,
    forced: Array,
    tariff: Array,
    coordinates: Coordinates | None,
    rows: Array,
) -> _State:
    """Move some rows to the best of their neighbours and the candidates, or to a `forced` choice.

    Args:
        rows: the rows that move, filled up with -1.
    """
    candidates, (points, roots) = exchange.candidates, state.runs
    near = jax.vmap(functools.partial(_neighbours, coordinates), out_axes=1)(Rows(points[rows], roots[rows]))
    added = Rows(near.points[:, 0], _added(exchange.ties, near.roots, rows, roots))
    state = _changed(exchange, gradient, state, Rows(added.points[0], added.roots[0]), -1.0)
    inverse, count, listed = state.inverse, len(near.points), len(candidates.points) > 0
    additions = [additions_of(added.roots, inverse.matrix, gradient), inverse.additions][: 1 + listed]
    score = jnp.concatenate(
        [
            scores_of(exchange.form, gradient, offsets, inverse.values, a, tariff is not None)
            for a in additions
        ]
    )
    if (costs := exchange.costs) is not None:
        shares = jnp.concatenate([costs.shares(near.points) @ (rows >= 0), costs.listed])
        spent = state.spent - shares[0] + shares
        score = score - charge(spent, *tariff)
    # The first neighbour is the rows' own place. It wins a tie, and is left if the rest are barred.
    score = jnp.where(jnp.isnan(score) | _barred(exchange, state, rows[0], added.points), -jnp.inf, score)
    wanted = forced % len(score)
    choice = jnp.where(forced < 0, score.argmax(), jnp.where(score[wanted] > -jnp.inf, wanted, 0))

    def chosen(neighbours: Array, listed_ones: Array) -> Array:
        """Return the neighbour or the candidate that was chosen."""
        if not listed:
            return neighbours[choice]
        return jnp.where(choice < count, neighbours[choice], listed_ones[choice - count])

    state = _changed(exchange, gradient, state, jax.tree.map(chosen, added, candidates), 1.0)
    places, new = jnp.where(rows >= 0, rows, len(points)), jax.tree.map(chosen, near, candidates)
    state = state if costs is None else state._replace(spent=spent[choice])
    return state._replace(runs=jax.tree.map(lambda a, b: a.at[places].set(b, mode="drop"), state.runs, new))


def _added(ties: Ties | None, near: Array, rows: Array, roots: Array) -> Array:
    """Return a root of what the `rows` add at each neighbour, beside the other runs of their cluster."""
    if ties is None:
        return near[:, 0]
    members, prior = ties.members[cluster := ties.clusters[rows[0]]], ties.priors[cluster]
    rest = ties.rows(roots[members], jnp.where((members[:, None] == rows).any(axis=1), -1, members))
    sums = prior + (rest[..., : len(prior), None] * rest[..., None, :]).sum(axis=-3)
    return adjusted(ties.rows(near, rows), sums)


def _neighbours(coordinates: Coordinates | None, run: Rows) -> Rows:
    """Return the run itself, and then its changes. A change that leaves the region has roots of NaN."""
    itself = Rows(run.points[None], run.roots[None])
    if coordinates is None:
        return itself
    points, region = jnp.where(coordinates.changed, coordinates.values, run.points), coordinates.region
    roots = jax.vmap(coordinates.information.root)(points).reshape(len(points), *run.roots.shape)
    roots = jnp.einsum("cgrp,gpq->cgrq", roots, coordinates.basis)
    inside = region.allows(points)
    if (constraints := region.box.constraints) is not None:
        values = jax.vmap(constraints)(points)
        equal = constraints.equalities(np.ones(len(constraints.each_switch)))[: values.shape[1]]
        inside = inside & jnp.where(equal, jnp.abs(values) <= 1e-12, values <= 0).all(axis=1)
    roots = jnp.where(inside[:, None, None, None], roots, jnp.nan)
    return jax.tree.map(lambda *both: jnp.concatenate(both), itself, Rows(points, roots))


def _barred(exchange: Exchange, state: _State, i: Array, near: Array) -> Array:
    """Return whether run i would break a rule at each neighbour, and then at each candidate."""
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
    """Return the number of runs at each of `points`, or at each candidate if `points` is None.

    Each run counts with its weight. A run that is less than a gap away counts as enough to fill the point.
    Without restrictions, the result is None.
    """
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
    """Return a hash of 64 bits for each point, which is far quicker to compare than the coordinates."""
    words = jnp.where(points == 0, 0, jax.lax.bitcast_convert_type(points, np.uint64))
    for odd in np.random.default_rng(0).integers(2**64, size=(2, points.shape[1]), dtype=np.uint64) | 1:
        words = (words ^ (words >> 32)) * odd
    return (words ^ (words >> 32)).sum(axis=1)


def _changed(exchange: Exchange, gradient: Array, state: _State, run: Rows, sign: float) -> _State:
    """Return the state with its inverse and crowding updated for a run added (`sign` 1) or taken out (-1)."""
    taken = _crowding(exchange, None, run.points[None], sign)
    inverse = updated(state.inverse, exchange.candidates.roots, gradient, run.roots, sign)
    return state._replace(inverse=inverse, taken=None if taken is None else state.taken + taken)


def _information(exchange: Exchange, runs: Rows, ridge: float) -> Array:
    """Return each group's information for a design, adjusted for any blocks, plus `fixed` and a ridge."""
    rows = runs.roots * (jnp.arange(len(runs.roots)) < exchange.count)[:, None, None, None]
    if (ties := exchange.ties) is not None:
        rows = adjusted(ties.rows(rows[ties.members], ties.members), ties.priors[:, None])
    return jnp.einsum("ngrp,ngrq->gpq", rows, rows) + exchange.fixed + ridge * jnp.eye(rows.shape[-1])


def _existing(form: Form) -> Any:
    """Return the information that the criterion adds to every design's, or 0 if there is none."""
    return 0.0 if form.fixed is None else form.fixed
