"""Small difference schemes that no formula gives, by a search among all the columns that they could have."""

import functools
import itertools
import math

import numpy as np

from .fields import subtraction

_MOST_COLUMNS = 300_000
_FEW = 400  # columns, among which every pair is compared
_TRIALS = 60


def searched_scheme(rows: int, levels: int) -> np.ndarray | None:
    """Return a difference scheme found by search among all balanced columns, or None.

    There is no search for two levels, or where the columns are too many to list.
    """
    if (
        levels == 2
        or math.factorial(rows) // math.factorial(rows // levels) ** levels > levels * _MOST_COLUMNS
    ):
        return None
    columns = _balanced(rows, levels)
    return np.column_stack([np.zeros(rows, int), *_clique(columns[columns[:, 0] == 0], levels, rows - 1)])


@functools.cache
def two_levels_in_blocks(blocks: int) -> np.ndarray | None:
    """Return orthogonal two-level columns that are each balanced in every block of four rows.

    The result is None if there are too many blocks to search.
    """
    if 6**blocks > 2 * _MOST_COLUMNS:
        return None
    patterns = _balanced(4, 2)
    columns = patterns[np.indices([6] * blocks).reshape(blocks, -1).T].reshape(-1, 4 * blocks)
    return np.column_stack(_clique(columns[columns[:, 0] == 0], 2, 3 * blocks)).astype(int)


def _balanced(rows: int, levels: int) -> np.ndarray:
    """Return every column that has each level equally often, as the rows of a matrix."""
    columns = np.zeros((1, rows), np.int8)
    for level in range(1, levels):
        free = np.nonzero(columns == 0)[1].reshape(len(columns), -1)
        places = free[:, list(itertools.combinations(range(free.shape[1]), rows // levels))]
        columns = columns.repeat(places.shape[1], axis=0)
        np.put_along_axis(columns, places.reshape(len(columns), -1), level, axis=1)
    return columns


def _clique(columns: np.ndarray, levels: int, most: int) -> list[np.ndarray]:
    """Return as many columns as can be found whose differences are all balanced, stopping at about `most`.

    Columns are drawn at random until few choices remain, and then each next one leaves the most choice.
    """
    rows, rng = columns.shape[1], np.random.default_rng(0)
    tallies = (rows + 1) ** subtraction(levels)  # their sum has the count of each difference as a digit

    def fit(others: np.ndarray, column: np.ndarray) -> np.ndarray:
        """Return whether each of `others` differs from `column` by every element equally often."""
        return tallies[others, column].sum(axis=-1) == tallies[0].sum() * (rows // levels)

    best, beside_first = [columns[0]], columns[fit(columns, columns[0])]  # all are alike, by symmetry
    for _ in range(_TRIALS):
        chosen, rest = [columns[0]], beside_first
        while len(rest) > _FEW:
            chosen.append(rng.choice(rest))
            rest = rest[fit(rest, chosen[-1])]
        pairs = fit(rest[:, None], rest)
        for first in rng.permutation(len(rest))[:40]:
            clique, left = [first], pairs[first]
            while left.any():
                clique.append((left * (1 + pairs[left].sum(axis=0) + rng.random(len(rest)))).argmax())
                left = left & pairs[clique[-1]]
            best = max(best, [*chosen, *rest[clique]], key=len)
        if len(best) >= most or len(beside_first) <= _FEW:
            break
    return best
