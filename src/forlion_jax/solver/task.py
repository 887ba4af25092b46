"""What the solver works on, and the design as it holds it."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from ..backend.arrays import bucket
from ..backend.kernels import Batching, BusyKernel, cores
from ..base.errors import DesignError
from ..criteria.objective import Objective
from ..criteria.standing import Standing
from ..models.information import PointInformation
from ..space.region import Region
from ..space.rows import row_keys


class Support(NamedTuple):
    """Points with their weights, and the roots of their information."""

    points: np.ndarray
    weights: np.ndarray
    roots: np.ndarray

    def take(self, index: np.ndarray) -> "Support":
        """Some of the points, with weights that sum to 1 again."""
        return Support(self.points[index], self.weights[index] / self.weights[index].sum(), self.roots[index])

    def reweighted(self, weights: np.ndarray) -> "Support":
        return self._replace(weights=weights).take(weights > 0)

    def extended(self, points: np.ndarray, roots: np.ndarray) -> "Support":
        """With more points, at weight 0."""
        weights = np.concatenate([self.weights, np.zeros(len(points))])
        return Support(np.concatenate([self.points, points]), weights, np.concatenate([self.roots, roots]))

    def mixed(self, other: "Support", share: float) -> "Support":
        """With `share` of the weight given to another design."""
        weights = np.concatenate([(1 - share) * self.weights, share * other.weights])
        return self.extended(other.points, other.roots).reweighted(weights)


def pooled(support: Support, *, empty: bool = False) -> Support:
    """Each setting once, in order of appearance. Those without weight are dropped, unless `empty`."""
    _, first, group = np.unique(row_keys(support.points), return_index=True, return_inverse=True)
    weights = np.full(len(group), -1.0)
    weights[first] = np.bincount(group, support.weights)
    kept = weights >= 0 if empty else weights > 0
    return Support(support.points[kept], weights[kept], support.roots[kept])


@BusyKernel
def roots_kernel(
    information: PointInformation, batching: Batching, count: jax.Array, points: jax.Array
) -> jax.Array:
    return batching.map(jax.vmap(information.root), information.shape, count, points)


class Task:
    """Information, a region and an objective.

    Args:
        names: the p parameters, as messages call them.
        explain: makes the error for a point whose information is not finite.

    Attributes:
        rank: the rows of a root, in each group.
        capacity: the points that a design is expected to stay within.
        room: the points whose roots may be held at once.
        most_with_neighbours: the points whose neighbours, along each factor in turn, may be held at once.
        existing: the runs already made, with their counts over the number of new runs as weights.
        runs: that number, if the region has capacities.
        anchor: a sound design for the whole model, if the objective has a ridge.
    """

    def __init__(
        self,
        information: PointInformation,
        region: Region,
        objective: Objective,
        names: Sequence[str],
        explain: Callable[[np.ndarray], DesignError],
    ) -> None:
        self.information, self.region, self.objective = information, region, objective
        self.names, self.explain = names, explain
        self.anchor: Support | None = None
        self.existing: Support | None = None
        self.runs: int | None = None
        self.groups, (rows, self.size) = information.groups, information.shape
        self.rank, self.numbers = rows // self.groups, rows * self.size
        # Kernel shapes follow from the model and the number of draws, never from theta or the seed.
        self.capacity = int(
            np.clip(bucket(self.size * (self.size + 1) / 2 + 2), 8 if self.groups == 1 else 32, 512)
        )
        self.room = max(2**24 // self.numbers, 4 * self.capacity)
        self.most_with_neighbours = max(2**22 // (region.neighbour_count * len(region.space.names)), 16)
        held = 2**21 if self.groups == 1 else 2**17
        rows = int(np.clip(bucket(held / self.numbers), 32, max(16 * self.capacity, 1024)))
        each = self.rank**2 if information.local.shares_rows else self.rank * self.size
        work = information.weights.shape[1] * each + self.numbers
        # A processor is fastest on a batch that stays in its cache, and an accelerator on a large one.
        on_cpu = jax.default_backend() == "cpu"
        room, most = (2**13, 32 if information.local.smooth else 64) if on_cpu else (2**22, rows)
        # Calls that sum across devices must reach each device in the same order.
        threads = cores() if on_cpu and information.mesh is None else 1
        self.batching = Batching(rows, int(np.clip(bucket(room / work), 8, most)), threads)

    def roots(self, points: np.ndarray) -> np.ndarray:
        if not len(points):
            return np.empty((0, *self.information.shape))
        roots = self.batching.call(functools.partial(roots_kernel, self.information), points)
        if np.isfinite(roots).all():
            return roots
        if self.mend():
            return self.roots(points)
        raise self.explain(points[np.argmin(np.isfinite(roots).all(axis=(1, 2)))])

    def mend(self) -> bool:
        """Change to a form of the model that is finite at more points, if there is one."""
        before, self.information = self.information, self.information.mended()
        return self.information is not before

    def heights(self, standing: Standing, points: np.ndarray) -> np.ndarray:
        parts = np.array_split(points, len(points) // self.room + 1)
        return np.concatenate([standing.heights(self.roots(part)) for part in parts])

    def support(self, points: np.ndarray, weights: np.ndarray) -> Support:
        return Support(points, weights, self.roots(points))

    def whole(self, support: Support) -> Support:
        """With the runs already made, so that the weights may sum to more than 1."""
        if self.existing is None:
            return support
        return Support(*map(np.concatenate, zip(support, self.existing, strict=True)))

    def caps(self, points: np.ndarray) -> np.ndarray:
        """The greatest weight that each point may have."""
        return np.minimum(self.region.capacities(points) / (self.runs or 1), 1.0)

    def fits(self, support: Support) -> bool:
        return bool((support.weights <= self.caps(support.points) * (1 + 1e-9)).all())

    def judge(self, support: Support) -> Standing:
        return self.objective.judge(support.roots, support.weights)
