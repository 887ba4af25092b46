"""The step that moves the points and the weights together, by projected L-BFGS."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Float

from ...backend.arrays import Array, bucket, by_precision, namespace, padded, put
from ...backend.kernels import LEAST, USUAL, Kernel
from ...criteria.form import Form
from ...models.information import PointInformation, weighted_sum
from ...space.box import Box
from ..costly.refine import refined_rows
from ..problem import Problem
from ..search.clearance import surroundings
from ..support import Support
from . import lbfgs
from .step_scales import step_scales

_LIGHT = 1536  # a problem is small if its unknowns times its parameters are at most this


def refine(problem: Problem, design: Support, tol: Array = None) -> Support:
    """Move the points and the weights together, to the nearest optimum or for a fixed number of steps.

    `tol` is not used. It gives this step the same signature as the others.
    """
    xp, region, objective = namespace(design.weights), problem.region, problem.objective
    if not region.continuous:
        return design
    evaluation, count, p = problem.evaluate(design), len(design.points), problem.size
    scales, weights = step_scales(problem, design, evaluation), design.weights[:, None]
    # A row holds a point's site and then its weight. The units make every curvature about 1.
    rows = xp.hstack([design.points[:, region.continuous], weights])
    least = 1e-3 / design.count if objective.smooth else 1e-10
    units = [scales / xp.sqrt(p * xp.maximum(weights, least)), xp.full_like(weights, problem.rank**0.5 / p)]
    if problem.switch_count and not problem.simulator:  # one step over a jump would spoil every trial
        units[0] = xp.where(surroundings(problem, design).jumps.any(axis=(2, 3)), 0.0, units[0])
    units = xp.hstack(units) * (weights > 0)
    size = problem.slots or max(problem.capacity, bucket(count))
    rows = put(padded(rows, size), (slice(count, None), -1), 0.0)
    # A surrogate with a high penalty curves far more than the units allow for.
    shortest = by_precision(1e-4, 1e-2) if objective.smooth else 1e-6 / objective.penalty
    points, steps = padded(region.with_pieces(design.points), size), 30 if objective.plain else 200
    path = lbfgs.Path(points, rows, padded(units, size, 0.0), float(p), shortest, steps)

    def run(information: PointInformation) -> Any:
        """Run the kernel on one form of the model."""
        return refine_kernel(
            information, region.box, evaluation.form, evaluation.basis, path, padded(scales, size)
        )

    if problem.simulator:
        rows = refined_rows(problem, design, evaluation, path, scales)[:count]
    else:
        rows = problem.run(run, lambda result: not result[1], slopes=True)[0][:count]
    return problem.support(region.clipped(design.points, rows[:, :-1]), rows[:, -1]).reweighted(rows[:, -1])


def _effort(information: PointInformation, *arguments: Any) -> int:
    """Return how hard XLA should optimise `refine_kernel`, which is least for a small and light problem."""
    rows = arguments[3].start
    return LEAST if information.light and rows.size * information.shape[1] <= _LIGHT else USUAL


@Kernel.with_effort(_effort)
def refine_kernel(
    information: PointInformation,
    box: Box,
    form: Form,
    basis: Float[jax.Array, "groups parameters parameters"],
    path: lbfgs.Path,
    scales: Float[jax.Array, "points continuous"],
) -> tuple[jax.Array, jax.Array]:
    """Run L-BFGS. Return the last rows, and whether the model or a gradient was not finite on the way.

    The loop evaluates the model in one place, backtracking included, which keeps compilation short.
    """

    def whitened_information(rows: jax.Array) -> jax.Array:
        """Return each group's information in `basis`, with the weights scaled to sum to 1."""
        parts = jax.vmap(functools.partial(information.parts, basis, box))(rows[:, :-1], path.points, scales)
        return jax.vmap(weighted_sum, (1, 1, None))(*parts, rows[:, -1] / rows[:, -1].sum())

    def step(state: lbfgs.State) -> lbfgs.State:
        """Measure the criterion and its gradient at the next trial, and advance the state."""
        rows = lbfgs.trial_rows(box, path, state)
        matrix, pull_back = jax.vjp(whitened_information, rows)
        value, gradient = jax.value_and_grad(form)(matrix)
        state = state._replace(lost=state.lost | ~jnp.isfinite(matrix).all())
        return lbfgs.advanced(box, path, state, rows, value, pull_back(gradient)[0])

    def unfinished(state: lbfgs.State) -> jax.Array:
        """Return whether trials remain, and neither the step nor the gradient has become negligible."""
        return (
            (state.steps < path.steps)
            & (state.stride > path.shortest)
            & (jnp.sum(state.slope**2) > by_precision(1e-13, 1e-6))
        )

    last = jax.lax.while_loop(unfinished, step, lbfgs.first_state(box, path.start))
    return last.rows, last.lost
