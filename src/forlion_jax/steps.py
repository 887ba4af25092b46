"""The steps of a round, as separate functions to build other algorithms from.

Each takes a `problem`, which is a state's or the one that a step of your own is given, and a design as
`points` and `weights`. A row of weight 0 is a candidate. Steps work under `jit`, and there they keep every
row: a point that is dropped gets weight 0. Inside `optimal_design`, such a point is left out.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .backend.arrays import Array, by_precision, is_traced, namespace
from .backend.kernels import Kernel
from .backend.settings import entry_point, tracing_settings
from .backend.versions import x64_enabled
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
    """Turn a function of `(problem, design)` into a checked step of `(problem, points, weights)`."""

    @Kernel
    def kernel(problem: Problem, points: Array, weights: Array) -> Any:
        return function(problem, _design(problem, points, weights))

    def step(problem: Problem, points: Any, weights: Any) -> Any:
        """Check the arguments, and run the function in NumPy if nothing is traced, or else as a kernel."""
        instance("The problem", problem, Problem, "a state's `problem`")
        xp = np if problem.slots is None and not is_traced((points, weights)) else jnp
        points, weights = xp.asarray(points, float), xp.asarray(weights, float)
        if points.shape != (*weights.shape, len(problem.region.space.names)) or weights.ndim != 1:
            raise DesignError(
                f"`points` has shape {points.shape} and `weights` {weights.shape}. Give a row of "
                f"{len(problem.region.space.names)} coordinates and a weight for each point."
            )
        if xp is np:  # such a problem is in float64, whatever the caller's precision
            result = entry_point(kernel.function)(problem, points, weights)
            return entry_point(result) if callable(result) and not x64_enabled() else result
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


def _design(
    problem: Problem, points: Float[Array, "points factors"], weights: Float[Array, " points"]
) -> Support:
    """Return the design with its roots. A candidate that repeats another row is padding, with a root of 0."""
    xp, same = namespace(weights), (points[:, None] == points).all(axis=2)
    repeats = (weights == 0) & (same & ((weights > 0) | np.tri(len(points), k=-1, dtype=bool))).any(axis=1)
    roots = xp.where(repeats[:, None, None], 0.0, problem.roots(points))
    return Support(points, weights / weights.sum(), roots)


def _negligible() -> float:
    """Return the loss of efficiency that counts as none in the current precision."""
    return by_precision(1e-6, 1e-3)


@_public
def lift_one(problem: Problem, design: Support) -> tuple[Array, Array]:
    """Find the best weights for these points by lift-one, which changes one weight at a time.

    Args:
        problem: a state's `problem`, or the one that a step of your own is given.
        points: the design's points, with shape (m, d).
        weights: its weights, with shape (m,). A row of weight 0 is a candidate.

    Returns:
        The points and their new weights.

    Example:
        >>> space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
        >>> model = fl.Linear.from_formula("x", space)
        >>> results = []
        >>> def look(state):
        ...     results.append(fl.steps.lift_one(state.problem, [[-1], [1]], [0.9, 0.1]))
        >>> _ = fl.optimal_design(model, space, callback=look)
        >>> points, weights = results[0]
        >>> weights.round(2).tolist()
        [0.5, 0.5]
    """
    return _lift_one.lift_one(problem, design, _negligible() / 10)[:2]


@_public
def newton(problem: Problem, design: Support) -> tuple[Array, Array]:
    """Find the best weights for these points by Newton steps.

    Args:
        problem: a state's `problem`, or the one that a step of your own is given.
        points: the design's points, with shape (m, d).
        weights: its weights, with shape (m,). A row of weight 0 is a candidate.

    Returns:
        The points and their new weights.

    Example:
        >>> space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
        >>> model = fl.Linear.from_formula("x", space)
        >>> results = []
        >>> def look(state):
        ...     results.append(fl.steps.newton(state.problem, [[-1], [1]], [0.9, 0.1]))
        >>> _ = fl.optimal_design(model, space, callback=look)
        >>> points, weights = results[0]
        >>> weights.round(2).tolist()
        [0.5, 0.5]
    """
    return _newton.newton(problem, design, _negligible() / 1000)[:2]


@_public
def refine(problem: Problem, design: Support) -> tuple[Array, Array]:
    """Move the points and the weights together toward the nearest optimum, by L-BFGS.

    Args:
        problem: a state's `problem`, or the one that a step of your own is given.
        points: the design's points, with shape (m, d).
        weights: its weights, with shape (m,). A row of weight 0 is a candidate.

    Returns:
        The new points and weights. If no factor is continuous, nothing moves.

    Example:
        >>> space = fl.Space({"x": fl.Continuous(-5, 5)})
        >>> model = fl.GLM.from_formula("x", space)
        >>> results = []
        >>> def look(state):
        ...     results.append(fl.steps.refine(state.problem, [[-1], [1]], [0.5, 0.5]))
        >>> _ = fl.optimal_design(model, space, [0, 1], callback=look)
        >>> points, weights = results[0]
        >>> points.round(2).tolist()
        [[-1.54], [1.54]]
    """
    return _refine.refine(problem, design.reweighted(design.weights))[:2]


@_public
def merge(problem: Problem, design: Support) -> tuple[Array, Array]:
    """Merge any two points into one, where that costs no efficiency.

    Args:
        problem: a state's `problem`, or the one that a step of your own is given.
        points: the design's points, with shape (m, d).
        weights: its weights, with shape (m,). A row of weight 0 is a candidate.

    Returns:
        The remaining points and their weights.

    Example:
        >>> space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
        >>> model = fl.Linear.from_formula("x", space)
        >>> results = []
        >>> def look(state):
        ...     results.append(fl.steps.merge(state.problem, [[-1], [1], [1]], [0.5, 0.25, 0.25]))
        >>> _ = fl.optimal_design(model, space, callback=look)
        >>> points, weights = results[0]
        >>> points.tolist(), weights.tolist()
        ([[-1.0], [1.0]], [0.5, 0.5])
    """
    return _merge.merge(problem, design.reweighted(design.weights), _negligible())[:2]


@_public
def peaks(problem: Problem, design: Support) -> tuple[Array, Array]:
    """Search for the peaks of the design's sensitivity, as a round does.

    Args:
        problem: a state's `problem`, or the one that a step of your own is given.
        points: the design's points, with shape (m, d).
        weights: its weights, with shape (m,). A row of weight 0 is a candidate.

    Returns:
        The peaks' points, highest first, and the sensitivity at each.

    Example:
        With half of the weight at 0 and half at 1, a line's sensitivity is 1 + (2 x - 1)^2.

        >>> space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
        >>> model = fl.Linear.from_formula("x", space)
        >>> results = []
        >>> def look(state):
        ...     results.append(fl.steps.peaks(state.problem, [[0], [1]], [0.5, 0.5]))
        >>> _ = fl.optimal_design(model, space, callback=look)
        >>> points, heights = results[0]
        >>> points[0].tolist(), round(float(heights[0]), 3)
        ([-1.0], 10.0)
    """
    xp, design = namespace(design.weights), design.reweighted(design.weights)
    pools, where = (Pools(problem, 0), "host") if xp is np else (Pools(problem, jax.random.key(0)), "device")
    evaluation, earlier = problem.evaluate(design), nothing_found(problem, design)
    summits = find_peaks(problem, pools, design, evaluation, earlier, where, wide=False).peaks
    order = xp.argsort(-summits.ratios)
    return summits.points[order], problem.size * summits.ratios[order]


@_public
def sensitivity(problem: Problem, design: Support) -> Callable[[Array], Array]:
    """Return the design's sensitivity, which at the optimum is nowhere above p, the number of parameters.

    Args:
        problem: a state's `problem`, or the one that a step of your own is given.
        points: the design's points, with shape (m, d).
        weights: its weights, with shape (m,). A row of weight 0 is a candidate.

    Returns:
        A differentiable function of one point.

    Example:
        The optimal design for a line has the sensitivity 1 + x^2.

        >>> space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
        >>> model = fl.Linear.from_formula("x", space)
        >>> results = []
        >>> def look(state):
        ...     sensitivity = fl.steps.sensitivity(state.problem, [[-1], [1]], [0.5, 0.5])
        ...     results.append([round(float(sensitivity([x])), 3) for x in (-1, 0, 1)])
        >>> _ = fl.optimal_design(model, space, callback=look)
        >>> results[0]
        [2.0, 1.0, 2.0]
    """
    evaluation = problem.evaluate(design)
    scales = typical(step_scales(problem, design, evaluation), design)
    return sensitivity_function(problem, evaluation, scales)


@_public
def value(problem: Problem, design: Support) -> Array:
    """Return the criterion's value, as a design reports it.

    Args:
        problem: a state's `problem`, or the one that a step of your own is given.
        points: the design's points, with shape (m, d).
        weights: its weights, with shape (m,). A row of weight 0 is a candidate.

    Returns:
        A number, which is differentiable in the points and the weights.

    Example:
        >>> space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
        >>> model = fl.Linear.from_formula("x", space)
        >>> results = []
        >>> def look(state):
        ...     results.append(fl.steps.value(state.problem, [[0], [1]], [0.5, 0.5]))
        >>> _ = fl.optimal_design(model, space, callback=look)
        >>> round(float(np.exp(results[0])), 3)  # the determinant
        0.25
    """
    if not problem.slots:
        return problem.reported(problem.evaluate(design).value)
    return problem.reported(value_at(problem, design))
