"""The rounds, driven by `lax.while_loop`. Nothing here raises, or calls back to the host."""

from typing import Any

import jax
import jax.numpy as jnp

from ...backend.arrays import Array, either
from ...models.costly.shared import shared
from ...space.region import Region
from .. import forlion
from ..forlion import Steps
from ..problem import Problem
from ..rank import spanning
from ..search.poles import at_a_pole
from ..search.screen import Pools
from ..state import State
from ..support import Support

_PATIENCE = 3  # rounds without progress before giving up


def default_slots(size: int, groups: int, region: Region) -> int:
    """By Caratheodory, one matrix needs no more than p (p + 1) / 2 points. Several can need more."""
    slots = size * (size + 1) // 2 + 1
    slots = slots if groups == 1 else max(2 * slots, 32)
    return slots if region.continuous else min(slots, region.combination_count)


def footprint(problem: Problem) -> int:
    """About the size of the largest array in a round."""
    return problem.capacity * max(problem.work + problem.size**2, 4 * problem.capacity)


def with_one_model(problem: Problem) -> Problem:
    """Return the problem for the rounds, in which all the steps share one copy of a costly model."""
    return problem.replace(information=shared(problem.information))


def first_state(problem: Problem, key: jax.Array, start: tuple[Array, Array] | None, tol: Array) -> State:
    """From `start` if that can estimate the model, and otherwise from a few points that can."""
    pools = Pools(problem, key)
    design = spanning(problem, *pools.narrow.sample(problem))
    if start is not None:
        points, inside = problem.region.admitted(start[0])
        given = (
            problem.support(points, start[1]).reweighted(start[1].clip(0) * inside).in_rows(problem.capacity)
        )
        design = either(_estimates_all(problem, given), given, design)
    return State.first(problem, pools, design, tol)


def drive(steps: Steps, state: State, max_rounds: Array) -> State:
    """Rounds, until a wide search finds no peak more than `tol` above the limit.

    The wide search has a loop of its own, so that under `vmap` the rows wait for each other and share it.
    """
    # What never changes stays out of the loops, where `vmap` would copy it for each row.
    fixed: dict[str, Any] = {"problem": state.problem, "pools": jax.tree.map(lambda leaf: leaf, state.pools)}

    def applying(function: Any) -> Any:
        return lambda state: function(steps, state.replace(**fixed)).replace(**dict.fromkeys(fixed))

    def unfinished(state: State) -> Array:
        return (state.excess > state.tol) & (state.rounds < max_rounds) & (state.idle < _PATIENCE)

    def to_the_bound(state: State) -> State:
        return applying(forlion.certify)(jax.lax.while_loop(unfinished, applying(forlion.step), state))

    last = jax.lax.while_loop(
        lambda own: ~own.wide | unfinished(own), to_the_bound, state.replace(**dict.fromkeys(fixed))
    )
    pole = at_a_pole(state.problem, last.design, last.found.scales)
    return last.replace(
        **fixed, found=last.found._replace(excess=jnp.where(pole, jnp.nan, last.found.excess))
    )


def _estimates_all(problem: Problem, design: Support) -> Array:
    """Otherwise the sensitivity does not average its limit."""
    return abs(design.weights @ problem.evaluate(design).ratios(design.roots) - 1) < 0.1 / problem.size
