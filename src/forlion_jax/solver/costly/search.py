"""The search for peaks, on a budget: screen a small pool, and ascend only from the tops of its hills."""

import numpy as np

from ...backend.arrays import highest
from ...criteria.evaluation import Evaluation
from ...space.neighbours import swaps
from ...space.pool import Pool
from ...space.rows import first_of_each, row_keys
from ..problem import Problem
from ..search.peaks import CLOSE, Peaks, distinct, peaks_at
from ..steps.step_scales import typical
from ..support import Support
from .ascent import FOR_THE_BOUND, IN_A_ROUND, Summits, ascended
from .budget import ascents
from .jumps import sharpened
from .lines import between, lines_through
from .ridges import along_ridges, near_the_top

_MOST_CANDIDATES = 4096
_PASSES = 4
_MOST_STARTS_IN_A_ROUND = 64


def sparing_peaks(
    problem: Problem,
    pool: Pool,
    ratios: np.ndarray,
    design: Support,
    evaluation: Evaluation,
    remembered: Peaks,
    scales: np.ndarray,
    *,
    wide: bool,
    testing: bool,
) -> Peaks:
    """Return the distinct peaks, from a pool's `ratios`. A wide search also looks along lines and ridges.

    Args:
        testing: whether it is only to show if the design has converged, so that any high peak ends it.
    """
    index = highest(ratios, _MOST_CANDIDATES if problem.region.continuous else 4 * problem.capacity)
    points = np.vstack([design.points, remembered.points, pool.points(index)])
    if not problem.region.continuous:
        return _among_levels(problem, evaluation, points, wide)
    heights = np.concatenate([evaluation.ratios(design.roots), remembered.ratios, ratios[index]])
    unit = typical(scales, design)
    summits = ascended(problem, evaluation, design.points, scales, FOR_THE_BOUND if wide else IN_A_ROUND)
    if wide:
        enough = 10 * problem.tol if testing else np.inf
        summits = _widely(problem, evaluation, summits, points, heights, unit, enough)
    else:
        count = max(min(ascents(problem) // 4, _MOST_STARTS_IN_A_ROUND), problem.size)
        starts = points[_hilltops(problem, points, heights, summits, count, wide=False)]
        summits = ascended(problem, evaluation, starts, np.tile(unit, (len(starts), 1)), IN_A_ROUND, summits)
    close = summits.logs >= min(np.log(CLOSE), summits.logs.max())
    return distinct(problem, evaluation, peaks_at(problem, evaluation, summits.points[close]))


def _widely(
    problem: Problem,
    evaluation: Evaluation,
    summits: Summits,
    points: np.ndarray,
    heights: np.ndarray,
    unit: np.ndarray,
    enough: float,
) -> Summits:
    """Return the summits, with those above these points and above lines through the highest added.

    The search ends early once a summit's log ratio is above `enough`. `heights` are the points' ratios.
    """
    origins = summits.take(near_the_top(problem, evaluation, summits))
    scanned, more, count = origins.points[:0], between(problem, origins.points), ascents(problem)
    for _ in range(_PASSES):
        more = np.vstack([lines_through(problem, evaluation, origins), more])
        points, heights = np.vstack([points, more]), np.append(heights, problem.ratios(evaluation, more))
        chosen = _hilltops(problem, points, heights, summits, count, wide=True)
        units = np.tile(unit, (len(chosen), 1))
        summits = ascended(problem, evaluation, points[chosen], units, FOR_THE_BOUND, summits)
        if summits.logs.max() > enough:
            return summits
        heights[chosen] *= -1  # they still shade their neighbours, and are not chosen again
        scanned, more, count = np.vstack([scanned, origins.points]), more[:0], ascents(problem) // 4
        origins = summits.take(near_the_top(problem, evaluation, summits))
        origins = origins.take(~np.isin(row_keys(origins.points), row_keys(scanned)))
        if not len(origins.points):
            break
    summits = along_ridges(problem, evaluation, summits)
    return summits._replace(points=sharpened(problem, evaluation, summits))


def left_by_ascents(problem: Problem, peaks: Peaks) -> float:
    """Return what a search's excess may lack because its ascents stop early."""
    excess = max(peaks.ratios.max() - 1, 0.0)
    return (problem.tol / 4 + 4 * FOR_THE_BOUND.slack * excess) * bool(problem.region.continuous)


def _among_levels(problem: Problem, evaluation: Evaluation, points: np.ndarray, wide: bool) -> Peaks:
    """Return the distinct points, and any higher ones that a change of one level at a time leads to."""
    peaks = distinct(problem, evaluation, peaks_at(problem, evaluation, points))
    for _ in range(len(problem.region.discrete) if wide else 1):
        top, swapped = peaks.ratios[0], swaps(problem.region, peaks.points[: problem.size])
        points = np.vstack([peaks.points, swapped.reshape(-1, points.shape[1])])
        if (peaks := distinct(problem, evaluation, peaks_at(problem, evaluation, points))).ratios[0] <= top:
            break
    return peaks


def _hilltops(
    problem: Problem, points: np.ndarray, heights: np.ndarray, summits: Summits, count: int, *, wide: bool
) -> np.ndarray:
    """Return the index of the points to ascend from: first the highest of those with no higher neighbour.

    A negative height marks a point that has been tried. Distance is by rank in each factor, so that it is the
    same in any units, and as fine as the pool is near the ends.
    """
    from scipy.spatial import KDTree

    region = problem.region
    all_points = region.standard(np.vstack([summits.points, points]))
    logs = np.append(summits.logs, np.log(np.clip(np.abs(heights), 1e-300, 1e300)))
    kept = first_of_each(all_points)
    ranks = [np.unique(column, return_inverse=True)[1] for column in all_points[kept][:, region.continuous].T]
    levels = np.unique(region.combination_keys(all_points[kept]), return_inverse=True)[1]
    places = np.column_stack([*(rank / (rank.max() + 1) for rank in ranks), 1e3 * levels])
    neighbours = min(2 * len(ranks) + 1, len(kept))
    distances, nearest = KDTree(places).query(places, list(range(1, neighbours + 1)))
    shaded = ((logs[kept][nearest] > logs[kept, None]) & (distances < 1e2)).mean(axis=1)
    untried = np.append(np.zeros(len(summits.points), bool), heights >= 0)[kept]
    # In one factor, a point with a higher neighbour is on the side of that neighbour's peak.
    eligible = np.flatnonzero(untried & ((shaded == 0) | (wide and len(ranks) > 1)))
    scores = logs[kept] - 0.3 * (shaded > 0) - shaded
    return kept[eligible[highest(scores[eligible], count)]] - len(summits.points)
