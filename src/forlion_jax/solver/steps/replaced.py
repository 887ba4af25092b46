"""Steps of the user's own, as the rounds take them. Whatever they return is brought into the region."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...backend.arrays import Array, either, namespace
from ...base.errors import DesignError
from ...criteria.evaluation import Evaluation
from ...models.information import PointInformation, trace_of
from ...space.box import Box
from ..problem import Problem
from ..search.peaks import Peaks, peaks_at
from ..state import State
from ..support import Support
from .step_scales import typical


class MalformedStep(DesignError):
    """A user's step passed or returned the wrong shape. That is bad input, and not a failure to converge."""


def unchanged(problem: Problem, design: Support, negligible: Array) -> Support:
    return design


@dataclasses.dataclass(frozen=True, eq=False)
class UsersStep:
    """Compared by identity, so that a new `ForLion` never gets code that was compiled for an earlier one."""

    name: str
    function: Callable[[Problem, Array, Array], Any]

    def __call__(self, problem: Problem, design: Support, negligible: Array) -> Support:
        xp, result = namespace(design.weights), self.function(problem, *map(jnp.asarray, design[:2]))
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise MalformedStep(f"The `{self.name}` step must return a pair (points, weights).")
        points, weights = (
            _points(problem, xp, f"The `{self.name}` step", result[0]),
            xp.asarray(result[1], float),
        )
        if weights.shape != points.shape[:1] or (problem.slots and len(points) != len(design.points)):
            raise MalformedStep(
                f"The `{self.name}` step got {len(design.points)} rows, and returned {len(points)} points "
                f"and weights of shape {weights.shape}. Return as many rows, with weight 0 for any dropped."
            )
        points, inside = problem.region.admitted(points)
        points, weights = (
            xp.where(inside[:, None], points, design.points[:1]),
            xp.where(inside & (weights > 0), weights, 0),
        )
        sound = weights.any() & xp.isfinite(weights).all()
        if xp is np and not sound:
            raise DesignError(f"The `{self.name}` step gave no point of the region a finite weight above 0.")
        return either(sound, problem.support(points, weights).reweighted(weights), design)


@dataclasses.dataclass(frozen=True, eq=False)
class UsersSearch:
    """Only its points join a design, and those of a wide search that found a peak which it had missed."""

    function: Callable[..., Any]

    def __call__(self, state: State) -> Peaks:
        problem, design, xp, own = state.problem, state.design, namespace(state.weights), state.found.peaks
        evaluation = problem.evaluate(design)
        unit = typical(state.found.scales, design)
        unit = xp.where(unit > 0, unit, (problem.region.high - problem.region.low) / 100)  # before any search
        seed = state.pools.seed
        key = jax.random.fold_in(jax.random.key(seed) if isinstance(seed, int) else seed, state.rounds)
        found = self.function(sensitivity_function(problem, evaluation, unit), problem.space, key)
        points, inside = problem.region.admitted(_points(problem, xp, "`search`", found))
        peaks = peaks_at(problem, evaluation, xp.where(inside[:, None], points, design.points[:1]))
        peaks, kept = peaks.joined(own), xp.concatenate([inside, xp.full(len(own.points), state.wide)])
        if xp is np:
            return peaks.take(kept)
        return peaks._replace(
            roots=xp.where(kept[:, None, None], peaks.roots, 0.0), ratios=kept * peaks.ratios
        )


def sensitivity_function(problem: Problem, evaluation: Evaluation, unit: Array) -> Callable[[Array], Array]:
    """Of one point, and differentiable. Its limit is p."""
    given = problem.information.safest_form(), problem.region.box, evaluation.scaled_metric, unit
    return jax.tree_util.Partial(_sensitivity, *given)


def _sensitivity(information: PointInformation, box: Box, metric: Array, unit: Array, point: Array) -> Array:
    point = jnp.asarray(point, float)
    if point.ndim != 1:
        raise MalformedStep(
            f"`sensitivity` takes one point, not shape {point.shape}. For several, use jax.vmap."
        )
    if not box.columns:
        return trace_of(*information.in_basis(metric, point))
    return trace_of(*information.parts(metric, box, box.sites(point), point, unit))


def _points(problem: Problem, xp: Any, what: str, given: Any) -> Array:
    points, d = xp.asarray(given, float), len(problem.region.space.names)
    if points.ndim != 2 or points.shape[1] != d or not len(points):
        raise MalformedStep(
            f"{what} returned points of shape {points.shape}. Return (m, {d}): a row for each."
        )
    return points
