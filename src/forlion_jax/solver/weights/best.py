"""The best weights on a design's points and on the candidates that have been added to it."""

import numpy as np

from ...backend.arrays import Array, by_precision, highest, loop, namespace, put, when
from ..problem import Problem
from ..steps.working_rows import working_rows
from ..support import Support
from .lift_one import lifted
from .newton import newton, newton_weights

_TURNS = 6


def best_weights(problem: Problem, design: Support, accuracy: Array) -> Support:
    """Return the design with the best weights on its points, to within `accuracy`.

    Lift-one finds the candidates that deserve weight, and Newton steps finish. New weights raise other
    candidates above the limit, and those join in turn without another search.
    """
    xp, rows = namespace(design.weights), len(design.weights)
    # Under capacities, the search has already chosen the rows that could take weight.
    if problem.runs or (rows <= problem.slots if problem.slots else design.weights.all()):
        return newton(problem, design, xp.minimum(accuracy, 1e-3))

    def ratios_at(weights: Array) -> Array:
        """Return every point's sensitivity over its limit, under these weights."""
        used = design._replace(weights=weights) if problem.slots else design.reweighted(weights)
        return problem.evaluate(used).ratios(design.roots)

    def turn(state: tuple[Array, ...]) -> tuple[Array, ...]:
        """Choose a working set of points, and find the best weights on it."""
        weights, ratios, turns = state
        index = _working_set(problem, weights, ratios, 1 + xp.clip(accuracy, by_precision(1e-13, 1e-5), 1e-3))
        part = design._replace(weights=weights).take(index)
        part = part._replace(weights=when(turns == 0, lambda _: lifted(problem, part), part.weights))
        part_weights = newton_weights(problem, part, xp.minimum(accuracy, 1e-3))
        weights = put(xp.zeros_like(weights), index, part_weights)
        return weights, ratios_at(weights), turns + 1

    def unfinished(state: tuple[Array, ...]) -> Array:
        """Return whether this is the first turn, or a point is still above the limit and turns remain."""
        return (state[2] == 0) | ((state[1].max() > 1 + 30 * accuracy) & (state[2] < _TURNS))

    weights = loop(unfinished, turn, (design.weights, ratios_at(design.weights), 0))[0]
    design = design.reweighted(weights)
    return design.in_rows(min(rows, working_rows(problem))) if problem.slots else design


def _working_set(problem: Problem, weights: Array, ratios: Array, least: Array) -> Array:
    """Return the indices of the design's points, the highest candidates, and ever fewer of the lower ones.

    The highest alone are too much alike. Traced code takes just the highest, and otherwise a candidate's
    ratio must be above `least`.
    """
    if problem.slots:
        return highest(namespace(weights).where(weights > 0, np.inf, ratios - 1), working_rows(problem))
    above, most = np.flatnonzero((weights == 0) & (ratios > least)), problem.capacity
    if len(above) > most:
        skipped = np.linspace(0, 1, most) ** 2 * (min(len(above), 8 * most) - most)
        above = above[np.argsort(-ratios[above])[np.arange(most) + skipped.astype(int)]]
    return np.concatenate([np.flatnonzero(weights), above])
