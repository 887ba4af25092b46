"""The number of evaluations that a costly model gets, and the pools that they are spent on."""

import math

import numpy as np

from ...space.pool import Pool, make_pool
from ...space.rows import first_of_each
from ..problem import Problem

_TOTAL_COST = 3e8  # of a wide screen at `tol=1e-4`, in the operations of one evaluation of the model
_FEWEST, _FEWEST_FOR_A_FACTOR = 256, 96  # evaluations in such a screen, however much they cost
_STEPS_OF_AN_ASCENT = 8
_SITES_FOR_A_COMBINATION = 8
_TIMES_FOR_A_CONDITION = 32


def costly_factors(problem: Problem) -> list[int]:
    """Return the continuous factors that cost an evaluation to change, as indices into a site."""
    times = (
        range(0) if (schedule := problem.schedule) is None else range(schedule.first, schedule.columns.stop)
    )
    return [j for j, column in enumerate(problem.region.continuous) if column not in times]


def evaluations(problem: Problem) -> int:
    """Return the number of points that a wide search may screen. Its ascents may spend as many again."""
    digits = np.clip(-math.log10(problem.tol), 1, 6)
    floor = max(_FEWEST, _FEWEST_FOR_A_FACTOR * len(costly_factors(problem)), 8 * problem.size**2)
    return int(digits / 4 * max(min(_TOTAL_COST / problem.information.cost, 2 * _full(problem)), floor))


def ascents(problem: Problem) -> int:
    """Return the number of starts that a wide search may ascend from, besides the design's own points."""
    per_ascent = _STEPS_OF_AN_ASCENT * (1 + len(costly_factors(problem)))
    return int(np.clip(evaluations(problem) // per_ascent, 8, 256))


def is_thin(problem: Problem) -> bool:
    """Return whether the search behind the bound is smaller than a cheap model's would be."""
    return bool(problem.simulator and problem.region.continuous) and evaluations(problem) < _full(problem)


def _full(problem: Problem) -> int:
    """Return the number of evaluations that would match a cheap model's wide search."""
    return max(2048 * max(len(costly_factors(problem)), 1) ** 2, 128 * problem.region.combination_count)


def affordable_pool(problem: Problem, size: int, rng: np.random.Generator, *, wide: bool) -> Pool:
    """Return a pool of up to `size` points. A wide one still has every combination of levels and piece."""
    region = problem.region
    parts = max(region.combination_count, len(region.pieces or ())) * _SITES_FOR_A_COMBINATION
    most = max(evaluations(problem), parts) if wide else max(evaluations(problem) // 4, 4 * problem.size)
    if problem.schedule is None:
        return make_pool(region, min(size, most), rng)
    # Many protocols share each condition, and all take their times from the grid that one integration gives.
    conditions = make_pool(region, min(size, most), rng).points()
    columns, grid = problem.schedule.columns, problem.schedule.grid()
    conditions = conditions[first_of_each(np.delete(conditions, columns, axis=1))]
    count = min(
        max(size, len(conditions)), len(conditions) * _TIMES_FOR_A_CONDITION * problem.schedule.samples
    )
    points = conditions[np.arange(count) % len(conditions)]
    for j, column in enumerate(region.continuous):
        if j not in costly_factors(problem):
            inside = grid[(grid > region.low[j]) & (grid < region.high[j])]
            ends = np.repeat([region.low[j], region.high[j]], 1 + len(inside) // 8)
            points[:, column] = rng.choice(np.append(inside, ends), count)
    points = region.kept_in(region.standard(points), conditions[np.arange(count) % len(conditions)])
    points = points[first_of_each(points)]
    return Pool(region, points[:, region.discrete], points[:, region.continuous], 1)
