"""The search for peaks: screen a pool, ascend from its best, and finish by L-BFGS-B."""

from typing import NamedTuple, cast

import numpy as np

from ...backend.arrays import Array, highest, namespace, padded
from ...criteria.evaluation import Evaluation
from ...space.neighbours import repeats, shifts, swaps
from ...space.rows import first_of_each
from ...space.space import times_of
from ..costly.budget import is_thin
from ..costly.search import left_by_ascents, sparing_peaks
from ..problem import Problem
from ..steps.step_scales import step_scales, typical
from ..support import Support
from ..weights.capacities import filling
from .ascent import FULL, SCREENING, SCREENING_FOR_THE_BOUND
from .discontinuities import along_factors, confirmed
from .doubts import error_of_differences
from .lbfgsb import lbfgsb
from .levels import swap_levels
from .peaks import CLOSE, Peaks, peaks_above, peaks_at
from .screen import Pools, enumerable, in_order
from .sides import beside_switches

_CANDIDATES, _REACH = 4, 3  # in capacities, and in excesses below the highest peak
_REMEMBERED = 2**20  # close peaks are kept from round to round, and their roots may take this many numbers


class Found(NamedTuple):
    """
    Attributes:
        peaks: those that may enter the design.
        others: more that are close to the limit, for a later search to start from. A trace keeps none.
        excess: by the equivalence theorem, the design's efficiency is at least 1 / (1 + excess).
        scales: the step scales at the design's points.
        iterations: those of L-BFGS-B.
    """

    peaks: Peaks
    others: Peaks | None
    excess: Array
    scales: Array
    iterations: Array


def nothing_found(problem: Problem, design: Support) -> Found:
    """Before any search."""
    xp, rows, k = namespace(design.weights), problem.slots or 0, len(problem.region.continuous)
    shapes = problem.information.shape, ()
    peaks = Peaks(design.points[:1].repeat(rows, axis=0), *(xp.zeros((rows, *shape)) for shape in shapes))
    scales = xp.zeros((len(design.points), k))
    return Found(
        peaks, None if problem.slots else peaks, xp.full((), np.inf, float), scales, xp.zeros((), int)
    )


@np.errstate(over="ignore", invalid="ignore")  # the sensitivity overflows under a design that is far off
def find_peaks(
    problem: Problem,
    pools: Pools,
    design: Support,
    evaluation: Evaluation,
    earlier: Found,
    finish: str | None,
    *,
    wide: bool,
) -> Found:
    """A narrow search steers each round. A wide one, with many more starts, gives the bound.

    Args:
        finish: where L-BFGS-B runs, "host" or "device". With None, the ascent goes all the way.
    """
    xp, coarse = namespace(design.weights), problem.coarse or problem
    scales = step_scales(problem, design, evaluation)
    if problem.runs:
        return _rows_to_fill(problem, pools, evaluation, scales)
    if problem.simulator:
        return _on_a_budget(problem, pools, design, evaluation, earlier, scales, wide)
    unit, finish = typical(scales, design), finish if problem.region.continuous else None
    accuracy = (SCREENING_FOR_THE_BOUND if wide else SCREENING) if finish else FULL
    due, others = _remembered(problem, evaluation, earlier, wide)
    starts = [design.points, due.points, _from_the_pool(coarse, pools, evaluation, not len(due.points), wide)]
    starts += _around(problem, design, scales) if wide else []
    units = xp.vstack([xp.where(design.weights[:, None] > 0, scales, unit), unit])
    all_units = padded(units, sum(map(len, starts)))
    if problem.switch_count and (wide or not len(due.points)):
        sides = beside_switches(coarse, (pools.wide if wide else pools.narrow).pool, design, evaluation, unit)
        starts, all_units = [*starts, sides.points], xp.vstack([all_units, sides.scales])

    peaks = peaks_above(coarse, evaluation, xp.concatenate(starts), all_units, accuracy)
    if not enumerable(problem.region):
        peaks = swap_levels(coarse, evaluation, peaks, unit, pools.random(2, len(due.points)), wide=wide)
    if coarse is not problem:
        peaks = peaks_above(
            problem, evaluation, np.concatenate([design.points, peaks.points]), units, accuracy
        )
    if not wide:
        peaks, others = _candidates(problem, peaks, others)
    iterations = xp.zeros((), int)
    if finish:
        peaks, iterations = lbfgsb(problem, evaluation, peaks, unit, finish, wide=wide)
    if wide and problem.region.continuous:
        peaks = confirmed(problem, evaluation, peaks, unit)
    return Found(peaks, others, _excess(problem, design, evaluation, peaks, wide), scales, iterations)


def _on_a_budget(
    problem: Problem,
    pools: Pools,
    design: Support,
    evaluation: Evaluation,
    earlier: Found,
    scales: np.ndarray,
    wide: bool,
) -> Found:
    """Search a costly model, which only the host can call."""
    due, others = _remembered(problem, evaluation, earlier, wide)
    screen = pools.wide if wide else pools.narrow
    ratios = screen.ratios(problem.coarse or problem, evaluation)
    unit, switching = typical(scales, design), wide and problem.switch_count
    if switching or (problem.switch_count and not len(due.points) and not is_thin(problem)):
        sides = beside_switches(problem, screen.pool, design, evaluation, unit)
        due = due.joined(peaks_at(problem, evaluation, sides.points))
    peaks = sparing_peaks(
        problem,
        screen.pool,
        ratios,
        design,
        evaluation,
        due,
        scales,
        wide=wide,
        testing=earlier.excess <= problem.tol,
    )
    if switching and not is_thin(problem):
        peaks = along_factors(problem, evaluation, peaks, peaks.ratios > 0.9 * peaks.ratios.max(), unit)
    excess = _excess(problem, design, evaluation, peaks, wide) + left_by_ascents(problem, peaks)
    return Found(peaks, others, excess, scales, 0)


def _candidates(problem: Problem, peaks: Peaks, others: Peaks | None) -> tuple[Peaks, Peaks | None]:
    """Those that may enter the design, and the rest. New weights raise a peak by about the excess at most."""
    if others is None:
        return peaks, None
    top = peaks.ratios.max()
    count = min(np.count_nonzero(peaks.ratios >= top - _REACH * abs(top - 1)), _CANDIDATES * problem.capacity)
    return peaks.take(slice(count)), others.joined(peaks.take(slice(count, None)))


def _excess(problem: Problem, design: Support, evaluation: Evaluation, peaks: Peaks, wide: bool) -> Array:
    """Under a trace, it is NaN where the model is not finite, and infinity if M is singular."""
    xp = namespace(peaks.ratios)
    excess = xp.maximum(peaks.ratios.max() - 1, 0.0)
    if not problem.slots:
        return float(excess) + (error_of_differences(problem, design, evaluation, peaks) if wide else 0.0)
    error = xp.abs(design.weights @ evaluation.ratios(design.roots) - 1)
    finite = xp.isfinite(peaks.roots).all() & xp.isfinite(design.roots).all() & ~xp.isnan(evaluation.value)
    return xp.where(finite, xp.where(error < 0.1 / problem.size, excess + error, np.inf), np.nan)


def _from_the_pool(problem: Problem, pools: Pools, evaluation: Evaluation, first: bool, wide: bool) -> Array:
    screen = pools.wide if wide else pools.narrow
    size, combinations = screen.pool.size, problem.region.combination_count
    if in_order(screen.pool):  # along a line, every summit is known
        most = problem.capacity + min((8 if wide else 2) * combinations, size // 8)
        stretches = size // 16 if wide and not problem.slots else 4
    elif wide:
        most, stretches = size // 8 + 128, size // 32 + 128
    else:  # the first search is the broadest, since the peaks that it finds are remembered
        stretches = (problem.capacity + 64) * (4 if first else 1)
        most = stretches // 2
    return screen.starts(screen.ratios(problem, evaluation), most, stretches)


def _around(problem: Problem, design: Support, scales: Array) -> list[Array]:
    """Starts beside each point, where a second peak can hide from the pool, and at its other levels."""
    few, region = highest(design.weights, problem.most_with_neighbours), problem.region
    points, d = design.points[few], design.points.shape[1]
    swapped = swaps(region, points).reshape(-1, d)
    if not region.continuous:
        return [swapped]
    distances = np.array([-8, -2, -0.5, 0.5, 2, 8])
    shifted = shifts(region, points, distances[:, None] * scales[few][:, None]).reshape(-1, d)
    if times_of(region.space):
        shifted = namespace(points).vstack([shifted, repeats(region, points).reshape(-1, d)])
    return [shifted if problem.slots else shifted[first_of_each(shifted)], swapped]


def _remembered(
    problem: Problem, evaluation: Evaluation, earlier: Found, wide: bool
) -> tuple[Peaks, Peaks | None]:
    """The earlier peaks that are now highest, to start from again, and the others that are still close."""
    if earlier.others is None:
        return earlier.peaks, None
    every = earlier.peaks.take(earlier.peaks.ratios > CLOSE).joined(earlier.others)
    every = every._replace(ratios=evaluation.ratios(every.roots) if len(every.points) else every.ratios)
    order = np.argsort(-every.ratios)[: _most_remembered(problem)]
    due, others = np.split(order, [(64 if wide else 4) * problem.capacity])
    return every.take(due), every.take(others[every.ratios[others] > CLOSE])


def _most_remembered(problem: Problem) -> int:
    return max(_REMEMBERED // problem.numbers, 4 * problem.capacity)


def remembering_more(problem: Problem, pools: Pools, design: Support, found: Found) -> Found:
    """With the best of the wide pool too, at the price of a screen and no ascent."""
    coarse, evaluation = problem.coarse or problem, problem.evaluate(design)
    count = min(_most_remembered(problem), pools.wide.pool.size // 16)
    if problem.runs or not count:
        return found
    points = pools.wide.pool.points(highest(pools.wide.ratios(coarse, evaluation), count))
    more = peaks_at(coarse, evaluation, points)
    return found._replace(others=cast(Peaks, found.others).joined(more))


def _rows_to_fill(problem: Problem, pools: Pools, evaluation: Evaluation, scales: np.ndarray) -> Found:
    """Under capacities, the best that a design can do is to fill the highest rows in turn.

    Every row is screened, and none is dropped for being like another: each has room of its own.
    """
    pool, ratios = pools.wide.pool, np.fmin(pools.wide.ratios(problem, evaluation), 1e300)
    best = highest(ratios, 2 * cast(int, problem.runs) + problem.capacity)
    shares = filling(ratios[best], problem.caps(pool.points(best)))
    peaks = peaks_at(
        problem, evaluation, pool.points(best[: 2 * np.count_nonzero(shares) + problem.capacity])
    )
    mean = filling(peaks.ratios, problem.caps(peaks.points)) @ peaks.ratios
    return Found(peaks, peaks.take(slice(0)), max(float(mean) - 1, 0.0), scales, 0)
