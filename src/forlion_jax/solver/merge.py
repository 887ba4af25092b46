"""Merging twins: two points on one peak of the sensitivity.

No merging distance is needed. Two points become one at their weighted mean when that costs nothing.
"""

import numpy as np

from ..criteria.standing import gram
from .task import Support, Task

_NEAR = 0.5  # only pairs whose information differs by less than this share are tried


def merge(task: Task, support: Support, loss: float, near: float = _NEAR) -> Support:
    """`loss` is the relative loss of sensitivity that counts as none."""
    if not task.region.continuous:
        return support
    for _ in range(4):
        merged = _merge_pairs(task, support, near, loss)
        if merged is support:
            break
        support = merged
    return support


def _merge_pairs(task: Task, support: Support, near: float, loss: float) -> Support:
    region, standing = task.region, task.judge(support)
    pairs = _nearest_pairs(
        gram(standing.framed(support.roots), task.groups), region.combination_keys(support.points), near
    )
    if not len(pairs):
        return support
    shares = support.weights[pairs]
    sums = shares.sum(axis=1)
    first, second = (support.points[side][:, region.continuous] for side in pairs.T)
    middles = region.moved(
        support.points[pairs[:, 0]], first + (shares[:, 1] / sums)[:, None] * (second - first)
    )
    roots = task.roots(middles)
    trios = np.concatenate([standing.whiten(support.roots)[pairs], standing.whiten(roots)[:, None]], axis=1)
    changes = np.column_stack([-shares, sums])
    gains = [
        c @ standing.slopes(t) - c @ standing.curvature(t) @ c / 2
        for c, t in zip(changes, trios, strict=True)
    ]
    done = np.array(gains) >= -loss * standing.level * sums
    if not done.any():
        return support
    weights = np.concatenate([support.weights, sums * done])
    weights[pairs[done]] = 0
    return support.extended(middles, roots).reweighted(weights)


def _nearest_pairs(products: np.ndarray, combinations: np.ndarray, near: float) -> np.ndarray:
    """Pairs at the same combination of levels, closest in information first, with no point in two."""
    norms = products.diagonal()
    squared = 2 - 4 * products / (norms[:, None] + norms + 1e-300)
    candidates = np.argwhere(np.triu((squared < near**2) & (combinations[:, None] == combinations), 1))
    pairs, taken = [], set[int]()
    for pair in candidates[np.argsort(squared[tuple(candidates.T)])].tolist():
        if taken.isdisjoint(pair):
            pairs.append(pair)
            taken.update(pair)
    return np.array(pairs, dtype=int)
