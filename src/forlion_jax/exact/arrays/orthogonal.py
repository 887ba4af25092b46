"""Orthogonal arrays of strength 2: in any two columns, each pair of levels appears equally often.

A difference scheme with r rows over s levels gives r s runs, with an s-level column for each of its own
and one r-level column. Any column may then be replaced by an array that has a run for each of its levels.
"""

import collections
import functools
from collections.abc import Iterator, Sequence

import numpy as np

from .cliques import two_levels_in_blocks
from .fields import addition
from .schemes import difference_scheme

MOST_RUNS = 256

Columns = tuple[np.ndarray, ...]  # each holds the numbers from 0 to one less than its levels
Wanted = tuple[tuple[int, int], ...]  # pairs of a number of levels and how many such columns are wanted


def orthogonal_array(runs: int, levels: Sequence[int]) -> Columns:
    """Return the array of so many runs that has columns for the most of the factors' degrees of freedom.

    It may lack a column for some factors, and have other columns to spare.

    Args:
        levels: the number of levels of each factor.
    """
    wanted = tuple(sorted(collections.Counter(levels).items()))
    arrays = _arrays(runs, wanted)
    return arrays[max(arrays, key=lambda counts: np.dot(counts, [s - 1 for s, _ in wanted]))]


def levels_of(column: np.ndarray) -> int:
    """Return the number of levels in a column of an array."""
    return int(column.max()) + 1


@functools.lru_cache(1024)
def _arrays(runs: int, wanted: Wanted) -> dict[tuple[int, ...], Columns]:
    """Return the arrays that no other beats, keyed by how many wanted columns they have of each kind."""
    arrays = [((0,) * len(wanted), Columns())]
    if not any(runs % s == 0 for s, _ in wanted):
        return dict(arrays)
    arrays += [
        (_counts(array, wanted), array)
        for s, _ in wanted
        if runs % s == 0
        for array in [(np.arange(runs) % s,)]
    ]
    for parent in _parents(runs, wanted):
        partial = dict(arrays[:1])
        for column in parent:
            options = _arrays(levels_of(column), wanted).items()
            replaced = [(more, tuple(inner[column] for inner in array)) for more, array in options]
            partial = _unbeaten(
                [
                    (
                        tuple(min(a + b, most) for a, b, (_, most) in zip(counts, more, wanted, strict=True)),
                        array + new,
                    )
                    for counts, array in partial.items()
                    for more, new in replaced
                ]
            )
        arrays += partial.items()
    return _unbeaten(arrays)


def _parents(runs: int, wanted: Wanted) -> Iterator[Columns]:
    """Yield arrays whose columns, with fewer levels than there are runs, are yet to be replaced."""
    for s in (s for s in range(2, runs // 2 + 1) if runs % s == 0):
        if any(s % levels == 0 for levels, _ in wanted):
            yield (*_developed(difference_scheme(runs // s, s), s).T, np.arange(runs) // s)
    if runs % 4 or runs == 4 or not {2, 4} & dict(wanted).keys():
        return
    yield tuple(difference_scheme(runs, 2).T[1:])
    if 4 in dict(wanted) and runs % 8 == 0:
        yield from _with_four_levels(runs, wanted)
    blocks = runs // 4
    if (
        any(s > 2 and blocks % s == 0 for s, _ in wanted)
        and (two_level := two_levels_in_blocks(blocks)) is not None
    ):
        yield (*two_level.T, np.arange(runs) // 4)


def _developed(scheme: np.ndarray, levels: int) -> np.ndarray:
    """Return a difference scheme's development: each row, plus each element of the group in turn."""
    return addition(levels)[scheme].swapaxes(1, 2).reshape(-1, scheme.shape[1])


def _with_four_levels(runs: int, wanted: Wanted) -> Iterator[Columns]:
    """Yield arrays with a four-level column, from a Hadamard matrix of half as many runs.

    The matrix is developed beside an array that shares a column with it. That column, its development and
    that of the constant column make one of four levels.
    """
    scheme, needed = difference_scheme(runs // 2, 2), dict(wanted)
    scheme = scheme[np.argsort(scheme[:, 1])]
    developed = _developed(scheme, 2).T
    for array in _arrays(runs // 2, tuple(sorted((needed | {2: needed.get(2, 0) + 1}).items()))).values():
        if array and levels_of((ordered := sorted(array, key=levels_of))[0]) == 2:
            rows = np.argsort(ordered[0]).repeat(2)
            yield (2 * developed[0] + developed[1], *developed[2:], *(column[rows] for column in ordered[1:]))


def _counts(array: Columns, wanted: Wanted) -> tuple[int, ...]:
    """Return how many of the wanted columns of each kind an array has."""
    return tuple(min(sum(levels_of(column) == s for column in array), most) for s, most in wanted)


def _unbeaten(arrays: list[tuple[tuple[int, ...], Columns]]) -> dict[tuple[int, ...], Columns]:
    """Return the arrays that no other matches or exceeds in every count, keyed by their counts.

    Among arrays with equal counts, the first with the most columns to spare is kept.
    """
    kept = dict[tuple[int, ...], Columns]()
    for counts, array in sorted(arrays, key=lambda both: (-sum(both[0]), -len(both[1]))):
        if not any(all(map(int.__ge__, kept_counts, counts)) for kept_counts in kept):
            kept[counts] = array
    return kept
