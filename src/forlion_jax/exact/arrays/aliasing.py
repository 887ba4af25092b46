"""Among the orthogonal arrays for a model of main effects, the one least aliased with interactions.

If two-factor interactions with the columns X2 are real, they bias the main effects by A times their own,
where A = (X'X)^-1 X'X2. A foldover, which has the mirror image of each of its runs, has A = 0.
"""

import itertools

import numpy as np
from jaxtyping import Int

from ...study.runs import Runs
from ...study.study import Study
from .orthogonal import MOST_RUNS, Columns, levels_of, orthogonal_array

_MOST_FACTORS = 32
_TRIALS = 400  # changes of one factor's column


def least_aliased(study: Study, runs: Runs, most_replicates: int | None, seed: int) -> Runs:
    """Return an array that is as efficient as these runs and less aliased, or else the runs themselves."""
    levels = [np.unique(column) for column in runs.points.T]
    counts, n = [len(values) for values in levels], int(runs.counts.sum())
    terms, region = study.bound.terms, study.region
    is_main_effects = (
        terms and not any(":" in term for term in terms) and study.size == 1 + sum(counts) - len(counts)
    )
    is_free = not (region.constrained or region.table is not None or study.conditions.adds_information)
    if study.traits.needs_theta or not (is_main_effects and is_free and min(counts) > 1):
        return runs
    if not 3 <= len(counts) <= _MOST_FACTORS or n > MOST_RUNS:
        return runs
    codes = np.column_stack(list(map(np.searchsorted, levels, runs.points.repeat(runs.counts, axis=0).T)))
    least, value, rng = _aliasing(codes), study.at(runs).value, np.random.default_rng(seed)
    for columns in (_foldover(n, counts), orthogonal_array(n, counts)):
        if least < 1e-9 or (array := _best_columns(columns, counts, rng)) is None:
            continue
        points = np.column_stack([values[column] for values, column in zip(levels, array.T, strict=True)])
        trial = Runs.of(points[np.lexsort(points.T[::-1])], np.ones(n, int)).pooled()
        is_better = _aliasing(array) < least - 1e-9 and trial.counts.max() <= (most_replicates or n)
        if is_better and study.at(trial).value >= value - 1e-9:
            runs, least = trial, _aliasing(array)
    return runs


def _aliasing(codes: Int[np.ndarray, "runs factors"]) -> float:
    """Return the sum of squares of A, for orthonormal contrasts among each factor's levels."""
    contrasts = [_contrasts(levels_of(column))[column] for column in codes.T]
    mains = np.hstack([np.ones((len(codes), 1)), *contrasts])
    pairs = [
        (a[:, :, None] * b[:, None]).reshape(len(a), -1) for a, b in itertools.combinations(contrasts, 2)
    ]
    return float(np.square(np.linalg.pinv(mains)[1:] @ np.hstack(pairs)).sum())


def _contrasts(count: int) -> np.ndarray:
    """Return orthogonal columns that have a mean of 0 and a mean square of 1 over so many levels."""
    return np.linalg.qr(np.ones((count, 1)), mode="complete")[0][:, 1:] * count**0.5


def _foldover(runs: int, counts: list[int]) -> Columns:
    """Return a constant and the columns of an array of half as many runs, each with its mirror image."""
    if runs % 8 or max(counts) > 2:
        return ()
    half = [column for column in orthogonal_array(runs // 2, counts) if levels_of(column) == 2]
    return tuple(np.append(column, 1 - column) for column in [np.zeros(runs // 2, int), *half])


def _best_columns(columns: Columns, counts: list[int], rng: np.random.Generator) -> np.ndarray | None:
    """Return the least aliased choice found of a column for each factor, or None if there are too few."""
    kinds, taken = np.array(list(map(levels_of, columns))), np.zeros(len(counts), int)
    for count in set(counts):
        if len(fitting := np.flatnonzero(kinds == count)) < counts.count(count):
            return None
        taken[np.equal(counts, count)] = fitting[: counts.count(count)]
    array = np.column_stack(columns)
    least = _aliasing(array[:, taken])
    for factor in rng.integers(
        len(counts), size=min(_TRIALS, 4 * len(counts) * (len(columns) - len(counts)))
    ):
        if least < 1e-9:
            break
        trial = taken.copy()
        trial[factor] = rng.choice(np.flatnonzero(kinds == counts[factor]))
        if trial[factor] not in taken and (reached := _aliasing(array[:, trial])) < least + 1e-9:
            taken, least = trial, reached
    return array[:, taken]
