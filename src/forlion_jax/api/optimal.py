"""Finding the optimal design."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import jax

from ..criteria.base import Criterion
from ..errors import DesignError, Interrupted, choice, number, whole
from ..models.base import Model
from ..parameters.draws import warn_of_unused
from ..runtime import entry_point
from ..solver.integrate import LOG_DET_ACCURACY, solve_under_prior
from ..solver.loop import INTERRUPTED, Settings, solve
from ..solver.task import pooled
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
        Interrupted: on Ctrl-C, with the best design so far.
    """
    limit = math.inf if time_limit in (None, math.inf) else number("`time_limit`", time_limit)
    if limit < 0:
        raise DesignError(f"`time_limit` is {time_limit}. Give a number of seconds, 0 or more.")
    if choice("search", search, ["auto", "host", "device"]) == "auto":
        search = "host" if jax.default_backend() == "cpu" else "device"
    tol = number("`tol`", tol, positive=True)
    seed = whole("`seed`", seed, 0)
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
    with progress_bar(progress, tol) as show:
        settings = Settings(tol, seed, search, out_of_time, show)
        if problem.rules is None:
            task, error = problem.pose(problem.sample()), 0.0
            outcome = solve(task, settings._replace(tol=max(tol - problem.allowance, tol / 2)), begin)
        else:
            task, outcome, error = solve_under_prior(problem.rules, problem, settings, begin)
    gap = outcome.gap + problem.allowance
    converged = gap <= tol and error <= LOG_DET_ACCURACY and not outcome.stopped
    reason = outcome.stopped or _inexact(problem, tol)
    support = in_order(pooled(outcome.support))
    design = Design(
        **measured(problem, task, support),
        weights=support.weights,
        efficiency_bound=1 / (1 + float(gap)),
        converged=bool(converged),
        iterations=outcome.rounds,
        exhaustive=outcome.exhaustive,
        integration_error=float(error + problem.predictions.error),
        _origin="solved",
        _note=caution(problem, task, support) if converged else f"NOT CONVERGED: {reason}.",
    )
    if outcome.stopped == INTERRUPTED:
        raise Interrupted(design)
    if not converged:
        warnings.warn(f"The design did not converge: {reason}.", RuntimeWarning, stacklevel=3)
    elif design._note:
        warnings.warn(design._note, RuntimeWarning, stacklevel=3)
    return design


def _inexact(problem: Problem, tol: float) -> str:
    if problem.optima is not None and problem.optima.gap > tol / 2:
        return "a draw's own optimum could not be found closely enough. Raise `tol`"
    if problem.rules is None or problem.allowance > tol / 2:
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
