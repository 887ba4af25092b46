"""A record of the Python driver's rounds."""

import time
from collections.abc import Callable
from typing import NamedTuple

from ..state import State


class Round(NamedTuple):
    """The figures of one round: the design's value, bound and number of points, and the work that it took."""

    value: float
    efficiency_bound: float
    points: int
    lbfgsb_iterations: int
    seconds: float


class History:
    """The figures of each round so far. Those of the first include the start and the first search."""

    def __init__(self) -> None:
        self.rounds: tuple[Round, ...] = ()
        self._began = time.perf_counter()

    def record(self, state: State, watcher: Callable[[State], None]) -> None:
        """Record the round just ended, and give its state to `watcher`, whose time counts for no round."""
        iterations = int(state.lbfgsb_iterations) - sum(earlier.lbfgsb_iterations for earlier in self.rounds)
        figures = float(state.value), float(state.efficiency_bound), len(state.points), iterations
        self.rounds += (Round(*figures, time.perf_counter() - self._began),)
        watcher(state)
        self._began = time.perf_counter()
