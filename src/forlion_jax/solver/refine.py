"""Moving points and weights together, by projected L-BFGS."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..backend.arrays import Array, bucket, by_precision, namespace, padded, put
from ..backend.kernels import LEAST, USUAL, Kernel
from ..criteria.form import Form
from ..models.information import PointInformation, weighted_sum
from ..space.boundary import Cone, cone, open_cones, retracted
from ..space.box import Box
from .problem import Problem
from .step_scales import step_scales
from .support import Support

_LIGHT = 1536  # the unknowns times the parameters


def refine(problem: Problem, design: Support, tol: Array = None) -> Support:
    """Points and weights together, to the nearest optimum or for a fixed number of steps."""
    xp, region, objective = namespace(design.weights), problem.region, problem.objective
    if not region.continuous:
        return design
    evaluation, count, p = problem.evaluate(design), len(design.points), problem.size
    scales, weights = step_scales(problem, design, evaluation), design.weights[:, None]
    # A row holds a point's site and then its weight. The units make every curvature about 1.
    rows = xp.hstack([design.points[:, region.continuous], weights])
    least = 1e-3 / design.count if objective.smooth else 1e-10
    units = [scales / xp.sqrt(p * xp.maximum(weights, least)), xp.full_like(weights, problem.rank**0.5 / p)]
    units = xp.hstack(units) * (weights > 0)
    size = problem.slots or max(problem.capacity, bucket(count))
    rows = put(padded(rows, size), (slice(count, None), -1), 0.0)
    arrays = (
        padded(region.with_pieces(design.points), size),
        padded(scales, size),
        rows,
        padded(units, size, 0.0),
    )
    # A surrogate with a high penalty curves far more than the units allow for.
    shortest = by_precision(1e-4, 1e-2) if objective.smooth else 1e-6 / objective.penalty
    limits = shortest, 30 if objective.plain else 200

    def run(information: PointInformation) -> Any:
        return refine_kernel(information, region.box, evaluation.form, evaluation.basis, *arrays, *limits)

    rows = problem.run(run, lambda result: not result[1], slopes=True)[0][:count]
    return problem.support(region.clipped(design.points, rows[:, :-1]), rows[:, -1]).reweighted(rows[:, -1])


class _State(NamedTuple):
    rows: jax.Array
    value: jax.Array
    slope: jax.Array
    direction: jax.Array
    stride: jax.Array
    memory: Any
    steps: jax.Array
    lost: jax.Array
    cone: Cone | None


@functools.cache
def _lbfgs() -> tuple[Any, Any]:
    """optax's `init` and `update`. Jitted, they are traced once for all the models that have a shape."""
    import optax

    lbfgs = optax.scale_by_lbfgs(memory_size=8)
    return jax.jit(lbfgs.init), jax.jit(lbfgs.update)


def _effort(information: PointInformation, *arguments: Any) -> int:
    rows = arguments[5]
    return LEAST if information.light and rows.size * information.shape[1] <= _LIGHT else USUAL


@Kernel.with_effort(_effort)
def refine_kernel(
    information: PointInformation,
    box: Box,
    form: Form,
    basis: jax.Array,
    points: jax.Array,
    scales: jax.Array,
    start: jax.Array,
    units: jax.Array,
    shortest: jax.Array,
    steps: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """The rows, and whether the model or a slope was not finite on the way.

    The loop evaluates the model in one place, backtracking included, which keeps compilation short.
    """
    p = basis.shape[-1]
    low, high = jnp.append(box.low, 0.0)[None], jnp.append(box.high, jnp.inf)[None]
    first_memory, lbfgs_update = _lbfgs()
    no_memory = first_memory(start)

    def whitened_information(rows: jax.Array) -> jax.Array:
        parts = jax.vmap(functools.partial(information.parts, basis, box))(rows[:, :-1], points, scales)
        return jax.vmap(weighted_sum, (1, 1, None))(*parts, rows[:, -1] / rows[:, -1].sum())

    def step(state: _State) -> _State:
        rows = jnp.clip(state.rows + state.stride * state.direction * units, low, high)
        if state.cone is not None:
            sites, inside = jax.vmap(functools.partial(retracted, box))(
                rows[:, :-1], points, units[:, :-1], state.cone.held
            )
            rows = rows.at[:, :-1].set(jnp.where(inside[:, None], sites, state.rows[:, :-1]))
        matrix, pull_back = jax.vjp(whitened_information, rows)
        value, gradient = jax.value_and_grad(form)(matrix)
        whole = rows[:, -1].sum()  # left free, and drawn to 1
        value += p * (jnp.log(whole) - whole + 1)
        slope = (pull_back(gradient)[0] + p * (1 / whole - 1) * np.eye(rows.shape[1])[-1:]) * units
        lost = ~jnp.isfinite(matrix).all() | (jnp.isfinite(value) & ~jnp.isfinite(slope).all())
        state = state._replace(lost=state.lost | lost)
        free = jnp.isfinite(slope) & ~((rows <= low) & (slope < 0)) & ~((rows >= high) & (slope > 0))
        ways = None
        if state.cone is not None:
            free = free.at[:, :-1].set(jnp.isfinite(slope[:, :-1]))
        slope = jnp.where(free, slope, 0.0)
        if state.cone is not None:
            ways = jax.vmap(functools.partial(cone, box))(rows[:, :-1], points, units[:, :-1], slope[:, :-1])
            slope = slope.at[:, :-1].set(ways.pull)

        def accept() -> _State:
            descent, memory = lbfgs_update(
                -slope, state.memory, (rows - start) / jnp.where(units > 0, units, 1.0)
            )
            direction = jnp.where(free, -descent, 0.0)
            if ways is not None:
                direction = direction.at[:, :-1].set(jax.vmap(Cone.steered)(ways, direction[:, :-1]))
            uphill = jnp.sum(direction * slope) > 0
            memory = jax.tree.map(lambda kept, empty: jnp.where(uphill, kept, empty), memory, no_memory)
            direction = jnp.where(uphill, direction, slope)
            return _State(
                rows, value, slope, direction, jnp.ones(()), memory, state.steps + 1, state.lost, ways
            )

        def retreat() -> _State:
            return state._replace(stride=state.stride / 4, steps=state.steps + 1)

        return jax.lax.cond((value > state.value) & jnp.isfinite(value), accept, retreat)

    def unfinished(state: _State) -> jax.Array:
        return (
            (state.steps < steps)
            & (state.stride > shortest)
            & (jnp.sum(state.slope**2) > by_precision(1e-13, 1e-6))
        )

    first = _State(
        start,
        jnp.full((), -jnp.inf),
        jnp.ones_like(start),
        0 * start,
        jnp.ones(()),
        no_memory,
        jnp.zeros((), int),
        jnp.zeros((), bool),
        open_cones(box, len(start)),
    )
    last = jax.lax.while_loop(unfinished, step, first)
    return last.rows, last.lost
