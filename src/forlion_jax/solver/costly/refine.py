"""The joint refinement of points and weights, by L-BFGS on a quadratic model of each point's information."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from ...backend.arrays import padded
from ...backend.kernels import Kernel
from ...criteria.evaluation import Evaluation
from ...criteria.form import Form
from ...space.box import Box
from ..problem import Problem
from ..steps import lbfgs
from ..support import Support
from .expansion import Expansion, expansion_at
from .stencils import stencil_at

_EXPANSIONS, _EXPANSIONS_IF_STEEP = 5, 10
_FIRST_STIFFNESS, _STIFFENING = 0.1, 16.0


def refined_rows(
    problem: Problem, design: Support, evaluation: Evaluation, path: lbfgs.Path, scales: np.ndarray
) -> np.ndarray:
    """Return a row for each point: its site and its weight, after both have been improved together.

    A penalty on the fourth power of each move keeps the points where the model holds. It is then built again
    about their new places, until little is left to gain beside `tol` or the gain so far.
    """
    region, count, p, steep = problem.region, len(design.points), problem.size, not problem.objective.smooth
    rows = best = path.start[:count]
    points, stiffness, gain, failures = design.points, _FIRST_STIFFNESS, 0.0, 0
    wanted = np.ones(scales.shape, bool)
    for _ in range(_EXPANSIONS_IF_STEEP if steep else _EXPANSIONS):
        stencil = stencil_at(problem, evaluation, points, scales, wanted & (rows[:, -1:] > 0))
        rising = stencil.slopes(evaluation.ratios) > 0
        # A coordinate that presses on an end stays there, and the next search looks at it again.
        free = np.where(rising, rows[:, :-1] < region.high, rows[:, :-1] > region.low) & (rows[:, -1:] > 0)
        expansion, rough = expansion_at(problem, evaluation, points, stencil)
        wanted, scales = wanted & (free | region.constrained), stencil.scales
        moved, promised = _best_rows(
            problem, evaluation.form, path, rows, expansion, ~rough & wanted, stiffness
        )
        trial = problem.support(region.clipped(points, moved[:, :-1]), moved[:, -1])
        value = evaluation.reweighted(evaluation.whiten(trial.roots), trial.weights).value
        failures = 0 if value > gain else failures + 1
        best, gain = (best, gain) if failures else (moved, value)
        unseen = p * trial.weights @ (expansion.distances(moved[:, :-1]) ** 4).sum(axis=1)
        if abs(promised - value) + unseen < (
            p * problem.tol / 1e4 if steep else max(p * problem.tol / 100, 0.01 * gain)
        ):
            break
        # Beside a steep penalty, a good step can lose until the next one has corrected it.
        if failures > steep or not np.isfinite(value):
            moved, stiffness, failures = best, stiffness * _STIFFENING, 0
        points, rows = region.clipped(points, moved[:, :-1]), moved
    return best


def _best_rows(
    problem: Problem,
    form: Form,
    path: lbfgs.Path,
    rows: np.ndarray,
    expansion: Expansion,
    movable: np.ndarray,
    stiffness: float,
) -> tuple[np.ndarray, float]:
    """Return the best rows by the expansion, with weights that sum to 1, and the value that it promises."""
    count, size = len(rows), len(path.start)
    start, units = path.start.copy(), path.units.copy()
    start[:count], units[:count, :-1] = rows, units[:count, :-1] * movable
    penalties = padded(stiffness * problem.size * np.maximum(rows[:, -1], 0.2 / count), size, 0.0)
    expansion = jax.tree.map(functools.partial(padded, size=size), expansion)
    best, value = expansion_kernel(
        expansion, problem.region.box, form, path._replace(start=start, units=units), penalties
    )
    return np.column_stack([best[:count, :-1], best[:count, -1] / best[:count, -1].sum()]), float(value)


@Kernel
def expansion_kernel(
    expansion: Expansion, box: Box, form: Form, path: lbfgs.Path, penalties: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return the rows that are best after the penalty, and their value without it."""

    def penalty(rows: jax.Array) -> jax.Array:
        return penalties @ (expansion.distances(rows[:, :-1]) ** 4).sum(axis=1)

    def value(rows: jax.Array) -> jax.Array:
        return form(expansion.information(rows[:, :-1], rows[:, -1] / rows[:, -1].sum())) - penalty(rows)

    def step(state: lbfgs.State) -> lbfgs.State:
        """Measure one trial, and advance L-BFGS by it."""
        rows = lbfgs.trial_rows(box, path, state)
        return lbfgs.advanced(box, path, state, rows, *jax.value_and_grad(value)(rows))

    def unfinished(state: lbfgs.State) -> jax.Array:
        return (state.steps < path.steps) & (state.stride > path.shortest) & (jnp.sum(state.slope**2) > 1e-13)

    last = jax.lax.while_loop(unfinished, step, lbfgs.first_state(box, path.start))
    return last.rows, last.value + penalty(last.rows)
