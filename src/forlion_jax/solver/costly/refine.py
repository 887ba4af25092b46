"""Moving points and weights together, with the host evaluating the model between the turns of L-BFGS."""

import jax
import numpy as np

from ...backend.arrays import padded
from ...backend.kernels import LEAST, Kernel
from ...criteria.evaluation import Evaluation
from ...space.box import Box
from .. import lbfgs
from ..problem import Problem
from ..support import Support
from .stencils import stencil_at


def refined_rows(
    problem: Problem, design: Support, evaluation: Evaluation, path: lbfgs.Path, scales: np.ndarray
) -> np.ndarray:
    """Return each point's site and weight. Steps end once they gain little, beside `tol` or the first."""
    region, count, p = problem.region, len(design.points), problem.size
    state, rows = lbfgs_start_kernel(region.box, path.start), path.start
    wanted, gains = np.ones(scales.shape, bool), list[float]()
    for turn in range(path.steps):
        whole = rows[:, -1].sum()
        weights = rows[:count, -1] / whole
        stencil = stencil_at(
            problem,
            evaluation,
            region.clipped(design.points, rows[:count, :-1]),
            scales,
            wanted & (weights > 0)[:, None],
        )
        whitened = evaluation.whiten(stencil.roots)
        there = evaluation.reweighted(whitened, weights)
        here, beside = there.gradient(whitened), there.gradient(evaluation.whiten(stencil.each_beside))
        slopes = np.column_stack(
            [weights[:, None] * stencil.slopes(here, beside), (here - weights @ here) / whole]
        )
        if not turn:  # a coordinate that presses on an end stays there, and the next search looks at it again
            sites = rows[:count, :-1]
            wanted = (
                np.where(slopes[:, :-1] > 0, sites < region.high, sites > region.low) | region.constrained
            )
        before = state.value
        state, rows = refine_turn_kernel(
            region.box, path, state, rows, np.float64(there.value), padded(slopes, len(rows), 0.0)
        )
        if state.value > before:
            scales = stencil.scales
            gains += [state.value - before] * bool(turn)
        promised = abs((state.stride * state.direction * state.slope).sum())
        enough = max(p * problem.tol / 100, 1e-3 * sum(gains))
        if (
            max(promised, *gains[-1:] * bool(state.value > before), 0.0) < enough
            or state.stride < path.shortest
        ):
            break
    return state.rows


@Kernel.with_effort(lambda *_: LEAST)
def lbfgs_start_kernel(box: Box, start: jax.Array) -> lbfgs.State:
    return lbfgs.first_state(box, start)


@Kernel.with_effort(lambda *_: LEAST)
def refine_turn_kernel(
    box: Box, path: lbfgs.Path, state: lbfgs.State, rows: jax.Array, value: jax.Array, slopes: jax.Array
) -> tuple[lbfgs.State, jax.Array]:
    """Take in what was measured at the trial `rows`, and return the new state and the next rows to try."""
    state = lbfgs.advanced(box, path, state, rows, value, slopes)
    return state, lbfgs.trial_rows(box, path, state)
