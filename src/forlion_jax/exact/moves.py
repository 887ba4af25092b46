"""Local search for an exact design, which moves runs between grid points while the criterion improves."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..criteria.determinant import Determinant
from ..criteria.matrices import total
from ..solver.support import Support, pooled
from ..space.rows import row_keys
from .candidates import Candidates
from .comparison import Comparison
from .rules import Rules

_SETTING = 1e-6  # the efficiency that one more setting must add
_MOST_TOGETHER = 48  # settings, past which moving several at once costs too much


class Mover:
    """The local search that refines one exact design at a time.

    Attributes:
        setting_cost: what one more distinct setting must add to the criterion's value.
        work: roughly the nanoseconds spent. Counting work, and not time, keeps results repeatable.
    """

    def __init__(self, candidates: Candidates, rules: Rules, comparison: Comparison) -> None:
        self.problem, self.candidates = candidates.problem, candidates
        self.rules, self.comparison, self.setting_cost = rules, comparison, _SETTING * self.problem.size
        self.work = 0.0

    def merit(self, runs: Support) -> float:
        """Return a design's criterion value, less the cost of its distinct settings."""
        return self.comparison.value(runs) - self._cost(len(runs.points))

    def improve(self, runs: Support) -> Support:
        """Return the design after moving its runs until no move raises the merit."""
        for _ in range(200):
            enough = self.merit(runs) + self.setting_cost / 4
            if self.merit(moved := self._sweep(runs)) <= enough:
                moved = max(self._together(runs), key=self.merit, default=runs)
                if self.merit(moved) <= enough:
                    break
            runs = moved
        return runs

    def _cost(self, settings: Any) -> Any:
        """Return the cost of so many settings. Past the limit, one costs more than it could ever gain."""
        return self.setting_cost * settings + 100 * self.problem.size * np.maximum(
            settings - self.rules.settings, 0
        )

    def _sweep(self, runs: Support) -> Support:
        """Return the design after each setting in turn has made its best move, of all its runs or of one."""
        candidates, rules, basis = self.candidates, self.rules, self.comparison.basis
        m = len(runs.points)
        groups = self.problem.groups
        n = rules.n
        matrix = self.comparison.matrix(runs)
        relative = basis.at(matrix)
        evaluation = Determinant(relative.value, basis.basis @ relative.metric)
        sensitivities = evaluation.sensitivity(runs.roots)
        full = runs.points[runs.weights >= rules.limits(runs.points)] if rules.limited else None
        listed = candidates.shortlist(evaluation, sensitivities.min(), full)
        beside = rules.beside(runs.points)
        near_points, near_roots = candidates.near(runs.points)
        pool = runs.extended(candidates.points[listed], candidates.roots[listed])
        pool = pool.extended(beside, self.problem.roots(beside))
        shared = len(pool.points)
        pool = pool.extended(near_points.reshape(-1, runs.points.shape[1]), np.concatenate(near_roots))
        _, first, same = np.unique(row_keys(pool.points), return_index=True, return_inverse=True)
        counts = pool.weights
        whitened = basis.whiten(pool.roots)
        limits = rules.limits(pool.points)
        worth_trying = relative.sensitivity(whitened)
        worth_trying[:m] = np.inf
        for i in np.argsort(sensitivities):
            targets = first[
                same[np.r_[:shared, shared + i * near_points.shape[1] + np.arange(near_points.shape[1])]]
            ]
            targets = targets[worth_trying[targets] > sensitivities[i]]
            roots, best = whitened[targets], (self.setting_cost / 4, 0.0, i)
            settings = np.count_nonzero(counts)
            for amount in {counts[i], 1.0}:
                without = basis.at(matrix - total(whitened[[i]], np.array([amount / n]), groups))
                if without.value == -np.inf:
                    continue
                values, leaves = without.with_each(roots, amount / n), amount == counts[i]
                costs = self._cost(settings + (counts[targets] == 0) - leaves) - self._cost(settings)
                barred = (targets == i) | (counts[targets] + amount > limits[targets])
                if rules.by_name:
                    staying = np.setdiff1d(np.flatnonzero(counts), [i] * int(leaves))
                    barred |= rules.clashes(pool.points[targets], pool.points[staying])
                gains = np.where(barred, 0.0, values - values[i] - costs)
                best = max(best, (gains.max(), amount, targets[gains.argmax()]))
                self.work += 5e5 + roots.size * (self.problem.size + 40 * self.problem.rank**2)
            _, amount, j = best
            counts[i] -= amount
            counts[j] += amount
            share = np.array([amount / n])
            matrix = matrix + total(whitened[[j]], share, groups) - total(whitened[[i]], share, groups)
        return pooled(pool)

    def _together(self, runs: Support) -> Iterator[Support]:
        """Yield the designs that keep the rules after several settings have moved at once.

        Settings that are a gap apart hold each other in place, so no single move can shift them.
        """
        m, rules = len(runs.points), self.rules
        if m > _MOST_TOGETHER or not len(trials := np.array(list(self._rearranged(runs.points)))):
            return
        before = np.tile(runs.points, (len(trials), 1))
        points = rules.grid.snap(trials.reshape(before.shape), before)
        roots = self.problem.roots(points)
        self.work += 3e5 * len(trials)
        designs = (
            Support(points[i : i + m], runs.weights, roots[i : i + m]) for i in range(0, len(points), m)
        )
        yield from filter(rules.kept_by, map(pooled, designs))

    def _rearranged(self, points: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the points after each joint move along a factor that has a gap.

        Either one setting pushes those beyond it along the factor, or two settings trade their values of it.
        """
        region, strides = self.problem.region, self.rules.strides
        for j in np.flatnonzero(strides):
            column, stride, ladder = region.continuous[j], strides[j], strides[j] * np.arange(len(points))
            finest = self.rules.grid.steps[j] or stride / 256
            for sign in (1, -1):
                order = np.argsort(sign * points[:, column])
                values = sign * points[order, column]
                for i in np.flatnonzero(np.diff(values) < 2 * stride):
                    for distance in np.geomspace(finest, stride, 1 + int(np.log2(stride / finest) / 2 + 0.9)):
                        pushed = (
                            np.maximum.accumulate(values + distance * (ladder == ladder[i]) - ladder) + ladder
                        )
                        end = sign * (region.high if sign > 0 else region.low)[j]
                        moved = points.copy()
                        moved[order, column] = sign * np.minimum(pushed, end - ladder[::-1])
                        yield moved
            for pair in itertools.combinations(range(len(points) * (points.shape[1] > 1)), 2):
                moved = points.copy()
                moved[list(pair), column] = points[list(pair[::-1]), column]
                yield moved
