"""Golden-section search for a maximum (Kiefer, 1953), in NumPy or under a trace."""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Float

from .arrays import Array, namespace

_GOLDEN = (3 - 5**0.5) / 2


class Bracket(NamedTuple):
    """The state of several searches at once: the `best` place so far and its `value`, between two ends."""

    low: Float[Array, "..."]
    best: Float[Array, "..."]
    high: Float[Array, "..."]
    value: Float[Array, "..."]


def narrowed(function: Callable[[Array], Array], bracket: Bracket, margin: float = 0.0) -> Bracket:
    """Return the bracket after one golden-section step toward the maximum of `function`.

    The trial lies (3 - sqrt(5)) / 2 of the way from the best place to the farther end. It becomes the best
    place only if its value is higher by more than `margin`.
    """
    xp, (low, best, high, top) = namespace(*bracket), bracket
    upward = high - best > best - low
    trial = best + _GOLDEN * (xp.where(upward, high, low) - best)
    better = (value := function(trial)) > top + margin
    dropped, below = xp.where(better, best, trial), upward == better
    ends = xp.where(below, dropped, low), xp.where(below, high, dropped)
    return Bracket(ends[0], xp.where(better, trial, best), ends[1], xp.where(better, value, top))
