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
Wanted = tuple[tuple[int, int], ...]  # so many levels, in so many columns


def orthogonal_array(runs: int, levels: Sequence[int]) -> Columns:
    """The array with columns for the most of the factors' degrees of freedom. It may have some to spare."""
    wanted = tuple(sorted(collections.Counter(levels).items()))
    arrays = _arrays(runs, wanted)
    return arrays[max(arrays, key=lambda counts: np.dot(counts, [s - 1 for s, _ in wanted]))]


def levels_of(column: np.ndarray) -> int:
    return int(column.max()) + 1


@functools.lru_cache(1024)
def _arrays(runs: int, wanted: Wanted) -> dict[tuple[int, ...], Columns]:
    """Those that no other beats, by how many of the wanted columns they have of each kind."""
    found = [((0,) * len(wanted), Columns())]
    if not any(runs % s == 0 for s, _ in wanted):
        return dict(found)
    found += [
        (_counts(own, wanted), own) for s, _ in wanted if runs % s == 0 for own in [(np.arange(runs) % s,)]
    ]
    for parent in _parents(runs, wanted):
        partial = dict(found[:1])
        for column in parent:
            options = _arrays(levels_of(column), wanted).items()
            replaced = [(more, tuple(own[column] for own in array)) for more, array in options]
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
        found += partial.items()
    return _unbeaten(found)


def _parents(runs: int, wanted: Wanted) -> Iterator[Columns]:
    """Arrays whose columns, with fewer levels than there are runs, are yet to be replaced."""
    for s in (s for s in range(2, runs // 2 + 1) if runs % s == 0):
        if any(s % own == 0 for own, _ in wanted):
            yield (*_developed(difference_scheme(runs // s, s), s).T, np.arange(runs) // s)
    if runs % 4 or runs == 4 or not {2, 4} & dict(wanted).keys():
        return
    yield tuple(difference_scheme(runs, 2).T[1:])
    if 4 in dict(wanted) and runs % 8 == 0:
        yield from _with_four_levels(runs, wanted)
    blocks = runs // 4
    if (
        any(s > 2 and blocks % s == 0 for s, _ in wanted)
        and (own := two_levels_in_blocks(blocks)) is not None
    ):
        yield (*own.T, np.arange(runs) // 4)


def _developed(scheme: np.ndarray, levels: int) -> np.ndarray:
    """Each row, plus each element of the group in turn."""
    return addition(levels)[scheme].swapaxes(1, 2).reshape(-1, scheme.shape[1])


def _with_four_levels(runs: int, wanted: Wanted) -> Iterator[Columns]:
    """A Hadamard matrix, developed beside an array that shares a column with it.

    That column, its development and that of the constant column make one of four levels.
    """
    scheme, own = difference_scheme(runs // 2, 2), dict(wanted)
    scheme = scheme[np.argsort(scheme[:, 1])]
    developed = _developed(scheme, 2).T
    for array in _arrays(runs // 2, tuple(sorted((own | {2: own.get(2, 0) + 1}).items()))).values():
        if array and levels_of((ordered := sorted(array, key=levels_of))[0]) == 2:
            rows = np.argsort(ordered[0]).repeat(2)
            yield (2 * developed[0] + developed[1], *developed[2:], *(column[rows] for column in ordered[1:]))


def _counts(array: Columns, wanted: Wanted) -> tuple[int, ...]:
    return tuple(min(sum(levels_of(column) == s for column in array), most) for s, most in wanted)


def _unbeaten(arrays: list[tuple[tuple[int, ...], Columns]]) -> dict[tuple[int, ...], Columns]:
    """Of equals, the first with the most columns to spare."""
    kept = dict[tuple[int, ...], Columns]()
    for counts, array in sorted(arrays, key=lambda both: (-sum(both[0]), -len(both[1]))):
        if not any(all(map(int.__ge__, other, counts)) for other in kept):
            kept[counts] = array
    return kept
