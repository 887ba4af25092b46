"""The search for peaks, on a budget: screen a small pool, and ascend only from the tops of its hills."""

import numpy as np

from ...backend.arrays import highest
from ...criteria.evaluation import Evaluation
from ...models.costly.simulator import has_black_box
from ...space.neighbours import swaps
from ...space.pool import Pool
from ...space.rows import first_of_each, row_keys
from ..problem import Problem
from ..search.peaks import CLOSE, Peaks, distinct, peaks_at
from ..step_scales import typical
from ..support import Support
from .ascent import Care, Summits, ascended
from .budget import ascents
from .jumps import sharpened
from .lines import between, lines_through

_MOST_CANDIDATES = 4096
_PASSES = 4
_NEAR = 0.05  # to the limit, in the log of the ratio
_IN_A_ROUND, _FOR_THE_BOUND = Care(0.02), Care(1e-4)
_ON_RIDGES = Care(1e-4, step=1e-3, flatness=1000.0)  # a ridge or a broad top may rise only a little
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
    unit, care = typical(scales, design), _FOR_THE_BOUND if wide else _IN_A_ROUND
    count = (
        ascents(problem) if wide else max(min(ascents(problem) // 4, _MOST_STARTS_IN_A_ROUND), problem.size)
    )
    summits = ascended(problem, evaluation, design.points, scales, care)
    scanned = summits.points[:0]
    enough = 10 * problem.tol if testing else np.inf
    for turn in range(_PASSES if wide else 1):
        if wide:
            origins = _to_scan(problem, evaluation, summits, scanned)
            if turn and (summits.logs.max() > enough or not len(origins.points)):
                break
            lines, scanned = lines_through(problem, evaluation, origins), np.vstack([scanned, origins.points])
            lines = lines if turn else np.vstack([lines, between(problem, origins.points)])
            points = np.vstack([points, lines])
            heights = np.append(heights, problem.ratios(evaluation, lines) if len(lines) else [])
        chosen = _hilltops(problem, points, heights, summits, count // (1 + 3 * bool(turn)), wide=wide)
        summits = ascended(
            problem, evaluation, points[chosen], np.tile(unit, (len(chosen), 1)), care, summits
        )
        heights[chosen] *= -1  # they still shade their neighbours, and are not chosen again
    found = summits.points
    if wide and summits.logs.max() <= enough:
        summits = _along_ridges(problem, evaluation, summits)
        found = sharpened(problem, evaluation, summits)
    close = summits.logs >= min(np.log(CLOSE), summits.logs.max())
    return distinct(problem, evaluation, peaks_at(problem, evaluation, found[close]))


def uncertainty(
    problem: Problem, design: Support, evaluation: Evaluation, peaks: Peaks, *, wide: bool
) -> float:
    """Return what a search's excess may lack: what its ascents left, and the error of any differences."""
    assert problem.simulator is not None
    excess = max(peaks.ratios.max() - 1, 0.0)
    left = (problem.tol / 4 + 4 * _FOR_THE_BOUND.slack * excess) * bool(problem.region.continuous)
    if not (wide and has_black_box(problem.information)):
        return left
    rival, top = (
        problem.replace(simulator=problem.simulator.rival),
        peaks.take(highest(peaks.ratios, problem.capacity)),
    )
    again = rival.support(design.points, design.weights)
    # Both sets of roots are held against one design, so the errors of its own information count twice.
    changes = (
        np.abs(evaluation.ratios(other) - evaluation.ratios(roots)).max()
        for roots, other in [(design.roots, again.roots), (top.roots, rival.roots(top.points))]
    )
    return left + float(sum(changes))


def _along_ridges(problem: Problem, evaluation: Evaluation, summits: Summits) -> Summits:
    """Return the summits, with the highest followed along any ridge, and with the ends that a ridge may have.

    A warmer run that is sampled sooner can tell nearly the same, and an ascent then stops on the way between
    them. So each factor in turn is held at an end of its range, while the others find the ridge again.
    """
    region, k = problem.region, len(problem.region.continuous)
    top = summits.take(_near_the_top(problem, evaluation, summits))
    sites = top.points[:, region.continuous]
    inside = (sites > region.low) & (sites < region.high)
    others_inside = inside.sum(axis=1, keepdims=True) > inside
    side, i, j = np.nonzero(others_inside & np.array([sites > region.low, sites < region.high]))
    if len(i):
        held = np.eye(k, dtype=bool)[j]
        starts = region.moved(
            top.points[i], np.where(held, np.array([region.low, region.high])[side], sites[i])
        )
        best = highest(problem.ratios(evaluation, starts), max(ascents(problem), 2 * len(sites)))
        scales, movable = top.scales[i[best]], ~held[best] | region.constrained
        summits = ascended(problem, evaluation, starts[best], scales, _FOR_THE_BOUND, summits, movable)
    top = summits.take(index := _near_the_top(problem, evaluation, summits))
    rest = summits.take(np.setdiff1d(np.arange(len(summits.logs)), index))
    return ascended(problem, evaluation, top.points, top.scales, _ON_RIDGES, rest)


def _near_the_top(problem: Problem, evaluation: Evaluation, summits: Summits) -> np.ndarray:
    """Return the index of the highest summits, and of only one from each plateau of equal information."""
    high = np.flatnonzero(summits.logs > min(summits.logs.max(), 0.0) - _NEAR)
    peaks = distinct(problem, evaluation, peaks_at(problem, evaluation, summits.points[high]))
    kept = high[np.isin(row_keys(summits.points[high]), row_keys(peaks.points[: 2 * problem.capacity]))]
    return kept[first_of_each(summits.points[kept])]


def _among_levels(problem: Problem, evaluation: Evaluation, points: np.ndarray, wide: bool) -> Peaks:
    """Return the distinct points, and any higher ones that a change of one level at a time leads to."""
    peaks = distinct(problem, evaluation, peaks_at(problem, evaluation, points))
    for _ in range(len(problem.region.discrete) if wide else 1):
        top, swapped = peaks.ratios[0], swaps(problem.region, peaks.points[: problem.size])
        points = np.vstack([peaks.points, swapped.reshape(-1, points.shape[1])])
        if (peaks := distinct(problem, evaluation, peaks_at(problem, evaluation, points))).ratios[0] <= top:
            break
    return peaks


def _to_scan(problem: Problem, evaluation: Evaluation, summits: Summits, scanned: np.ndarray) -> Summits:
    """Return the highest summits that no lines have been drawn through."""
    top = summits.take(_near_the_top(problem, evaluation, summits))
    return top.take(~np.isin(row_keys(top.points), row_keys(scanned))) if len(scanned) else top


def _hilltops(
    problem: Problem, points: np.ndarray, heights: np.ndarray, summits: Summits, count: int, *, wide: bool
) -> np.ndarray:
    """Return the index of the points to ascend from: first the highest of those with no higher neighbour.

    A negative height marks a point that has been tried. Distance is by rank in each factor, so that it is the
    same in any units, and as fine as the pool is near the ends.
    """
    from scipy.spatial import KDTree

    region = problem.region
    every = region.standard(np.vstack([summits.points, points]))
    logs = np.append(summits.logs, np.log(np.clip(np.abs(heights), 1e-300, 1e300)))
    kept = first_of_each(every)
    ranks = [np.unique(column, return_inverse=True)[1] for column in every[kept][:, region.continuous].T]
    levels = np.unique(region.combination_keys(every[kept]), return_inverse=True)[1]
    places = np.column_stack([*(rank / (rank.max() + 1) for rank in ranks), 1e3 * levels])
    neighbours = min(2 * len(ranks) + 1, len(kept))
    distances, nearest = KDTree(places).query(places, list(range(1, neighbours + 1)))
    shaded = ((logs[kept][nearest] > logs[kept, None]) & (distances < 1e2)).mean(axis=1)
    untried = np.append(np.zeros(len(summits.points), bool), heights >= 0)[kept]
    # In one factor, a point with a higher neighbour is on the side of that neighbour's peak.
    eligible = np.flatnonzero(untried & ((shaded == 0) | (wide and len(ranks) > 1)))
    scores = logs[kept] - 0.3 * (shaded > 0) - shaded
    return kept[eligible[highest(scores[eligible], count)]] - len(summits.points)
