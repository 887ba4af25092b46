"""The search for peaks: screen a pool, ascend from its best, and finish by L-BFGS-B."""

from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Float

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
    """The result of one search for the peaks of the sensitivity.

    Attributes:
        peaks: the peaks that may enter the design.
        others: more peaks close to the limit, for a later search to start from. A traced solve keeps none.
        excess: the greatest ratio minus 1. By the equivalence theorem, the design's efficiency is at least
            1 / (1 + excess).
        scales: the step scales at the design's points.
        iterations: the number of L-BFGS-B iterations.
    """

    peaks: Peaks
    others: Peaks | None
    excess: Array
    scales: Float[Array, "points continuous"]
    iterations: Array


def nothing_found(problem: Problem, design: Support) -> Found:
    """Return the placeholder that stands before any search: no peaks, and an infinite excess."""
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
    """Search the region for the peaks of the design's sensitivity.

    A narrow search steers each round. A wide one, with many more starts, gives the efficiency bound.

    Args:
        earlier: the last search's result, whose peaks are among the starts.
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
    """Return the peaks that may enter the design, and `others` with the remaining peaks added.

    New weights raise a peak by about the excess at most, so one that is far below the highest can wait.
    """
    if others is None:
        return peaks, None
    top = peaks.ratios.max()
    count = min(np.count_nonzero(peaks.ratios >= top - _REACH * abs(top - 1)), _CANDIDATES * problem.capacity)
    return peaks.take(slice(count)), others.joined(peaks.take(slice(count, None)))


def _excess(problem: Problem, design: Support, evaluation: Evaluation, peaks: Peaks, wide: bool) -> Array:
    """Return the greatest ratio minus 1, or 0 if that is negative, plus an allowance for numerical error.

    Under a trace, it is NaN where the model is not finite, and infinity if the information is singular.
    """
    xp = namespace(peaks.ratios)
    excess = xp.maximum(peaks.ratios.max() - 1, 0.0)
    if not problem.slots:
        return float(excess) + (error_of_differences(problem, design, evaluation, peaks) if wide else 0.0)
    error = xp.abs(design.weights @ evaluation.ratios(design.roots) - 1)
    finite = xp.isfinite(peaks.roots).all() & xp.isfinite(design.roots).all() & ~xp.isnan(evaluation.value)
    return xp.where(finite, xp.where(error < 0.1 / problem.size, excess + error, np.inf), np.nan)


def _from_the_pool(problem: Problem, pools: Pools, evaluation: Evaluation, first: bool, wide: bool) -> Array:
    """Screen the narrow or the wide pool, and return its best points to ascend from."""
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
    """Return starts beside the design's heaviest points, and at their other levels.

    A second peak can hide from the pool beside a point of the design.
    """
    heaviest, region = highest(design.weights, problem.most_with_neighbours), problem.region
    points, d = design.points[heaviest], design.points.shape[1]
    swapped = swaps(region, points).reshape(-1, d)
    if not region.continuous:
        return [swapped]
    distances = np.array([-8, -2, -0.5, 0.5, 2, 8])
    shifted = shifts(region, points, distances[:, None] * scales[heaviest][:, None]).reshape(-1, d)
    if times_of(region.space):
        shifted = namespace(points).vstack([shifted, repeats(region, points).reshape(-1, d)])
    return [shifted if problem.slots else shifted[first_of_each(shifted)], swapped]


def _remembered(
    problem: Problem, evaluation: Evaluation, earlier: Found, wide: bool
) -> tuple[Peaks, Peaks | None]:
    """Return the earlier peaks that are now highest, to start from again, and the others near the limit."""
    if earlier.others is None:
        return earlier.peaks, None
    remembered = earlier.peaks.take(earlier.peaks.ratios > CLOSE).joined(earlier.others)
    remembered = remembered._replace(
        ratios=evaluation.ratios(remembered.roots) if len(remembered.points) else remembered.ratios
    )
    order = np.argsort(-remembered.ratios)[: _most_remembered(problem)]
    due, others = np.split(order, [(64 if wide else 4) * problem.capacity])
    return remembered.take(due), remembered.take(others[remembered.ratios[others] > CLOSE])


def _most_remembered(problem: Problem) -> int:
    """Return the number of peaks that may be kept from one round to the next."""
    return max(_REMEMBERED // problem.numbers, 4 * problem.capacity)


def remembering_more(problem: Problem, pools: Pools, design: Support, found: Found) -> Found:
    """Return `found` with the wide pool's best points among its `others`. That takes no ascent."""
    coarse, evaluation = problem.coarse or problem, problem.evaluate(design)
    count = min(_most_remembered(problem), pools.wide.pool.size // 16)
    if problem.runs or not count:
        return found
    points = pools.wide.pool.points(highest(pools.wide.ratios(coarse, evaluation), count))
    pool_peaks = peaks_at(coarse, evaluation, points)
    return found._replace(others=cast(Peaks, found.others).joined(pool_peaks))


def _rows_to_fill(problem: Problem, pools: Pools, evaluation: Evaluation, scales: np.ndarray) -> Found:
    """Return the best rows of a table with capacities, and the excess that they give.

    Under capacities, the best that a design can do is to fill the highest rows in turn. Every row is
    screened, and none is dropped for being like another: each has room of its own.
    """
    pool, ratios = pools.wide.pool, np.fmin(pools.wide.ratios(problem, evaluation), 1e300)
    best = highest(ratios, 2 * cast(int, problem.runs) + problem.capacity)
    shares = filling(ratios[best], problem.caps(pool.points(best)))
    peaks = peaks_at(
        problem, evaluation, pool.points(best[: 2 * np.count_nonzero(shares) + problem.capacity])
    )
    mean = filling(peaks.ratios, problem.caps(peaks.points)) @ peaks.ratios
    return Found(peaks, peaks.take(slice(0)), max(float(mean) - 1, 0.0), scales, 0)
