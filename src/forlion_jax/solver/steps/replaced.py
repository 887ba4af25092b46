"""The user's own steps, wrapped for the rounds. Whatever they return is brought into the region."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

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
    """The error for a user's step that passed or returned the wrong shape.

    That is bad input, and not a failure to converge.
    """


def unchanged(problem: Problem, design: Support, negligible: Array) -> Support:
    """Return the design as it is. This stands for a step that the user has turned off."""
    return design


@dataclasses.dataclass(frozen=True, eq=False)
class UsersStep:
    """A user's function `(problem, points, weights) -> (points, weights)`, as a step of a round.

    It is compared by identity, so that a new `ForLion` never gets code that was compiled for an earlier one.
    """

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
    """A user's search `(sensitivity, space, key) -> points`, as the source of a round's candidates.

    Only its points join the design, except after a wide search that found a peak which it had missed. That
    search's peaks then join too.
    """

    function: Callable[..., Any]

    def __call__(self, state: State) -> Peaks:
        problem, design, xp, built_in = (
            state.problem,
            state.design,
            namespace(state.weights),
            state.found.peaks,
        )
        evaluation = problem.evaluate(design)
        unit = typical(state.found.scales, design)
        unit = xp.where(unit > 0, unit, (problem.region.high - problem.region.low) / 100)  # before any search
        seed = state.pools.seed
        key = jax.random.fold_in(jax.random.key(seed) if isinstance(seed, int) else seed, state.rounds)
        proposed = self.function(sensitivity_function(problem, evaluation, unit), problem.space, key)
        points, inside = problem.region.admitted(_points(problem, xp, "`search`", proposed))
        peaks = peaks_at(problem, evaluation, xp.where(inside[:, None], points, design.points[:1]))
        peaks, kept = (
            peaks.joined(built_in),
            xp.concatenate([inside, xp.full(len(built_in.points), state.wide)]),
        )
        if xp is np:
            return peaks.take(kept)
        return peaks._replace(
            roots=xp.where(kept[:, None, None], peaks.roots, 0.0), ratios=kept * peaks.ratios
        )


def sensitivity_function(problem: Problem, evaluation: Evaluation, unit: Array) -> Callable[[Array], Array]:
    """Return the sensitivity as a differentiable function of one point, scaled so that its limit is p.

    `unit` has a step scale for each continuous factor, in case the model's derivatives need finite
    differences.
    """
    arguments = problem.information.safest_form(), problem.region.box, evaluation.scaled_metric, unit
    return jax.tree_util.Partial(_sensitivity, *arguments)


def _sensitivity(information: PointInformation, box: Box, metric: Array, unit: Array, point: Array) -> Array:
    """Return the sensitivity at one point, or raise if `point` is not a vector."""
    point = jnp.asarray(point, float)
    if point.ndim != 1:
        raise MalformedStep(
            f"`sensitivity` takes one point, not shape {point.shape}. For several, use jax.vmap."
        )
    if not box.columns:
        return trace_of(*information.in_basis(metric, point))
    return trace_of(*information.parts(metric, box, box.sites(point), point, unit))


def _points(problem: Problem, xp: Any, source: str, returned: Any) -> Float[Array, "points factors"]:
    """Return the points that a user's function gave as an array, or raise if they have the wrong shape."""
    points, d = xp.asarray(returned, float), len(problem.region.space.names)
    if points.ndim != 2 or points.shape[1] != d or not len(points):
        raise MalformedStep(
            f"{source} returned points of shape {points.shape}. Return (m, {d}): a row for each."
        )
    return points
