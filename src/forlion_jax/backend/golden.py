"""Golden section search, in NumPy or under a trace."""

from collections.abc import Callable
from typing import NamedTuple

from .arrays import Array, namespace

_GOLDEN = (3 - 5**0.5) / 2


class Bracket(NamedTuple):
    """For each of some searches: the best place so far, with its value, between two ends."""

    low: Array
    best: Array
    high: Array
    value: Array


def narrowed(function: Callable[[Array], Array], bracket: Bracket, margin: float = 0.0) -> Bracket:
    """One step toward the maximum. A trial must win by more than `margin`."""
    xp, (low, best, high, top) = namespace(*bracket), bracket
    upward = high - best > best - low
    trial = best + _GOLDEN * (xp.where(upward, high, low) - best)
    better = (value := function(trial)) > top + margin
    dropped, below = xp.where(better, best, trial), upward == better
    ends = xp.where(below, dropped, low), xp.where(below, high, dropped)
    return Bracket(ends[0], xp.where(better, trial, best), ends[1], xp.where(better, value, top))
