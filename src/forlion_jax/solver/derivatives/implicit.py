"""Implicit differentiation of the optimum. Autodiff never enters the rounds.

The value's derivative needs only the envelope theorem. That of the unknowns solves one linear system in the
Lagrangian's Hessian.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float

from ...backend.arrays import Array, by_precision, loop
from ...backend.settings import tracing_settings
from ..problem import Problem
from .lagrangian import Origin, design_at, lagrangian, movable

_MOST_UNKNOWNS = 1000  # with more, the final Newton steps would cost too much


def hessian(
    unknowns: Float[Array, " unknowns"], problem: Problem, origin: Origin
) -> Float[Array, "unknowns unknowns"]:
    """Return the Lagrangian's Hessian, with -1 on the diagonal for each unknown that cannot move."""
    return _expansion(unknowns, problem, origin)[2]


def _expansion(unknowns: Array, problem: Problem, origin: Origin) -> tuple[Array, Array, Array]:
    """Return the Lagrangian's value, gradient and Hessian in the unknowns that can move, from one pass."""
    free, count = movable(origin).flat(), len(unknowns)
    function = jax.value_and_grad(functools.partial(lagrangian, problem=problem, origin=origin))
    (value, gradient), along = jax.linearize(function, unknowns)
    batch = max(2**22 // (len(origin.points) * (problem.work + problem.size**2)), 1)
    matrix = jax.lax.map(lambda axis: along(axis)[1], jnp.eye(count), batch_size=min(batch, count))
    return value, jnp.where(free, gradient, 0.0), jnp.where(free[:, None] & free, matrix, -jnp.eye(count))


def can_polish(unknowns: Array, problem: Problem) -> bool:
    """Return whether Newton steps are affordable, and the model has the second derivatives for them."""
    return len(unknowns) <= _MOST_UNKNOWNS and problem.information.nests


class _Newton(NamedTuple):
    """The state of Newton's method on the Lagrangian.

    Attributes:
        length, earlier_length: the greatest change of an unknown, in the last step and in the one before it.
        values, hessians: the Lagrangian's, at the start of the first step and of the last. The Hessians may
            be None.
    """

    unknowns: Array
    length: Array
    earlier_length: Array
    values: Array
    hessians: Array
    steps: Array


def polished(
    unknowns: Array, problem: Problem, origin: Origin, *, keep_hessian: bool = False
) -> tuple[Array, Array | None]:
    """Return the unknowns after Newton steps, if those stay close and lose nothing; and the Hessian or None.

    The rounds find the points to only half of the available digits. With `keep_hessian`, one more step gives
    the Hessian at the result, for the derivatives to use.
    """
    if not can_polish(unknowns, problem):
        return unknowns, None
    # The error after a step is about its square, and a constraint must be kept to rounding error.
    close = by_precision(1e-8 if problem.region.constrained else 3e-6, 1e-3)

    def step(state: _Newton) -> _Newton:
        """Take one Newton step, and record the value and the Hessian at its start."""
        value, gradient, matrix = _expansion(state.unknowns, problem, origin)
        change, renewed = _solved(matrix, gradient), np.array([False, True]) | (state.steps == 0)
        values = jnp.where(renewed, value, state.values)
        hessians = jnp.where(renewed[:, None, None], matrix, state.hessians) if keep_hessian else None
        return _Newton(
            state.unknowns - change, abs(change).max(), state.length, values, hessians, state.steps + 1
        )

    def going(state: _Newton) -> Array:
        """Return whether to step again: the steps are not yet negligible, nor too long, nor too many."""
        far = (state.earlier_length if keep_hessian else state.length) > close
        return (state.steps == 0) | (far & (state.length < 0.1) & (state.steps < 6 + keep_hessian))

    hessians = jnp.zeros((2, len(unknowns), len(unknowns))) if keep_hessian else None
    last = loop(going, step, _Newton(unknowns, 1.0, 1.0, jnp.zeros(2), hessians, 0))
    (points, weights), box = design_at(last.unknowns, problem, origin), problem.region.box
    before, after = last.values
    sound = (last.length <= close) & (weights >= 0).all() & ~origin.kinks.any()
    sound &= ((box.sites(points) >= box.low) & (box.sites(points) <= box.high)).all()
    sound &= after >= before - by_precision(1e-13, 1e-5) * (1 + abs(before))
    if problem.region.constrained:
        sound &= problem.region.restored(points, steps=0)[1].all()
    kept = jnp.where(sound, last.hessians[1], last.hessians[0]) if keep_hessian else None
    return jnp.where(sound, last.unknowns, unknowns), kept


# JAX traces the rules below when it differentiates, which may be long after the caller's settings have ended.


@jax.custom_jvp
def stationary(unknowns: Array, matrix: Array | None, problem: Problem, origin: Origin) -> Array:
    """Return `unknowns`, with the derivative that keeps them stationary as the problem changes.

    `matrix` is the Hessian there, if that is known.
    """
    return unknowns


@functools.partial(stationary.defjvp, symbolic_zeros=True)
@tracing_settings()
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Differentiate the unknowns z by the implicit function theorem: H dz = -d(gradient of L in z)."""
    unknowns, (_, matrix, problem, origin) = stationary(*primals), primals
    arguments = unknowns, problem, origin
    matrix = hessian(*arguments) if matrix is None else known(hessian, matrix, *arguments)
    change = _along(lambda moved: jax.grad(lagrangian)(unknowns, moved, origin), problem, tangents[2])
    return unknowns, -_solved(matrix, jnp.where(movable(origin).flat(), origin.defined * change, 0.0))


@jax.custom_jvp
def envelope(value: Array, unknowns: Array, problem: Problem, origin: Origin) -> Array:
    """Return `value`, with the Lagrangian's derivative at fixed unknowns. The optimum need not be unique."""
    return value


@functools.partial(envelope.defjvp, symbolic_zeros=True)
@tracing_settings()
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Differentiate the value by the envelope theorem: only the Lagrangian's direct change counts."""
    _, unknowns, problem, origin = primals
    change = _along(lambda moved: lagrangian(unknowns, moved, origin), problem, tangents[2])
    return envelope(*primals), origin.defined * change


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def known(function: Callable[..., Array], result: Array, *arguments: Any) -> Array:
    """Return `result`, which is `function(*arguments)`. The function is traced only for a derivative."""
    return result


@functools.partial(known.defjvp, symbolic_zeros=True)
@tracing_settings()
def _(function: Callable[..., Array], primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Differentiate the known result as `function` of its arguments."""
    change = _along(lambda moved: function(*moved), tuple(primals[1:]), tuple(tangents[1:]))
    return known(function, *primals), change


def _along(function: Callable[[Any], Array], tree: Any, tangent: Any) -> Array:
    """Return the derivative of `function` at `tree` along `tangent`, in just those leaves that move."""
    leaves, structure = jax.tree.flatten(tree)
    changes = jax.tree.leaves(tangent, is_leaf=lambda leaf: isinstance(leaf, SymbolicZero))
    moving = {j: change for j, change in enumerate(changes) if not isinstance(change, SymbolicZero)}

    def of_moving(moved: dict[int, Array]) -> Array:
        """Return the function's value with the moving leaves replaced."""
        return function(jax.tree.unflatten(structure, [moved.get(j, leaf) for j, leaf in enumerate(leaves)]))

    return jax.jvp(of_moving, ({j: leaves[j] for j in moving},), (moving,))[1]


def _solved(matrix: Array, right: Array) -> Array:
    """Solve a symmetric linear system by Tikhonov's method, so that the optimum stays put where it is flat.

    The real part of (H + i e I)^-1 b is (H^2 + e^2 I)^-1 H b, which is the regularised solution.
    """
    return jnp.linalg.solve(matrix + by_precision(1e-8, 1e-4) * 1j * jnp.eye(len(matrix)), right + 0j).real
