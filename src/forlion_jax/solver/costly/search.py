"""The search for peaks, on a budget: screen a small pool, and ascend only from the tops of its hills."""

import numpy as np

from ...backend.arrays import highest
from ...criteria.evaluation import Evaluation
from ...models.costly.simulator import has_black_box
from ...space.neighbours import repeats, shifts, swaps
from ...space.pool import Pool
from ...space.rows import first_of_each
from ..problem import Problem
from ..search.peaks import CLOSE, Peaks, distinct, peaks_at
from ..step_scales import typical
from ..support import Support
from .ascent import Summits, ascended
from .budget import ascents, costly_factors, evaluations
from .jumps import sharpened

_MOST_CANDIDATES = 4096
_PASSES = 4
_SLACK_IN_A_ROUND, _SLACK_FOR_THE_BOUND = 0.02, 1e-4  # shares of the excess that an ascent may leave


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
) -> Peaks:
    """Return the distinct peaks, from a pool's `ratios`. A wide search also looks along lines."""
    index = highest(ratios, _MOST_CANDIDATES if problem.region.continuous else 4 * problem.capacity)
    points = np.vstack([design.points, remembered.points, pool.points(index)])
    if not problem.region.continuous:
        return _among_levels(problem, evaluation, points, wide)
    heights = np.concatenate([evaluation.ratios(design.roots), remembered.ratios, ratios[index]])
    unit, count = (
        typical(scales, design),
        ascents(problem) if wide else max(ascents(problem) // 4, problem.size),
    )
    slack = _SLACK_FOR_THE_BOUND if wide else _SLACK_IN_A_ROUND
    summits = ascended(problem, evaluation, design.points, scales, slack)
    scanned = summits.points[:0]
    for turn in range(_PASSES if wide else 1):
        if wide:
            origins = _to_scan(problem, summits, scanned)
            if turn and not len(origins.points):
                break
            lines, scanned = _lines(problem, origins), np.vstack([scanned, origins.points])
            lines = lines if turn else np.vstack([lines, _between(problem, origins.points)])
            points = np.vstack([points, lines])
            heights = np.append(heights, problem.ratios(evaluation, lines) if len(lines) else [])
        chosen = _hilltops(problem, points, heights, summits, count // (1 + 3 * bool(turn)), wide=wide)
        summits = ascended(
            problem, evaluation, points[chosen], np.tile(unit, (len(chosen), 1)), slack, summits
        )
        heights[chosen] *= -1  # they still shade their neighbours, and are not chosen again
    found = sharpened(problem, evaluation, summits) if wide else summits.points
    close = summits.logs >= min(np.log(CLOSE), summits.logs.max())
    return distinct(problem, evaluation, peaks_at(problem, evaluation, found[close]))


def uncertainty(
    problem: Problem, design: Support, evaluation: Evaluation, peaks: Peaks, *, wide: bool
) -> float:
    """Return what a search's excess may lack: what its ascents left, and the error of any differences."""
    assert problem.simulator is not None
    excess = max(peaks.ratios.max() - 1, 0.0)
    left = (problem.tol / 4 + 4 * _SLACK_FOR_THE_BOUND * excess) * bool(problem.region.continuous)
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


def _among_levels(problem: Problem, evaluation: Evaluation, points: np.ndarray, wide: bool) -> Peaks:
    """Return the distinct points, and any higher ones that a change of one level at a time leads to."""
    peaks = distinct(problem, evaluation, peaks_at(problem, evaluation, points))
    for _ in range(len(problem.region.discrete) if wide else 1):
        top, swapped = peaks.ratios[0], swaps(problem.region, peaks.points[: problem.size])
        points = np.vstack([peaks.points, swapped.reshape(-1, points.shape[1])])
        if (peaks := distinct(problem, evaluation, peaks_at(problem, evaluation, points))).ratios[0] <= top:
            break
    return peaks


def _to_scan(problem: Problem, summits: Summits, scanned: np.ndarray) -> Summits:
    """Return the highest summits that no lines have been drawn through."""
    every = np.vstack([scanned, summits.points])
    fresh = np.isin(len(scanned) + np.arange(len(summits.points)), first_of_each(every))
    high = np.flatnonzero(fresh & (summits.logs > np.log(0.95)))
    best = high[highest(summits.logs[high], max(problem.capacity, ascents(problem) // 8))]
    return Summits(*(field[best] for field in summits))


def _lines(problem: Problem, origins: Summits) -> np.ndarray:
    """Return points that differ from an origin in one factor: nearby, across its range, or in its level."""
    region, points = problem.region, origins.points
    if not len(points):
        return points
    parts, costly = [swaps(region, points), repeats(region, points)], costly_factors(problem)
    sites, width = points[:, None, region.continuous], region.high - region.low
    places = int(np.clip(evaluations(problem) / (2 * len(points) * max(len(costly), 1)) - 4, 3, 17))
    near = np.array([-2, -0.5, 0.5, 2])[:, None] * origins.scales[:, None]
    across = np.where((shares := np.linspace(0, 1, places)[:, None]) == 1, 2, shares - (shares == 0)) * width
    parts.append(shifts(region, points, np.concatenate([near, region.low + across - sites], axis=1)))
    if (schedule := problem.schedule) is not None:
        for j in set(range(len(width))) - set(costly):
            timed = points[:, None].repeat(len(schedule.grid()), axis=1)
            timed[..., region.continuous[j]] = schedule.grid().clip(region.low[j], region.high[j])
            parts.append(region.kept_in(region.standard(timed), points[:, None]))
    lines = np.concatenate(parts, axis=1).reshape(-1, points.shape[1])
    return lines[first_of_each(lines)]


def _between(problem: Problem, points: np.ndarray) -> np.ndarray:
    """Return points halfway between two of these, and points that take each factor from one or the other."""
    region, rng = problem.region, np.random.default_rng(0)
    pairs = rng.permutation(np.column_stack(np.triu_indices(len(points), 1)))[: evaluations(problem) // 4]
    if not len(pairs):
        return points[:0]
    one, other = (points[side][:, region.continuous] for side in pairs.T)
    sites = np.vstack([(one + other) / 2, np.where(rng.random(one.shape) < 0.5, one, other)])
    return region.standard(region.moved(points[pairs.T.ravel()], sites))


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
