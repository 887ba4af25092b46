"""What the solver works on, and the design as it holds it."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from ..criteria.determinant import DOptimality, Standing
from ..errors import DesignError
from ..models.information import PointInformation
from ..runtime import Batching, BusyKernel, bucket, cores
from ..space.region import Region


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


@BusyKernel
def roots_kernel(
    information: PointInformation, batching: Batching, count: jax.Array, points: jax.Array
) -> jax.Array:
    return batching.map(jax.vmap(information.root), information.shape, count, points)


class Task:
    """Information, a region and a criterion.

    Args:
        names: the p parameters, as messages call them.
        explain: makes the error for a point whose information is not finite.
    """

    def __init__(
        self,
        information: PointInformation,
        region: Region,
        criterion: DOptimality,
        names: Sequence[str],
        explain: Callable[[np.ndarray], DesignError],
    ) -> None:
        self.information, self.region, self.criterion = information, region, criterion
        self.names, self.explain = names, explain
        self.rank, self.size = information.shape
        # Kernel shapes follow from the model and the number of draws, never from theta or the seed.
        self.capacity = int(np.clip(bucket(self.size * (self.size + 1) / 2 + 2), 8, 512))
        rows = max(16 * self.capacity, 1024)
        work = information.weights.shape[1] * self.rank**2 + self.rank * self.size
        # A processor is fastest on a batch that stays in its cache, and an accelerator on a large one.
        on_cpu = jax.default_backend() == "cpu"
        room, most = (2**13, 32) if on_cpu else (2**22, rows)
        # Calls that sum across devices must reach each device in the same order.
        threads = cores() if on_cpu and information.mesh is None else 1
        self.batching = Batching(rows, int(np.clip(bucket(room / work), 8, most)), threads)

    def roots(self, points: np.ndarray) -> np.ndarray:
        if not len(points):
            return np.empty((0, self.rank, self.size))
        roots = self.batching.call(functools.partial(roots_kernel, self.information), points)
        if not np.isfinite(roots).all():
            raise self.explain(points[np.argmin(np.isfinite(roots).all(axis=(1, 2)))])
        return roots

    def support(self, points: np.ndarray, weights: np.ndarray) -> Support:
        return Support(points, weights, self.roots(points))

    def judge(self, support: Support) -> Standing:
        return self.criterion.judge(support.roots, support.weights)
