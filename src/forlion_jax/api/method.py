"""The ForLion method as an object, with steps that can be replaced."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..backend.arrays import Array, by_precision, is_traced
from ..backend.kernels import Kernel
from ..backend.settings import entry_point, tracing_settings
from ..backend.transforms import in_chunks
from ..base.checks import choice, instance, number, read_seed, shares, traced_array
from ..base.errors import DesignError
from ..criteria.base import Criterion
from ..models.base import Model
from ..solver import forlion
from ..solver.drivers.traced_driver import first_state, footprint, with_one_model
from ..solver.forlion import BUILT_IN, Steps
from ..solver.problem import Problem
from ..solver.state import State
from ..solver.steps.replaced import UsersSearch, UsersStep, unchanged
from ..solver.weights.lift_one import lift_one
from ..space.space import Space
from ..study.traced import Request, traced_problem
from .conditions import coordinates_in
from .results.base import Result, runs_of, settings_of

_NAMED: dict[str, dict[str, Any]] = {
    "weights": {"newton": BUILT_IN.weights, "lift_one": lift_one},
    "refine": {"lbfgs": BUILT_IN.refine},
    "merge": {"lossless": BUILT_IN.merge},
}


@jax.tree_util.register_static
class ForLion:
    """The ForLion algorithm. Give it to `solve` or `optimal_design` as `solver=`, or run its rounds yourself.

    Each of `weights`, `refine` and `merge` may also be a function `step(problem, points, weights)` that
    returns new points and weights. `forlion_jax.steps` has the built-in ones in that form.

    Args:
        search: "lbfgsb" screens by a batched ascent, and finishes each peak by L-BFGS-B. "ascent" uses the
            ascent alone, which is faster in a large sweep. Or a function `search(sensitivity, space, key)`
            that returns candidate points, of shape (m, d). The bound never rests on such a function.
        weights: "newton" is lift-one, finished by Newton steps. "lift_one" is lift-one alone.
        refine: "lbfgs" moves the points and the weights together. None leaves the points where they are.
        merge: "lossless" merges two points when that costs nothing. None never merges.

    Example:
        >>> space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
        >>> model = fl.Linear.from_formula("x", space)
        >>> design = fl.optimal_design(model, space, solver=fl.ForLion(weights="lift_one"))
        >>> design.weights.round(2).tolist()
        [0.5, 0.5]
    """

    def __init__(
        self,
        search: str | Callable[..., Any] = "lbfgsb",
        *,
        weights: str | Callable[..., Any] = "newton",
        refine: str | Callable[..., Any] | None = "lbfgs",
        merge: str | Callable[..., Any] | None = "lossless",
    ) -> None:
        self._given = {"search": search, "weights": weights, "refine": refine, "merge": merge}
        steps: dict[str, Any] = {"lbfgsb": "device"}
        steps |= {name: _step(name, self._given[name]) for name in _NAMED}
        if callable(search):
            steps["candidates"] = UsersSearch(search)
        elif choice("search", search, ["lbfgsb", "ascent"]) == "ascent":
            steps["lbfgsb"] = None
        self._steps = Steps(**steps)

    def init(
        self,
        model: Model,
        space: Space,
        theta: Any = None,
        *,
        criterion: str | Criterion = "D",
        robust: str = "expected",
        slots: int | None = None,
        start: Any = None,
        seed: Any = 0,
        prior_information: Any = None,
        n: Any = None,
    ) -> State:
        """Return the state before the first round, in the caller's precision.

        Args:
            model, space, theta, criterion, robust: as for `solve`.
            slots, start, seed, prior_information, n: as for `solve`.

        Returns:
            A state, with `points`, `weights`, `value`, `efficiency_bound` and `rounds`, and the `problem`
            that `forlion_jax.steps` takes. Its bound rests on a round's search, until it has been through
            `certify`.

        Example:
            >>> space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
            >>> model = fl.Linear.from_formula("x", space)
            >>> state = fl.ForLion().init(model, space)  # doctest: +SKIP
            >>> int(state.rounds)  # doctest: +SKIP
            0
        """
        with tracing_settings():
            request = Request(model, space, theta, criterion, robust, slots, prior_information, n)
            problem, _ = traced_problem(request)
            return _init_kernel.on_device(self._steps, problem, read_key(seed), read_start(space, start))

    def step(self, state: State) -> State:
        """Run one more round. This works under `jit`, `vmap` and `lax.scan`.

        Args:
            state: what `init` or `step` returned, or what a `callback` was given.

        Returns:
            The state after the round.

        Example:
            >>> space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
            >>> model = fl.Linear.from_formula("x", space)
            >>> solver = fl.ForLion()
            >>> state = solver.step(solver.init(model, space))  # doctest: +SKIP
            >>> int(state.rounds)  # doctest: +SKIP
            1
        """
        return self._run(forlion.step, _step_kernel, state)

    def certify(self, state: State) -> State:
        """Drop the points that add nothing, and bound the design's efficiency by the wide search.

        Args:
            state: what `init` or `step` returned, or what a `callback` was given.

        Returns:
            The state with that design and its bound.

        Example:
            >>> space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
            >>> model = fl.Linear.from_formula("x", space)
            >>> solver = fl.ForLion()
            >>> state = solver.certify(solver.step(solver.init(model, space)))  # doctest: +SKIP
            >>> round(float(state.efficiency_bound), 2)  # doctest: +SKIP
            1.0
        """
        return self._run(forlion.certify, _certify_kernel, state)

    def _run(self, function: Callable[[Steps, State], State], kernel: Kernel, state: State) -> State:
        """Apply `function` in Python to a state of the Python driver, or its `kernel` to any other."""
        instance("The state", state, State, "what `init` or `step` returned")
        if state.problem.slots is None:  # The state is one that a callback was given.
            return entry_point(function)(steps_of(self, "host"), state)
        with tracing_settings():
            return kernel.on_device(self._steps, state)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ForLion) and self._steps == steps_of(other)

    def __hash__(self) -> int:
        return hash(self._steps)

    def __repr__(self) -> str:
        shown = (
            f"{name}={getattr(step, '__name__', None) or repr(step)}" for name, step in self._given.items()
        )
        return f"ForLion({', '.join(shown)})"


def steps_of(solver: Any, where: str = "device") -> Steps:
    """Return the steps of a `ForLion`, or the default ones, with L-BFGS-B on the "host" or the "device"."""
    instance("`solver`", solver, (ForLion, type(None)), "a ForLion, such as ForLion(search='ascent')")
    steps = (solver or ForLion())._steps  # noqa: SLF001
    return dataclasses.replace(steps, lbfgsb=steps.lbfgsb and where)


def read_key(seed: Any) -> jax.Array:
    """Return a JAX key for a seed, which is a whole number or a key. Either may be traced."""
    if not isinstance(seed, jax.Array):
        return jax.random.key(read_seed(seed) % 2**31)
    if jnp.issubdtype(seed.dtype, jax.dtypes.prng_key) and not seed.shape:
        return seed
    if seed.shape == (2,) and seed.dtype == np.uint32:
        return jax.random.wrap_key_data(seed)
    if seed.shape or not jnp.issubdtype(seed.dtype, np.integer):
        raise DesignError(
            f"`seed` must be one whole number or one key, not {seed.dtype} of shape {seed.shape}."
        )
    return jax.random.key(seed)


def read_tol(tol: Any) -> Array:
    """Return the tolerance, which is by default 1e-6, or 1e-3 in float32."""
    if tol is None:
        return by_precision(1e-6, 1e-3)
    return tol if is_traced(tol) else number("`tol`", tol, positive=True)


def read_start(space: Space, start: Any) -> tuple[Array, Array] | None:
    """Return the points and the weights of `start` as arrays, or None if there is no start.

    The points need not lie in the region, which may be traced. The solver moves them into it.
    """
    if start is None:
        return None
    if isinstance(start, Result):
        start = settings_of(start), runs_of(start).shares
    elif hasattr(start, "points") and hasattr(start, "weights"):
        start = start.points, start.weights
    if not isinstance(start, tuple | list) or len(start) != 2:
        raise DesignError("`start` must be a solution, a state, a design, or a pair (points, weights).")
    points, weights = start
    if not is_traced(points):
        points = np.asarray(points) if isinstance(points, jax.Array) else points
        points = coordinates_in(space, "`start`", points)
    points = traced_array("The points of `start`", points, float)
    weights = weights if is_traced(weights) else shares("`weights`", weights, len(points), "point")
    weights = traced_array("The weights of `start`", weights, float)
    if points.shape != (*weights.shape, len(space.names)):
        raise DesignError(
            f"`start` has points of shape {points.shape} and weights of shape {weights.shape}. Give a row of "
            f"{len(space.names)} coordinates and a weight for each point."
        )
    return points, weights


def _step(name: str, step: Any) -> forlion.Step:
    """Return the step that the user chose for the argument `name`: a function, a built-in name or None."""
    if callable(step):
        return UsersStep(name, step)
    if step is None and name != "weights":
        return unchanged
    return _NAMED[name][choice(f"value of `{name}`", step, _NAMED[name])]


@jax.custom_jvp
def _not_differentiated(inputs: Any) -> Any:
    """Return the inputs of a round as they are, but raise if they are differentiated."""
    return inputs


@_not_differentiated.defjvp
def _(primals: Any, tangents: Any) -> Any:
    """Refuse to differentiate a round."""
    raise DesignError(
        "A round has no derivative. Use fl.solve to differentiate the optimum, or fl.steps.value for a "
        "design's value; or put jax.lax.stop_gradient around the input."
    )


@Kernel
def _init_kernel(steps: Steps, problem: Problem, key: jax.Array, start: Any) -> State:
    """Return the first state, with a search made under its design."""

    def init(problem: Problem, key: jax.Array, start: Any) -> State:
        """Make the first design, and search under it."""
        first = first_state(with_one_model(problem), key, start, read_tol(None))
        return forlion.search(steps, first).replace(problem=problem)

    return in_chunks(init, footprint(problem))(*_not_differentiated((problem, key, start)))


@Kernel
def _step_kernel(steps: Steps, state: State) -> State:
    """Run one round as compiled code."""
    return _traced(forlion.step, steps, state)


@Kernel
def _certify_kernel(steps: Steps, state: State) -> State:
    """Prune the design and run the wide search, as compiled code."""
    return _traced(forlion.certify, steps, state)


def _traced(function: Callable[[Steps, State], State], steps: Steps, state: State) -> State:
    """Apply `function` to a traced state. Under `vmap`, it runs in chunks that fit in memory."""

    def run(state: State) -> State:
        """Apply the function with one form of the model, and put the state's own problem back."""
        after = function(steps, state.replace(problem=with_one_model(state.problem)))
        return after.replace(problem=state.problem)

    return in_chunks(run, footprint(state.problem))(_not_differentiated(state))
