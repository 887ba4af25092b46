"""The value of a design in a layout, and of many changes to it at once."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...backend.arrays import bucket
from ...backend.kernels import in_batches
from ...criteria.general import values_kernel
from ...space.rows import row_keys
from ...space.skips import has_skips
from ...study.covariance import Covariance, adjusted, before_any_run, spread, stacked
from ...study.groupings import Clusters
from ..budget import Budget, charge
from ..comparison import RIDGE, Comparison
from ..layout import Layout
from ..rules import Rules

_MOST_FOR_A_POINT = 1e6  # the most work that is counted for one point of a costly model
_SETTING = 1e-6  # the efficiency that one more setting must add


class Arrangement(NamedTuple):
    """A design in a layout: its settings, with their counts, their strata and their `Scoring.roots`.

    In the trials of a move, `points` and `roots` have a leading axis for the trials.
    """

    points: Float[np.ndarray, "... points factors"]
    counts: Float[np.ndarray, " points"]
    strata: Int[np.ndarray, " points"]
    roots: Float[np.ndarray, "... points groups rows columns"]

    def take(self, index: np.ndarray) -> "Arrangement":
        """Return these rows of the design."""
        return Arrangement(*(field[index] for field in self))

    def trial(self, index: int | np.ndarray) -> "Arrangement":
        """Return these of a move's trials."""
        return self._replace(points=self.points[index], roots=self.roots[index])

    def extended(self, other: "Arrangement") -> "Arrangement":
        """Return the design with the rows of another after its own."""
        return Arrangement(*map(np.concatenate, zip(self, other, strict=True)))

    def row_keys(self) -> np.ndarray:
        """Return a hash of each row's stratum and setting."""
        return row_keys(self.points) + self.strata.astype(np.uint64)

    def pooled(self) -> "Arrangement":
        """Return the design with each setting once in each stratum, and none without a run."""
        used = self.take(self.counts > 0)
        _, first, same = np.unique(used.row_keys(), return_index=True, return_inverse=True)
        return used.take(first)._replace(counts=np.bincount(same, used.counts))


class Totals(NamedTuple):
    """The sums of products of a design's roots, where U is their columns for effects and Z the others.

    A cluster of runs adds Z'Z - Z'U P^-1 U'Z to the information, where P = D + U'U, as in `covariance.py`.

    Attributes:
        gram: Z'Z over all the runs, plus a ridge and a stand-in for what fixed blocks absorb.
        sums: [P, U'Z] for each cluster.
    """

    gram: Float[np.ndarray, "groups parameters parameters"]
    sums: Float[np.ndarray, "clusters groups effects columns"]

    @property
    def effects(self) -> Float[np.ndarray, "clusters groups effects parameters"]:
        """The matrix P^-1 U'Z, which is how much of each parameter's column the effects take up."""
        precisions, products = np.split(self.sums, [count := self.sums.shape[-2]], axis=-1)
        return np.linalg.solve(precisions, products) if count > 1 else products / (precisions if count else 1)

    @property
    def information(self) -> Float[np.ndarray, "groups parameters parameters"]:
        """The design's whitened information per run."""
        if not self.sums.size:
            return self.gram
        return self.gram - stacked(self.sums[..., self.sums.shape[-2] :]).mT @ stacked(self.effects)


class Scoring:
    """The judge of designs in a layout. A *merit* is the `Comparison`'s value, less a cost for broken rules.

    Attributes:
        problem: the problem whose roots have the q columns of a block's effects first.
        clusters, priors: the clusters of the strata, and the `Totals.sums` of each before any run.
        basis: the matrix that whitens those roots, and scales them to one run's share.
        fixed: a stand-in for the information on what fixed blocks absorb, which no criterion then depends on.
        scales: a typical step scale for each continuous factor.
        setting_cost, breach_cost: what one more row of a design must add to its value, and what a breach of a
            rule costs, which is more than it could ever gain.
        restricted: whether there is a cap on settings, a limit on runs or a gap that a design could breach.
        budget: what the runs may cost, or None.
        surcharge: the value that a search now puts on a unit of log overspending, or None to bar it.
        work: roughly the nanoseconds spent. Counting work, and not time, keeps results repeatable.
    """

    def __init__(
        self,
        comparison: Comparison,
        rules: Rules,
        layout: Layout,
        absorbed: np.ndarray,
        scales: np.ndarray,
        budget: Budget | None = None,
    ) -> None:
        self.scales, self.budget = scales, budget
        self.surcharge: float | None = None
        self.comparison, self.rules, self.layout, self.work = comparison, rules, layout, 0.0
        problem, basis, p = comparison.problem, comparison.basis.basis, comparison.problem.size
        if layout.groupings:
            problem = problem.replace(information=problem.information.with_block_effects())
        problem = problem.skipping if has_skips(layout.values) else problem
        self.problem, self.size, self.q = problem, p, problem.information.shape[1] - p
        self.clusters = Clusters.of(layout.blocks)
        precisions = Covariance(tuple(np.minimum(layout.ratios, 1e7)) or (0.0,)).precisions
        self.priors = before_any_run(precisions[self.clusters.groupings].repeat(self.q, axis=1), p)
        self.basis = np.tile(np.eye(self.q + p), (len(basis), 1, 1))
        self.basis[:, self.q :, self.q :] = basis / np.sqrt(layout.n)
        lost = np.linalg.qr(np.linalg.solve(basis, absorbed[None]))[0]
        self.fixed, self.form = lost @ lost.mT, comparison.basis.form
        self.setting_cost, self.breach_cost = _SETTING * p, 100 * p
        self.restricted = layout.capped or rules.limited or bool(rules.gaps.any())
        self._evaluated: set[int] = set()
        self._batch = int(np.clip(bucket(2**15 / (len(basis) * p * p)), 4, 128))

    def _work_of_the_model(self, points: np.ndarray) -> float:
        """Return the work to count for evaluating the model at these points, and note them as evaluated.

        A costly model remembers its results, and is allowed some thousands, however long they take.
        """
        points = points.reshape(-1, points.shape[-1])
        if not self.problem.simulator:
            return 8 * self.problem.work * len(points)
        known = len(self._evaluated)
        self._evaluated.update(row_keys(points).tolist())
        fresh = len(self._evaluated) - known
        return 8 * self.problem.numbers * len(points) + min(8 * self.problem.work, _MOST_FOR_A_POINT) * fresh

    def roots(self, points: Float[np.ndarray, "... factors"]) -> Float[np.ndarray, "... groups rows columns"]:
        """Return the points' whitened roots, with q columns for a block's effects and then p for theta."""
        roots = self.problem.roots(points.reshape(-1, points.shape[-1]))
        self.work += 2e5 + len(roots) * (200 + roots[0].size * len(self.basis[0]))
        self.work += self._work_of_the_model(points)
        whitened = self.whitened(roots)
        return whitened.reshape(*points.shape[:-1], *whitened.shape[1:])

    def whitened(self, roots: np.ndarray) -> Float[np.ndarray, "points groups rows columns"]:
        """Return the problem's roots in the `basis`, with an axis for the groups."""
        groups, width, _ = self.basis.shape
        rows = stacked(roots.reshape(len(roots), groups, -1, width)) @ self.basis
        return rows.reshape(groups, len(roots), -1, width).swapaxes(0, 1)

    def log_worth(self, points: np.ndarray, roots: np.ndarray) -> Float[np.ndarray, " points"]:
        """Return the log of the approximate design's sensitivity at some points, for their price if any."""
        prices = 1.0 if self.budget is None else self.budget.prices(points, self.layout.n)
        return np.log(self.comparison.basis.sensitivity(roots) / prices + 1e-300)

    def arranged(self, points: np.ndarray, counts: np.ndarray, strata: np.ndarray) -> Arrangement:
        """Return the pooled design with these points, counts and strata, and compute its roots."""
        return Arrangement(points, counts, strata, self.roots(points)).pooled()

    def totals(self, design: Arrangement, others: Totals | None = None) -> Totals:
        """Return a design's totals, added to those of any `others`. Negative counts take runs away."""
        q, priors = self.q, self.priors[:, None].repeat(len(self.basis), axis=1)
        gram, sums = others or Totals(self.fixed + RIDGE * np.eye(self.size), priors)
        weighted = design.counts[:, None, None, None] * design.roots
        gram = gram + stacked(weighted[..., q:]).mT @ stacked(design.roots[..., q:])
        self.work += 5e4 + weighted.size * (20 + self.size)
        if not q:
            return Totals(gram, sums)
        rows, sums = self.with_effects(design), sums.copy()
        products = design.counts[:, None, None, None] * rows[..., : -self.size].mT @ rows
        np.add.at(sums, self.clusters.labels[design.strata], products)
        return Totals(gram, sums)

    def with_effects(self, design: Arrangement) -> np.ndarray:
        """Return a design's roots with the columns of all the effects in each row's cluster."""
        return np.asarray(spread(design.roots, self.q, self.clusters.loadings[design.strata]))

    def value(self, totals: Totals) -> float:
        """Return the relative value of the design with these totals, which is -1e9 at the least."""
        return float(max(self.comparison.basis.at(totals.information).value, -1e9))

    def merit(self, design: Arrangement) -> float:
        """Return a design's relative value, less a large cost for each breach of a rule."""
        return self.value(self.totals(design)) - self._penalty(design)

    def _penalty(self, design: Arrangement) -> float:
        """Return what a design's value loses for its breaches, and for what it spends."""
        spending = self.charges(design.take(np.arange(0)), design.points[None], design.counts)[0]
        return float(self.breach_cost * self.breaches(design) + spending)

    @property
    def tariff(self) -> tuple[float, float, float]:
        """The last three arguments of `charge`, as they now stand."""
        if self.budget is not None and not self.budget.is_limit:
            return self.size, self.size, 0.0
        # To overspend is worse than any loss of value, but not as bad as to break a rule.
        barred = (
            0.0,
            30 * self.size * max(self.budget.tightness if self.budget else 0, 1),
            self.breach_cost / 4,
        )
        return barred if self.surcharge is None else (0.0, self.surcharge, 0.0)

    def charges(self, rest: Arrangement, trials: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Return what is taken off the value of the `rest` with each trial's points, for what they spend."""
        if self.budget is None:
            return np.zeros(len(trials))
        self.work += 2e5 + 200 * len(trials)
        return charge(self.budget.share(*rest[:2]) + self.budget.share(trials, counts), *self.tariff)

    def overspends(self, design: Arrangement) -> bool:
        """Return whether a design costs more than the budget allows."""
        return self.budget is not None and self.budget.is_exceeded(design.points, design.counts)

    def is_allowed(self, design: Arrangement) -> bool:
        """Return whether a design keeps every rule, and any budget."""
        return not (self.breaches(design) or self.overspends(design))

    def preference(self, design: Arrangement) -> float:
        """Return the score by which whole designs are ranked: their merit, less the cost of their rows.

        Where the merit rests on a ridge or a soft minimum, runs that are not in blocks get their true value.
        """
        objective, cost = self.problem.objective, self.setting_cost * len(design.points)
        if objective.smooth or objective.terms.function is not None or self.q:
            return self.merit(design) - cost
        value = self.comparison.value(self.problem.support(design.points, design.counts))
        self.work += 1e6
        return value - cost - self._penalty(design)

    def values(self, rest: Totals, trials: Arrangement) -> Float[np.ndarray, " trials"]:
        """Return the value of the runs whose totals are `rest`, together with each of the `trials`.

        A trial of few rows is a low-rank update. Otherwise each trial's information is evaluated in full.
        """
        rows = np.sqrt(trials.counts)[:, None, None, None] * self.with_effects(trials)
        clusters = self.clusters.labels[trials.strata]
        by_cluster = [adjusted(stacked(rows[:, clusters == j]), rest.sums[j]) for j in np.unique(clusters)]
        added, matrix = np.concatenate(by_cluster, axis=-2), rest.information
        self.work += 3e5 + added.size * self.size
        if added.shape[-2] <= max(self.size // 2, 1) and self.form.function is None:
            evaluation = self.comparison.basis.at(matrix)
            if evaluation.value > -np.inf:
                return evaluation.with_each(added.reshape(len(added), -1, self.size), 1.0)
        matrices = matrix + added.mT @ added
        self.work += matrices.size * (10 + self.size / 2 + 200 * (self.form.function is not None))
        return in_batches(functools.partial(values_kernel, self.form), matrices, self._batch)

    def breaches(self, design: Arrangement) -> float:
        """Count a design's settings and runs too many, and its points that break a gap."""
        return float(self.added_breaches(design.take(np.arange(0)), design.points[None], design.counts)[0])

    def added_breaches(
        self, rest: Arrangement, trials: Float[np.ndarray, "trials points factors"], counts: np.ndarray
    ) -> Float[np.ndarray, " trials"]:
        """Count the breaches that each trial's points, with these counts, add to those of the `rest`."""
        if not self.restricted:
            return np.zeros(len(trials))
        rules, (count, size, width) = self.rules, trials.shape
        points = rules.region.standard(np.vstack([rest.points, trials.reshape(-1, width)]))
        # Settings are numbered. `held` are those of the rest, and `taken` counts its runs at the trials'.
        _, settings = np.unique(row_keys(points), return_inverse=True)
        held, settings = np.split(settings, [len(rest.points)])
        taken = np.bincount(held, rest.counts, len(points))[settings]
        # Each setting is kept once for each trial that has it, which is its owner.
        owners = np.arange(count).repeat(size)
        _, first, same = np.unique(settings * count + owners, return_index=True, return_inverse=True)
        owners, taken, points = owners[first], taken[first], points[len(held) :][first]
        used = len(np.unique(held)) + np.bincount(owners, taken == 0)
        breaches = np.maximum(used - self.layout.most, 0.0) * self.layout.capped
        if rules.limited:
            room = np.maximum(rules.limits(points) - taken, 0)
            breaches += np.bincount(owners, np.maximum(np.bincount(same, np.tile(counts, count)) - room, 0))
        if rules.gaps.any():
            breaches += np.bincount(owners, rules.clashes(points, rest.points))
            breaches += [rules.clashes(trial, trial).sum() for trial in trials] if size > 1 else 0
            self.work += count * (3e4 * (size > 1) + 10 * size * (size + len(held)))
        self.work += 1e5 + 40 * (trials.size + rest.points.size)
        return breaches
