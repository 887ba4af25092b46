"""Slopes in the factors, from one more evaluation of the model along each."""

from typing import NamedTuple

import numpy as np

from ...criteria.evaluation import Evaluation
from ..problem import Problem

_ATTEMPTS = 5


class Stencil(NamedTuple):
    """The roots at some points, (m, r, p), and a short step from each along each factor, (m, k, r, p).

    Attributes:
        steps: (m, k). One is negative where there is no room above.
        scales: the step scales that these roots show.
    """

    roots: np.ndarray
    beside: np.ndarray
    steps: np.ndarray
    scales: np.ndarray

    def slopes(self, here: np.ndarray, beside: np.ndarray) -> np.ndarray:
        """Return the slopes of a function of the root, from its values at `roots` and at `beside`."""
        slopes = (beside.reshape(self.steps.shape) - here[:, None]) / self.steps
        return np.where(np.isfinite(slopes), slopes, 0.0)

    @property
    def each_beside(self) -> np.ndarray:
        return self.beside.reshape(-1, *self.roots.shape[1:])


def stencil_at(
    problem: Problem,
    evaluation: Evaluation,
    points: np.ndarray,
    scales: np.ndarray,
    share: float,
    wanted: np.ndarray | None = None,
) -> Stencil:
    """Evaluate the model at the points and beside them.

    Args:
        scales: a guess at the step scales.
        share: about how many of those a step is.
        wanted: the coordinates to step along. The others get a slope of 0.
    """
    region = problem.region
    sites, width = points[:, region.continuous], region.high - region.low
    low, high = region.box.ends(region.with_pieces(points))
    pending = np.ones(sites.shape, bool) if wanted is None else wanted.copy()
    signs, steps, scales = np.ones(sites.shape), np.ones(sites.shape), scales.copy()
    roots = beside = np.empty(0)
    for attempt in range(_ATTEMPTS):
        # Rounded to a power of 4, a step is likely to be the one that was taken here before.
        lengths = np.maximum(4.0 ** np.floor(np.log2(share * scales) / 2), 1e-14 * np.abs(sites))
        room = np.where(signs > 0, high - sites, sites - low) >= lengths
        moved = np.clip(sites + np.where(room, signs, -signs) * lengths, region.low, region.high)
        i, j = np.nonzero(pending)
        shifted = points[i]
        shifted[np.arange(len(i)), np.array(region.continuous)[j]] = moved[i, j]
        found = problem.unchecked_roots(np.vstack([points, shifted]))
        if not attempt:
            roots = problem.checked(points, found[: len(points)])
            beside = roots[:, None].repeat(sites.shape[1], axis=1)
        beside[i, j], steps[i, j] = found[len(points) :], (moved - sites)[i, j]
        changes = _relative_changes(problem, evaluation, roots[i], beside[i, j])
        # The model need not be defined beyond a constraint.
        outside = np.isnan(changes)
        signs[i[outside], j[outside]] *= -1
        shown = np.abs(steps[i, j]) / (2 * np.where(outside, 0.0, changes) + 1e-30)
        shown = np.where(changes > 0.1, np.minimum(shown, np.abs(steps[i, j])), shown)
        scales[i, j] = np.where(outside, scales[i, j], np.clip(shown, 1e-13 * width[j], width[j] / 2))
        pending[i, j] = outside | (changes > 2 * share)
        if not pending.any():
            break
    return Stencil(roots, beside, steps, scales)


def _relative_changes(
    problem: Problem, evaluation: Evaluation, here: np.ndarray, there: np.ndarray
) -> np.ndarray:
    """Compare information matrices, since a root that comes from a decomposition can jump between points."""
    if not len(here):
        return np.empty(0)
    before, after = (
        evaluation.comparable(roots).reshape(len(roots), problem.groups, problem.rank, problem.size)
        for roots in (here, there)
    )
    if problem.rank == problem.size:
        before, after = before.mT @ before, after.mT @ after
    sizes, changes = (np.square(part).sum(axis=(1, 2, 3)) for part in (before, after - before))
    return np.sqrt(changes / (sizes + 1e-300)) * (sizes > 0)
