"""Moving runs, whole plots and shared factors, for as long as that gains."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...space.neighbours import repeats
from ...space.rows import first_of_each, row_keys
from ..candidates import Candidates, coordinate_changes
from .polish import polished
from .scoring import Arrangement, Scoring

GAIN = 1e-8  # of efficiency, the least that counts
_SETTING = 1e-6  # and what one more setting must add
_HELD = 2**21  # numbers in the roots of one move's trials


class Move(NamedTuple):
    """So many runs of each of these rows take the same new values, in some of these columns."""

    rows: np.ndarray
    amounts: np.ndarray
    columns: np.ndarray


class Moves:
    def __init__(self, scoring: Scoring, candidates: Candidates, rng: np.random.Generator) -> None:
        self.scoring, self.candidates, self.rng = scoring, candidates, rng
        self.layout, self.rules, self.region = scoring.layout, scoring.rules, scoring.rules.region
        self._changes = coordinate_changes(self.rules.grid, candidates.design, 9)
        self._lots = 4 * np.log(scoring.comparison.basis.sensitivity(candidates.roots) + 1e-300)

    def improved(self, design: Arrangement, until: float, *, roughly: bool = False) -> Arrangement:
        """Move runs until the scoring's work reaches `until`, if the design keeps the rules by then.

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
                    found, reached = self._best(design, move, self._trials(design, move, far=roughly))
                    if reached > merit + scoring.size * (
                        _SETTING if len(found.points) > len(design.points) else GAIN
                    ):
                        design, merit = found, reached
                        break
                if scoring.work > until and not scoring.breaches(design.points[None], design.counts)[0]:
                    return design
            if merit == before:
                break
            design = design if roughly else polished(scoring, design)
            merit = scoring.merit(design)
        return design

    def joined(self, design: Arrangement) -> Arrangement:
        """Settings that refinement has brought together become one, where that costs nothing."""
        scoring, sizes = self.scoring, np.abs(design.points).max(axis=0)
        least, points = scoring.merit(design) - scoring.size * GAIN, design.points
        for row in range(len(points)):
            near = (np.abs(points[:row] - points[row]) <= 1e-3 * sizes).all(axis=1)
            for other in np.flatnonzero(near & (design.strata[:row] == design.strata[row]))[:1]:
                (trial := points.copy())[row] = points[other]
                if scoring.merit(scoring.arranged(trial, design.counts, design.strata)) >= least:
                    points = trial
        return design if points is design.points else scoring.arranged(points, design.counts, design.strata)

    def perturbed(self, design: Arrangement) -> Arrangement:
        """After a few moves that are made whatever they lose."""
        for _ in range(self.rng.integers(1, 4)):
            keys = self._keys(design)
            if moves := list(self._moves(design, keys[self.rng.integers(len(keys))])):
                move = moves[self.rng.integers(len(moves))]
                if len(trials := self._trials(design, move, far=True)):
                    design = self._best(design, move, self.rng.permutation(trials)[:2])[0]
        return design

    def _keys(self, design: Arrangement) -> list[tuple[str, int]]:
        """What moves in a sweep. Rows come and go, so each is known by its hash."""
        layout, rows = self.layout, self.rng.permutation(design.row_keys()).tolist()
        plots = self.rng.permutation(layout.blocks.max() + 1).tolist()
        shared = [("shared", 0)] * int(min(layout.shared.sum(), 3))
        return (
            shared
            + [("plot", own) for own in plots * bool(layout.hard.any())]
            + [("row", own) for own in rows]
        )

    def _moves(self, design: Arrangement, key: tuple[str, int]) -> Iterator[Move]:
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
        if not len(trials):
            return design, -np.inf
        counts = design.counts.copy()
        counts[move.rows] -= move.amounts
        rest = design._replace(counts=counts).take(counts > 0)
        added = Arrangement(trials, move.amounts, design.strata[move.rows], self.scoring.roots(trials))
        merits = self.scoring.merits(rest, added)
        chosen = added._replace(points=trials[best := merits.argmax()], roots=added.roots[best])
        return Arrangement(*map(np.concatenate, zip(rest, chosen, strict=True))).pooled(), merits[best]

    def _trials(self, design: Arrangement, move: Move, far: bool) -> np.ndarray:
        """The moving rows' new points, (K, s, d)."""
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
        flat, found = self.rules.admitted(trials.reshape(-1, points.shape[1]), layout.easy)
        self.scoring.work += 3e5 + trials.size * (60 + 2000 * self.region.constrained)
        return flat.reshape(trials.shape)[found.reshape(trials.shape[:2]).all(axis=1)]

    def _values(self, design: Arrangement, move: Move, far: bool) -> np.ndarray:
        """Points that the first moving row may take values from."""
        region, own, candidates = self.region, design.points[move.rows[0]], self.candidates
        others = self.rng.permutation(design.points)[:64]
        splits = move.amounts[0] < design.counts[move.rows[0]]
        if splits and self.layout.capped and len(np.unique(row_keys(design.points))) >= self.layout.most:
            return others
        lots = self._lots + self.rng.gumbel(size=len(self._lots))
        if region.space.allowed is not None:
            held = [j for j in region.discrete if not move.columns[j]]
            lots -= 1e9 * (candidates.points[:, held] != own[held]).any(axis=1)
        count = min(24 if region.continuous else 64, len(lots))
        listed = candidates.points[np.argpartition(-lots, count - 1)[:count]]
        changed, values = self._changes
        every = [
            others,
            listed,
            self.rng.permutation(candidates.rounded.points)[:16],
            np.where(changed, values, own),
        ]
        every.append(repeats(region, own[None])[0])
        if not far:
            every.append(
                region.clipped(
                    own[None].repeat(len(candidates.offsets), 0), own[region.continuous] + candidates.offsets
                )
            )
        return np.vstack(every)
