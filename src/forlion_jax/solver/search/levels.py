"""The search among combinations of levels and among pieces, where they are too many to list."""

import numpy as np

from ...criteria.evaluation import Evaluation
from ...space.neighbours import double_swaps, exchanges, swaps
from ...space.rows import row_keys
from ..problem import Problem
from .ascent import FULL
from .peaks import Peaks, distinct, peaks_above

_GROUP = 16  # peaks whose double swaps are in memory at once
_DOUBLES, _DOUBLES_ASCENDED = 512, 16  # for each peak


def swap_levels(
    problem: Problem,
    evaluation: Evaluation,
    peaks: Peaks,
    unit: np.ndarray,
    rng: np.random.Generator,
    *,
    wide: bool,
) -> Peaks:
    """Return the peaks, with any more that a beam search over the levels finds.

    The search changes the levels of the highest peaks, ascends, and goes on from any new ones among them.
    One change mostly takes the linear predictor far from its best value, and a second can bring it back.
    Double swaps are many, so they are screened before the ascent.
    """
    region, d = problem.region, peaks.points.shape[1]
    width, depth = (min(2048, problem.most_with_neighbours), 30) if wide else (48, 2)
    tried = np.empty(0, np.uint64)
    for _ in range(depth):
        best = peaks.points[:width]
        cells = np.rint((best[:, region.continuous] - region.low) / unit)
        keys = row_keys(region.join(cells, best[:, region.discrete]))
        if not len(fresh := best[~np.isin(keys, tried)]):
            break
        tried, starts = np.append(tried, keys), [fresh, swaps(region, fresh).reshape(-1, d)]
        for group in np.array_split(fresh, -(-len(fresh) // _GROUP)):
            moves = [double_swaps] + [exchanges] * (not region.every_piece)
            doubles = np.hstack([move(region, group, _DOUBLES, rng) for move in moves]).reshape(-1, d)
            highest = np.argsort(-problem.ratios(evaluation, doubles))
            starts.append(doubles[highest[: _DOUBLES_ASCENDED * len(group)]])
        new_peaks = peaks_above(problem, evaluation, np.concatenate(starts), unit[None], FULL)
        peaks = distinct(problem, evaluation, peaks.take(slice(16 * width)).joined(new_peaks))
    return peaks
