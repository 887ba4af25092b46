"""The setting with the highest, the lowest or a given mean.

It is the optimal design of a model with one parameter, whose information rises with the merit of a setting.
So the solver finds it, with all that it knows of constraints, jumps and combinations of levels.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...base.checks import choice, number
from ...base.errors import DesignError, warn
from ...models.families.custom import Custom
from ...solver.drivers.python_driver import Settings
from ...space.pool import sample_points
from ...space.region import Region
from ...space.space import Space, alternatives, set_size_of
from ...study.solving import solved
from ...study.study import Study
from .means import MeanResponse


def read_goal(goal: Any) -> str | float:
    """Return a goal as "max", "min" or a number, or raise if it is none of those."""
    return choice("goal", goal, ["max", "min"]) if isinstance(goal, str) else number("`goal`", goal)


def best_setting(mean: MeanResponse, space: Space, response: int, goal: str | float) -> dict[str, Any]:
    """Return the best setting by factor name. Of choice sets, it is one alternative."""
    rest = np.zeros(0)
    if set_size_of(space) > 1:
        if not isinstance(goal, str):
            raise DesignError(
                "The chance of a choice depends on the other alternatives. Give 'max' or 'min'."
            )
        any_set, space = sample_points(Region(space), 2)[0], alternatives(space)
        rest = any_set[len(space.names) :]
    point = _best_point(mean, space, response, goal, rest)
    return {name: column.tolist()[0] for name, column in Region(space).decode(point[None]).items()}


def _best_point(
    mean: MeanResponse, space: Space, response: int, goal: str | float, rest: np.ndarray
) -> np.ndarray:
    """Return the point at which a response's mean is highest ("max"), lowest ("min") or nearest a number.

    Args:
        rest: the coordinates that follow those of the space in the model's points.
    """
    region, scale, local = Region(space), mean.scale, mean.uncensored
    sample = np.hstack([sample_points(region, 256), np.tile(rest, (256, 1))])
    if not (is_finite := np.isfinite(means := mean.at(sample)[:, response])).all():
        raise DesignError(
            f"The fitted mean is not finite at {region.describe(sample[~is_finite][0])}. Narrow the space."
        )
    low, centre, high = np.quantile(scale.of(np, means).clip(*_within(mean)), [0.1, 0.5, 0.9])
    spread = (high - low) or abs(centre) or 1.0
    with np.errstate(invalid="ignore"):
        if not isinstance(goal, str) and not np.isfinite(centre := scale.of(np, goal)):
            raise DesignError(
                f"No mean of this model can be {goal:g}. Give a probability as a share, as in 0.5."
            )

    def merit(point: jax.Array, _: jax.Array) -> jax.Array:
        """Return a positive number that rises as the mean comes closer to the goal."""
        value = local.moments(jnp.append(point, rest), jnp.asarray(mean.theta), jnp.zeros(()))[0][response]
        distance = (scale.of(jnp, value) - centre) / spread
        if isinstance(goal, str):
            return jnp.exp(jnp.arcsinh(distance if goal == "max" else -distance))
        return jax.lax.rsqrt(1 + distance**2)

    outcome, _ = solved(Study.of(Custom(merit), space, [0.0]), Settings(), None)
    if outcome.stopped:
        warn(f"The search for the best setting did not converge: {outcome.stopped}.", RuntimeWarning)
    point = region.standard(outcome.design.points[[outcome.design.weights.argmax()]])
    reached = mean.at(np.append(point, rest)[None])[0, response]
    if not isinstance(goal, str) and abs(scale.of(np, reached) - centre) > 3e-3 * spread:
        warn(f"No setting in the space has a mean of {goal:g}. This one comes nearest, with {reached:.6g}.")
    return point[0]


def _within(mean: MeanResponse) -> tuple[float, float]:
    """Return the range of the scaled means that sets their unit. A probability of 0 or 1 lies far beyond."""
    return (-20.0, 20.0) if mean.kind.is_category else (-np.inf, np.inf)
