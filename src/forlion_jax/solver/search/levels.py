"""The search among combinations of levels and among pieces, where they are too many to list."""

from typing import cast

import numpy as np

from ...criteria.evaluation import Evaluation
from ...models.local.linked import Linked
from ...models.local.products import best_products
from ...space.neighbours import double_swaps, exchanges, has_products, swaps
from ...space.rows import row_keys
from ...space.space import has_opt_out
from ..problem import Problem
from .ascent import FULL
from .peaks import Peaks, distinct, peaks_above, peaks_at

_FEW_DRAWS, _RANDOM_SETS = 8, 8192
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
    if has_products(region) and not region.continuous and problem.information.local.compares_alternatives:
        sets = _with_best_products(problem, evaluation, peaks.points[:width], rng, wide)
        peaks = distinct(problem, evaluation, peaks.joined(peaks_at(problem, evaluation, sets)))
        width, depth = width // 8, int(problem.information.weights.size > _FEW_DRAWS)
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


def _with_best_products(
    problem: Problem, evaluation: Evaluation, points: np.ndarray, rng: np.random.Generator, wide: bool
) -> np.ndarray:
    """Return choice sets that no swap of one product improves, from these and from random ones.

    Under many draws, that holds for a sample of them.
    """
    region, information, size = problem.region, problem.information, problem.region.set_size
    table = region.table[region.feasible(np.tile(region.table, size))]
    beside_the_first = np.hstack([table, np.tile(table[0], (len(table), size - 1))])
    rows = cast(Linked, information.local).rows_at(beside_the_first)[:, 0]
    weights = np.ravel(information.weights)
    thetas = np.asarray(information.draws).mT.reshape(-1, problem.size)
    draws = rng.permutation(np.flatnonzero(weights))[:_FEW_DRAWS]
    metrics = (
        evaluation.metric[draws]
        if information.apart
        else evaluation.metric * weights[draws, None, None] ** 0.5
    )
    order = np.argsort(keys := row_keys(table))
    places = np.searchsorted(keys[order], row_keys(points.reshape(-1, table.shape[1])))
    known = order[places.clip(max=len(table) - 1)].reshape(-1, size)
    count = (_RANDOM_SETS if wide else _RANDOM_SETS // 32) // len(draws)
    # A good set with half of its products replaced leads to others more often than a random one does.
    changed = known[rng.integers(len(known), size=count)]
    is_new = rng.random(changed.shape) < rng.choice([0.5, 1], (count, 1))
    sets = np.vstack([known, np.where(is_new, rng.integers(len(table), size=changed.shape), changed)])
    sets = best_products(rows, thetas[draws], metrics, sets, has_opt_out(region.space))
    return np.asarray(region.standard(table[np.unique(np.sort(sets), axis=0)].reshape(-1, points.shape[1])))
