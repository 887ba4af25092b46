"""The optimal value under each draw of theta by itself, which maximin designs and efficiencies need."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..backend import deadline
from ..backend.arrays import Array, padded
from ..backend.kernels import Kernel
from .drivers.python_driver import Settings, optimum
from .drivers.start import first_design
from .drivers.traced_driver import default_slots, first_state
from .drivers.traced_driver import drive as drive_traced
from .forlion import Steps
from .problem import Problem
from .rank import criterion_value
from .search.screen import Pools

FEWEST_BATCHED = 256  # for fewer draws, compiling the batch takes longer than solving each in turn
_BATCH = 32
_OWN_SHARE = deadline.Stage(0.6)  # the share of a time limit that these optima may take
_MOST_PARAMETERS = 12  # past this, a design's slots cost more than the batch saves


class Optima(NamedTuple):
    """The value of each draw's own optimal design, and the greatest excess among those designs."""

    values: Float[np.ndarray, " draws"]
    excess: float


def own_optima(
    pose: Callable[[np.ndarray], Problem],
    smooth: Callable[[np.ndarray], Problem] | None,
    draws: Float[np.ndarray, "draws parameters"],
    tol: float,
) -> Optima:
    """Return the value of the optimal design under each draw by itself.

    Many draws are solved together under `vmap`. The Python driver takes the rest, and starts each from the
    design of the one before.

    Args:
        pose: makes the problem for some draws, which it keeps apart.
        smooth: does the same without a ridge. It is None if such a problem cannot be traced.
        draws: a row for each draw of theta.
        tol: the excess at which a draw counts as solved.
    """
    draws, places = np.unique(draws, axis=0, return_inverse=True)
    values, excesses = np.zeros(len(draws)), np.full(len(draws), np.inf)
    if smooth and len(draws) >= FEWEST_BATCHED and draws.shape[1] <= _MOST_PARAMETERS:
        with contextlib.suppress(deadline.OutOfTime), deadline.until(_OWN_SHARE):
            for part in np.array_split(np.arange(len(draws)), -(-len(draws) // _BATCH)):
                problem = smooth(padded(draws[part], _BATCH))
                slots = default_slots(problem.size, 1, problem.region)
                values[part], excesses[part] = (
                    result[: len(part)] for result in optima_kernel(problem.for_tracing(slots), tol)
                )
                if np.mean(excesses[part] <= tol) < 0.5:  # few converge where the optima are singular
                    break
    start = None
    for g in np.flatnonzero(~(excesses <= tol)):
        problem = pose(draws[[g]])
        if start and deadline.passed(_OWN_SHARE):  # another draw's design gives only a lower bound
            values[g] = criterion_value(
                problem, first_design(problem, Pools(problem, 0), problem.support(*start))
            )
            continue
        outcome = optimum(problem, Settings(tol), start)
        values[g], excesses[g] = criterion_value(outcome.problem, outcome.design), outcome.excess
        start = outcome.design[:2]
    return Optima(values[places.ravel()], float(excesses.max()))


@Kernel
def optima_kernel(problem: Problem, tol: Array) -> tuple[Float[Array, " groups"], Float[Array, " groups"]]:
    """Solve each group as a problem by itself, and return the values and the excesses."""
    information, objective, unit_weight = problem.information, problem.objective, jax.numpy.ones(1)

    def alone(draw: Array, targets: Array) -> tuple[Array, Array]:
        """Return the optimal value and the excess for one draw."""
        single = problem.replace(
            information=dataclasses.replace(
                information, draws=draw[None, :, None], weights=unit_weight[None], apart=False
            ),
            objective=objective.mean(
                unit_weight, problem.size, objective.terms.power, None if targets is None else targets[None]
            ),
        )
        state = drive_traced(Steps(lbfgsb=None), first_state(single, jax.random.key(0), None, tol), 30)
        return state.log_value, state.excess

    return jax.vmap(alone)(information.draws[0].T, objective.terms.targets)
