"""Many exchanges at once, for the determinant of one matrix to which a run adds rank 1.

Taking out a run and putting in the best one are then two rank-one updates of every candidate's sensitivity.
For a batch of designs, each is one matrix product.
"""

import numpy as np

from ..solver.support import Support, pooled
from .candidates import Candidates
from .comparison import Comparison
from .rules import Rules

_DESIGNS, _CANDIDATES, _BEST = 32, 768, 4
_MOST_STEPS, _PATIENCE = 4000, 40  # and generations without a gain
_RIDGE = 1e-6


def suits(candidates: Candidates, rules: Rules) -> bool:
    problem = candidates.problem
    one_determinant = (
        problem.objective.smooth and problem.groups == 1 and problem.objective.terms.targets is None
    )
    return one_determinant and problem.rank == 1 and not rules.by_name and rules.n <= _MOST_STEPS // 8


def exchange_in_batch(
    best: Support,
    ideal: Support,
    candidates: Candidates,
    rules: Rules,
    comparison: Comparison,
    rng: np.random.Generator,
) -> list[Support]:
    """The best few of many designs. Each is shaken and improved in turn, and keeps any gain."""
    problem, n = candidates.problem, rules.n
    sensitivities = comparison.basis.sensitivity(candidates.roots)
    # The highest are much alike, so they are chosen by lot.
    listed = np.argsort(-16 * np.log(sensitivities + 1e-300) - rng.gumbel(size=len(sensitivities)))[
        :_CANDIDATES
    ]
    every = best.extended(ideal.points, ideal.roots).extended(
        candidates.points[listed], candidates.roots[listed]
    )
    every = pooled(every, empty=True)
    rows = comparison.basis.whiten(every.roots)[:, 0] / np.sqrt(n)
    base = _RIDGE * np.eye(problem.size)
    if problem.objective.terms.existing is not None:
        base = base + (given := comparison.basis.whiten(problem.objective.terms.existing)[0]).T @ given
    first = np.repeat(np.arange(len(rows)), every.weights.astype(int))
    batch = _Batch(
        rows, base, rules.limits(every.points) if rules.limited else None, np.tile(first, (_DESIGNS, 1))
    )
    chances = np.square(np.square(rows).sum(axis=1))
    kept, values, idle = batch.runs.copy(), np.full(_DESIGNS, -np.inf), 0
    for generation in range(_MOST_STEPS // (2 * n)):
        counts = rng.integers(2, min(n, 8) + 2, _DESIGNS) if generation else np.linspace(1, 3 * n, _DESIGNS)
        batch.runs[:] = kept
        for turn in range(int(counts.max())):
            batch.send(
                rng.integers(n, size=_DESIGNS),
                rng.choice(len(rows), _DESIGNS, p=chances / chances.sum()),
                counts > turn,
            )
        for _ in range(2):
            batch.sweep(rng.permutation(n))
        found = np.linalg.slogdet(batch.matrices())[1]
        idle = 0 if found.max() > values.max() + 1e-6 * problem.size else idle + 1
        kept[found > values - 1e-9], values = batch.runs[found > values - 1e-9], np.maximum(found, values)
        if generation % 4 == 3:  # the worst designs start afresh from the best ones
            worst, *_, leading = np.argsort(values).reshape(-1, _BEST)
            kept[worst], values[worst] = kept[leading], values[leading]
        if idle >= _PATIENCE:
            break
    _, distinct = np.unique(-values.round(9), return_index=True)
    return [
        pooled(every._replace(weights=1.0 * np.bincount(own, minlength=len(rows))))
        for own in kept[distinct[:_BEST]]
    ]


class _Batch:
    """`runs` has a row for each design, with the candidate that each of its runs is at."""

    def __init__(
        self, rows: np.ndarray, base: np.ndarray, limits: np.ndarray | None, runs: np.ndarray
    ) -> None:
        self.rows = rows
        self.base = base
        self.limits = limits
        self.runs = runs
        self.each = np.arange(len(runs))

    def matrices(self) -> np.ndarray:
        return self.base + self.rows[self.runs].mT @ self.rows[self.runs]

    def send(self, run: np.ndarray, target: np.ndarray, wanted: np.ndarray) -> None:
        if self.limits is not None:
            wanted = wanted & ((self.runs == target[:, None]).sum(axis=1) < self.limits[target])
        self.runs[self.each[wanted], run[wanted]] = target[wanted]

    def sweep(self, order: np.ndarray) -> None:
        rows, each, inverses = self.rows, self.each, np.linalg.inv(self.matrices())
        sensitivities = np.einsum("scp,cp->sc", rows @ inverses, rows)
        room = (
            None
            if self.limits is None
            else self.limits - [np.bincount(own, minlength=len(rows)) for own in self.runs]
        )
        for run in order:
            for sign in (-1, 1):
                if sign > 0:
                    self.runs[:, run] = (
                        sensitivities if room is None else np.where(room > 0, sensitivities, -1.0)
                    ).argmax(axis=1)
                moved = rows[self.runs[:, run]]
                solved = (inverses @ moved[:, :, None])[:, :, 0]
                solved /= np.sqrt(np.maximum(1 + sign * (solved * moved).sum(axis=1), 1e-12))[:, None]
                inverses -= sign * solved[:, :, None] * solved[:, None]
                change = np.square(solved @ rows.T)
                (np.subtract if sign > 0 else np.add)(sensitivities, change, out=sensitivities)
                if room is not None:
                    room[each, self.runs[:, run]] -= sign
