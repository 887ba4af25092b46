"""A round as one jitted call, for the Python driver on a device where each call is dear."""

from typing import Any

import jax
import numpy as np

from ...backend.arrays import bucket, padded
from ...backend.kernels import Kernel
from ...backend.settings import platform
from .. import forlion
from ..forlion import Steps
from ..problem import Problem
from ..search.peaks import Peaks
from ..search.screen import Pools, enumerable
from ..state import State
from ..support import Support


def suits(problem: Problem, steps: Steps) -> bool:
    """Return whether the rounds should each run as one jitted call.

    The user's own steps rule that out, since they may be NumPy code. So do fewer targets than parameters,
    which often have a singular optimum.
    """
    wanted = steps.lbfgsb == "device" or (steps.lbfgsb is None and platform() != "cpu")
    objective = problem.objective
    return (
        wanted
        and steps == Steps(steps.lbfgsb)
        and objective.count == objective.size
        and not (objective.terms.pooling.worst or objective.terms.function)
        and not (problem.runs or problem.existing or problem.coarse or problem.information.mesh)
        and enumerable(problem.region)
    )


def smooth(problem: Problem) -> Problem:
    """Return the problem without its ridge and its rough design, as the jitted round takes it."""
    return problem.replace(objective=problem.objective.unregularised(), rough_design=None)


def step(steps: Steps, state: State) -> State | None:
    """Run one round as a jitted call, and return the new state.

    Return None if the rounds have stalled or the model is not finite. The NumPy rounds then take over, and
    either get past that or explain it.
    """
    if state.idle > 1:
        return None
    problem, found = state.problem, state.found
    slots = max(problem.capacity, bucket(len(state.points) + 1))
    peaks = found.peaks.take(np.argsort(-found.peaks.ratios)[:slots])
    peaks = Peaks(padded(peaks.points, slots), *(padded(field, slots, 0.0) for field in peaks[1:]))
    state, scales = state.next_round(), np.ones((slots, len(problem.region.continuous)))
    arguments = (
        state.design.in_rows(slots),
        found._replace(peaks=peaks, others=None, scales=scales),
        state.negligible,
    )
    design, found, value = round_kernel(
        steps, problem.for_tracing(slots), state.pools.seed % 2**32, *arguments
    )
    if np.isnan(found.excess):
        return None
    used = design.weights > 0
    found = found._replace(
        peaks=found.peaks.take(found.peaks.ratios > 0), others=state.found.others, scales=found.scales[used]
    )
    return state.replace(design=design.take(used)).after_search(value, found, wide=False)


@Kernel
def round_kernel(
    steps: Steps, problem: Problem, seed: jax.Array, design: Support, found: Any, negligible: jax.Array
) -> Any:
    """Run one round on padded arrays. Return the design, the search's result and the criterion's value."""
    state = State.first(problem, Pools(problem, jax.random.key(seed)), design, negligible)
    state = forlion.step(steps, state.replace(found=found))
    return state.design, state.found, state.log_value
