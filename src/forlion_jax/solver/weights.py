"""The best weights on given points, and the fewest points that carry them."""

import numpy as np

from .capped import Capped, within
from .task import Support, Task, pooled

_ROUNDING = 1e-9  # in the score of a design that is all but singular
_WHITENING = 1e-4  # the most that whitening all but collinear roots may shift the score


def weigh(task: Task, support: Support, accuracy: float) -> Support:
    """Damped Newton steps, until the weights are within `accuracy` of the best. Empty points are dropped."""
    limits: _Free | Capped = _Free()
    if task.runs or task.existing:
        support = pooled(support, empty=True)
        limits = Capped(task.caps(support.points))
        if limits.caps.sum() < 1 - 1e-12:
            return support
        support = support._replace(weights=within(support.weights, limits.caps))
    standing = task.judge(support)
    whitened, weights, caution = standing.whiten(support.roots), support.weights, 0.03
    for _ in range(60):
        heights = standing.slopes(whitened) / standing.level
        residual, live = limits.unsettled(heights, weights)
        if residual <= accuracy:
            break
        curvature = standing.curvature(whitened[live]) / standing.level
        diagonal = curvature.diagonal().copy()
        for _ in range(12):
            # The curvature is singular where the weights are not unique. Damping fades as they settle.
            np.fill_diagonal(curvature, diagonal + (caution * min(residual, 1) + 1e-13) * (diagonal + 1))
            trial = limits.stepped(curvature, heights, weights, live)
            change = standing.rejudge(whitened, trial)
            gain = change.value
            if -_WHITENING < gain <= -_ROUNDING:  # the present weights may not score just 0 either
                gain -= standing.rejudge(whitened, weights).value
            if -_ROUNDING < gain < 0:  # the mean slope along the step has more digits than the score
                after = change.slopes(change.whiten(whitened)) / standing.level
                gain = standing.level * ((heights + after) / 2 - 1) @ (trial - weights)
            if gain > -1e-14 * task.size and trial.any():
                break
            caution *= 10
        else:
            break
        standing, whitened, weights, caution = change, change.whiten(whitened), trial, max(caution / 5, 1e-5)
    return support.reweighted(weights)


class _Free:
    """Maximising value - level * sum(weights) makes the weights sum to 1, so they need only be 0 or more."""

    def unsettled(self, heights: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray]:
        """How far the weights are from the best, and the points whose weights may change."""
        live = np.flatnonzero((weights > 0) | (heights > 1))
        return np.abs(heights[live] - 1).max(), live

    def stepped(
        self, curvature: np.ndarray, heights: np.ndarray, weights: np.ndarray, live: np.ndarray
    ) -> np.ndarray:
        trial = np.zeros_like(weights)
        trial[live] = _newton_step(curvature, heights[live] - 1, weights[live])
        return trial / (trial.sum() or 1.0)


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
