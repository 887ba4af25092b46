"""The ForLion method (Huang, Li, Mandal and Yang, 2024).

A design is optimal if and only if its sensitivity is nowhere above its limit, which is the number of
parameters. So each round adds the points where the sensitivity peaks, finds the best weights, moves the
points, merges those that meet, and searches for the peaks again. The paper adds one point a round, and does
not move them.

Every function here is pure, and runs in NumPy or under a trace. `python_driver.py` repeats the rounds for
`optimal_design`, and `traced_driver.py` for `solve`.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax

from ..backend.arrays import Array
from .problem import Problem
from .search.clearance import clear_of_jumps
from .search.peaks import Peaks
from .search.search import find_peaks
from .state import State
from .steps.add import add
from .steps.merge import merge
from .steps.multipliers import with_new_multipliers, with_slack
from .steps.prune import prune, within_capacity
from .steps.refine import refine
from .support import Support
from .weights.best import best_weights

Step = Callable[[Problem, Support, Array], Support]  # the last argument is the loss that may be ignored


def last_peaks(state: State) -> Peaks:
    """Return the peaks of the sensitivity that the last search found."""
    return state.found.peaks


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Steps:
    """The parts of a round that can be replaced.

    Attributes:
        lbfgsb: where L-BFGS-B finishes the highest peaks: "host", "device", or None for the ascent alone.
        candidates: gives the points that a round adds to the design.
        weights, refine, merge: the steps that find the weights, move the points, and merge those that meet.
    """

    lbfgsb: str | None = "host"
    candidates: Callable[[State], Peaks] = last_peaks
    weights: Step = best_weights
    refine: Step = refine
    merge: Step = merge


BUILT_IN = Steps()


def step(steps: Steps, state: State) -> State:
    """Run one round: add the peaks, find the weights, refine, merge, and search for the peaks again."""
    problem, state = state.problem, state.next_round()
    design = add(problem, state.design, steps.candidates(state))  # the peaks of the sensitivity
    design = steps.weights(problem, design, state.first_accuracy)  # lift-one, then Newton steps
    design = improve(steps, problem, design, state.negligible)
    # Only a maximin or a singular optimum has multipliers.
    state = with_new_multipliers(state.replace(design=design), functools.partial(improve, steps))
    return search(steps, state)


def improve(steps: Steps, problem: Problem, design: Support, negligible: Array) -> Support:
    """Return the design with its points merged, moved and weighted at their best. No point is added."""
    design = within_capacity(problem, steps.merge(problem, design, negligible))
    design = steps.refine(problem, design, negligible)  # L-BFGS moves the points and the weights together
    design = steps.merge(problem, design, negligible)
    return steps.weights(problem, design, negligible / 1000)


def search(steps: Steps, state: State, wide: bool = False) -> State:
    """Search for the peaks of the sensitivity, and return the state with the result.

    By the equivalence theorem, the highest peak bounds the design's efficiency.
    """
    problem, design = state.problem, state.design
    evaluation = problem.evaluate(design)
    found = find_peaks(problem, state.pools, design, evaluation, state.found, steps.lbfgsb, wide=wide)
    return with_slack(state.after_search(evaluation.value, found, wide), evaluation)


def certify(steps: Steps, state: State) -> State:
    """Check a design that passed a round's search: drop the points that add nothing, and search widely."""
    design = prune(state.problem, state.design, state.negligible)
    design = clear_of_jumps(state.problem, design, state.negligible)
    return search(steps, state.replace(design=design), wide=True)
