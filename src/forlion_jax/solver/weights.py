"""The best weights on given points, and the fewest points that carry them."""

import numpy as np

from .capped import weigh_within_caps
from .task import Support, Task, pooled


def weigh(task: Task, support: Support, accuracy: float) -> Support:
    """Damped Newton steps, until every sensitivity is within `accuracy` of the level or below it.

    Maximising value - level * sum(weights) makes the weights sum to 1 by themselves, so the only
    constraint left is that none is negative. Points that end with no weight are dropped.
    """
    if task.runs or task.existing:
        return weigh_within_caps(task, pooled(support, empty=True), accuracy)
    standing = task.judge(support)
    whitened, weights = standing.whiten(support.roots), support.weights
    caution = 0.03
    for _ in range(60):
        level = standing.level
        slope = standing.slopes(whitened) - level
        live = np.flatnonzero((weights > 0) | (slope > 0))
        residual = np.abs(slope[live]).max() / level
        if residual <= accuracy:
            break
        curvature = standing.curvature(whitened[live])
        diagonal = curvature.diagonal().copy()
        for _ in range(12):
            # The curvature is singular where the weights are not unique. Damping fades as they settle.
            np.fill_diagonal(curvature, diagonal + (caution * min(residual, 1) + 1e-13) * (diagonal + level))
            trial = np.zeros_like(weights)
            trial[live] = _newton_step(curvature, slope[live], weights[live])
            trial /= trial.sum() or 1.0
            change = standing.rejudge(whitened, trial)
            if change.value > -1e-14 * level and trial.any():
                break
            caution *= 10
        else:
            break
        standing = change
        whitened = change.whiten(whitened)
        weights = trial
        caution = max(caution / 5, 1e-5)
    return support.reweighted(weights)


def _newton_step(curvature: np.ndarray, slope: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weights, none negative, that maximise the quadratic model: an active-set method.

    Points may rejoin during the first passes only, so that it cannot cycle.
    """
    from scipy.linalg import lapack

    target = slope + curvature @ weights
    free = np.ones(len(weights), bool)
    for passes in range(len(weights) + 8):
        index = np.flatnonzero(free)
        if not len(index):
            break
        _, solution, failed = lapack.dposv(curvature[index][:, index].T, target[index], overwrite_a=True)
        if failed:
            break
        trial = np.zeros_like(weights)
        trial[index] = solution
        wanted = ~free & (target > curvature @ trial) if passes < 6 else False
        updated = (trial > 0) | wanted
        if (updated == free).all():
            return trial
        free = updated
    return np.zeros_like(weights)


def thin(task: Task, support: Support) -> Support:
    """The same score and sensitivity on independent points: by Caratheodory, p (p + 1) / 2 a group."""
    from scipy.linalg import lapack
    from scipy.optimize import nnls

    if task.runs:
        return support
    standing = task.judge(support)
    gram = standing.curvature(standing.whiten(support.roots))
    factor, pivots, rank, _ = lapack.dpstrf(gram, tol=1e-12 * gram.max())
    rank = min(rank, task.groups * task.size * (task.size + 1) // 2)
    if rank >= len(gram):
        return support
    coordinates = np.triu(factor)[:rank, np.argsort(pivots)]
    weights, _ = nnls(coordinates, coordinates @ support.weights, maxiter=50 * len(gram))
    return support.reweighted(weights)
