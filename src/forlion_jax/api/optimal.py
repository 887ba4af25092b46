"""Finding the optimal design."""

import collections
import math
import warnings
from collections.abc import Sequence
from typing import Any

import jax

from ..backend.settings import entry_point
from ..base.checks import choice, number, read_seed
from ..base.errors import DesignError, Interrupted
from ..criteria.base import Criterion
from ..models.base import Model
from ..parameters.draws import warn_of_unused
from ..solver.integrate import LOG_DET_ACCURACY, solve_under_prior
from ..solver.loop import INTERRUPTED, Outcome, Settings, solve
from ..solver.task import Support, Task, pooled
from ..space.space import Space
from .budget import read_budget
from .devices import check_agreement, mesh_of, timer
from .problem import TOL, Problem
from .progress import progress_bar
from .results import Design, ExactDesign, caution, in_order, measured
from .score import points_for


@entry_point
def optimal_design(
    model: Model,
    space: Space,
    theta: Any,
    *,
    criterion: str | Criterion = "D",
    robust: str = "expected",
    tol: float = TOL,
    seed: int = 0,
    search: str = "auto",
    start: Any = None,
    existing: Any = None,
    n: int | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
    devices: Sequence[Any] | None = None,
) -> Design:
    """The optimal settings and their weights, with a bound on how close to optimal they are.

    Args:
        model: a `GLM`, an `MLM`, a `Nonlinear` or a `Custom`.
        space: the region.
        theta: a vector or a dict by name, for a locally optimal design; or `Draws` or a `Prior`.
        criterion: "D", "A", "I", `IOptimality(region)`, `COptimality(target)`, `DsOptimality(parameters)`
            or a `Criterion` of your own.
        robust: what to do with draws or a prior. "expected" judges the mean information (EW), "bayes" takes
            the mean of the criterion, and "maximin" the worst efficiency against each draw's own optimum.
        tol: stop once the efficiency bound is at least `1 / (1 + tol)`.
        seed: for the random part of the search.
        search: where L-BFGS-B runs. "host" is SciPy's, "device" is jaxopt's under `vmap`, and "auto" is
            "host" on a CPU and "device" elsewhere.
        start: a design, or `(points, weights)`, to begin from.
        existing: `(points, counts)` already run, or an exact design. The result has the new points and
            weights, and its `value` and `log_det` are those of all the runs.
        n: the number of new runs, which `existing` and a space with capacities need.
        time_limit: seconds after which no new round begins. The best design so far then gets its bound,
            and returns as not converged.
        progress: whether to show a bar; by default, only on a terminal or in a notebook.
        devices: JAX devices to share the draws among, such as `jax.devices()`; by default, one.

    Raises:
        DesignError: for bad input.
        Interrupted: on Ctrl-C, with the best design so far. Before there is one, it is a KeyboardInterrupt.
    """
    limit = math.inf if time_limit in (None, math.inf) else number("`time_limit`", time_limit)
    if limit < 0:
        raise DesignError(f"`time_limit` is {time_limit}. Give a number of seconds, 0 or more.")
    if choice("search", search, ["auto", "host", "device"]) == "auto":
        search = "host" if jax.default_backend() == "cpu" else "device"
    tol = number("`tol`", tol, positive=True)
    seed = read_seed(seed)
    mesh = mesh_of(devices)
    out_of_time = timer(mesh, limit)
    problem = Problem(model, space, theta, criterion, robust, read_budget(space, existing, n))
    warn_of_unused(problem.theta, problem.order)
    if mesh is not None and robust != "expected":
        raise DesignError(
            f"`devices` shares out a sum over the draws, and {robust!r} keeps each apart. Leave it out."
        )
    begin = _read_start(problem, start)
    check_agreement(mesh, problem, tol, str(seed), search, begin, limit)
    problem.mesh, problem.tol = mesh, tol
    latest: collections.deque[tuple[Task, Support]] = collections.deque(maxlen=1)
    try:
        with progress_bar(progress, tol) as show:
            settings = Settings(tol, seed, search, out_of_time, show, lambda *held: latest.append(held))
            task, outcome, error = _solved(problem, settings, begin)
        design = _design(problem, task, outcome, error)
    except KeyboardInterrupt:
        if not latest:
            raise
        task, support = latest[0]
        outcome = Outcome(support, math.inf, 0, True, INTERRUPTED)
        design = _design(problem, task, outcome, 0.0 if problem.rules is None else math.inf)
    if outcome.stopped == INTERRUPTED:
        raise Interrupted(design)
    if not design.converged:
        warnings.warn(
            f"The design did not converge: {_reason(problem, outcome)}.", RuntimeWarning, stacklevel=3
        )
    elif design._note:
        warnings.warn(design._note, RuntimeWarning, stacklevel=3)
    return design


def _solved(problem: Problem, settings: Settings, start: Any) -> tuple[Task, Outcome, float]:
    """With the error of a prior's integral."""
    if problem.rules is not None:
        return solve_under_prior(problem.rules, problem, settings, start)
    task = problem.pose(problem.sample())
    tol = max(settings.tol - problem.allowance, settings.tol / 2)
    return task, solve(task, settings._replace(tol=tol), start), 0.0


def _design(problem: Problem, task: Task, outcome: Outcome, error: float) -> Design:
    gap = outcome.gap + problem.allowance
    converged = gap <= problem.tol and error <= LOG_DET_ACCURACY and not outcome.stopped
    support = in_order(pooled(outcome.support))
    return Design(
        **measured(problem, task, support),
        weights=support.weights,
        efficiency_bound=1 / (1 + float(gap)),
        converged=bool(converged),
        iterations=outcome.rounds,
        exhaustive=outcome.exhaustive,
        integration_error=float(error + problem.predictions.error),
        _origin="solved",
        _note=caution(problem, task, support)
        if converged
        else f"NOT CONVERGED: {_reason(problem, outcome)}.",
    )


def _reason(problem: Problem, outcome: Outcome) -> str:
    if outcome.stopped:
        return outcome.stopped
    if problem.optima is not None and problem.optima.gap > problem.tol / 2:
        return "a draw's own optimum could not be found closely enough. Raise `tol`"
    if problem.rules is None or problem.allowance > problem.tol / 2:
        return "the I criterion could not be averaged closely enough. Raise `tol`, or give it a table"
    return "the prior could not be integrated closely enough. Raise `tol`, or use Draws"


def _read_start(problem: Problem, start: Any) -> Any:
    if start is None:
        return None
    if isinstance(start, Design | ExactDesign):
        points, weights = points_for(problem, start, "`start`"), start._shares()
    elif isinstance(start, tuple | list) and len(start) == 2:
        points, weights = problem.read("`start`", *start)
    else:
        raise DesignError("`start` must be a design, or a pair (points, weights).")
    return points[weights > 0], weights[weights > 0]
