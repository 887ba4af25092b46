"""Each draw's own optimum."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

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
_OWN_SHARE = deadline.Stage(0.6)  # of a time limit
_MOST_PARAMETERS = 12  # past this, a design's slots cost more than the batch saves


class Optima(NamedTuple):
    """A value for each draw, and the greatest excess among them."""

    values: np.ndarray
    excess: float


def own_optima(
    pose: Callable[[np.ndarray], Problem],
    smooth: Callable[[np.ndarray], Problem] | None,
    draws: np.ndarray,
    tol: float,
) -> Optima:
    """Many draws are solved under `vmap`. The Python driver takes the rest, each from the last one's design.

    Args:
        pose: makes the problem for some draws, which it keeps apart.
        smooth: the same without a ridge, if such a problem can be traced.
    """
    draws, places = np.unique(draws, axis=0, return_inverse=True)
    values, excesses = np.zeros(len(draws)), np.full(len(draws), np.inf)
    if smooth and len(draws) >= FEWEST_BATCHED and draws.shape[1] <= _MOST_PARAMETERS:
        with contextlib.suppress(deadline.OutOfTime), deadline.until(_OWN_SHARE):
            for part in np.array_split(np.arange(len(draws)), -(-len(draws) // _BATCH)):
                problem = smooth(padded(draws[part], _BATCH))
                slots = default_slots(problem.size, 1, problem.region)
                values[part], excesses[part] = (
                    own[: len(part)] for own in optima_kernel(problem.for_tracing(slots), tol)
                )
                if np.mean(excesses[part] <= tol) < 0.5:  # few converge where the optima are singular
                    break
    start = None
    for g in np.flatnonzero(~(excesses <= tol)):
        problem = pose(draws[[g]])
        if start and deadline.passed(_OWN_SHARE):  # another's design is only a floor under this optimum
            values[g] = criterion_value(
                problem, first_design(problem, Pools(problem, 0), problem.support(*start))
            )
            continue
        outcome = optimum(problem, Settings(tol), start)
        values[g], excesses[g] = criterion_value(outcome.problem, outcome.design), outcome.excess
        start = outcome.design[:2]
    return Optima(values[places.ravel()], float(excesses.max()))


@Kernel
def optima_kernel(problem: Problem, tol: Array) -> tuple[Array, Array]:
    """Each group's value and excess, as a problem by itself."""
    information, objective, one = problem.information, problem.objective, jax.numpy.ones(1)

    def alone(draw: Array, targets: Array) -> tuple[Array, Array]:
        own = problem.replace(
            information=dataclasses.replace(
                information, draws=draw[None, :, None], weights=one[None], apart=False
            ),
            objective=objective.mean(
                one, problem.size, objective.terms.power, None if targets is None else targets[None]
            ),
        )
        state = drive_traced(Steps(lbfgsb=None), first_state(own, jax.random.key(0), None, tol), 30)
        return state.log_value, state.excess

    return jax.vmap(alone)(information.draws[0].T, objective.terms.targets)
