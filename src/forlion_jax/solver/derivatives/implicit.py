"""Implicit differentiation of the optimum. Autodiff never enters the rounds.

The value's derivative needs only the envelope theorem. That of the unknowns solves one linear system in the
Lagrangian's Hessian.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from ...backend.arrays import Array, by_precision, loop
from ..problem import Problem
from .lagrangian import Origin, design_at, lagrangian, movable

_MOST_UNKNOWNS = 1000  # for the last Newton steps


def hessian(unknowns: Array, problem: Problem, origin: Origin) -> Array:
    """With -1 on the diagonal for each unknown that cannot move."""
    free = movable(origin).flat()
    gradient = functools.partial(jax.grad(lagrangian), problem=problem, origin=origin)
    along = jax.linearize(gradient, unknowns)[1]
    batch = max(2**22 // (len(origin.points) * (problem.work + problem.size**2)), 1)
    matrix = jax.lax.map(along, jnp.eye(len(unknowns)), batch_size=min(batch, len(unknowns)))
    return jnp.where(free[:, None] & free, matrix, -jnp.eye(len(unknowns)))


def polished(unknowns: Array, problem: Problem, origin: Origin) -> Array:
    """After Newton steps, if they stay close and lose nothing. The rounds leave only half the digits."""
    if len(unknowns) > _MOST_UNKNOWNS or not problem.information.nests:
        return unknowns
    # What a step leaves is about its square, and a constraint must be kept to rounding error.
    close = by_precision(1e-8 if problem.region.constrained else 3e-6, 1e-3)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        here, _, first_value, steps = state
        value, gradient = jax.value_and_grad(lagrangian)(here, problem, origin)
        change = _solved(hessian(here, problem, origin), jnp.where(movable(origin).flat(), gradient, 0.0))
        return here - change, abs(change).max(), jnp.where(steps, first_value, value), steps + 1

    def going(state: Any) -> Array:
        return (state[3] == 0) | ((state[1] > close) & (state[1] < 0.1) & (state[3] < 6))

    found, last, before, _ = loop(going, step, (unknowns, 0.0, 0.0, 0))
    (points, weights), box = design_at(found, problem, origin), problem.region.box
    sound = (last <= close) & (weights >= 0).all() & ~origin.kinks.any()
    sound &= ((box.sites(points) >= box.low) & (box.sites(points) <= box.high)).all()
    sound &= lagrangian(found, problem, origin) >= before - by_precision(1e-13, 1e-5) * (1 + abs(before))
    if problem.region.constrained:
        sound &= problem.region.restored(points, steps=0)[1].all()
    return jnp.where(sound, found, unknowns)


@jax.custom_jvp
def stationary(unknowns: Array, problem: Problem, origin: Origin) -> Array:
    """`unknowns`, with the derivative that keeps them stationary as the problem changes."""
    return unknowns


@functools.partial(stationary.defjvp, symbolic_zeros=True)
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    unknowns, (_, problem, origin) = stationary(*primals), primals
    change = origin.defined * _along(
        lambda own: jax.grad(lagrangian)(unknowns, own, origin), problem, tangents[1]
    )
    return unknowns, -_solved(
        hessian(unknowns, problem, origin), jnp.where(movable(origin).flat(), change, 0.0)
    )


@jax.custom_jvp
def envelope(value: Array, unknowns: Array, problem: Problem, origin: Origin) -> Array:
    """`value`, with the Lagrangian's derivative at fixed unknowns. The optimum need not be unique."""
    return value


@functools.partial(envelope.defjvp, symbolic_zeros=True)
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    _, unknowns, problem, origin = primals
    change = _along(lambda own: lagrangian(unknowns, own, origin), problem, tangents[2])
    return envelope(*primals), origin.defined * change


def _along(function: Callable[[Problem], Array], problem: Problem, tangent: Any) -> Array:
    """A directional derivative, in just those leaves that move."""
    leaves, structure = jax.tree.flatten(problem)
    changes = jax.tree.leaves(tangent, is_leaf=lambda leaf: isinstance(leaf, SymbolicZero))
    moving = {j: change for j, change in enumerate(changes) if not isinstance(change, SymbolicZero)}

    def of_moving(own: dict[int, Array]) -> Array:
        return function(jax.tree.unflatten(structure, [own.get(j, leaf) for j, leaf in enumerate(leaves)]))

    return jax.jvp(of_moving, ({j: leaves[j] for j in moving},), (moving,))[1]


def _solved(matrix: Array, right: Array) -> Array:
    """By Tikhonov's method, so that a direction in which the optimum is flat does not move."""
    return jnp.linalg.solve(matrix + by_precision(1e-8, 1e-4) * 1j * jnp.eye(len(matrix)), right + 0j).real
