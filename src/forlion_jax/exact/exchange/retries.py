"""Iterated local search: a batch of designs is perturbed and improved in rounds, and keeps any gain."""

from collections.abc import Iterator

import numpy as np

from ...backend.arrays import bucket, padded
from ...study.groupings import members_of
from ..candidates import Candidates, coordinate_changes
from .batched import NO_RUN, Coordinates, Costs, Exchange, Rows, Ties, exchange_kernel
from .prices import Prices
from .scoring import Arrangement, Scoring
from .shortlist import STEP, Shortlist
from .starts import drawn

_WORK, _PATIENCE = 2.5e9, 60  # for the whole search: the most work, and the most rounds without a gain
MOST_LISTED, _MOST_RUNS = 256, 4096  # the most runs that move, with a list and without one
_MOST_FORCED = 8


class Retries:
    """The iterated local search on a batch of designs at once.

    With a `shortlist`, it keeps every rule. Without one, it keeps only the layout and the region.

    Attributes:
        count: the number of a design's rows that move. A row is one run, except under a cap on settings with
            no list, where it is one of the settings and those have equal counts.
        spare: how many of those rows hold no run at first, where the number of runs is open.
        rows: that number, padded for the kernel.
        strata: the stratum of each row that moves.
        ties: the blocks, if the layout has any.
        cells: what can move at a step: a row, or a whole plot, whose index comes after those of the rows.
        step_work: the work of one step in one design.
        designs: the number of designs in the batch.
    """

    def __init__(
        self,
        scoring: Scoring,
        candidates: Candidates,
        shortlist: Shortlist | None,
        rng: np.random.Generator,
        runs: int,
    ) -> None:
        """Prepare the search from starts that have at most so many `runs`."""
        self.scoring, self.candidates, self.shortlist, self.rng = scoring, candidates, shortlist, rng
        layout = scoring.layout
        if shortlist:
            is_open = scoring.budget is not None and scoring.budget.any_number
            self.spare = min(runs // 4 + 2, 12) * is_open
            self.count = min(runs + self.spare, MOST_LISTED)
            self.rows = max(bucket(self.count), 16)
        else:
            self.count = self.rows = layout.most if len(layout.sizes) == 1 else layout.n
            self.spare = 0
        sizes = layout.sizes if self.count == layout.n else np.array([self.count])
        self.strata = np.repeat(np.arange(len(sizes)), sizes)
        self.ties = _ties(scoring, self.strata) if scoring.q else None
        runs, plots = self.count * bool(layout.easy.any()), self.ties.plots if self.ties else ()
        self.cells = np.append(np.arange(runs), self.rows + np.arange(sum(map(len, plots))))
        self._scale = 1.0 if shortlist else np.sqrt(layout.n / self.count)
        self._changes = coordinate_changes(scoring.rules.grid, candidates.design, 3)
        self._lots = 8 * scoring.log_worth(candidates.points, candidates.roots)
        if shortlist:
            self.step_work = shortlist.work(self.rows, self._choices(layout.easy))
            self.designs = shortlist.designs
        else:
            work = runs * self._work(layout.easy, 1)
            for members, (hard, _) in zip(plots, layout.plots, strict=True):
                work += len(members) * self._work(hard, members.shape[1])
            self.step_work = work / max(len(self.cells), 1) + 1
            self.designs = int(np.clip(bucket(STEP / self.step_work), 4, 32))

    def best_designs(self, starts: list[Arrangement], effort: float) -> Iterator[Arrangement]:
        """Search from the `starts`, and yield the designs that differ in value, from the best down.

        Nothing is yielded for a layout that the kernel cannot search.

        Args:
            starts: designs that keep the layout, with the best first.
        """
        scoring, layout, count = self.scoring, self.scoring.layout, self.count
        # This is whether some runs must stay where they are.
        partly = bool(self.shortlist) and count - self.spare < max(start.counts.sum() for start in starts)
        if partly and scoring.restricted:
            return
        if not self.shortlist:
            if count > _MOST_RUNS or layout.most < count or not len(self.cells):
                return
            more = range(min(self.designs, 8) - len(starts))
            starts = starts + [drawn(scoring, self.candidates, self.rng, near=i % 2 == 0) for i in more]
            effort *= 2  # such layouts have more local optima
        starts = starts[:1] if partly else starts  # The designs of a batch share the runs that stay.
        designs, staying = self._batch(starts), self._staying(starts[0], partly)
        counts = np.ones(count) if self.shortlist else np.diff(np.arange(count + 1) * layout.n // count)
        for i in self._iterated(designs, staying, effort):
            made = np.flatnonzero(~np.isnan(designs.points[i, :count, 0]))
            if not len(points := designs.points[i, made]):
                continue
            points = scoring.rules.grid.standard(points) if self.shortlist else points
            if self.shortlist or scoring.rules.admitted(points, np.zeros_like(layout.easy))[1].all():
                yield (
                    scoring.arranged(points, 1.0 * counts[made], self.strata[made]).extended(staying).pooled()
                )

    def _batch(self, starts: list[Arrangement]) -> Rows:
        """Return the kernel's first designs, which repeat the moving runs of the `starts` in turn."""
        moving = []
        for start in starts:
            design = start.take(padded(rows := self._moving(start), self.rows))
            design.points[len(rows) : self.count], design.roots[len(rows) : self.count] = NO_RUN, 0.0
            moving.append(design)
        designs = [moving[i % len(moving)] for i in range(self.designs)]
        points = np.stack([design.points for design in designs])
        return Rows(points, self._scale * np.stack([design.roots for design in designs]))

    def _staying(self, design: Arrangement, partly: bool) -> Arrangement:
        """Return the runs that the kernel leaves alone, which are none unless the design moves `partly`."""
        moving = np.bincount(self._moving(design), minlength=len(design.counts)) if partly else design.counts
        return design._replace(counts=design.counts - moving)

    def _moving(self, design: Arrangement) -> np.ndarray:
        """Return the design's row for each row of the kernel. Runs are taken from all its rows in turn."""
        counts = np.minimum(design.counts, self.count).astype(int)
        turns = np.concatenate([np.arange(count) for count in counts])
        rows = np.repeat(np.arange(len(counts)), counts)[
            np.argsort(turns, stable=True)[: self.count - self.spare]
        ]
        return rows[np.argsort(design.strata[rows], stable=True)]

    def _iterated(self, designs: Rows, staying: Arrangement, effort: float) -> np.ndarray:
        """Improve `designs` in place, and return the indices of those that differ in value, best first.

        Args:
            staying: the runs that stay where they are.
        """
        fixed, costs = self.scoring.totals(staying).gram, self._costs(staying)
        prices = Prices(self.scoring, self.designs, self.rng)
        comparison, longest = self.scoring.comparison, 5 * max(len(self.cells), self.rows)
        values, idle, work, rounds = np.full(self.designs, -np.inf), 0, 0.0, 0
        while work < effort * _WORK and idle < effort * _PATIENCE and not comparison.enough(values.max()):
            order, forced = self._schedule(first=not rounds)
            improved, reached = exchange_kernel(
                self._exchange(fixed, designs)._replace(costs=costs),
                len(order),
                padded(order, longest),
                self._shuffled(designs),
                padded(forced, longest, -1).T,
                costs and prices.tariffs(len(order), len(self.cells), longest + 1),
            )
            idle = 0 if reached.max() > values.max() + 1e-6 * self.scoring.size else idle + 1
            work, rounds = work + len(order) * (5e4 + self.designs * self.step_work), rounds + 1
            better = reached > values - 1e-9
            for kept, new in zip(
                (*designs, values, prices.kept), (*improved, reached, prices.tried), strict=True
            ):
                kept[better] = new[better]
            if rounds % 8 == 0:  # the worst designs start afresh from the best ones
                ranked, few = np.argsort(values), max(len(values) // 8, 1)
                for kept in (*designs, values, prices.kept):
                    kept[ranked[:few]] = kept[ranked[-few:]]
        return np.unique(-values.round(9), return_index=True)[1]

    def _costs(self, staying: Arrangement) -> Costs | None:
        """Return the kernel's description of any budget, of which the `staying` runs take a part."""
        if (budget := self.scoring.budget) is None:
            return None
        return Costs(budget.cost.traced, self._scale**2 / budget.amount, budget.share(*staying[:2]))

    def _shuffled(self, designs: Rows) -> Rows:
        """Return the batch with each design's rows in a new random order within their strata."""
        order = np.argsort(self.strata + self.rng.random((self.designs, self.count)), axis=1)
        index = np.arange(self.designs)[:, None], padded(order.T, self.rows).T
        return Rows(designs.points[index], designs.roots[index])

    def _schedule(self, *, first: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return what moves at each step, and each design's forced choice in the first steps.

        Choice 0 is to stay. What was forced comes last in the sweeps, so that the rest can adapt to it. In
        the `first` round, some designs are changed altogether.
        """
        rng, size, shortlist, cells = self.rng, self.designs, self.shortlist, self.rng.permutation(self.cells)
        most = len(cells) if first else min(len(cells), _MOST_FORCED)
        amounts = np.linspace(0, most, size) if first else rng.integers(1, most + 1, size)
        choices, sweeps = rng.integers(2**20, size=(most, size)), 3
        if shortlist:
            near, sweeps = self._choices(self.scoring.layout.easy), 2 if shortlist.alone else 4
            locally = (rng.random(size) < 0.75) & (not first and not shortlist.alone)
            choices = np.where(locally, choices % near, near + choices % shortlist.length)
        sweeps = sweeps if self.scoring.budget is None else 4
        forced = np.where(np.arange(most)[:, None] < amounts, choices, 0 if shortlist else -1)
        return np.append(cells[:most], np.tile(cells[::-1], sweeps)), forced

    def _exchange(self, fixed: np.ndarray, designs: Rows) -> Exchange:
        """Return what the designs share in one round, with new candidates."""
        scoring, layout = self.scoring, self.scoring.layout
        no_list = Rows(designs.points[0, :0], designs.roots[0, :0, ..., scoring.q :]), None
        listed, restrictions = self.shortlist.drawn(self.rng) if self.shortlist else no_list
        ties = self.ties and self.ties._replace(
            hard=tuple(self._coordinates(hard) for hard, _ in layout.plots)
        )
        return Exchange(
            scoring.form, fixed, self.count, listed, self._coordinates(layout.easy), restrictions, ties
        )

    def _pasted(self, columns: np.ndarray) -> int:
        """Return how many candidates lend their values in all of these columns at once, for want of a list.

        Such changes are needed because constraints may bar a change of one column alone.
        """
        region = self.scoring.rules.region
        tied = region.constrained or region.table is not None
        return 0 if self.shortlist else 32 if tied else 4 * (columns.sum() > 1)

    def _choices(self, columns: np.ndarray) -> int:
        """Return the number of a row's choices beside the list: to stay, or to change these columns."""
        if not columns.any() or (self.shortlist and self.shortlist.alone):
            return 1
        return int(1 + self._changes[0][:, columns].sum() + self._pasted(columns))

    def _work(self, columns: np.ndarray, rows: int) -> float:
        """Return the work of one design's step, in which so many rows change these columns together."""
        problem, p = self.scoring.problem, self.scoring.size
        aimed, r, allowed = 1 + problem.objective.aimed, rows * problem.rank, problem.region.table
        point_work = 4 * problem.work + (0 if allowed is None else allowed.size)
        update_work = problem.groups * (r * p * p * (1 + aimed) / 4 + 2 * r**3)
        return self._choices(columns) * (rows * point_work + update_work)

    def _coordinates(self, columns: np.ndarray) -> Coordinates | None:
        """Return any changes to these columns: one at a time, or all to a random candidate's values."""
        if self._choices(columns) == 1:
            return None
        scoring, (changed, values), count = self.scoring, self._changes, self._pasted(columns)
        relevant = changed[:, columns].any(axis=1)
        lots = self._lots + self.rng.gumbel(size=len(self._lots)) if count else self._lots[:1]
        return Coordinates(
            scoring.problem.information.safest_form(),
            scoring.rules.region,
            scoring.basis * self._scale,
            np.vstack([changed[relevant], np.tile(columns, (count, 1))]),
            np.vstack([values[relevant], self.candidates.points[np.resize(np.argsort(-lots), count)]]),
        )


def _ties(scoring: Scoring, strata: np.ndarray) -> Ties:
    """Return the kernel's description of blocks, from the stratum of each run."""
    clusters, loadings = scoring.clusters.labels[strata], scoring.clusters.loadings[strata]
    plots = tuple(members_of(labels[strata]) for _, labels in scoring.layout.plots)
    return Ties(members_of(clusters), clusters, loadings, scoring.priors, plots, ())
