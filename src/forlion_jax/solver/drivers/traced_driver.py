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
    """Return the default number of rows in a traced design, for `size` parameters.

    By Caratheodory's theorem, one information matrix needs no more than p (p + 1) / 2 points. Several can
    need more.
    """
    slots = size * (size + 1) // 2 + 1
    slots = slots if groups == 1 else max(2 * slots, 32)
    return slots if region.continuous else min(slots, region.combination_count)


def footprint(problem: Problem) -> int:
    """Return about how many entries the largest array in a round has."""
    return problem.capacity * max(problem.work + problem.size**2, 4 * problem.capacity)


def with_one_model(problem: Problem) -> Problem:
    """Return the problem for the rounds, in which all the steps share one copy of a costly model."""
    return problem.replace(information=shared(problem.information))


def first_state(problem: Problem, key: jax.Array, start: tuple[Array, Array] | None, tol: Array) -> State:
    """Return the first state, with `start` if that can estimate the model, or else a few points that can."""
    pools = Pools(problem, key)
    design = spanning(problem, *pools.narrow.sample(problem))
    if start is not None:
        points, inside = problem.region.admitted(start[0])
        start_design = (
            problem.support(points, start[1]).reweighted(start[1].clip(0) * inside).in_rows(problem.capacity)
        )
        design = either(_estimates_all(problem, start_design), start_design, design)
    return State.first(problem, pools, design, tol)


def drive(steps: Steps, state: State, max_rounds: Array) -> State:
    """Run rounds until a wide search finds no peak more than `tol` above the limit, or they stall or run out.

    The wide search has a loop of its own, so that under `vmap` the rows wait for each other and share it. The
    excess is NaN if the design has run into a pole of the model.
    """
    # What never changes stays out of the loops, where `vmap` would copy it for each row.
    fixed: dict[str, Any] = {"problem": state.problem, "pools": jax.tree.map(lambda leaf: leaf, state.pools)}

    def applying(function: Any) -> Any:
        """Return `function` as a step on the loops' state, which lacks the fixed fields."""
        return lambda state: function(steps, state.replace(**fixed)).replace(**dict.fromkeys(fixed))

    def unfinished(state: State) -> Array:
        """Return whether the excess is above `tol`, and the rounds have neither stalled nor run out."""
        return (state.excess > state.tol) & (state.rounds < max_rounds) & (state.idle < _PATIENCE)

    def to_the_bound(state: State) -> State:
        """Run rounds until they finish, and then the wide search."""
        return applying(forlion.certify)(jax.lax.while_loop(unfinished, applying(forlion.step), state))

    last = jax.lax.while_loop(
        lambda current: ~current.wide | unfinished(current),
        to_the_bound,
        state.replace(**dict.fromkeys(fixed)),
    )
    pole = at_a_pole(state.problem, last.design, last.found.scales)
    return last.replace(
        **fixed, found=last.found._replace(excess=jnp.where(pole, jnp.nan, last.found.excess))
    )


def _estimates_all(problem: Problem, design: Support) -> Array:
    """Return whether the design estimates every parameter, by a test that can be traced.

    If it does not, the sensitivity's weighted mean over the design is not its limit.
    """
    return abs(design.weights @ problem.evaluate(design).ratios(design.roots) - 1) < 0.1 / problem.size
