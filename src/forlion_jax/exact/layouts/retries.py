"""The batched exchange in a layout. It keeps the layout and region, but no gap or limit on replicates."""

from collections.abc import Iterator

import numpy as np

from ...backend.arrays import bucket, padded
from ..batched import Coordinates, Exchange, Rows, Ties, exchange_kernel
from ..candidates import Candidates, coordinate_changes
from ..retries import iterated_search
from .scoring import Arrangement, Scoring
from .starts import drawn

_MOST_RUNS = 4096
_STEP = 3e5  # the work for one step of the whole batch
_EFFORT = 2.0  # relative to the effort for independent runs, which have fewer local optima
_MOST_FORCED, _SWEEPS = 9, 3


class TiedRetries:
    """The iterated local search for runs in a layout, on a batch of designs at once.

    A row of a design is one run. Under a cap alone, a row is one of the settings, which have equal counts.

    Attributes:
        count: the number of rows in each design.
    """

    def __init__(self, scoring: Scoring, candidates: Candidates, rng: np.random.Generator) -> None:
        self.scoring, self.candidates, self.rng, layout = scoring, candidates, rng, scoring.layout
        self.count = layout.most if len(layout.sizes) == 1 else layout.n
        self._single = coordinate_changes(scoring.rules.grid, candidates.design, 3)
        self._lots = 8 * np.log(scoring.comparison.basis.sensitivity(candidates.roots) + 1e-300)

    def best_designs(self, start: Arrangement, effort: float) -> Iterator[Arrangement]:
        """Search from `start` and random designs, and yield those that differ in value, from the best down.

        Nothing is yielded for a layout that the kernel cannot search.
        """
        scoring, layout, rng, count = self.scoring, self.scoring.layout, self.rng, self.count
        if count > _MOST_RUNS or layout.most < count or not (layout.easy | layout.hard).any():
            return
        sizes = layout.sizes if count == layout.n else np.array([count])
        strata, scale = np.repeat(np.arange(len(sizes)), sizes), np.sqrt(layout.n / count)
        members, blocks = self._members(layout.blocks[strata])
        kinds = [
            (layout.easy, np.arange(count), 1),
            (layout.hard, count + np.arange(len(members)), members.shape[1]),
        ]
        kinds = [kind for kind in kinds if kind[0].any()]
        cells = np.concatenate([indices for _, indices, _ in kinds])
        step_work = sum(len(indices) * self._work(columns, rows) for columns, indices, rows in kinds) / len(
            cells
        )
        size = int(np.clip(bucket(_STEP / step_work), 4, 32))

        starts = [
            start,
            *(drawn(scoring, self.candidates, rng, near=i % 2 == 0) for i in range(min(size, 8) - 1)),
        ]
        points = np.stack([self._runs(starts[i % len(starts)], sizes) for i in range(size)])
        designs = Rows(points, scoring.roots(points) * scale)

        def one_round(first: bool) -> tuple[Rows, np.ndarray, float]:
            """Perturb and improve every design. Return the new designs, their values and the work."""
            shuffled = rng.permutation(cells)
            most = len(cells) if first else min(len(cells), _MOST_FORCED)
            amounts = np.linspace(0, most, size) if first else rng.integers(1, most + 1, size)
            forced = np.where(np.arange(most)[:, None] < amounts, rng.integers(2**20, size=(most, size)), -1)
            # Those that were forced come last in the sweeps, so that the others can adapt to them.
            order = np.append(shuffled[:most], np.tile(shuffled[::-1], _SWEEPS))
            easy, hard = (
                self._coordinates(columns, scale) if columns.any() else None
                for columns in (layout.easy, layout.hard)
            )
            ties = Ties(members, blocks, np.full(scoring.q, scoring.precision), hard)
            none = Rows(points[0, :0], designs.roots[0, :0, ..., scoring.q :])
            exchange = Exchange(scoring.form, scoring.fixed, count, none, easy, None, ties)
            length = (1 + _SWEEPS) * len(cells)
            improved, values = exchange_kernel(
                exchange, len(order), padded(order, length), designs, padded(forced, length, -1).T
            )
            return improved, values, len(order) * (5e4 + size * step_work)

        for i in iterated_search(designs, one_round, scoring.comparison, _EFFORT * effort):
            counts = np.diff(np.arange(count + 1) * layout.n // count)
            if scoring.rules.admitted(designs.points[i], np.zeros_like(layout.easy))[1].all():
                yield scoring.arranged(designs.points[i], 1.0 * counts, strata)

    def _members(self, blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a row of runs for each block, filled up with -1, and each run's block.

        In a layout without blocks, each run is a block by itself.
        """
        blocks = np.arange(len(blocks)) if self.scoring.layout.ratio is None else blocks
        places = np.arange(len(blocks)) - np.searchsorted(blocks, blocks)
        members = np.full((blocks.max() + 1, places.max() + 1), -1)
        members[blocks, places] = np.arange(len(blocks))
        return members, blocks

    def _runs(self, design: Arrangement, sizes: np.ndarray) -> np.ndarray:
        """Return a design's point for each of the kernel's rows, in the order of the strata."""
        if self.count < self.scoring.layout.n:
            return np.resize(design.points, (self.count, design.points.shape[1]))
        order = np.argsort(design.strata, stable=True)
        return design.points[order].repeat(design.counts[order].astype(int), axis=0)

    def _pasted(self, columns: np.ndarray) -> int:
        """Return how many candidates lend their values in all of these columns at once.

        Such changes are needed because constraints may bar a change of one column alone.
        """
        region = self.scoring.rules.region
        tied = region.constrained or region.space.allowed is not None
        return 32 if tied else 4 * (columns.sum() > 1)

    def _work(self, columns: np.ndarray, rows: int) -> float:
        """Return the work of one design's step, in which so many rows change these columns together."""
        problem, p = self.scoring.problem, self.scoring.size
        choices = 1 + self._single[0][:, columns].sum() + self._pasted(columns)
        aimed, r = 1 + problem.objective.aimed, rows * problem.rank
        allowed = problem.region.space.allowed
        point_work = 4 * problem.work + (0 if allowed is None else allowed.size)
        return choices * (rows * point_work + problem.groups * (r * p * p * (1 + aimed) / 4 + 2 * r**3))

    def _coordinates(self, columns: np.ndarray, scale: float) -> Coordinates:
        """Return the changes to these columns: one at a time, or all to a random candidate's values."""
        scoring, (changed, values), count = self.scoring, self._single, self._pasted(columns)
        relevant, lots = changed[:, columns].any(axis=1), self._lots + self.rng.gumbel(size=len(self._lots))
        pasted = self.candidates.points[np.resize(np.argsort(-lots), count)]
        return Coordinates(
            scoring.problem.information.safest_form(),
            scoring.rules.region,
            scoring.basis * scale,
            np.vstack([changed[relevant], np.tile(columns, (count, 1))]),
            np.vstack([values[relevant], pasted]),
        )
