"""Interpolating a model that is slow to compute, such as a differential equation.

A search asks for the model at tens of thousands of points, and a piecewise Chebyshev interpolant needs it at
far fewer. The range of each factor is divided until the interpolant's last coefficients are negligible, and
the interpolant is then held against the model at a pool of other points.
"""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import numpy as np

from ..backend import deadline
from ..backend.arrays import padded
from ..backend.kernels import Batching, Kernel
from ..backend.linalg import pivot_rows
from ..base.errors import DesignError
from ..models.information import PointInformation
from ..models.interpolant import NODES, PLACES, TO_CHEBYSHEV, TO_POWERS, Interpolant
from ..space.region import Region, product
from .problem import Problem, roots_kernel
from .search.screen import narrow_pool

# Errors are shares of the information's root at the points that tell most.
_ACCURACY = 1e-7
_MOST_NOISE = 1e-4  # an error below this that dividing does not lessen is the ODE solver's own
_MOST_CELLS = {1: 256, 2: 128, 3: 16}  # by the number of continuous factors
_MOST_NUMBERS = 2**24  # in the table
_MOST_COMBINATIONS = 64
_ATTEMPTS = 4


class _Unsuited(Exception):
    """The model has a pole, is not finite, or is too rough for the table."""


def blank_interpolant(problem: Problem, *, proving: bool) -> Problem | None:
    """With a table of the right shape, which is enough to compile for.

    None if the model needs no table, if none would fit, or if a proof is wanted and the model may allow one.
    """
    information, region, k = problem.information, problem.region, len(problem.region.continuous)
    draws, local = information.weights.size, information.local
    if not information.slow or k not in _MOST_CELLS or information.mesh or (local.shares_rows and draws > 1):
        return None
    if region.combination_count > _MOST_COMBINATIONS or (proving and "while" not in information.primitives):
        return None
    combinations = region.combinations(_MOST_COMBINATIONS, np.random.default_rng(0))
    numbers = draws * len(combinations) * NODES**k * math.prod(local.shape)
    if (cells := min(_MOST_CELLS[k], _MOST_NUMBERS // numbers)) < 16:
        return None
    blank = Interpolant(
        np.zeros((k, cells + 2)),
        np.zeros(k, int),
        combinations,
        np.zeros((draws, len(combinations), cells, NODES**k, math.prod(local.shape))),
        tuple(region.continuous),
        tuple(region.discrete),
        local.shape,
    )
    indices = np.arange(float(draws)).reshape(len(information.weights), 1, -1)
    own = PointInformation(blank, indices, information.weights, information.apart)
    return problem.replace(information=own, coarse=None, explain=None)


def interpolated(problem: Problem, blank: Problem, seed: int) -> Problem | None:
    """The problem with an interpolant for its model, or None if none could be fitted."""
    try:
        with deadline.until(deadline.NEW_ROUNDS):
            return _fitted(problem, blank, seed)
    except (_Unsuited, DesignError, deadline.OutOfTime):  # the model may fail outside the constraints
        return None


def _fitted(problem: Problem, blank: Problem, seed: int) -> Problem:
    region, local = problem.region, blank.information.local
    assert isinstance(local, Interpolant)
    points = narrow_pool(problem, np.random.default_rng([seed, 3])).points()
    truth = _rows(problem, points)
    basis, telling = _whitening(truth)

    def whitened(points: np.ndarray) -> np.ndarray:
        return (_rows(problem, points) @ basis).reshape(len(points), -1)

    # Each factor is divided along a few lines: through the points that tell most, and through two corners.
    corners = _at_each(region, np.array([region.low, region.high]), local.combinations)
    lines = np.vstack([points[telling], corners])
    edges, most = list(np.column_stack([region.low, region.high])), local.table.shape[2]
    for _ in range(_ATTEMPTS):
        noise = _ACCURACY
        for j, column in enumerate(region.continuous):
            edges[j], own = _divided(_along(whitened, lines, column), edges[j], most)
            noise = max(noise, own)
        found = blank.replace(
            information=dataclasses.replace(blank.information, local=_tabulated(problem, local, edges))
        )
        errors = np.abs((_rows(found, points) - truth) @ basis).max(axis=(1, 2, 3))
        if errors.max() <= 30 * noise:
            return found
        # Nodes crowd toward an edge, so one at the worst point finds what was missed there.
        worst = points[errors.argmax()]
        lines = np.vstack([lines, worst])
        edges = [np.union1d(own, worst[j]) for own, j in zip(edges, region.continuous, strict=True)]
    raise _Unsuited


def _whitening(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each draw, a basis in which no row is much longer than 1; and the points of some that are."""
    _, draws, r, p = rows.shape
    each = rows.swapaxes(0, 1).reshape(draws, -1, p)
    scales = np.abs(each).max(axis=1, keepdims=True) + 1e-300
    pivots = np.array([pivot_rows(own) for own in each / scales])
    spanning = np.take_along_axis(each / scales, pivots[:, :, None], axis=1)
    return np.linalg.pinv(spanning, rcond=1e-6) / scales.mT, pivots[0] // r


def _along(
    function: Callable[[np.ndarray], np.ndarray], lines: np.ndarray, column: int
) -> Callable[[np.ndarray], np.ndarray]:
    """A function of one factor's values, whose last axis has the results on all of the lines."""
    own = np.arange(lines.shape[1]) == column
    lines = np.unique(np.where(own, 0.0, lines), axis=0)

    def along(values: np.ndarray) -> np.ndarray:
        points = np.where(own, values.reshape(-1, 1, 1), lines).reshape(-1, lines.shape[1])
        return function(points).reshape(*values.shape, -1)

    return along


def _divided(
    function: Callable[[np.ndarray], np.ndarray], edges: np.ndarray, most: int
) -> tuple[np.ndarray, float]:
    """More edges, until a polynomial fits between each two; and the error that is left."""
    low, high, before, noise = edges[:-1], edges[1:], None, 0.0
    while len(low):
        values = function(_nodes(low, high, edges[0], edges[-1]))
        errors = np.abs(TO_CHEBYSHEV[-2:] @ values).max(axis=(1, 2))
        if len(edges) > most or np.abs(values).max() > 1e6:
            raise _Unsuited
        done = errors <= _ACCURACY
        if before is not None:  # a kink spoils one half of an interval, and noise spoils both
            stalled = (errors.reshape(2, -1).min(axis=0) > before / 30) & (before < _MOST_NOISE)
            done |= np.tile(stalled, 2) & (errors < _MOST_NOISE)
        noise = max(noise, errors[done].max(initial=0.0))
        low, high, before = low[~done], high[~done], errors[~done]
        middles = _roundest(low + 0.3 * (high - low), high - 0.3 * (high - low))
        edges, low, high = np.union1d(edges, middles), np.append(low, middles), np.append(middles, high)
    if len(inner := edges[1:-1]):  # at a jump, the edge itself belongs to one side
        gaps = _gaps(inner, edges[0], edges[-1])
        left, at, right = function(np.array([inner - gaps, inner, inner + gaps]))
        leftward = np.abs(at - right).max(axis=1) > np.abs(at - left).max(axis=1) + _ACCURACY
        edges[1:-1] = np.where(leftward, np.nextafter(inner, np.inf), inner)
    return edges, noise


def _roundest(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The number with the fewest digits in each interval. Doses, and so jumps, come at round times."""
    found = (low + high) / 2
    for exponent in np.floor(np.log10(high - low)) + np.arange(3)[:, None]:
        size = 10.0 ** np.abs(exponent)  # it is exact, as its reciprocal is not
        rounded = np.where(exponent < 0, np.rint(found * size) / size, np.rint(found / size) * size)
        found = np.where((low <= rounded) & (rounded <= high), rounded, found)
    return found


def _gaps(edges: np.ndarray, first: float, last: float) -> np.ndarray:
    return 1e-12 * np.abs(edges) + 1e-15 * (last - first)


def _nodes(low: np.ndarray, high: np.ndarray, first: float, last: float) -> np.ndarray:
    """A row for each interval. They stay just clear of an edge where a jump may be.

    An interval that has closed in on a jump is given the value at its lower end throughout.
    """
    below, above = _gaps(low, first, last), _gaps(high, first, last)
    start, stop = np.where(low > first, low + below, low), np.where(high < last, high - above, high)
    nodes = np.clip(start[:, None] + (stop - start)[:, None] * (PLACES + 1) / 2, first, last)
    return np.where((high - low > 10 * (below + above))[:, None], nodes, low[:, None])


def _tabulated(problem: Problem, blank: Interpolant, edges: list[np.ndarray]) -> Interpolant:
    region, k, counts = problem.region, len(edges), [len(own) - 1 for own in edges]
    if (cells := math.prod(counts)) > blank.table.shape[2]:
        raise _Unsuited
    sites = product([_nodes(own[:-1], own[1:], own[0], own[-1]).ravel() for own in edges])
    values = _rows(problem, _at_each(region, sites, blank.combinations))
    values = values.reshape(
        len(blank.combinations), *np.ravel([[n, NODES] for n in counts]), len(blank.table), -1
    )
    for axis in range(2, 2 * k + 1, 2):
        values = np.moveaxis(np.tensordot(TO_POWERS, values, (1, axis)), 0, axis)
    values = values.transpose(2 * k + 1, 0, *range(1, 2 * k, 2), *range(2, 2 * k + 1, 2), 2 * k + 2)
    table = np.zeros_like(blank.table)
    table[:, :, :cells] = values.reshape(table[:, :, :cells].shape)
    ends = np.array([padded(own, blank.edges.shape[1], np.inf) for own in edges])
    strides = np.array([math.prod(counts[j + 1 :]) for j in range(k)])
    return jax.device_put(dataclasses.replace(blank, edges=ends, strides=strides, table=table))


def _at_each(region: Region, sites: np.ndarray, combinations: np.ndarray) -> np.ndarray:
    return region.join(np.tile(sites, (len(combinations), 1)), combinations.repeat(len(sites), axis=0))


def rows_kernel_for(information: PointInformation) -> Kernel:
    """Where the roots are each draw's own already, their kernel serves, and the model is compiled once."""
    r, p = information.local.shape
    own = r <= p and (information.apart or information.weights.size == 1)
    return roots_kernel if own else _rows_kernel


def _rows(problem: Problem, points: np.ndarray) -> np.ndarray:
    """Each draw's own root, of shape (points, draws, r, p). One that is pooled could change its sign."""

    def run(information: PointInformation) -> np.ndarray:
        kernel = functools.partial(rows_kernel_for(information), information)
        return problem.batching.call(kernel, points, share=problem.batching.batch)

    rows = problem.run(run, lambda rows: np.isfinite(rows).all(), slopes=False)
    if not np.isfinite(rows).all():
        raise _Unsuited
    return rows.reshape(len(points), -1, *problem.information.local.shape)


@Kernel
def _rows_kernel(
    information: PointInformation, batching: Batching, count: jax.Array, points: jax.Array
) -> jax.Array:
    local, draws = information.local, information.draws.mT.reshape(information.weights.size, -1)

    def rows(point: jax.Array) -> jax.Array:
        return jax.vmap(lambda theta: local.root(*local.parts(point, theta)))(draws)

    return batching.map(jax.vmap(rows), (len(draws), *local.shape), count, points)
