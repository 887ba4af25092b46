"""The I criterion's target: the gradient of the mean response, averaged over a region."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from ..base.errors import DesignError, listing
from ..criteria.base import independent_rows
from ..criteria.standing import stacked, times, triangular
from ..models.base import Local
from ..solver.lengths import lengths
from ..solver.start import anchor
from ..space.average import Average, fit_average
from ..space.region import Region
from ..space.space import Space

if TYPE_CHECKING:
    from .problem import Problem

_FITTED_DRAWS = 256


class Predictions:
    """The rule for the average is fitted once, and then serves every sample of theta."""

    def __init__(self, problem: "Problem") -> None:
        self._problem = problem
        self._average: Average | None = None

    @property
    def error(self) -> float:
        return 0.0 if self._average is None else self._average.error

    def root(
        self, matrix: np.ndarray, weights: np.ndarray, block: int | None, space: Space | None
    ) -> np.ndarray:
        problem, local = self._problem, self._local()
        points, shares, _ = self._average = self._average or self._fitted(space or problem.space)
        groups = 1 if problem.robust == "expected" else len(matrix)
        root = np.zeros((groups, 0, problem.size))
        step = max(2**22 // (groups * int(np.prod(local.shape))), 1)
        for part in (slice(first, first + step) for first in range(0, len(points), step)):
            rows = stacked(problem.roots(local, matrix, weights, points[part], block), shares[part], groups)
            root = triangular(np.concatenate([root, rows], axis=1))
        if not root.any(axis=(1, 2)).all():
            raise DesignError(
                "The mean does not depend on theta in the I criterion's region. Choose another region."
            )
        return independent_rows(root)

    def _local(self) -> Local:
        if (local := self._problem.local.predictions()) is None:
            raise DesignError(
                "The I criterion is the variance of the predicted mean, and a Custom model has no mean. "
                "Use COptimality, or a Criterion whose quantities are the predictions."
            )
        return local

    def _fitted(self, space: Space) -> Average:
        problem, local = self._problem, self._local()
        region, convert = Region(space), _converter(space, problem.space)
        sample = problem.sample()
        used = np.flatnonzero(sample.weights)
        matrix = problem.in_order(sample)[used[:: -(-len(used) // _FITTED_DRAWS)]]
        block = None if problem.robust == "expected" else len(matrix)
        own = problem.within_budget(problem.determinants(problem.local, matrix, np.ones(len(matrix)), block))
        design, reference = anchor(own)
        task = problem.determinants(local, matrix, np.ones(len(matrix)), block)
        basis = np.linalg.inv(reference)

        def variances(points: np.ndarray) -> np.ndarray:
            parts = np.array_split(convert(points), 4 * len(points) // task.room + 1)
            whitened = (times(task.roots(part), basis).reshape(len(part), task.groups, -1) for part in parts)
            return np.concatenate([np.square(rows).sum(axis=2) for rows in whitened])

        widths = np.full(design.points.shape, np.inf)
        widths[:, own.region.continuous] = lengths(own, design, own.judge(design))
        columns = [problem.space.names.index(space.names[j]) for j in region.continuous]
        budget = int(np.clip(2**23 // len(matrix), 2**14, 2**21))
        average = fit_average(region, variances, design.points[:, columns], widths[:, columns], budget)
        return average._replace(points=convert(average.points))


def _converter(source: Space, target: Space) -> Callable[[np.ndarray], np.ndarray]:
    """From points of one space to those of another. Factors and string levels are matched by name."""
    if set(source.names) != set(target.names):
        raise DesignError(
            f"The I criterion's region has the factors {listing(source.names)}, and the design's has "
            f"{listing(target.names)}. Give it the same ones; a factor with one level is held fixed."
        )
    if source is target:
        return lambda points: points
    return lambda points: Region(target).coordinates(Region(source).decode(points))
