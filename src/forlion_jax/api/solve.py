"""The solver as a JAX function."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from ..backend.arrays import is_traced
from ..backend.kernels import Kernel
from ..backend.settings import tracing_settings
from ..base import limits
from ..base.checks import whole
from ..base.errors import DesignError
from ..criteria.base import Criterion
from ..exact.grid import Grid, read_steps
from ..exact.rounding import GridSteps, rounding_kernel
from ..models.base import Model
from ..solver.forlion import Steps
from ..solver.problem import Problem
from ..solver.solution import solved
from ..space.region import Region
from ..space.space import Space
from .method import ForLion, read_key, read_solver, read_start, read_tol
from .traced_problem import traced_problem


class Solution(eqx.Module):
    """What `solve` returns: a pytree of JAX arrays. Under `vmap`, each has a leading axis more.

    Attributes:
        points: shape (slots, d). The rows in use come first, sorted by their coordinates.
        weights: they sum to 1. A row that is not in use has weight 0, and lies in the region.
        value: the criterion's. It is NaN where the model is not finite.
        log_det: of the information per unit; under draws or a prior, of its mean.
        efficiency_bound: the design is at least this efficient, by the equivalence theorem.
        converged: whether the bound reached `1 / (1 + tol)`.
        rounds: those of the ForLion method.
    """

    points: jax.Array
    weights: jax.Array
    value: jax.Array
    log_det: jax.Array
    efficiency_bound: jax.Array
    converged: jax.Array
    rounds: jax.Array
    _region: Region = eqx.field(repr=False)

    def round(self, n: Any, grid: Mapping[str, float] | None = None) -> tuple[jax.Array, jax.Array]:
        """The paper's rounding, as `(points, counts)`. Rows with no run come last.

        It does not check that the runs can estimate the model, as `exact_design` does. Its result is a
        constant to autodiff.

        Args:
            n: the number of runs.
            grid: a step for any continuous factor, by name. Settings are then whole multiples of it.
        """
        if self.weights.ndim > 1:
            return jax.vmap(lambda one: one.round(n, grid))(self)
        if not is_traced(n):
            limits.RUNS.check("The budget", n := whole("The number of runs", n, 1))
            if n >= 2**31 and self.weights.dtype == jnp.float32:
                raise DesignError(f"{n} runs are too many to count in 32 bits. Enable JAX's 64-bit mode.")
        steps = read_steps(self._region, grid)
        if not is_traced(self._region):
            Grid(jax.tree.map(jax.device_get, self._region), steps)  # it checks the steps against the ranges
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
) -> Solution:
    """The optimal design, as a pure function that works under `jit`, `vmap` and `grad`.

    It runs in the caller's precision. theta, the matrix and the weights of `Draws`, the ends of a range, and
    any array that a function closes over may be traced, and the result has exact derivatives in them.
    A failure gives `converged=False`, never an exception: `optimal_design` says what went wrong.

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

    Raises:
        DesignError: while tracing, for bad input and for what only `optimal_design` can do.
    """
    steps, tol = read_solver(solver)._steps, read_tol(tol)
    max_rounds = max_rounds if is_traced(max_rounds) else min(whole("`max_rounds`", max_rounds, 0), 10**9)
    with tracing_settings():
        problems = traced_problem(model, space, theta, criterion, robust, slots)
        return _solve_kernel.on_device(
            steps, *problems, read_key(seed), read_start(space, start), tol, max_rounds
        )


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
    points, weights, value, log_det, excess, rounds = solved(
        steps, problem, rival, key, start, tol, max_rounds
    )
    bound = jnp.fmax(1 / (1 + excess), 0.0)
    return Solution(
        points, weights, problem.reported(value), log_det, bound, excess <= tol, rounds, problem.region
    )
