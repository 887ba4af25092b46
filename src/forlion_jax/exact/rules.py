"""The rules of an exact design: capacities, a limit on replicates, and gaps between settings or samples."""

import itertools
from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool, Float

from ..base.checks import instance, number, whole
from ..base.errors import DesignError
from ..solver.support import Support
from ..space.space import columns_of, times_of
from .grid import Grid


class Rules:
    """The rules that an exact design of `n` runs on a grid must keep.

    Attributes:
        most: the most runs at any one setting, or None for no limit.
        limited: whether `most` or a capacity limits the runs at a setting.
        by_name: the user's `min_gap`, as a distance for each name.
        gaps: an entry for each factor, which is 0 where settings may be as close as they like.
        between_samples: the columns of any times that must be a gap apart, with that gap.
    """

    def __init__(
        self, grid: Grid, n: int, max_replicates: int | None, min_gap: Mapping[str, float] | None
    ) -> None:
        self.grid, self.region, self.n, space = grid, grid.region, n, grid.region.space
        self.most = None if max_replicates is None else whole("`max_replicates`", max_replicates, 1)
        min_gap = {} if min_gap is None else min_gap
        instance("`min_gap`", min_gap, Mapping, "a dict of distances by factor, such as {'minutes': 5}")
        self.by_name, self.gaps = dict[str, float](), np.zeros(len(space.names))
        self.between_samples: list[tuple[list[int], float]] = []
        for name, distance in min_gap.items():
            columns = columns_of(space, "`min_gap`", name)
            if getattr(space.factors[space.names[columns[0]]], "labels", None):
                raise DesignError(
                    f"The levels of {name!r} are text, and have no distance. Leave it out of `min_gap`."
                )
            self.by_name[name] = gap = number(f"The gap of {name!r}", distance, positive=True)
            if name in dict(times_of(space)):
                self.between_samples.append((columns, gap))
            else:
                self.gaps[columns] = gap
        self.limited = self.most is not None or space.capacity is not None

    def resized(self, n: int) -> "Rules":
        """Return the same rules for `n` runs."""
        return Rules(self.grid, n, self.most, self.by_name)

    def limits(self, points: Float[np.ndarray, "points factors"]) -> Float[np.ndarray, " points"]:
        """Return the most runs that each point may have."""
        return np.minimum(self.region.capacities(points), self.most or self.n)

    def clashes(self, points: np.ndarray, others: np.ndarray) -> Bool[np.ndarray, " points"]:
        """Return whether each point is less than a gap from one of `others`, without being that one."""
        close = np.zeros((len(points), len(others)), bool)
        for j in np.flatnonzero(self.gaps):
            scale = np.abs(others[:, j]).max(initial=0.0) + self.gaps[j]
            close |= np.abs(points[:, [j]] - others[:, j]) < self.gaps[j] - 1e-14 * scale
        pairs = np.nonzero(close)
        close[pairs] = (points[pairs[0]] != others[pairs[1]]).any(axis=1)
        return np.asarray(close.any(axis=1))

    def spaced(self, points: np.ndarray, movable: np.ndarray) -> np.ndarray:
        """Return the points with their sampling times pushed a gap apart, in the `movable` columns.

        If any times have a gap, each point comes back twice: in the first half of the rows its samples push
        each other upward first, and in the second half downward first.
        """
        if not self.between_samples:
            return points
        return np.vstack([self._pushed(self._pushed(points, movable, way), movable, -way) for way in (1, -1)])

    def _pushed(self, points: np.ndarray, movable: np.ndarray, sign: int) -> np.ndarray:
        """Return the points with each sample pushed a gap above (`sign` 1) or below (-1) its neighbour.

        A sample stays on the grid and in its range, even if that leaves it too close.
        """
        region, rows = self.region, np.arange(len(points))
        for columns, gap in self.between_samples:
            order = np.array(columns)[np.argsort(points[:, columns], axis=1, stable=True)][:, ::sign]
            for earlier, later in itertools.pairwise(order.T):
                wanted = points.copy()
                wanted[rows, later] = sign * np.maximum(
                    sign * points[rows, later], sign * points[rows, earlier] + gap
                )
                moved = region.clipped(points, self.grid.toward(wanted[:, region.continuous], sign))
                points = np.where(movable & (wanted != points), moved, points)
        return points

    def admitted(self, points: np.ndarray, movable: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the points, moved within the constraints, and whether each may then be run.

        Only the `movable` factors change. A point must also be an allowed combination, and keep the gaps
        between its samples.
        """
        feasible = self.region.allows(points)
        if self.region.constrained and len(points):
            points, inside = self.grid.nearest_by(points, movable)
            feasible &= inside
        for columns, gap in self.between_samples:
            times = np.sort(points[:, columns], axis=1)
            feasible &= (np.diff(times, axis=1) >= gap - 1e-14 * (gap + np.abs(times[:, 1:]))).all(axis=1)
        return points, feasible

    def kept_by(self, runs: Support) -> bool:
        """Return whether a design has `n` runs, and keeps the limits and the gaps between settings."""
        within = runs.weights.sum() == self.n and (runs.weights <= self.limits(runs.points)).all()
        return bool(within and not (self.by_name and self.clashes(runs.points, runs.points).any()))

    @property
    def strides(self) -> Float[np.ndarray, " continuous"]:
        """The least distance on the grid that keeps each continuous factor's gap."""
        gaps, steps = self.gaps[self.region.continuous], self.grid.steps
        return np.where(steps > 0, np.ceil(gaps / np.where(steps > 0, steps, 1.0) - 1e-9) * steps, gaps)

    def beside(self, points: np.ndarray) -> np.ndarray:
        """Return the grid points that are just a gap away from these, along one factor or along all."""
        if not self.strides.any():
            return points[:0]
        moves = np.vstack([np.diag(self.strides), self.strides])
        moves = np.unique(np.vstack([moves, -moves])[np.tile(moves.any(axis=1), 2)], axis=0)
        origins = np.repeat(points, len(moves), axis=0)
        moved = self.region.clipped(
            origins, origins[:, self.region.continuous] + np.tile(moves, (len(points), 1))
        )
        return self.grid.snap(moved, origins)

    def __str__(self) -> str:
        named = {
            "the capacities": self.region.space.capacity is not None,
            f"max_replicates={self.most}": self.most,
            f"min_gap={self.by_name}": self.by_name,
            f"the grid {self.grid.by_name}": self.grid.by_name,
            "the constraints": self.region.constrained,
        }
        return " and ".join(name for name, applies in named.items() if applies)

    def conflict(self, room: float) -> DesignError:
        """Return the error that says that the rules leave room for only `room` runs."""
        return DesignError(
            f"No design of {self.n} runs was found that keeps {self}: there is room for only {room:g}. "
            "Use fewer runs, or loosen one of those."
        )
