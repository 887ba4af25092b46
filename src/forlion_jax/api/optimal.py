"""Finding the optimal design."""

import collections
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..backend import deadline
from ..backend.settings import entry_point, under_transformation
from ..base.checks import choice, number, read_seed
from ..base.errors import DesignError, Interrupted, warn
from ..criteria.base import Criterion
from ..criteria.given import Given
from ..exact.arrays.main_effects import main_effects_start
from ..models.base import Model
from ..parameters.draws import warn_of_unused
from ..solver.forlion import BUILT_IN
from ..solver.integrate import LOG_DET_ACCURACY, solve_under_prior
from ..solver.problem import Problem
from ..solver.python_driver import INTERRUPTED, OUT_OF_TIME, Outcome, Settings, drive
from ..solver.rank import conditioning, criterion_value, whole_rows
from ..solver.state import State
from ..solver.support import Support, in_order, pooled
from ..space.space import Space
from .budget import read_budget
from .devices import check_agreement, mesh_of, placement, timers
from .method import ForLion, read_solver
from .progress import Show, progress_bar
from .results import Design, ExactDesign, caution, measured
from .score import points_for
from .study import TOL, Study


@entry_point
def optimal_design(
    model: Model,
    space: Space,
    theta: Any = None,
    *,
    criterion: str | Criterion = "D",
    robust: str = "expected",
    tol: float = TOL,
    seed: Any = 0,
    search: str = "auto",
    start: Any = None,
    existing: Any = None,
    n: int | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
    devices: Sequence[Any] | None = None,
    solver: ForLion | None = None,
    callback: Callable[[State], Any] | None = None,
    prove: bool | float = False,
) -> Design:
    """The optimal settings and their weights, with a bound on how close to optimal they are.

    Args:
        model: such as a `Linear`, a `GLM`, an `MLM` or a `Nonlinear`.
        space: the region.
        theta: a vector or a dict by name, for a locally optimal design; or `Draws` or a `Prior`. A linear
            model needs none.
        criterion: "D", "A", "I", "E", "G", `IOptimality(region)`, `COptimality(target)`,
            `DsOptimality(parameters)` or a `Criterion` of your own.
        robust: what to do with draws or a prior. "expected" judges the mean information (EW), "bayes" takes
            the mean of the criterion, and "maximin" the worst efficiency against each draw's own optimum.
        tol: stop once the efficiency bound is at least `1 / (1 + tol)`.
        seed: a whole number or a JAX key, for the random part of the search.
        search: where the work runs. "host" is the CPU, with SciPy's L-BFGS-B. "device" is JAX's default
            device, with jaxopt's own L-BFGS-B and a round as one jitted call. "auto" is as "host", but
            evaluates the model on an accelerator if there are many draws, or on a `jax.default_device`.
        start: a design, or `(points, weights)`, to begin from.
        existing: `(points, counts)` already run, or an exact design. The result has the new points and
            weights, and its `value` and `log_det` are those of all the runs.
        n: the number of new runs, which `existing` and a space with capacities need.
        time_limit: seconds by the clock, compiling included. The best design so far then returns as not
            converged, and says so if there was no time to find its bound. The model itself is always
            compiled, and evaluated at the few points that a first design needs.
        progress: whether to show a bar; by default, only on a terminal or in a notebook.
        devices: JAX devices to share the draws among, such as `jax.devices()`; by default, one.
        solver: a `ForLion`, with steps of your own.
        callback: it is given the state after each round, with `points`, `weights`, `value` and
            `efficiency_bound`.
        prove: True, for up to a minute, or the seconds to spend on a proof of the bound by interval
            arithmetic. A peak that this finds enters the design. The result's `proved` says how it went.

    Raises:
        DesignError: for bad input, and under `jit`, `grad` or `vmap`, where `solve` is the function to use.
        Interrupted: on Ctrl-C, with the best design so far. Before there is one, it is a KeyboardInterrupt.
    """
    if under_transformation():
        raise DesignError(
            "optimal_design runs in Python, so it cannot be traced by jit, grad or vmap. Use fl.solve, which "
            "is a JAX function, or call optimal_design outside the transformation."
        )
    if callback is not None and not callable(callback):
        raise DesignError(f"`callback` must be a function of the state, not {callback!r}.")
    limit = math.inf if time_limit in (None, math.inf) else number("`time_limit`", time_limit)
    if limit < 0:
        raise DesignError(f"`time_limit` is {time_limit}. Give a number of seconds, 0 or more.")
    choice("search", search, ["auto", "host", "device"])
    tol = number("`tol`", tol, positive=True)
    seed, steps = read_seed(seed), read_solver(solver)._on("device" if search == "device" else "host")
    mesh = mesh_of(devices)
    limit, out_of_time = timers(mesh, limit)
    with (
        deadline.time_limit(limit),
        placement(search, mesh),
        progress_bar(progress, "Searching", tol) as show,
    ):
        budget = read_budget(space, existing, n)
        study = Study(model, space, theta, criterion, robust, budget, mesh=mesh, tol=tol, prove=prove)
        warn_of_unused(study.theta, study.order)
        if mesh is not None and robust != "expected":
            raise DesignError(
                f"`devices` shares out a sum over the draws, and {robust!r} keeps each apart. Leave it out."
            )
        if space.capacity is not None and steps.weights is not BUILT_IN.weights:
            raise DesignError(
                "Only weights='newton' keeps to capacities. Leave `weights` out of the ForLion."
            )
        begin = _read_start(study, start)
        check_agreement(mesh, study, tol, str(seed), search, begin, str(time_limit))
        settings = Settings(tol, seed, steps, out_of_time, prover=study.prover)
        outcome, design = _watched(study, settings, begin, show, callback)
    return _announced(study, outcome, design)


def solved_design(study: Study, settings: Settings, start: Any) -> Design:
    """Solve a study as `optimal_design` does, with its progress bar and its warnings."""
    with progress_bar(None, "Searching", settings.tol) as show:
        outcome, design = _watched(study, settings, start, show, None)
    return _announced(study, outcome, design)


def _announced(study: Study, outcome: Outcome, design: Design) -> Design:
    """Return the design, with a warning if it did not converge. After Ctrl-C, raise it instead."""
    if outcome.stopped == INTERRUPTED:
        raise Interrupted(design)
    if not design.converged:
        warn(f"The design did not converge: {_reason(study, outcome)}.", RuntimeWarning)
    elif design._note:
        warn(design._note, RuntimeWarning)
    return design


def _watched(
    study: Study, settings: Settings, start: Any, show: Show, callback: Any
) -> tuple[Outcome, Design]:
    latest: collections.deque[tuple[Problem, Support]] = collections.deque(maxlen=1)

    def on_round(state: State) -> None:
        show(len(state.points), float(state.excess))
        if callback is not None:
            callback(state)

    try:
        settings = settings._replace(on_round=on_round, keep=lambda *held: latest.append(held))
        outcome, error = _solved(study, settings, start)
        return outcome, _design(study, outcome, error)
    except KeyboardInterrupt:
        if not latest:
            raise
        outcome = Outcome(*latest[0], math.inf, stopped=INTERRUPTED)
        return outcome, _design(study, outcome, 0.0 if study.rules is None else math.inf)


def _solved(study: Study, settings: Settings, start: Any) -> tuple[Outcome, float]:
    """With the error of a prior's integral."""
    if study.rules is not None:
        return solve_under_prior(study.rules, study, settings, start)
    problem = study.pose(study.sample())
    tol = max(settings.tol - study.allowance, settings.tol / 2)
    return drive(problem, settings._replace(tol=tol), start), 0.0


def _design(study: Study, outcome: Outcome, error: float) -> Design:
    problem, excess = outcome.problem, outcome.excess + study.allowance
    support = outcome.design._replace(points=study.region.standard(outcome.design.points))
    support = in_order(pooled(support))[0]
    problem = problem.tightened(support) if outcome.stopped and not outcome.unfinished else problem
    if (function := problem.objective.terms.function) is not None:
        # At a singular design, the gradient of the user's function may be only rounding error.
        doubtful = (
            outcome.stopped
            and isinstance(function, Given)
            and conditioning(whole_rows(problem, support)).min() < 1e-5
        )
        excess = math.inf if doubtful or criterion_value(problem, support) == -math.inf else excess
    converged = excess <= study.tol and error <= LOG_DET_ACCURACY and not outcome.stopped
    return Design(
        **measured(study, problem, support, hurried=outcome.stopped == INTERRUPTED),
        weights=support.weights,
        efficiency_bound=1 / (1 + float(excess)),
        converged=bool(converged),
        iterations=len(outcome.history),
        **study.grounds(problem, finished=not outcome.unfinished and excess < math.inf),
        _history=outcome.history,
        integration_error=float(error + study.predictions.error),
        _origin="solved",
        _note=caution(study, problem, support) if converged else f"NOT CONVERGED: {_reason(study, outcome)}.",
    )


def _reason(study: Study, outcome: Outcome) -> str:
    if outcome.unfinished and outcome.excess == math.inf:
        return f"{outcome.stopped}. There was no time to search for a bound, so its efficiency is not known"
    if outcome.unfinished:
        return (
            f"{outcome.stopped}. The search for the bound had no time to finish, so the bound may be too high"
        )
    if outcome.stopped:
        return outcome.stopped
    if study.optima is not None and study.optima.excess == math.inf:
        return f"{OUT_OF_TIME} before each draw's own optimum was found"
    if study.optima is not None and study.optima.excess > study.tol / 2:
        return "a draw's own optimum could not be found closely enough. Raise `tol`"
    if study.rules is None or study.allowance > study.tol / 2:
        return "the I criterion could not be averaged closely enough. Raise `tol`, or give it a table"
    return "the prior could not be integrated closely enough. Raise `tol`, or use Draws"


def _read_start(study: Study, start: Any) -> Any:
    if start is None:
        linear = not study.model._needs_theta and study.budget.existing is None
        return main_effects_start(study.space, study.size) if linear else None
    if isinstance(start, Design | ExactDesign):
        points, weights = points_for(study, start, "`start`"), start._shares()
    elif hasattr(start, "points") and hasattr(start, "weights"):  # a solution or a state
        points, weights = study.read("`start`", np.asarray(start.points), np.asarray(start.weights))
    elif isinstance(start, tuple | list) and len(start) == 2:
        points, weights = study.read("`start`", *start)
    else:
        raise DesignError("`start` must be a design, or a pair (points, weights).")
    return points[weights > 0], weights[weights > 0]
