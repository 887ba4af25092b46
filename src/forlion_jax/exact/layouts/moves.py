"""Local search in a layout, which moves runs, whole plots and shared factors while the design improves."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ...space.neighbours import repeats
from ...space.rows import first_of_each, row_keys
from ..candidates import Candidates, coordinate_changes
from .polish import polished
from .scoring import Arrangement, Scoring

GAIN = 1e-8  # the least gain in efficiency that counts
_SETTING = 1e-6  # the efficiency that one more setting must add
_HELD = 2**21  # the most numbers in the roots of one move's trials


class Move(NamedTuple):
    """A change in which some runs of a design all take the same new values.

    Attributes:
        rows: the rows of the design that the runs come from.
        amounts: the number of runs that move from each of those rows.
        columns: whether each factor may change.
    """

    rows: Int[np.ndarray, " points"]
    amounts: Float[np.ndarray, " points"]
    columns: Bool[np.ndarray, " factors"]


class Moves:
    """The local search that refines one design in a layout at a time."""

    def __init__(self, scoring: Scoring, candidates: Candidates, rng: np.random.Generator) -> None:
        self.scoring, self.candidates, self.rng = scoring, candidates, rng
        self.layout, self.rules, self.region = scoring.layout, scoring.rules, scoring.rules.region
        self._changes = coordinate_changes(self.rules.grid, candidates.design, 9)
        self._lots = 4 * np.log(scoring.comparison.basis.sensitivity(candidates.roots) + 1e-300)

    def improved(self, design: Arrangement, until: float, *, roughly: bool = False) -> Arrangement:
        """Return the design after moving its runs until no move raises the merit.

        The search ends early once the scoring's work is past `until` and the design keeps the rules.

        Args:
            roughly: whether to make no small moves, and so keep to values that have been evaluated before.
        """
        scoring = self.scoring
        design = design if roughly else polished(scoring, design)
        merit = scoring.merit(design)
        for _ in range(100):
            before = merit
            for key in self._keys(design):
                for move in self._moves(design, key):
                    moved, reached = self._best(design, move, self._trials(design, move, far=roughly))
                    if reached > merit + scoring.size * (
                        _SETTING if len(moved.points) > len(design.points) else GAIN
                    ):
                        design, merit = moved, reached
                        break
                if scoring.work > until and not scoring.breaches(design.points[None], design.counts)[0]:
                    return design
            if merit == before:
                break
            design = design if roughly else polished(scoring, design)
            merit = scoring.merit(design)
        return design

    def joined(self, design: Arrangement) -> Arrangement:
        """Return the design with nearly equal settings of a stratum made one, where that costs nothing."""
        scoring, sizes = self.scoring, np.abs(design.points).max(axis=0)
        least, points = scoring.merit(design) - scoring.size * GAIN, design.points
        for row in range(len(points)):
            near = (np.abs(points[:row] - points[row]) <= 1e-3 * sizes).all(axis=1)
            for twin in np.flatnonzero(near & (design.strata[:row] == design.strata[row]))[:1]:
                (trial := points.copy())[row] = points[twin]
                if scoring.merit(scoring.arranged(trial, design.counts, design.strata)) >= least:
                    points = trial
        return design if points is design.points else scoring.arranged(points, design.counts, design.strata)

    def perturbed(self, design: Arrangement) -> Arrangement:
        """Return the design after a few random moves, which are made whatever they lose."""
        for _ in range(self.rng.integers(1, 4)):
            keys = self._keys(design)
            if moves := list(self._moves(design, keys[self.rng.integers(len(keys))])):
                move = moves[self.rng.integers(len(moves))]
                if len(trials := self._trials(design, move, far=True)):
                    design = self._best(design, move, self.rng.permutation(trials)[:2])[0]
        return design

    def _keys(self, design: Arrangement) -> list[tuple[str, int]]:
        """Return what moves in a sweep: the shared factors, then whole plots and rows in random order.

        Rows come and go during the sweep, so each is known by its hash.
        """
        layout, rows = self.layout, self.rng.permutation(design.row_keys()).tolist()
        plots = self.rng.permutation(layout.blocks.max() + 1).tolist()
        shared = [("shared", 0)] * int(min(layout.shared.sum(), 3))
        return (
            shared
            + [("plot", plot) for plot in plots * bool(layout.hard.any())]
            + [("row", row) for row in rows]
        )

    def _moves(self, design: Arrangement, key: tuple[str, int]) -> Iterator[Move]:
        """Yield the moves for one of the `_keys`. A row moves all of its runs first, and then ever fewer."""
        layout, (kind, which), counts = self.layout, key, design.counts
        if kind != "row":
            rows = np.flatnonzero((layout.blocks[design.strata] == which) | (kind == "shared"))
            yield Move(rows, counts[rows], layout.shared if kind == "shared" else layout.hard)
            if layout.capped and kind == "plot":  # the plots with the same values hold each other in place
                same = (design.points == design.points[rows[0]])[:, layout.hard].all(axis=1)
                yield Move(np.flatnonzero(same), counts[same], layout.hard)
            return
        if not layout.easy.any() or not len(rows := np.flatnonzero(design.row_keys() == np.uint64(which))):
            return
        same = np.flatnonzero((design.points == design.points[rows]).all(axis=1))
        if layout.capped and len(same) > 1:
            yield Move(same, counts[same], layout.easy)
        count = counts[rows[0]]
        for amount in dict.fromkeys([count, *(np.ceil(count / 8.0 ** np.arange(0.34, 14)))]):
            yield Move(rows, np.array([amount]), layout.easy)

    def _best(self, design: Arrangement, move: Move, trials: np.ndarray) -> tuple[Arrangement, float]:
        """Return the design after the best of a move's trials, and its merit, which is -inf for no trials."""
        if not len(trials):
            return design, -np.inf
        counts = design.counts.copy()
        counts[move.rows] -= move.amounts
        rest = design._replace(counts=counts).take(counts > 0)
        added = Arrangement(trials, move.amounts, design.strata[move.rows], self.scoring.roots(trials))
        merits = self.scoring.merits(rest, added)
        chosen = added._replace(points=trials[best := merits.argmax()], roots=added.roots[best])
        return Arrangement(*map(np.concatenate, zip(rest, chosen, strict=True))).pooled(), merits[best]

    def _trials(
        self, design: Arrangement, move: Move, far: bool
    ) -> Float[np.ndarray, "trials points factors"]:
        """Return the moving rows' new points in each trial of a move, on the grid and in the region."""
        points, layout = design.points[move.rows], self.layout
        values = np.where(move.columns, self._values(design, move, far), points[0])
        values = self.rules.spaced(self.rules.grid.rounded(values, move.columns), move.columns)
        if self.region.constrained:  # they may hold only for times that are in order
            ordered = self.rules.grid.standard(values)
            values = np.where(
                (ordered == values)[:, ~move.columns].all(axis=1, keepdims=True), ordered, values
            )
        values = values[first_of_each(values)]
        values = values[(values != points[0]).any(axis=1)]
        if len(values) > (
            most := max(_HELD // max(design.roots[move.rows].size, design.roots[0].size * 8), 8)
        ):
            values = self.rng.permutation(values)[:most]
        trials = np.where((values != points[0])[:, None], values[:, None], points)
        flat, feasible = self.rules.admitted(trials.reshape(-1, points.shape[1]), layout.easy)
        self.scoring.work += 3e5 + trials.size * (60 + 2000 * self.region.constrained)
        return flat.reshape(trials.shape)[feasible.reshape(trials.shape[:2]).all(axis=1)]

    def _values(self, design: Arrangement, move: Move, far: bool) -> np.ndarray:
        """Return points that the first moving row may take values from. If `far`, leave out small moves."""
        region, point, candidates = self.region, design.points[move.rows[0]], self.candidates
        others = self.rng.permutation(design.points)[:64]
        splits = move.amounts[0] < design.counts[move.rows[0]]
        if splits and self.layout.capped and len(np.unique(row_keys(design.points))) >= self.layout.most:
            return others
        lots = self._lots + self.rng.gumbel(size=len(self._lots))
        if region.space.allowed is not None:
            held = [j for j in region.discrete if not move.columns[j]]
            lots -= 1e9 * (candidates.points[:, held] != point[held]).any(axis=1)
        count = min(24 if region.continuous else 64, len(lots))
        listed = candidates.points[np.argpartition(-lots, count - 1)[:count]]
        changed, values = self._changes
        sources = [
            others,
            listed,
            self.rng.permutation(candidates.rounded.points)[:16],
            np.where(changed, values, point),
        ]
        sources.append(repeats(region, point[None])[0])
        if not far:
            sources.append(
                region.clipped(
                    point[None].repeat(len(candidates.offsets), 0),
                    point[region.continuous] + candidates.offsets,
                )
            )
        return np.vstack(sources)
