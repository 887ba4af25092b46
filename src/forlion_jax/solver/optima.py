"""Each draw's own optimum."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..backend.arrays import padded
from .lockstep import Lockstep
from .loop import INTERRUPTED, Settings, solve
from .rank import score
from .screen import enumerable
from .task import Task

_BATCH = 32
_MOST_PARAMETERS = 12  # past this, a design's slots cost more than the batch saves


class Optima(NamedTuple):
    """A score for each draw, and the greatest gap among them."""

    scores: np.ndarray
    gap: float


def own_optima(
    pose: Callable[[np.ndarray, np.ndarray], Task], draws: np.ndarray, tol: float, batched: bool
) -> Optima:
    """In batches, if `batched` and there are enough to fill one; then the rest, each from the last."""
    draws, places = np.unique(draws, axis=0, return_inverse=True)
    scores, gaps = np.zeros(len(draws)), np.full(len(draws), np.inf)
    if batched and len(draws) >= _BATCH and draws.shape[1] <= _MOST_PARAMETERS:
        for part in np.array_split(np.arange(len(draws)), -(-len(draws) // _BATCH)):
            task = pose(padded(draws[part], _BATCH), np.ones(_BATCH))
            if enumerable(task.region):
                scores[part], gaps[part] = (found[: len(part)] for found in Lockstep(task).solve(tol))
    start = None
    for g in np.flatnonzero(gaps > tol):
        task = pose(draws[[g]], np.ones(1))
        outcome = solve(task, Settings(tol), start)
        if outcome.stopped == INTERRUPTED:
            raise KeyboardInterrupt
        scores[g], gaps[g] = score(task, outcome.support), outcome.gap
        start = outcome.support.points, outcome.support.weights
    return Optima(scores[places.ravel()], float(gaps.max()))
