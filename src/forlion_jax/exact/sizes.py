"""The search for the best number of runs, where a budget leaves that open."""

import math
from collections.abc import Callable
from typing import TypeVar

from ..base.errors import DesignError

Found = TypeVar("Found")
_SCOUTING = 0.2  # the effort for each number that is tried, as a share of the whole
_FEWER = 0.8


def best_over_sizes(
    search: Callable[[int, float], tuple[float, Found]], first: int, least: int, step: int, settles_it: bool
) -> Found:
    """Return what a search finds at the best number of runs, which is a multiple of `step`.

    From `first`, the number falls until there is a design at all. It then moves by ever shorter strides, for
    as long as that gains.

    Args:
        search: takes a number of runs and a share of the effort, and gives a value and what has that value.
            It raises if it finds nothing.
        least: the fewest runs worth trying.
        settles_it: whether the search changes the number by itself, and so needs only one that works.
    """
    n, tried = first, dict[int, tuple[float, Found]]()
    while not tried:
        try:
            tried[n] = search(n, 1.0 if settles_it else _SCOUTING)
        except DesignError:
            if (n := min(math.ceil(_FEWER * n / step) * step, n - step)) < least:
                raise
    if settles_it:
        return tried[n][1]
    failed, stride = set[int](), max(n // (8 * step), 1)
    while stride * step > n / 256:
        for size in {n - stride * step, n + stride * step} - failed - set(tried):
            try:
                if size >= least:
                    tried[size] = search(size, _SCOUTING)
            except DesignError:
                failed.add(size)
        best = max(tried, key=lambda size: tried[size][0])
        n, stride = best, stride // 2 if best == n else stride
    try:
        return max(tried[n], search(n, 1.0), key=lambda found: found[0])[1]
    except DesignError:
        return tried[n][1]
