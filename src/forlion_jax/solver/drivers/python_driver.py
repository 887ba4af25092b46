"""The rounds, driven by Python: it watches the clock, explains errors and stops on Ctrl-C."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...backend import deadline
from .. import forlion
from ..forlion import BUILT_IN, Steps
from ..problem import Problem
from ..proof.prover import Prover
from ..rank import criterion_value
from ..search.peaks import Peaks
from ..search.poles import refuse_poles
from ..search.screen import Pools
from ..search.search import find_peaks, remembering_more
from ..state import State
from ..steps.multipliers import surrogate_slack
from ..steps.prune import independent, to_the_ends
from ..steps.reoptimise import without_light_points, without_ridge
from ..support import Support
from ..weights.newton import newton
from . import accelerator
from .history import History, Round
from .kernels import compiled_early, prepare_kernels
from .start import first_design_in_time, needs_the_pool, weighted_on_the_pool
from .stopgap import stopgaps

INTERRUPTED, OUT_OF_TIME = "it was interrupted", "the time limit was reached"
_MOST_ROUNDS = 500
_CREEPING = 5  # rounds that go on this long are creeping among many close peaks
_PATIENCE, _PATIENCE_IF_COSTLY = 12, 3  # rounds without progress before giving up


class Settings(NamedTuple):
    """The options of one run of the Python driver.

    Attributes:
        tol: the excess that is good enough.
        seed: the seed of the pools of candidate points.
        steps: the parts of a round.
        out_of_time: is asked before each round whether to stop.
        on_round: is given the state after each round.
        keep: is given each design in turn, so that one is at hand wherever the work is interrupted.
        prover: tries to prove the bound of a design that passes the wide search.
    """

    tol: float = 1e-6
    seed: int = 0
    steps: Steps = BUILT_IN
    out_of_time: Callable[[], bool] = lambda: False
    on_round: Callable[[State], None] = lambda state: None
    keep: Callable[[Problem, Support], None] = lambda problem, design: None
    prover: Prover | None = None


class Outcome(NamedTuple):
    """The design that the Python driver ends on, with its excess.

    Attributes:
        problem: the problem, with the last multipliers.
        stopped: why the rounds ended early, if they did.
        unfinished: whether time ran out in the search for the bound. `excess` is then the last round's.
        peaks: those of the wide search, unless it is unfinished.
    """

    problem: Problem
    design: Support
    excess: float
    history: tuple[Round, ...] = ()
    stopped: str | None = None
    unfinished: bool = False
    peaks: Peaks | None = None


def drive(
    problem: Problem, settings: Settings, start: tuple[np.ndarray, np.ndarray] | None = None
) -> Outcome:
    """Run rounds until a wide search finds no peak more than `tol` above the limit."""
    return _rounds(problem.to_tolerance(settings.tol), settings, start)


def optimum(problem: Problem, settings: Settings, start: tuple[np.ndarray, np.ndarray] | None) -> Outcome:
    """Run `drive`, but raise on Ctrl-C, for a caller that has no use for an interrupted design."""
    if (outcome := drive(problem, settings, start)).stopped == INTERRUPTED:
        raise KeyboardInterrupt
    return outcome


def _rounds(problem: Problem, settings: Settings, start: tuple[np.ndarray, np.ndarray] | None) -> Outcome:
    """Make a first design, and run rounds until it is certified or there is a reason to stop."""
    steps, history, stopped = settings.steps, History(), None
    pools = Pools(problem, settings.seed)
    if not deadline.limited():  # otherwise the first design comes first, and has the cores to itself
        prepare_kernels(problem, steps)
    # The user's points may miss a constraint by their rounding.
    start_design = start and problem.support(problem.region.restored(start[0])[0], start[1])
    design, stopgap = _first_designs(problem, settings, pools, start_design)
    compiled = accelerator.suits(problem, steps) and not problem.simulator
    first_problem = accelerator.smooth(problem) if compiled else _first_multipliers(problem, design)
    state = closest = State.first(first_problem, pools, design, settings.tol)
    try:
        with deadline.until(deadline.ROUNDS):
            near = design is start_design and len(design.points) <= problem.capacity
            if not (start_design or design is stopgap) and _begins_on_the_pool(problem, settings):
                state = state.replace(design=weighted_on_the_pool(state.problem, pools, design))
            state = _first_search(settings, state, near)
            while not state.certified and not (stopped := _reason_to_stop(settings, state)):
                if state.rounds == _CREEPING:
                    state = state.replace(
                        found=remembering_more(state.problem, pools, state.design, state.found)
                    )
                after = accelerator.step(steps, state) if compiled else None
                if compiled and after is None:
                    compiled, state = False, state.replace(problem=_first_multipliers(problem, state.design))
                state = after or forlion.step(steps, state)
                state = _examined(settings, state)  # if this is cut short, the round still counts
                closest = closest if closest.rounds and closest.excess < state.excess else state
                settings.keep(problem, state.design)
                with deadline.until(None):
                    history.record(_as_reported(state), settings.on_round)
    except KeyboardInterrupt:
        stopped = INTERRUPTED
    except deadline.OutOfTime:
        stopped = OUT_OF_TIME
    if not stopped:
        design = _as_reported(state).design
        return Outcome(state.problem, design, float(state.excess), history.rounds, peaks=state.found.peaks)
    if stopped not in (INTERRUPTED, OUT_OF_TIME) and not problem.objective.smooth:
        state = closest  # Rounds on a surrogate can lose ground, when its multipliers change.
    if stopgap and criterion_value(problem, stopgap) > criterion_value(problem, state.design):
        state = State.first(_first_multipliers(problem, stopgap), pools, stopgap, settings.tol)
    return _cut_short(steps, state)._replace(history=history.rounds, stopped=stopped)


def _first_designs(
    problem: Problem, settings: Settings, pools: Pools, start_design: Support | None
) -> tuple[Support, Support | None]:
    """Return the design that the rounds begin from, and under a time limit, a stopgap to fall back on.

    The rounds begin from the stopgap only if the limit presses, so that a generous one changes no digit.
    """
    stopgap = None
    if deadline.limited():
        better = stopgaps(problem, pools) if needs_the_pool(problem, start_design) else iter(())
        if stopgap := next(better, None):
            settings.keep(problem, stopgap)
        with contextlib.suppress(deadline.OutOfTime), deadline.until(deadline.ROUNDS):
            # A costly model's evaluations are kept for the rounds, and a cheap one's fill a wait.
            if problem.simulator or not compiled_early(problem, settings.steps):
                for stopgap in better:
                    settings.keep(problem, stopgap)
                prepare_kernels(problem, settings.steps)
    design = first_design_in_time(problem, pools, start_design, settings.prover, stopgap)
    settings.keep(problem, design)
    return design, stopgap


def _cut_short(steps: Steps, state: State) -> Outcome:
    """Return the design with its bound, or if there is no time for that, with the last round's estimate."""
    problem = state.problem
    with contextlib.suppress(deadline.OutOfTime), deadline.until(deadline.EVERYTHING):
        deadline.check()
        design = independent(problem, state.design) if state.rounds else state.design
        return bounded(steps, state.replace(design=design))
    design, slack, _ = surrogate_slack(
        problem, state.design, problem.evaluate(state.design), state.tol, last=True
    )
    return Outcome(problem, design, float(state.replace(slack=slack).excess), unfinished=True)


def bounded(steps: Steps, state: State) -> Outcome:
    """Return any design as it is to be reported, with its excess by a wide search."""
    problem, design = state.problem, state.design
    evaluation = problem.evaluate(design)
    heaviest = design.take(np.argsort(-design.weights)[: 4 * problem.capacity])
    earlier = state.found._replace(excess=np.inf)  # so that the search goes on, whatever it finds
    found = find_peaks(problem, state.pools, heaviest, evaluation, earlier, steps.lbfgsb, wide=True)
    design, slack, _ = surrogate_slack(problem.tightened(design), design, evaluation, state.tol, last=True)
    return Outcome(problem, design, float(state.replace(found=found, slack=slack).excess), peaks=found.peaks)


def _first_multipliers(problem: Problem, design: Support) -> Problem:
    """Return the problem with its surrogate's multipliers set from this design, if it has a surrogate."""
    if problem.objective.smooth:
        return problem
    return problem.replace(objective=problem.objective.with_new_multipliers(problem.evaluate(design)))


def _begins_on_the_pool(problem: Problem, settings: Settings) -> bool:
    """Return whether weighting the pool first saves rounds. The user's own steps get all of the work.

    With one factor, or with only discrete ones, the first search finds every peak that the pool could.
    """
    plain = problem.objective.smooth and not (problem.runs or problem.coarse)
    roomy = bool(problem.region.continuous) and len(problem.region.space.names) > 1
    return plain and roomy and settings.steps == Steps(settings.steps.lbfgsb) and not settings.out_of_time()


def _first_search(settings: Settings, state: State, near: bool) -> State:
    """Return the state after the first search.

    A design that is `near` the optimum, as a neighbouring problem's is, often needs only to be moved a
    little. So it is improved first, and may be certified without any round.
    """
    if near:
        design = newton(state.problem, state.design, 1e-4)
        state = state.replace(design=forlion.improve(settings.steps, state.problem, design, state.negligible))
    return _examined(settings, forlion.search(settings.steps, state), certify=near)


def _examined(settings: Settings, state: State, certify: bool = True) -> State:
    """Return the state after the checks that follow a search, or raise if the model has a pole.

    If no peak is too high and `certify` is true, the design is tidied, and then checked by the wide search
    and any proof.
    """
    steps, problem, tol = settings.steps, state.problem, float(state.tol)
    refuse_poles(problem, state.design, state.found.scales)
    if not certify or state.excess > tol:
        return state
    design = state.design if state.idle > 2 else to_the_ends(problem, state.design, state.found.scales)
    plain = problem, design
    if state.negligible == min(tol, 1e-6):  # no round has stalled
        problem, design = without_light_points(steps, problem, design, tol)
        plain = without_ridge(steps, problem, design, tol)
    state = forlion.certify(steps, state.replace(problem=plain[0], design=plain[1]))
    if state.certified and settings.prover:
        state = settings.prover.certify(state)
    # The rounds to come may lead to a singular design, and so need the ridge again.
    objective = problem.objective.with_terms(function=state.problem.objective.terms.function)
    return state if state.certified else state.replace(problem=problem.replace(objective=objective))


def _as_reported(state: State) -> State:
    """Return the state with the design to report, and the criterion's own value and not its surrogate's."""
    problem = state.problem
    if problem.objective.smooth:
        return state
    design = surrogate_slack(problem, state.design, problem.evaluate(state.design), state.tol).design
    return state.replace(design=design, log_value=criterion_value(problem, design))


def _reason_to_stop(settings: Settings, state: State) -> str | None:
    """Return a phrase that says why the rounds must stop early, or None if they may go on."""
    if settings.out_of_time():
        return OUT_OF_TIME
    if state.problem.simulator and state.problem.objective.smooth and state.idle > _PATIENCE_IF_COSTLY:
        return (
            "it stopped improving. The error of the model's solver, or of a black box's differences, may be "
            "larger than `tol`: tighten that solver's tolerances, or raise `tol`"
        )
    if state.idle > _PATIENCE:
        return (
            "it stopped improving. Rounding error may be larger than `tol`: centre any factor that lies "
            "far from 0, or raise `tol`"
        )
    return f"it took {_MOST_ROUNDS} rounds" if state.rounds >= _MOST_ROUNDS else None
