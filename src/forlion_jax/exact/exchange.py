"""Exchange: move runs between grid points for as long as that gains, from several starts."""

from typing import Any

import numpy as np

from ..criteria.determinant import Determinant
from ..criteria.standing import total
from ..solver.rank import score
from ..solver.task import Support, Task
from .candidates import Candidates
from .grid import Grid
from .repair import repaired
from .rounding import apportion, pooled

_RIDGE = 1e-9  # lets a singular design be compared with others, and so be repaired
_SETTING = 1e-6  # the efficiency that one more setting must add
_MOST_RESTARTS = 60
_EFFORT = 3e9  # rough arithmetic to spend on restarts. Counting work, not time, keeps results repeatable.


def exchange(
    task: Task, design: Support, rounded: Support, grid: Grid, most_settings: int, seed: int
) -> Support:
    """The best exact design found, which is never worse than `rounded`."""
    rng = np.random.default_rng(seed)
    candidates = Candidates(task, grid, design, rng)
    ideal = candidates.best_weights()
    mover = _Mover(task, candidates, ideal, int(rounded.weights.sum()), most_settings)
    best = max(
        (
            mover.improve(start)
            for start in (rounded, repaired(task, apportion(ideal, mover.n), design, grid))
        ),
        key=mover.merit,
    )
    for restart in range(_MOST_RESTARTS):
        if mover.effort > _EFFORT or mover.value(best) > -1e-4 * task.size:
            break
        start = _shaken(best, candidates, rng) if restart % 2 else _sampled(ideal, mover.n, rng)
        best = max(best, mover.improve(start), key=mover.merit)
    return rounded if mover.score(rounded) > mover.score(best) else best


def _sampled(ideal: Support, n: int, rng: np.random.Generator) -> Support:
    """The whole part of each quota, and the leftover runs at random."""
    counts, remainders = np.divmod(n * ideal.weights, 1)
    counts += rng.multinomial(n - int(counts.sum()), (remainders + 1e-9) / (remainders + 1e-9).sum())
    return pooled(ideal._replace(weights=counts))


def _shaken(runs: Support, candidates: Candidates, rng: np.random.Generator) -> Support:
    """A run from each of a few settings, sent anywhere."""
    moved = rng.choice(len(runs.points), min(len(runs.points), int(rng.integers(2, 6))), replace=False)
    new = rng.integers(len(candidates.points), size=len(moved))
    shaken = runs.extended(candidates.points[new], candidates.roots[new])
    shaken.weights[moved] -= 1
    shaken.weights[len(runs.points) :] = 1
    return pooled(shaken)


class _Mover:
    """Works in the basis that whitens the best approximate design, so values are relative to that design."""

    def __init__(
        self, task: Task, candidates: Candidates, ideal: Support, n: int, most_settings: int
    ) -> None:
        self.task, self.candidates, self.n, self.most_settings = task, candidates, n, most_settings
        self.basis, self.ridge = (
            task.objective.for_runs(ideal.roots, ideal.weights),
            _RIDGE * np.eye(task.size),
        )
        self.setting_cost, self.ideal = _SETTING * task.size, task.judge(ideal).value
        self.effort = 0.0

    def score(self, runs: Support) -> float:
        return score(self.task, runs._replace(weights=runs.weights / self.n))

    def value(self, runs: Support) -> float:
        """Finite for every design, and far lower for one that cannot estimate the targets."""
        if self.task.objective.smooth:
            return self.basis.at(self._matrix(runs)).value
        true = self.score(runs) - self.ideal
        return true if true > -np.inf else self.basis.at(self._matrix(runs)).value - 1000 * self.task.size

    def merit(self, runs: Support) -> float:
        return self.value(runs) - self._cost(len(runs.points))

    def improve(self, runs: Support) -> Support:
        for _ in range(200):
            swept = self._sweep(runs)
            if self.merit(swept) <= self.merit(runs) + self.setting_cost / 4:
                break
            runs = swept
        return runs

    def _cost(self, settings: Any) -> Any:
        """Past the limit, a setting costs more than it could ever gain."""
        return self.setting_cost * settings + 100 * self.task.size * np.maximum(
            settings - self.most_settings, 0
        )

    def _matrix(self, runs: Support) -> np.ndarray:
        return total(self.basis.whiten(runs.roots), runs.weights / self.n, self.task.groups) + self.ridge

    def _sweep(self, runs: Support) -> Support:
        """For each setting in turn, the best move of all of its runs, or of one."""
        candidates, m, groups = self.candidates, len(runs.points), self.task.groups
        matrix = self._matrix(runs)
        relative = self.basis.at(matrix)
        standing = Determinant(relative.value, self.basis.basis @ relative.metric)
        own_heights = standing.heights(runs.roots)
        listed = candidates.shortlist(standing, own_heights.min())
        near_points, near_roots = candidates.near(runs.points)
        every = runs.extended(candidates.points[listed], candidates.roots[listed])
        shared = len(every.points)
        every = every.extended(near_points.reshape(-1, runs.points.shape[1]), np.concatenate(near_roots))
        counts, whitened = every.weights, self.basis.whiten(every.roots)
        worth_trying = relative.heights(whitened)
        worth_trying[:m] = np.inf
        for i in np.argsort(own_heights):
            targets = np.r_[:shared, shared + i * near_points.shape[1] + np.arange(near_points.shape[1])]
            targets = targets[worth_trying[targets] > own_heights[i]]
            roots, best = whitened[targets], (self.setting_cost / 4, 0.0, i)
            settings = np.count_nonzero(counts)
            for amount in {counts[i], 1.0}:
                without = self.basis.at(matrix - total(whitened[[i]], np.array([amount / self.n]), groups))
                if without.value == -np.inf:
                    continue
                values = without.with_each(roots, amount / self.n)
                opened = (counts[targets] == 0) - 1.0 * (amount == counts[i])
                costs = self._cost(settings + opened) - self._cost(settings)
                gains = np.where(targets == i, 0.0, values - values[i] - costs)
                best = max(best, (gains.max(), amount, targets[gains.argmax()]))
                self.effort += 5e5 + roots.size * (self.task.size + 40 * self.task.rank**2)
            _, amount, j = best
            counts[i] -= amount
            counts[j] += amount
            share = np.array([amount / self.n])
            matrix = matrix + total(whitened[[j]], share, groups) - total(whitened[[i]], share, groups)
        return pooled(every)
