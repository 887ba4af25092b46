"""The new values that the runs of a move may take."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from ...criteria.determinant import Determinant
from ...space.rows import row_keys
from ..candidates import Candidates, coordinate_changes
from .scoring import Arrangement, Scoring

HELD = 2**21  # about the most numbers in the roots of trials that are made at once


class Moves(NamedTuple):
    """Moves whose trials are made together. In each, some rows of a design all take the same new values.

    There is either one move, or several of one row each that agree in the factors that may not change.

    Attributes:
        rows: for each move, the rows of the design that it changes.
        columns: whether each factor may change.
    """

    rows: Int[np.ndarray, "moves points"]
    columns: Bool[np.ndarray, " factors"]


class Trials:
    """The source of trials for the moves of a local search.

    Attributes:
        singly: whether runs are exchanged singly with a long list of candidates, as in a `Task`.
    """

    def __init__(
        self, scoring: Scoring, candidates: Candidates, rng: np.random.Generator, singly: bool
    ) -> None:
        self.scoring, self.candidates, self.rng, self.singly = scoring, candidates, rng, singly
        self.rules, self.region = scoring.rules, scoring.rules.region
        changed, values = coordinate_changes(self.rules.grid, candidates.design, 9)
        continuous = changed[:, self.region.continuous].any(axis=1)
        self._changed, self._values = changed[continuous], values[continuous]
        self._lots = 4 * scoring.log_worth(candidates.points, candidates.roots)

    def of(self, design: Arrangement, moves: Moves, far: bool) -> Iterator[Arrangement]:
        """Yield each move's trials, which are on the grid and in the region. The first is to stay.

        Args:
            far: whether to leave out small moves.
        """
        points, size = design.points[moves.rows[0]], design.roots[0].size
        values, owners = self._proposals(design, moves, far)
        most = max(HELD // size // max(len(points), 8), 8) * len(moves.rows)
        if len(values) > most and not self.singly:
            kept = self.rng.permutation(len(values))[:most]
            values, owners = values[kept], owners[kept]
        _, first, same = np.unique(row_keys(values), return_index=True, return_inverse=True)
        at_start = row_keys(values[first])[:, None] == row_keys(design.points[moves.rows[:, 0]])
        # All the rows of a move change in those factors in which its first row does.
        trials = np.where((values[first] != points[0])[:, None], values[first, None], points)
        flat, inside = self.rules.admitted(trials.reshape(-1, points.shape[1]), self.scoring.layout.easy)
        feasible = np.asarray(inside.reshape(trials.shape[:2]).all(axis=1))
        self.scoring.work += 3e5 + trials.size * (60 + 2000 * self.region.constrained)
        # The places to stay come first, and then the feasible trials.
        trials = np.concatenate([design.points[moves.rows], flat.reshape(trials.shape)[feasible]])
        roots, places = self.scoring.roots(trials), len(moves.rows) + np.cumsum(feasible) - 1
        for i, rows in enumerate(moves.rows):
            proposed = np.bincount(same, (owners < 0) | (owners == i)) > 0
            index = np.append(i, places[proposed & feasible & ~at_start[:, i]])
            yield Arrangement(trials[index], design.counts[rows], design.strata[rows], roots[index])

    def _proposals(self, design: Arrangement, moves: Moves, far: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return grid points for the first row of each move, and the move that each is for, or -1 for all."""
        points, grid, columns = design.points[moves.rows[:, 0]], self.rules.grid, moves.columns
        common, along = self._common(design), np.where(self._changed, self._values, points[:, None])
        near = np.hstack([along, self.candidates.neighbours(points, not far, every_product=not far)])
        if not self.singly:
            near = np.hstack([near, np.stack([self._drawn(point, columns) for point in points])])
        values = np.where(columns, np.vstack([common, *near]), points[0])
        owners = np.append(np.full(len(common), -1), np.arange(len(points)).repeat(near.shape[1]))
        values = self.rules.spaced(grid.rounded(values, columns), columns)
        # Constraints may hold only for times that are in order. Other rows need the order of the first.
        if self.region.constrained or moves.rows.shape[1] == 1:
            ordered = grid.standard(values)
            values = np.where((ordered == values)[:, ~columns].all(axis=1, keepdims=True), ordered, values)
        return values, np.resize(owners, len(values))

    def _common(self, design: Arrangement) -> np.ndarray:
        """Return points that any move may take values from: those of this design and the approximate one.

        Runs that are exchanged singly also get the candidates that the design lacks most.
        """
        candidates, rng = self.candidates, self.rng
        others = rng.permutation(len(design.points))[: 1024 if self.singly else 64]
        sources = [rng.permutation(candidates.rounded.points)[:16], self.rules.beside(design.points[others])]
        if self.singly:
            full = design.counts >= self.rules.limits(design.points)
            others = others[~full[others]]
            sources.append(candidates.points[self._most_sensitive(design, full)])
        return np.vstack([design.points[others], *sources])

    def _drawn(self, point: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Draw candidates of high sensitivity. From a table, they have the point's held levels."""
        region, points = self.region, self.candidates.points
        lots = self._lots + self.rng.gumbel(size=len(self._lots))
        if region.table is not None:
            held = [j for j in region.discrete if not columns[j]]
            lots -= 1e9 * (points[:, held] != point[held]).any(axis=1)
        count = min(24 if region.continuous else 64, len(lots))
        return points[np.argpartition(-lots, count - 1)[:count]]

    def _most_sensitive(self, design: Arrangement, full: np.ndarray) -> np.ndarray:
        """Return the indices of the candidates that this design lacks most, other than its `full` rows."""
        scoring, basis = self.scoring, self.scoring.comparison.basis
        relative = basis.at(scoring.totals(design).information)
        sensitivities = relative.sensitivity(design.roots.reshape(len(design.points), -1, scoring.size))
        evaluation = Determinant(relative.value, basis.basis @ relative.metric)
        return self.candidates.shortlist(
            evaluation, scoring.layout.n * sensitivities.min(), design.points[full]
        )
