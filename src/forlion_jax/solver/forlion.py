"""The ForLion method.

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
    return state.found.peaks


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Steps:
    """What can be replaced in a round. `lbfgsb` is "host", "device", or None for the ascent alone."""

    lbfgsb: str | None = "host"
    candidates: Callable[[State], Peaks] = last_peaks
    weights: Step = best_weights
    refine: Step = refine
    merge: Step = merge


BUILT_IN = Steps()


def step(steps: Steps, state: State) -> State:
    """One round."""
    problem, state = state.problem, state.next_round()
    design = add(problem, state.design, steps.candidates(state))  # the peaks of the sensitivity
    design = steps.weights(problem, design, state.first_accuracy)  # lift-one, then Newton steps
    design = improve(steps, problem, design, state.negligible)
    # Only a maximin or a singular optimum has multipliers.
    state = with_new_multipliers(state.replace(design=design), functools.partial(improve, steps))
    return search(steps, state)


def improve(steps: Steps, problem: Problem, design: Support, negligible: Array) -> Support:
    """The best places and weights for a design's points, with no new ones."""
    design = within_capacity(problem, steps.merge(problem, design, negligible))
    design = steps.refine(problem, design, negligible)  # L-BFGS moves the points and the weights together
    design = steps.merge(problem, design, negligible)
    return steps.weights(problem, design, negligible / 1000)


def search(steps: Steps, state: State, wide: bool = False) -> State:
    """The peaks of the sensitivity. By the equivalence theorem, the highest one bounds the efficiency."""
    problem, design = state.problem, state.design
    evaluation = problem.evaluate(design)
    found = find_peaks(problem, state.pools, design, evaluation, state.found, steps.lbfgsb, wide=wide)
    return with_slack(state.after_search(evaluation.value, found, wide), evaluation)


def certify(steps: Steps, state: State) -> State:
    """For a design that a round finds no fault with: drop the points that add nothing, and search widely."""
    design = prune(state.problem, state.design, state.negligible)
    design = clear_of_jumps(state.problem, design, state.negligible)
    return search(steps, state.replace(design=design), wide=True)
