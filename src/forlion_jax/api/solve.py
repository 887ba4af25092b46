"""The solver as a JAX function."""

from collections.abc import Mapping
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float

from ..backend.arrays import constants, is_staged, is_traced
from ..backend.kernels import LEAST, Kernel
from ..backend.settings import own_settings, tracing_settings
from ..base import limits
from ..base.checks import read_seed, whole
from ..base.errors import DesignError
from ..criteria.base import Criterion
from ..exact.grid import Grid, read_steps
from ..exact.rounding import GridSteps, rounding_kernel
from ..models.base import Model
from ..solver.drivers.concrete import python_rounds, settled_on_device
from ..solver.drivers.solution import (
    Ended,
    Settled,
    Solved,
    solved_by_tracing,
    tolerance_for_rounds,
    with_derivatives,
)
from ..solver.forlion import Steps
from ..solver.problem import Problem
from ..space.region import Region
from ..space.space import Space
from ..study.traced import Request, posed, traced_problem
from .method import ForLion, read_key, read_start, read_tol, steps_of


class Solution(eqx.Module):
    """The result of `solve`, as a pytree of JAX arrays. Under `vmap`, each array has one more leading axis.

    Attributes:
        points: shape (slots, d). The rows in use come first, sorted by their coordinates.
        weights: shape (slots,), with a sum of 1. A row that is not in use has weight 0, and lies in the
            region.
        value: the criterion's value. It is NaN where the model is not finite.
        log_det: the log determinant of the information per unit; under draws or a prior, of its mean.
        efficiency_bound: the design is at least this efficient, by the equivalence theorem.
        converged: whether the bound reached `1 / (1 + tol)`.
        rounds: the number of rounds of the ForLion method.

    Example:
        >>> space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
        >>> model = fl.Linear.from_formula("x", space)
        >>> solution = fl.solve(model, space)
        >>> bool(solution.converged), solution.points[:2].tolist()
        (True, [[-1.0], [1.0]])
    """

    points: Float[jax.Array, "... points factors"]
    weights: Float[jax.Array, "... points"]
    value: jax.Array
    log_det: jax.Array
    efficiency_bound: jax.Array
    converged: jax.Array
    rounds: jax.Array
    _region: Region = eqx.field(repr=False)

    def round(self, n: Any, grid: Mapping[str, float] | None = None) -> tuple[jax.Array, jax.Array]:
        """Round the design to `n` whole runs, by the paper's rule of largest remainders.

        This does not check that the runs can estimate the model, as `exact_design` does. The result is a
        constant to autodiff.

        Args:
            n: the number of runs.
            grid: a step for any continuous factor, by name. Settings are then whole multiples of it.

        Returns:
            The pair `(points, counts)`, with as many rows as the solution. Rows with no run come last.

        Example:
            >>> space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
            >>> model = fl.Linear.from_formula("x", space)
            >>> solution = fl.solve(model, space)
            >>> points, counts = solution.round(10)
            >>> counts.tolist()
            [5, 5, 0]
        """
        if self.weights.ndim > 1:
            return jax.vmap(lambda solution: solution.round(n, grid))(self)
        if not is_traced(n):
            limits.RUNS.check("The budget", n := whole("The number of runs", n, 1))
            if n >= 2**31 and self.weights.dtype == jnp.float32:
                raise DesignError(f"{n} runs are too many to count in 32 bits. Enable JAX's 64-bit mode.")
        steps = read_steps(self._region, grid)
        if not is_traced(self._region):
            # Making the grid checks the steps against the ranges.
            Grid(jax.tree.map(jax.device_get, self._region), steps)
        with tracing_settings():
            design = jax.lax.stop_gradient((self._region, self.points, self.weights))
            return rounding_kernel.on_device(GridSteps(tuple(steps.items())), *design, n)


def solve(
    model: Model,
    space: Space,
    theta: Any = None,
    *,
    criterion: str | Criterion = "D",
    robust: str = "expected",
    tol: float | None = None,
    slots: int | None = None,
    max_rounds: int = 50,
    start: Any = None,
    solver: ForLion | None = None,
    seed: Any = 0,
    prior_information: Any = None,
    n: Any = None,
) -> Solution:
    """Find the optimal design, as a pure function that works under `jit`, `vmap` and `grad`.

    It runs in the caller's precision. theta, the matrix and the weights of `Draws`, the ends of a range, and
    any array that a function closes over may be traced, and the result has exact derivatives in them.
    A failure gives `converged=False`, never an exception: `optimal_design` says what went wrong.

    Outside `jit` and `vmap`, the rounds run in Python and in float64, and no traced loop is compiled.

    Args:
        model, space, theta, criterion: as for `optimal_design`. A c or Ds optimum that is singular does not
            converge here.
        robust: "expected" or "bayes".
        tol: stop once the bound is at least `1 / (1 + tol)`; by default 1e-6, or 1e-3 in float32.
        slots: the number of rows in the result. The default is enough for any model with one matrix.
        max_rounds: the most rounds.
        start: a solution, a design or `(points, weights)` to begin from.
        solver: a `ForLion`.
        seed: a whole number or a key, for the random part of the search.
        prior_information, n: as for `optimal_design`. Both may be traced.

    Returns:
        A `Solution`, with `slots` rows.

    Raises:
        DesignError: while tracing, for bad input and for what only `optimal_design` can do.

    Example:
        >>> space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
        >>> model = fl.Linear.from_formula("x", space)
        >>> solution = fl.solve(model, space)
        >>> np.asarray(solution.weights).round(2).tolist()
        [0.5, 0.5, 0.0]
    """
    steps, tol = steps_of(solver), read_tol(tol)
    max_rounds = max_rounds if is_traced(max_rounds) else min(whole("`max_rounds`", max_rounds, 0), 10**9)
    with tracing_settings():
        request = Request(model, space, theta, criterion, robust, slots, prior_information, n)
        problem, rival = traced_problem(request)
        options = read_key(seed), read_start(space, start), tol, max_rounds
        if (ended := _by_the_python_driver(steps, request, problem, rival, options)) is None:
            return _solve_kernel.on_device(steps, problem, rival, *options)
        settled = settled_on_device(*constants((problem, rival)), ended)
        return _solution_kernel.on_device(problem, settled, tol)


def _by_the_python_driver(
    steps: Steps, request: Request, problem: Problem, rival: Problem | None, options: tuple[Any, ...]
) -> Ended | None:
    """Run the rounds in Python if every input has a value, as under `grad` alone. Otherwise return None."""
    if is_staged() or is_traced(inputs := constants((problem, rival, options))):
        return None
    key, start, tol, max_rounds = inputs[2]
    with own_settings():
        in_float64 = constants(posed(request)[0])
    limits = float(tolerance_for_rounds(tol, rival)), int(max_rounds)
    try:
        return python_rounds(steps, in_float64, cast(int, problem.slots), read_seed(key), start, *limits)
    except jax.errors.UnexpectedTracerError:  # A step of the user's own closes over a traced value.
        return None


@Kernel
def _solve_kernel(
    steps: Steps,
    problem: Problem,
    rival: Problem | None,
    key: jax.Array,
    start: Any,
    tol: jax.Array,
    max_rounds: jax.Array,
) -> Solution:
    """Solve the problem in a traced loop.

    `rival` is the same problem under another quadrature rule, if it rests on one.
    """
    return _solution(problem, solved_by_tracing(steps, problem, rival, key, start, tol, max_rounds), tol)


@Kernel.with_effort(lambda *_: LEAST)
def _solution_kernel(problem: Problem, settled: Settled, tol: jax.Array) -> Solution:
    """Return the solution for a design that the Python driver found, with its derivatives attached."""
    # With no residuals to keep, reverse mode compiles only the derivatives of the fields that are used.
    return _solution(problem, jax.checkpoint(with_derivatives, prevent_cse=False)(problem, settled), tol)


def _solution(problem: Problem, solved: Solved, tol: jax.Array) -> Solution:
    """Return the solver's result in the user's terms, with the efficiency bound 1 / (1 + excess)."""
    points, weights, value, log_det, excess, rounds = solved
    bound = jnp.fmax(1 / (1 + excess), 0.0)
    return Solution(
        points, weights, problem.reported(value), log_det, bound, excess <= tol, rounds, problem.region
    )
