"""The search for the variance ratios that minimise a function, for many sets of responses at once."""

import itertools
from collections.abc import Callable

import numpy as np

from ...backend.golden import Bracket, narrowed
from ...study.strata import Ratios

# This takes a row of ratios for each set, or one row for all, and gives each set's value.
Loss = Callable[[Ratios], np.ndarray]

_RATIOS = np.append(0.0, np.geomspace(1e-4, 1e8, 49))
_FEW_RATIOS = 0.0, 0.1, 1.0, 10.0, 1e3
_SHIFT, _DIFFERENCE = 0.01, 1e-4  # Newton's method works on log(ratio + shift), by central differences.
_MOST_STEPS = 40


def least_ratios(loss: Loss, groupings: int) -> Ratios:
    """Return the ratios, of 0 or more, at which each set's loss is least.

    A grid comes first, on which the least ratios win a tie. A golden section then refines one ratio, and
    Newton's method several.
    """
    grid = (
        _RATIOS[:, None]
        if groupings == 1
        else np.array(list(itertools.product(_FEW_RATIOS, repeat=groupings)))
    )
    values = np.array([loss(ratios[None]) for ratios in grid])
    best = (values <= values.min(axis=0) + 1e-9).argmax(axis=0)
    if groupings > 1:
        return _by_newton(loss, grid[best])
    low, high = _RATIOS[np.maximum(best - 1, 0)], _RATIOS[np.minimum(best + 1, len(_RATIOS) - 1)]
    bracket = Bracket(low, _RATIOS[best], high, -values[best, np.arange(len(best))])
    for _ in range(24):
        bracket = narrowed(lambda ratios: -loss(ratios[:, None]), bracket, 1e-13)
    return np.asarray(bracket.best[:, None])


def _by_newton(loss: Loss, ratios: Ratios) -> Ratios:
    """Return the local minima from these starts. A ratio of 0 stays there while its loss rises inward."""

    def at(logs: np.ndarray) -> np.ndarray:
        """Return the loss at log(1 + ratio / shift)."""
        return loss(_SHIFT * np.expm1(logs))

    logs, count = np.log1p(ratios / _SHIFT), ratios.shape[1]
    value, steps = at(logs), _DIFFERENCE * np.eye(count)
    for _ in range(_MOST_STEPS):
        above, below = (np.transpose([at(logs + sign * step) for step in steps]) for sign in (1, -1))
        gradient, bends = (above - below) / (2 * _DIFFERENCE), above + below - 2 * value[:, None]
        hessian = bends[..., None] * np.eye(count)
        for i, j in itertools.combinations(range(count), 2):
            both = at(logs + steps[i] + steps[j]) + at(logs - steps[i] - steps[j]) - 2 * value
            hessian[:, i, j] = hessian[:, j, i] = (both - bends[:, i] - bends[:, j]) / 2
        is_free = (logs > 0) | (gradient < 0)
        curvatures, axes = np.linalg.eigh(hessian / _DIFFERENCE**2 * is_free[:, None] * is_free[..., None])
        along = np.einsum("bi,bij->bj", gradient * is_free, axes) / np.maximum(np.abs(curvatures), 1e-3)
        move, before = np.einsum("bij,bj->bi", axes, along), value
        move /= np.maximum(np.abs(move).max(axis=1, keepdims=True) / 2, 1)
        for length in (1, 1 / 4, 1 / 32):
            if (waiting := value == before).any():
                reached = at(trial := (logs - length * move).clip(0, np.log(_RATIOS[-1] / _SHIFT)))
                gains = waiting & (reached < value)
                logs, value = np.where(gains[:, None], trial, logs), np.where(gains, reached, value)
        if (before - value).max() < 1e-10:
            break
    return _SHIFT * np.expm1(logs)
