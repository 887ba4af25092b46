"""The call that finds the optimal approximate design."""

import collections
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..backend import deadline
from ..backend.settings import entry_point, under_transformation
from ..base.checks import choice, number, read_seed, shares
from ..base.errors import DesignError, Interrupted, PrintedWarning, listing, warn
from ..criteria.base import Criterion, target_function
from ..exact.arrays.main_effects import main_effects_start
from ..models.base import Model
from ..parameters.draws import warn_of_unused
from ..solver.drivers.python_driver import INTERRUPTED, Outcome, Settings
from ..solver.forlion import BUILT_IN
from ..solver.problem import Problem
from ..solver.state import State
from ..solver.support import Support
from ..space.space import Space
from ..study.runs import Runs
from ..study.solving import bounded_optimum, solved, why_not_converged
from ..study.study import TOL, Study
from .conditions import read_conditions
from .devices import check_agreement, mesh_of, placement, timers
from .method import ForLion, steps_of
from .progress import Show, progress_bar
from .results.approximate import Design, design_from
from .results.base import Result, details_of, runs_of, settings_of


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
    prior_information: Any = None,
    cost: Any = None,
    budget: float | None = None,
) -> Design:
    """Find the optimal settings and their weights, with a bound on how close to optimal they are.

    Args:
        model: any model, such as a `Linear`, a `GLM`, an `MLM` or a `Nonlinear`.
        space: the region that the settings come from.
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
        existing: the runs already made, as `(points, counts)`, a table, an exact design or a fit's `runs`.
            They keep any blocks. The result has the new points and weights, and its `value` and `log_det` are
            those of all the runs.
        n: the number of new runs, which `existing`, `prior_information` and a space with capacities need.
        time_limit: seconds by the clock, compiling included. The best design so far then returns as not
            converged, and says so if there was no time to find its bound. The model itself is always
            compiled, and evaluated at the few points that a first design needs.
        progress: whether to show a bar; by default, only on a terminal or in a notebook.
        devices: JAX devices to share the draws among, such as `jax.devices()`; by default, one.
        solver: a `ForLion`, with steps of your own.
        callback: a function that is given the state after each round, with `points`, `weights`, `value`
            and `efficiency_bound`.
        prove: True, for up to a minute, or the seconds to spend on a proof of the bound by interval
            arithmetic. A peak that this finds enters the design. The result's `proved` says how it went.
        prior_information: what is already known about the estimated parameters, as a precision: a matrix, or
            a dict of its diagonal entries by parameter or term. The information per run is then
            M + prior_information / n.
        cost: what one run costs, as text such as "5 + dose" or as a function of x. The design is then the
            best per unit of cost. Its `weights` are still shares of the runs, though a callback's are shares
            of the money.
        budget: the money for the new runs, which `existing` and `prior_information` need under a `cost`.

    Returns:
        A `Design`. If it did not converge, there is a warning that says why.

    Raises:
        DesignError: for bad input, and under `jit`, `grad` or `vmap`, where `solve` is the function to use.
        Interrupted: on Ctrl-C, with the best design so far. Before there is one, it is a KeyboardInterrupt.

    Example:
        Logistic regression has half of its runs at each of the logits -1.5434 and 1.5434.

        >>> space = fl.Space({"x": fl.Continuous(-5, 5)})
        >>> model = fl.GLM.from_formula("x", space)
        >>> design = fl.optimal_design(model, space, [0, 1])
        >>> design.points.round(2).tolist(), design.weights.round(2).tolist()
        ([[-1.54], [1.54]], [0.5, 0.5])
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
    seed, steps = read_seed(seed), steps_of(solver, "device" if search == "device" else "host")
    mesh = mesh_of(devices)
    limit, out_of_time = timers(mesh, limit)
    with (
        deadline.time_limit(limit),
        placement(search, mesh),
        progress_bar(progress, "Searching", tol) as show,
    ):
        conditions = read_conditions(space, existing, n, prior_information, cost, budget)
        study = Study.of(model, space, theta, criterion, robust, conditions, mesh=mesh, tol=tol, prove=prove)
        warn_of_theta(study)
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


def solved_design(study: Study, start: Any, settings: Settings) -> Design:
    """Solve a study as `optimal_design` does, with its progress bar and its warnings."""
    with progress_bar(None, "Searching", settings.tol) as show:
        outcome, design = _watched(study, settings, start, show, None)
    return _announced(study, outcome, design)


def _announced(study: Study, outcome: Outcome, design: Design) -> Design:
    """Return the design, with a warning if it did not converge. After Ctrl-C, raise `Interrupted` with it."""
    if outcome.stopped == INTERRUPTED:
        raise Interrupted(design)
    if not design.converged:
        warn(f"The design did not converge: {why_not_converged(study, outcome)}.", PrintedWarning)
    elif note := details_of(design).note:
        warn(note, PrintedWarning)
    return design


def _watched(
    study: Study, settings: Settings, start: Any, show: Show, callback: Any
) -> tuple[Outcome, Design]:
    """Solve a study, and report each round to the progress bar and to any callback.

    Return the outcome and its design. After Ctrl-C, those are of the latest design, if there is one.
    """
    latest: collections.deque[tuple[Problem, Support]] = collections.deque(maxlen=1)

    def on_round(state: State) -> None:
        """Update the progress bar, and call any callback."""
        show(len(state.points), float(state.excess))
        if callback is not None:
            callback(state)

    try:
        settings = settings._replace(on_round=on_round, keep=lambda *held: latest.append(held))
        outcome, error = solved(study, settings, start)
        return outcome, _design(study, outcome, error)
    except KeyboardInterrupt:
        if not latest:
            raise
        outcome = Outcome(*latest[0], math.inf, stopped=INTERRUPTED)
        return outcome, _design(study, outcome, 0.0 if study.rules is None else math.inf)


def _design(study: Study, outcome: Outcome, error: float) -> Design:
    """Return the design that a solve ended with, given the `error` of any prior's integral."""
    bounded = bounded_optimum(study, outcome, error)
    return design_from(study, bounded, "solved", outcome.history, hurried=outcome.stopped == INTERRUPTED)


def warn_of_theta(study: Study) -> None:
    """Warn of unused draws, and of a criterion whose code may expect `known` parameters in theta."""
    warn_of_unused(study.theta, study.bound.order)
    names, in_code = study.names or (), not isinstance(getattr(study.criterion, "target", None), str)
    is_shifted = (study.bound.parameters or ())[: len(names)] != names
    if in_code and is_shifted and target_function(study.criterion, names):
        warn(f"The criterion's function is given only the parameters that are not `known`: {listing(names)}.")


def first_guess(study: Study) -> Any:
    """Return a design to begin from if one is known, as an orthogonal array is for main effects."""
    is_plain = study.has_one_model and not (study.traits.needs_theta or study.conditions.adds_information)
    return main_effects_start(study.space, study.size) if is_plain and not study.conditions.cost else None


def _read_start(study: Study, start: Any) -> Any:
    """Return the points and weights to begin from, or None."""
    if start is None:
        return first_guess(study)
    if isinstance(start, Result):
        check_same_factors("`start`", start, study.space)
        start = settings_of(start), runs_of(start).shares
    elif hasattr(start, "points") and hasattr(start, "weights"):  # a solution or a state
        start = np.asarray(start.points), np.asarray(start.weights)
    if not isinstance(start, tuple | list) or len(start) != 2:
        raise DesignError("`start` must be a design, or a pair (points, weights).")
    points = study.region.encode("`start`", start[0])
    weights = shares("`weights`", start[1], len(points), "point")
    runs = Runs.of(points, weights).take(weights > 0)
    return runs.points, study.conditions.weights(runs) if study.conditions.cost else runs.counts


def check_same_factors(what: str, design: Result, space: Space) -> None:
    """Raise unless a design has the factors of `space`, by name."""
    if set(design.space.names) != set(space.names):
        raise DesignError(
            f"{what} has the factors {listing(design.space.names)}, where {listing(space.names)} are "
            "needed. Give both spaces the same names."
        )
