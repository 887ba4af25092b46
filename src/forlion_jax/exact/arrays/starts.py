"""Exact designs from orthogonal arrays, for the exchange to start from."""

import numpy as np

from ...solver.support import Support, pooled
from ..comparison import Comparison
from ..rules import Rules
from .orthogonal import MOST_RUNS, levels_of, orthogonal_array

_REACH = 4  # an array may have so many runs too few, or too many
_UNEVEN = 4  # the ratio of two levels' shares, past which an array is no help
_TRIALS = 1500  # assignments of columns to factors
_WORK = 3e8


def array_starts(
    ideal: Support, rules: Rules, comparison: Comparison, rng: np.random.Generator
) -> list[Support]:
    """Return up to two designs from arrays of about the right size, or none where an array is no help.

    A factor's levels are those that the `ideal` approximate design uses.
    """
    region, n, starts = rules.region, rules.n, list[Support]()
    levels = [_levels(ideal, j, j in region.continuous) for j in range(ideal.points.shape[1])]
    counts = [len(values) for values in levels if len(values) > 1]
    if len(counts) < 3 or not all(map(len, levels)) or region.space.mixture:
        return []
    # A long design repeats an array.
    sizes = [size for size in range(min(n, MOST_RUNS), 3, -1) if n % size == 0][:1] if n > MOST_RUNS else [n]
    sizes += [size for size in range(max(n - _REACH, 4), n + _REACH + 1) if n != size <= MOST_RUNS]
    arrays = {size: orthogonal_array(size, counts) for size in sizes}

    def missing(size: int) -> float:
        """Return the degrees of freedom that an array has no column for, plus a penalty for a wrong size."""
        had = list(map(levels_of, arrays[size]))
        lacking = sum((s - 1) * max(counts.count(s) - had.count(s), 0) for s in set(counts))
        return lacking + (abs(size - n) / _REACH if n % size else 0)

    for size in sorted(arrays, key=missing)[:2]:
        if len(arrays[size]) > 1 and not any(map(comparison.good, starts)):
            rows = np.resize(rng.permutation(size), n)
            starts += _assigned(
                [column[rows] for column in arrays[size]], levels, ideal, rules, comparison, rng
            )
    return starts


def _levels(ideal: Support, j: int, continuous: bool) -> np.ndarray:
    """Return the levels that a design uses for factor j, or none if their shares are far from even.

    The values of a continuous factor are clustered, and the heaviest in each cluster is its level.
    """
    values, index = np.unique(ideal.points[:, j], return_inverse=True)
    weights = np.bincount(index, ideal.weights)
    cuts = 1 + np.flatnonzero(np.diff(values) > continuous * 0.05 * np.ptp(values))
    clusters = zip(np.split(values, cuts), np.split(weights, cuts), strict=True)
    used = [(cluster[shares.argmax()], shares.sum()) for cluster, shares in clusters if shares.sum() > 1e-4]
    levels, totals = np.array(used).T
    return levels if totals.max() < _UNEVEN * totals.min() else levels[:0]


def _assigned(
    columns: list[np.ndarray],
    levels: list[np.ndarray],
    ideal: Support,
    rules: Rules,
    comparison: Comparison,
    rng: np.random.Generator,
) -> list[Support]:
    """Return the design from the best assignment found of columns to factors, in a list of at most one.

    Factors trade columns for as long as that gains, because interactions favour some columns.
    """
    problem, n, counts = comparison.problem, rules.n, np.array([len(values) for values in levels])
    for s in np.unique(counts):  # a factor that has no column gets one that is only balanced
        lacking = (counts == s).sum() - sum(levels_of(column) == s for column in columns)
        columns = columns + [rng.permutation(np.arange(n) % s) for _ in range(lacking)]
    kinds, taken = np.array(list(map(levels_of, columns))), np.zeros(len(levels), int)
    if not np.isin(counts, kinds).all():  # there are fewer runs than levels
        return []
    for s in np.unique(counts):
        taken[counts == s] = np.flatnonzero(kinds == s)[: (counts == s).sum()]

    def design(taken: np.ndarray) -> Support:
        """Return the runs when factor j has column `taken[j]`. A point of `ideal` replaces a barred run."""
        points = np.column_stack([values[columns[i]] for values, i in zip(levels, taken, strict=True)])
        others = ideal.points[np.arange(n) % len(ideal.points)]
        points = rules.grid.snap(points, others)
        return problem.support(np.where(rules.region.allows(points)[:, None], points, others), np.ones(n))

    best = design(taken)
    value = comparison.value(best)
    listed = rules.region.constrained or rules.region.table is not None
    trials = int(min(_TRIALS, _WORK / (n * problem.work * problem.size), 4 * len(levels) * len(columns)))
    for _ in range(0 if listed else trials):
        if comparison.good(best):
            break
        j, trial = rng.integers(len(levels)), taken.copy()
        column = rng.choice(np.flatnonzero(kinds == counts[j]))
        trial[taken == column], trial[j] = taken[j], column
        if (reached := comparison.value(runs := design(trial))) > value - 1e-9:
            best, value, taken = runs, reached, trial
    return [pooled(best)]
