"""Damped Newton steps on the weights."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ...backend.arrays import Array, by_precision, either, loop, namespace, put, rows_of, tiny
from ...backend.linalg import solve_positive
from ...criteria.evaluation import Evaluation
from ..problem import Problem
from ..steps.working_rows import on_working_rows
from ..support import Support, pooled
from .capacities import Capped, within

_STEPS, _TRIES = 60, 12


class _Iterate(NamedTuple):
    """The weights at one Newton step, and the criterion there.

    Attributes:
        whitened: the roots, in the basis that makes the information under these weights the identity.
        ratios: each point's sensitivity over its limit.
    """

    weights: Float[Array, " points"]
    evaluation: Evaluation
    whitened: Float[Array, "points rows parameters"]
    ratios: Float[Array, " points"]


def newton(problem: Problem, design: Support, accuracy: Array) -> Support:
    """Take Newton steps until the weights are within `accuracy` of the best, and drop the empty points."""
    if problem.runs or problem.existing:
        design = pooled(design, empty=True)
        if (caps := problem.caps(design.points)).sum() < 1 - 1e-12:
            return design
        design = design._replace(weights=within(design.weights, caps))
    return design.reweighted(newton_weights(problem, design, accuracy))


@on_working_rows
def newton_weights(problem: Problem, design: Support, accuracy: Array) -> Float[Array, " points"]:
    """Return the weights after damped Newton steps, which aim to be within `accuracy` of the best.

    A point that gets no weight keeps its row.
    """
    xp, rounding = namespace(design.weights), by_precision(1e-13, 1e-5)
    limits = Capped(problem.caps(design.points)) if problem.runs or problem.existing else _Free()

    def iterate(weights: Array, evaluation: Evaluation, roots: Array) -> _Iterate:
        """Return the iterate for these weights, from the criterion's evaluation at them."""
        whitened = evaluation.whiten(roots)
        return _Iterate(weights, evaluation, whitened, evaluation.gradient(whitened) / evaluation.limit)

    def step(state: Any) -> Any:
        """Take one step, with ever more damping until it loses nothing. If none does, end the loop."""
        here, residual, damping, steps = state
        live = limits.live(here.ratios, here.weights)
        curvature = here.evaluation.curvature(here.whitened[live]) / here.evaluation.limit

        def attempt(state: Any) -> Any:
            """Try a step with this damping, and return it with whether it is acceptable."""
            _, _, damping, tries = state
            # The curvature is singular where the weights are not unique. Damping fades as they settle.
            ridge = (damping * xp.minimum(residual, 1) + rounding) * (curvature.diagonal() + 1)
            weights = limits.stepped(curvature + xp.diag(ridge), here.ratios, here.weights, live)
            there = iterate(weights, here.evaluation.reweighted(here.whitened, weights), here.whitened)
            better = (_gain(here, there) > -rounding / 10 * problem.size) & weights.any()
            return there, better, damping * 10, tries + 1

        first = here, np.False_, damping, 0
        there, better, damping, _ = loop(lambda state: ~state[1] & (state[3] < _TRIES), attempt, first)
        there = either(better, there, here)
        residual = xp.where(better, limits.residual(there.ratios, there.weights), 0.0)
        return there, residual, xp.maximum(damping / 50, 1e-5), steps + 1

    here = iterate(design.weights, problem.evaluate(design), design.roots)
    first = here, limits.residual(here.ratios, here.weights), xp.asarray(0.03), 0
    goal = xp.maximum(accuracy, rounding)
    return loop(lambda state: (state[1] > goal) & (state[3] < _STEPS), step, first)[0].weights


def _gain(here: _Iterate, there: _Iterate) -> Array:
    """Return how much the criterion gains by the step from `here` to `there`.

    A small loss may be only rounding error. The mean of the derivatives at the step's two ends then has more
    digits, and is used in its place.
    """
    change = there.evaluation.value
    after = there.ratios * there.evaluation.limit / here.evaluation.limit
    by_derivatives = here.evaluation.limit * ((here.ratios + after) / 2 - 1) @ (there.weights - here.weights)
    return namespace(change).where(
        (change < 0) & (change > -by_precision(1e-4, 1e-3)), by_derivatives, change
    )


class _Free:
    """The counterpart of `Capped` for weights that have no upper limits.

    Maximising value - limit * sum(weights) makes the weights sum to 1, so they need only be 0 or more.
    """

    def residual(self, ratios: Array, weights: Array) -> Array:
        """Return how far the ratios are from their values at the best: 1 with weight, at most 1 without."""
        xp = namespace(ratios)
        return xp.where(weights > 0, xp.abs(ratios - 1), ratios - 1).max()

    def live(self, ratios: Array, weights: Array) -> Any:
        """Return an index of the points whose weights may change."""
        return rows_of((weights > 0) | (ratios > 1))

    def stepped(self, curvature: Array, ratios: Array, weights: Array, live: Any) -> Array:
        """Return the weights after a Newton step on the `live` points, scaled to sum to 1."""
        live_weights = _newton_step(curvature, ratios[live] - 1, weights[live])
        return put(namespace(weights).zeros_like(weights), live, live_weights / (live_weights.sum() + tiny()))


def _newton_step(curvature: Float[Array, "points points"], gradient: Array, weights: Array) -> Array:
    """Return the weights, none negative, that maximise the criterion's quadratic model.

    The model is g's - s'Cs / 2 for a step s, with the gradient g and the curvature C. It is maximised by an
    active-set method. Points may rejoin during the first passes only, so that it cannot cycle.
    """
    xp, target, live = namespace(weights), gradient + curvature @ weights, (weights > 0) | (gradient > 0)

    def one_pass(state: tuple[Array, ...]) -> tuple[Array, ...]:
        """Solve for the free weights, and update the set of those that are free."""
        _, free, _, passes = state
        trial = solve_positive(curvature, target, free)
        updated = (trial > 0) | (live & ~free & (target > curvature @ trial) & (passes < 6))
        return trial, updated, (updated != free).any(), passes + 1

    first = weights, live, True, 0
    trial, _, changing, _ = loop(lambda state: state[2] & (state[3] < len(weights) + 8), one_pass, first)
    return xp.where(~changing & (trial > 0), trial, 0.0)
