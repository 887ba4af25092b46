"""A record of the Python driver's rounds."""

import time
from collections.abc import Callable
from typing import NamedTuple

from ..state import State


class Round(NamedTuple):
    value: float
    efficiency_bound: float
    points: int
    lbfgsb_iterations: int
    seconds: float


class History:
    """The first round's figures take in the start and the first search."""

    def __init__(self) -> None:
        self.rounds: tuple[Round, ...] = ()
        self._began = time.perf_counter()

    def record(self, state: State, watcher: Callable[[State], None]) -> None:
        """The `watcher` is given the state, and its time counts for no round."""
        iterations = int(state.lbfgsb_iterations) - sum(own.lbfgsb_iterations for own in self.rounds)
        figures = float(state.value), float(state.efficiency_bound), len(state.points), iterations
        self.rounds += (Round(*figures, time.perf_counter() - self._began),)
        watcher(state)
        self._began = time.perf_counter()
