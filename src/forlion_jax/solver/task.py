"""What the solver works on, and the design as it holds it."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from ..criteria.determinant import DOptimality, Standing
from ..errors import DesignError
from ..models.information import PointInformation
from ..runtime import bucket, in_batches, kernel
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


@kernel
def roots_kernel(information: PointInformation, points: jax.Array) -> tuple[jax.Array]:
    return (jax.vmap(information.root)(points),)


class Task:
    """Information, a region and a criterion.

    Args:
        rank: r, the rows of a root.
        names: the p parameters, as messages call them.
        explain: makes the error for a point whose information is not finite.
    """

    def __init__(
        self,
        information: PointInformation,
        region: Region,
        criterion: DOptimality,
        rank: int,
        names: Sequence[str],
        explain: Callable[[np.ndarray], DesignError],
    ) -> None:
        self.information, self.region, self.criterion = information, region, criterion
        self.rank, self.names, self.explain = rank, names, explain
        self.size = len(names)
        # Kernel shapes follow from the model and the number of draws, never from theta or the seed.
        work = information.weights.shape[1] * rank**2 + rank * self.size
        self.batch = int(np.clip(bucket(2**15 / work), 32, 512))
        self.capacity = int(np.clip(bucket(self.size * (self.size + 1) / 2 + 2), 8, 512))

    def roots(self, points: np.ndarray) -> np.ndarray:
        if not len(points):
            return np.empty((0, self.rank, self.size))
        [roots] = in_batches(functools.partial(roots_kernel, self.information), self.batch, points)
        if not np.isfinite(roots).all():
            raise self.explain(points[np.argmin(np.isfinite(roots).all(axis=(1, 2)))])
        return roots

    def support(self, points: np.ndarray, weights: np.ndarray) -> Support:
        return Support(points, weights, self.roots(points))

    def judge(self, support: Support) -> Standing:
        return self.criterion.judge(support.roots, support.weights)
