"""The steps of a round, one by one, to build other algorithms from.

Each takes a `problem`, which is a state's or the one that a step of your own is given, and a design as
`points` and `weights`. A row of weight 0 is a candidate. Steps work under `jit`, and there they keep every
row: a point that is dropped gets weight 0. Inside `optimal_design`, it is left out.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .backend.arrays import Array, by_precision, is_traced, namespace
from .backend.kernels import Kernel
from .backend.settings import entry_point, tracing_settings
from .base.checks import instance
from .base.errors import DesignError
from .solver.derivatives.lagrangian import value_at
from .solver.problem import Problem
from .solver.search.screen import Pools
from .solver.search.search import find_peaks, nothing_found
from .solver.steps import merge as _merge
from .solver.steps import refine as _refine
from .solver.steps.replaced import sensitivity_function
from .solver.steps.step_scales import step_scales, typical
from .solver.support import Support
from .solver.weights import lift_one as _lift_one
from .solver.weights import newton as _newton

__all__ = ["lift_one", "merge", "newton", "peaks", "refine", "sensitivity", "value"]


def _public(function: Callable[[Problem, Support], Any]) -> Callable[[Problem, Any, Any], Any]:
    @Kernel
    def kernel(problem: Problem, points: Array, weights: Array) -> Any:
        return function(problem, _design(problem, points, weights))

    def step(problem: Problem, points: Any, weights: Any) -> Any:
        instance("The problem", problem, Problem, "a state's `problem`")
        points, weights = jnp.asarray(points, float), jnp.asarray(weights, float)
        if points.shape != (*weights.shape, len(problem.region.space.names)) or weights.ndim != 1:
            raise DesignError(
                f"`points` has shape {points.shape} and `weights` {weights.shape}. Give a row of "
                f"{len(problem.region.space.names)} coordinates and a weight for each point."
            )
        if problem.slots is None and not is_traced((points, weights)):
            return entry_point(kernel.function)(problem, np.asarray(points), np.asarray(weights))
        if problem.runs or problem.existing:
            raise DesignError(
                f"With capacities, existing runs or prior information, `{function.__name__}` takes only "
                "untraced arrays."
            )
        with tracing_settings():
            return kernel.on_device(problem.for_tracing(len(points)), points, weights)

    step.__name__ = step.__qualname__ = function.__name__
    step.__doc__ = function.__doc__
    return step


def _design(problem: Problem, points: Array, weights: Array) -> Support:
    """A candidate that repeats another row is only padding."""
    xp, same = namespace(weights), (points[:, None] == points).all(axis=2)
    repeats = (weights == 0) & (same & ((weights > 0) | np.tri(len(points), k=-1, dtype=bool))).any(axis=1)
    roots = xp.where(repeats[:, None, None], 0.0, problem.roots(points))
    return Support(points, weights / weights.sum(), roots)


def _negligible() -> float:
    return by_precision(1e-6, 1e-3)


@_public
def lift_one(problem: Problem, design: Support) -> tuple[Array, Array]:
    """The points with their best weights, by changing one weight at a time."""
    return _lift_one.lift_one(problem, design, _negligible() / 10)[:2]


@_public
def newton(problem: Problem, design: Support) -> tuple[Array, Array]:
    """The points with their best weights, by Newton steps."""
    return _newton.newton(problem, design, _negligible() / 1000)[:2]


@_public
def refine(problem: Problem, design: Support) -> tuple[Array, Array]:
    """The points and the weights, moved together toward the nearest optimum by L-BFGS."""
    return _refine.refine(problem, design.reweighted(design.weights))[:2]


@_public
def merge(problem: Problem, design: Support) -> tuple[Array, Array]:
    """The design, with any two points made one where that costs nothing."""
    return _merge.merge(problem, design.reweighted(design.weights), _negligible())[:2]


@_public
def peaks(problem: Problem, design: Support) -> tuple[Array, Array]:
    """The peaks that a round's search finds, highest first, and the sensitivity at each."""
    xp, design = namespace(design.weights), design.reweighted(design.weights)
    pools, where = (Pools(problem, 0), "host") if xp is np else (Pools(problem, jax.random.key(0)), "device")
    evaluation, earlier = problem.evaluate(design), nothing_found(problem, design)
    found = find_peaks(problem, pools, design, evaluation, earlier, where, wide=False).peaks
    order = xp.argsort(-found.ratios)
    return found.points[order], problem.size * found.ratios[order]


@_public
def sensitivity(problem: Problem, design: Support) -> Callable[[Array], Array]:
    """The design's sensitivity, as a differentiable function of one point. Its limit is p."""
    evaluation = problem.evaluate(design)
    return sensitivity_function(
        problem, evaluation, typical(step_scales(problem, design, evaluation), design)
    )


@_public
def value(problem: Problem, design: Support) -> Array:
    """The criterion's value, as a design reports it. It is differentiable in the points and the weights."""
    if not problem.slots:
        return problem.reported(problem.evaluate(design).value)
    return problem.reported(value_at(problem, design))
