"""What a design can estimate, whatever the parameters' units."""

import numpy as np

from ..criteria.determinant import Determinant
from ..criteria.objective import Scores
from ..criteria.standing import by_group, stacked
from .task import Support, Task

SOUND = 1e-7  # a ratio of singular values that is safe to begin from
SINGULAR = 2e-14  # and one that cannot be told from 0


def scores(task: Task, support: Support) -> Scores:
    """Each group's true score, which is minus infinity if the design cannot estimate the targets."""
    found = task.objective.scores(support.roots, support.weights)
    if task.objective.terms.targets is not None:
        return found
    return found._replace(each=np.where(_full_rank(task, support, task.groups), found.each, -np.inf))


def score(task: Task, support: Support) -> float:
    if task.objective.plain:
        return log_det(task, support)
    return task.objective.pooled(scores(task, support))


def log_det(task: Task, support: Support) -> float:
    """Of the sum over all rows of the roots."""
    if not _full_rank(task, support, 1).all():
        return -np.inf
    whole = task.whole(support)
    return Determinant.of_rows(stacked(whole.roots, whole.weights, 1)).value


def estimates_all(task: Task, support: Support) -> bool:
    return bool(_full_rank(task, support, task.groups).all())


def spanning(task: Task, points: np.ndarray, roots: np.ndarray) -> Support:
    """Equal weights on the points that pivoted QR picks, for one group and then for any that they fail."""
    from scipy.linalg import lapack

    each = roots.reshape(len(roots), task.groups, task.rank, task.size)
    chosen, served = np.empty(0, int), [0]
    while served[-1] not in served[:-1] and len(served) <= task.capacity:
        pivots = lapack.dgeqp3(_balanced(each[:, served[-1]].reshape(-1, task.size))[0].T)[1]
        chosen = np.union1d(chosen, (pivots[: task.size] - 1) // task.rank)
        if task.groups == 1 or (ratios := conditioning(by_group(roots[chosen], task.groups))).min() > SOUND:
            break
        served.append(int(ratios.argmin()))
    return Support(points[chosen], np.full(len(chosen), 1 / len(chosen)), roots[chosen])


def conditioning(rows: np.ndarray) -> np.ndarray:
    """In each group, the least singular value over the greatest."""
    values = decompose(rows)[0]
    return values[:, -1] / np.maximum(values[:, 0], 1e-300)


def decompose(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """In each group: the singular values and axes of rows whose columns are scaled, and those scales."""
    balanced, scales = _balanced(rows)
    if (lacking := rows.shape[2] - rows.shape[1]) > 0:
        balanced = np.pad(balanced, ((0, 0), (0, lacking), (0, 0)))
    _, values, axes = np.linalg.svd(balanced, full_matrices=False)
    return values, axes, scales


def _full_rank(task: Task, support: Support, groups: int) -> np.ndarray:
    """However little information some points give."""
    support = task.whole(support)
    rows = _balanced(by_group(support.roots[support.weights > 0], groups))[0]
    # A small row of hfunc is still exact. One that comes from a decomposition may be rounding error.
    together = 1 if task.information.local.shares_rows else support.roots.shape[1] // groups
    blocks = rows.reshape(groups, -1, together * task.size)
    return conditioning(_balanced(blocks.mT)[0].mT.reshape(rows.shape)) > SINGULAR


def _balanced(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    scales = np.abs(rows).max(axis=-2, keepdims=True)
    scales[scales == 0] = 1
    return rows / scales, scales
