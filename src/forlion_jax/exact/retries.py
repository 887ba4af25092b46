"""Iterated local search: a batch of designs is perturbed and improved in rounds, and keeps any gain."""

from collections.abc import Callable, Iterator

import jax
import numpy as np

from ..backend.arrays import bucket, padded
from ..solver.support import Support, pooled
from .batched import Coordinates, Exchange, Restrictions, Rows, exchange_kernel
from .candidates import Candidates, coordinate_changes
from .comparison import Comparison
from .rules import Rules

_DESIGNS, _CANDIDATES = 32, 512  # the most in a batch, and the most in its list
# Work is counted in what is roughly a nanosecond on one core.
_STEP, _WORK = 3e5, 2.5e9  # for one step of the whole batch, and for the whole search
_LISTED = 1024  # combinations, past which runs also change one coordinate at a time
_PATIENCE = 60  # rounds without a gain
_MOST_RUNS = 256  # of a longer design, the others stay where they are
_MOST_FORCED = 8
_FEWEST_DESIGNS, _FEWEST_CANDIDATES = 4, 32


class Retries:
    """The iterated local search for independent runs, on a batch of designs at once.

    Work is counted, and not timed, so that results are repeatable.

    Attributes:
        count: the number of runs that may move.
        rows: that number, padded for the kernel.
        designs: the number of designs in the batch.
        listed: the number of candidates in each round's list.
        neighbours: the number of a run's other choices, which are its own place and its coordinate changes.
        step_work: the work of moving one run in every design.
    """

    def __init__(self, ideal: Support, candidates: Candidates, rules: Rules, comparison: Comparison) -> None:
        problem = self.problem = candidates.problem
        self.ideal, self.candidates, self.rules, self.comparison = ideal, candidates, rules, comparison
        self.count = min(rules.n, _MOST_RUNS)
        self.rows = max(bucket(self.count), 16)
        self.coordinates = self._coordinates()
        self.neighbours = 1 + (0 if self.coordinates is None else len(self.coordinates.values))
        self.restricted = rules.limited or bool(rules.by_name) or rules.settings < rules.n
        r, p, aimed = problem.rank, problem.size, problem.objective.aimed
        compared = bool(rules.by_name) * 4 * len(rules.gaps)
        candidate_work = problem.groups * (
            (0.4 + 0.6 * aimed) * r * r * p + 12 * r**3 * (r > 1) + 40 * (problem.groups > 1)
        )
        candidate_work += 4 + compared
        self.designs = int(np.clip(bucket(_STEP / candidate_work / 64), _FEWEST_DESIGNS, _DESIGNS))
        most = min(_CANDIDATES if self.coordinates is None else 256, bucket(len(candidates.points)))
        self.listed = max(min(bucket(_STEP / candidate_work / self.designs), most), _FEWEST_CANDIDATES)
        neighbour_work = candidate_work + problem.numbers * p / 2 + 4 * problem.work + self.rows * compared
        pairs = 8 * self.rows**2 * (rules.settings < rules.n)
        self.step_work = 5e4 + self.designs * (
            self.listed * candidate_work + self.neighbours * neighbour_work + pairs
        )
        self.sensitivities = comparison.basis.sensitivity(candidates.roots)

    def best_designs(
        self, starts: list[Support], effort: float, rng: np.random.Generator
    ) -> Iterator[Support]:
        """Search from the `starts`, and yield the designs that differ in value, from the best down.

        Args:
            starts: designs that keep the rules, with the best first.
        """
        if self.count < self.rules.n and self.restricted:
            return
        starts = starts if self.count == self.rules.n else starts[:1]
        fixed, *_ = (parts := [self._split(start) for start in starts])[0]
        designs = jax.tree.map(
            lambda *fields: np.stack(fields), *(parts[i % len(parts)][1] for i in range(self.designs))
        )
        known = pooled(Support(*map(np.concatenate, zip(*starts, self.ideal, strict=True))))
        beside = self.rules.beside(starts[0].points)
        known = pooled(known.extended(beside, self.problem.roots(beside)), empty=True)
        matrix = self.comparison.matrix(fixed, ridge=0.0)

        def one_round(first: bool) -> tuple[Rows, np.ndarray, float]:
            """Perturb and improve every design. Return the new designs, their values and the work."""
            order, forced = self._schedule(rng, first=first)
            exchange = self._exchange(matrix, known, rng)
            improved, reached = exchange_kernel(
                exchange,
                len(order),
                padded(order, 6 * self.rows),
                self._shuffled(designs, rng),
                padded(forced, 6 * self.rows).T,
            )
            return improved, reached, len(order) * self.step_work

        for i in iterated_search(designs, one_round, self.comparison, effort):
            points = self.rules.grid.standard(designs.points[i, : self.count])
            runs = self.problem.support(points, np.ones(self.count))
            yield pooled(Support(*map(np.concatenate, zip(fixed, runs, strict=True))))

    def _split(self, design: Support) -> tuple[Support, Rows]:
        """Return the runs that stay, and those that may move, which come from all settings in turn."""
        counts = np.minimum(design.weights, self.count).astype(int)
        turns = np.concatenate([np.arange(count) for count in counts])
        moving = np.repeat(np.arange(len(counts)), counts)[np.argsort(turns, kind="stable")[: self.count]]
        fixed = design._replace(weights=design.weights - np.bincount(moving, minlength=len(counts)))
        return fixed, self._runs(
            *(padded(field[moving], self.rows) for field in (design.points, design.roots))
        )

    def _runs(self, points: np.ndarray, roots: np.ndarray) -> Rows:
        """Return points as the kernel's rows, with their roots whitened and scaled to one run's share."""
        whitened = self.comparison.basis.whiten(roots) / np.sqrt(self.rules.n)
        return Rows(points, whitened.reshape(len(points), self.problem.groups, -1, self.problem.size))

    def _shuffled(self, designs: Rows, rng: np.random.Generator) -> Rows:
        """Return the batch with the runs of each design in a new random order."""
        order = rng.permuted(np.tile(np.arange(self.count), (self.designs, 1)), axis=1)
        index = np.arange(self.designs)[:, None], padded(order.T, self.rows).T
        return Rows(designs.points[index], designs.roots[index])

    def _schedule(self, rng: np.random.Generator, *, first: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the run that moves at each step, and each design's forced choice there, or -1 for none.

        Runs that were forced come last in the sweeps, so that the others can adapt to them. In the `first`
        round, some designs are changed altogether.
        """
        most = self.count if first else min(self.count, _MOST_FORCED)
        amounts = np.linspace(0, most, self.designs) if first else rng.integers(1, most + 1, self.designs)
        choices = rng.integers(self.neighbours, self.neighbours + self.listed, (most, self.designs))
        if self.coordinates is not None and not first:
            choices = np.where(
                rng.random(self.designs) < 0.75, rng.integers(self.neighbours, size=choices.shape), choices
            )
        sweeps = np.tile(np.arange(self.count)[::-1], 2 if self.coordinates is None else 4)
        forced = np.where(np.arange(most)[:, None] < amounts, choices, 0)
        return np.append(np.arange(most), sweeps), padded(forced, most + len(sweeps), -1)

    def _exchange(self, fixed: np.ndarray, known: Support, rng: np.random.Generator) -> Exchange:
        """Return what the designs share in one round, with a new list of candidates.

        The list is drawn at random, because the candidates of the highest sensitivity are much alike.

        Args:
            fixed: the information of the runs that stay.
            known: good points, which fill up to half of the list if it cannot hold every candidate.
        """
        candidates, rules = self.candidates, self.rules
        reused = rng.permutation(len(known.points))[
            : self.listed // 2 * (len(candidates.points) > self.listed)
        ]
        lots = 16 * np.log(self.sensitivities + 1e-300) + rng.gumbel(size=len(self.sensitivities))
        drawn = np.resize(np.argsort(-lots), self.listed - len(reused))
        points = np.concatenate([known.points[reused], candidates.points[drawn]])
        listed = self._runs(points, np.concatenate([known.roots[reused], candidates.roots[drawn]]))
        restrictions = None
        if self.restricted:
            gaps, settings = (
                rules.gaps if rules.by_name else None,
                rules.settings if rules.settings < rules.n else None,
            )
            restrictions = Restrictions(rules.limits(points), float(rules.most or rules.n), gaps, settings)
        return Exchange(self.comparison.basis.form, fixed, self.count, listed, self.coordinates, restrictions)

    def _coordinates(self) -> Coordinates | None:
        """Return the changes of one coordinate that a run may make, or None if it is to make none.

        They serve where a list would hold too few of the combinations, and one factor can change by itself.
        """
        region = self.problem.region
        constraints = region.box.constraints
        tied = constraints is not None and (constraints.mixture or any(constraints.equal))
        if (
            tied
            or self.problem.simulator  # the kernel would hold the model
            or region.space.allowed is not None
            or region.combination_count * 3 ** len(region.continuous) <= _LISTED
        ):
            return None
        basis = self.comparison.basis.basis / np.sqrt(self.rules.n)
        changes = coordinate_changes(self.rules.grid, self.ideal, 3)
        return Coordinates(self.problem.information.safest_form(), region, basis, *changes)


def iterated_search(
    designs: Rows,
    one_round: Callable[[bool], tuple[Rows, np.ndarray, float]],
    comparison: Comparison,
    effort: float,
) -> np.ndarray:
    """Improve `designs` in place, and return the indices of those that differ in value, from the best down.

    Args:
        one_round: a function that is told whether the round is the first, and returns new designs, their
            values and its work.
    """
    values, idle, work, rounds = np.full(len(designs.points), -np.inf), 0, 0.0, 0
    while work < effort * _WORK and idle < effort * _PATIENCE and not comparison.enough(values.max()):
        improved, reached, spent = one_round(not rounds)
        idle = 0 if reached.max() > values.max() + 1e-6 * comparison.problem.size else idle + 1
        better, work, rounds = reached > values - 1e-9, work + spent, rounds + 1
        for kept, new in zip((*designs, values), (*improved, reached), strict=True):
            kept[better] = new[better]
        if rounds % 8 == 0:  # the worst designs start afresh from the best ones
            ranked, few = np.argsort(values), max(len(values) // 8, 1)
            for kept in (*designs, values):
                kept[ranked[:few]] = kept[ranked[-few:]]
    return np.unique(-values.round(9), return_index=True)[1]
