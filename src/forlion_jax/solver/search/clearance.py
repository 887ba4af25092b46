"""The clearance between a design's points and a model's jumps, so that rounding takes none over the edge."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...backend.arrays import Array, by_precision, namespace
from ..problem import Problem
from ..support import Support

_RUNGS = 11


class Surroundings(NamedTuple):
    """The sensitivity at ever greater distances from each point, both ways along each factor.

    Attributes:
        distances: the distances, in shares of the range.
        changes: the absolute change in the sensitivity, relative to its value at the point.
    """

    distances: Float[np.ndarray, " distances"]
    changes: Float[Array, "points continuous 2 distances"]

    @property
    def jumps(self) -> Bool[Array, "points continuous 2 distances"]:
        """Whether a jump lies within each distance, as shown by a change out of proportion to the last."""
        xp = namespace(self.changes)
        # At a smooth peak, ten times the distance gives 100 times the change.
        either_way = self.changes.max(axis=-2, keepdims=True)
        before = xp.concatenate([0 * either_way[..., :1], either_way[..., :-1]], axis=-1)
        return xp.cumsum(self.changes > 300 * before + by_precision(1e-5, 1e-2), axis=-1) > 0


def surroundings(problem: Problem, design: Support) -> Surroundings:
    """Measure how the sensitivity changes at tiny distances from each point of the design."""
    region, evaluation, k = problem.region, problem.evaluate(design), len(problem.region.continuous)
    distances = np.geomspace(by_precision(1e-16, 1e-7), by_precision(1e-6, 1e-2), _RUNGS)
    steps = np.eye(k)[:, None, None] * np.outer([-1, 1], distances)[:, :, None] * (region.high - region.low)
    sites = design.points[:, None, None, None, region.continuous] + steps
    probes = region.clipped(design.points.repeat(2 * k * _RUNGS, axis=0), sites.reshape(-1, k))
    # A probe may break a constraint by a hair, and the model need not be finite there.
    roots = problem.unchecked_roots(probes)
    ratios = evaluation.ratios(roots).reshape(sites.shape[:-1])
    here = evaluation.ratios(design.roots)[:, None, None, None]
    return Surroundings(distances, abs(ratios - here) / (here + 1e-30))


@np.errstate(invalid="ignore")
def clear_of_jumps(problem: Problem, design: Support, negligible: Array) -> Support:
    """Return the design with each point that lies on a jump moved off it, as far as costs next to nothing."""
    if not problem.switch_count:
        return design
    xp, region, around = namespace(design.weights), problem.region, surroundings(problem, design)
    free = xp.cumsum(~(around.changes < negligible / 50), axis=-1) == 0
    # The longest distance is left out, so that a moved point is still seen to be beside its jump.
    wanted = (free & around.jumps[:, :, ::-1])[..., :-1]
    moves = (wanted * around.distances[:-1]).max(axis=-1) @ np.array([-1.0, 1.0])
    sites = design.points[:, region.continuous]
    moves = xp.where((sites > region.low) & (sites < region.high), moves, 0.0) * (region.high - region.low)
    points = xp.where(moves.any(axis=1)[:, None], region.moved(design.points, sites + moves), design.points)
    moved, evaluation = problem.support(points, design.weights), problem.evaluate(design)
    kept = evaluation.ratios(moved.roots) > evaluation.ratios(design.roots) - negligible / 10
    kept &= (design.weights > 0) & moves.any(axis=1)
    return Support(
        xp.where(kept[:, None], points, design.points),
        design.weights,
        xp.where(kept[:, None, None], moved.roots, design.roots),
    )
