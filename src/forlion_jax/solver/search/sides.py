"""Starts on both sides of a model's switches, where a dose or a patch can hide a peak from the pool."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...backend.arrays import Array, by_precision, highest, highest_of_each, namespace
from ...criteria.evaluation import Evaluation
from ...space.pool import Pool
from ...space.rows import first_of_each, row_keys
from ..costly.budget import evaluations, is_thin
from ..problem import Problem
from ..support import Support
from .crossings import crossings

# The distances from a switch at which the sensitivity is measured, in shares of the ranges.
_RUNGS = np.concatenate([[0, 1e-13, 1e-10, 1e-8], 3.0 ** -np.arange(13, 0, -1)])
_MOST_ATTEMPTS, _TRACED_ATTEMPTS = 8192, 256
_MOST_CROSSINGS, _MOST_STARTS, _TRACED_STARTS = 4096, 512, 64
_MOST_PASSES, _BEAM = 3, 16


class Starts(NamedTuple):
    """The points to ascend from, with their ratios and step scales.

    The `scales` are short across the switch, so that no step leaves a narrow peak.
    """

    points: Float[Array, "points factors"]
    ratios: Float[Array, " points"]
    scales: Float[Array, "points continuous"]


def beside_switches(
    problem: Problem, pool: Pool, design: Support, evaluation: Evaluation, unit: Array
) -> Starts:
    """Return the summits of the sensitivity along rays that leave the switches on either side.

    The first pass crosses each switch from the design's points and from the pool's. With several factors,
    further passes cross from the best that has been found, and so reach the places where switches meet.
    """
    xp, attempts = namespace(unit), _attempts(problem)
    index = np.resize(np.random.default_rng(0).permutation(pool.size), -(-attempts // problem.switch_count))
    heaviest = design.points[highest(design.weights, max(len(index) // 2, 1))]
    # The two kinds take turns, so that both are left if only the first few crossings can be afforded.
    order = np.argsort(np.append(np.arange(len(heaviest)), np.arange(len(index))), kind="stable")
    origins = xp.vstack([heaviest, pool.points(index)])[order]
    passes = [_summits(problem, evaluation, origins, unit, _affordable(problem, pool))]
    for _ in range(1, 1 if is_thin(problem) else min(len(unit), _MOST_PASSES)):
        if len(origins := passes[-1].points[:_BEAM]):
            passes.append(_summits(problem, evaluation, origins, unit, _affordable(problem, pool) // 2))
    return Starts(*map(xp.concatenate, zip(*passes, strict=True)))


def _attempts(problem: Problem) -> int:
    """Return the tries at crossing a switch in one pass. Each computes every gap, so many gaps get fewer."""
    if problem.slots:
        return min(max(4 * problem.switch_count, _TRACED_ATTEMPTS), _MOST_CROSSINGS)
    return min(max(2**22 // problem.switch_count, problem.switch_count), _MOST_ATTEMPTS)


def _affordable(problem: Problem, pool: Pool) -> int:
    """Return the number of crossings along whose rays the sensitivity may be measured."""
    wanted = min(4 * problem.switch_count, _MOST_CROSSINGS)
    if problem.simulator:
        return int(np.clip(wanted, evaluations(problem) // 64, evaluations(problem) // 8))
    if problem.slots:
        return _attempts(problem)
    return min(max(wanted, pool.size // 8, 1024 * (len(problem.region.continuous) == 1)), _MOST_CROSSINGS)


def _summits(problem: Problem, evaluation: Evaluation, origins: Array, unit: Array, most: int) -> Starts:
    """Cross every switch from each origin, and return the highest summits on the rays of `most` crossings."""
    xp, region, count = namespace(origins), problem.region, problem.switch_count
    rows = np.arange(min(len(origins) * count, most if problem.slots else 2 * _attempts(problem)))
    switches = np.random.default_rng(0).permutation(count)[rows % count]
    origins, draws = origins[rows // count], rows // count % problem.information.draw_count
    sites, normals, crossed = crossings(problem, origins, 1.0 * switches, 1.0 * draws)
    if not problem.slots:
        cells = np.rint((sites[:, 0] - region.low) / (region.high - region.low) * 2.0**40)
        places = region.join(cells, origins[:, region.discrete])[crossed]
        kept = np.flatnonzero(crossed)[np.sort(first_of_each(places))[:most]]
        origins, sites, normals = origins[kept], sites[kept], normals[kept]
    if not len(origins):
        return Starts(origins, np.zeros(0), normals)

    steps = np.outer([-1, 1], _RUNGS)[:, :, None] * (normals * (region.high - region.low))[:, None, None]
    rays = (sites[:, :, None] + steps).reshape(-1, len(unit))
    points = region.moved(origins.repeat(2 * len(_RUNGS), axis=0), rays)
    ratios = problem.ratios(evaluation, points).reshape(-1, len(_RUNGS))
    heights = xp.where(_is_summit(ratios), ratios, 0.0).ravel()
    if problem.slots:  # the crossings still have their copies, which would take every place
        cells = xp.floor(
            (sites[:, 0] - region.low) / (region.high - region.low) * (4 if len(unit) > 1 else 16)
        )
        kinds = xp.column_stack([cells, switches, origins[:, region.discrete]]).repeat(
            2 * len(_RUNGS), axis=0
        )
        keys = row_keys(xp.column_stack([kinds, np.arange(len(kinds)) % (2 * len(_RUNGS))]))
        best = highest_of_each(keys, heights, max(4 * problem.slots, _TRACED_STARTS))[0]
    else:
        best = highest(heights, min(_MOST_STARTS, (heights > 0).sum()))
    reaches = xp.maximum(xp.asarray(_RUNGS)[best % len(_RUNGS)], by_precision(1e-5, 1e-3))
    across = (
        reaches[:, None] * (region.high - region.low) / (xp.abs(normals)[best // (2 * len(_RUNGS))] + 1e-9)
    )
    return Starts(points[best], heights[best], xp.minimum(unit, across))


def _is_summit(ratios: Array) -> Array:
    """Return which distances along each ray have a higher ratio than their neighbours.

    The last is never a summit, since what lies beyond it is left to the pool.
    """
    xp = namespace(ratios)
    padded = xp.hstack([0 * ratios[:, :1], ratios, ratios[:, -1:] + np.inf])
    return (ratios > padded[:, :-2]) & (ratios >= padded[:, 2:])
