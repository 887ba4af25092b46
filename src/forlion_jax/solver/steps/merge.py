"""The step that merges two points which lie on one peak of the sensitivity.

No merging distance is needed. Two points become one at their weighted mean when that costs nothing.
"""

import numpy as np

from ...backend.arrays import Array, by_precision, highest, loop, namespace, put, tiny, when
from ...criteria.evaluation import Evaluation
from ...criteria.matrices import gram
from ..problem import Problem
from ..support import Support, pooled
from .working_rows import on_working_rows

_NEAR = 0.5  # only pairs whose information differs by less than this share are tried
_MOST_PAIRS = 1024


@on_working_rows
def merge(problem: Problem, design: Support, tol: float, near: float = _NEAR) -> Support:
    """Return the design with close pairs of points merged, wherever that costs next to nothing.

    A merge may lose a tenth of `tol` in the sensitivity's ratio to its limit, averaged over the pair's
    weight. Only pairs whose information differs by less than the share `near` are tried.
    """
    design = design._replace(points=problem.region.standard(design.points))
    if not problem.region.continuous:
        return pooled(design)
    loss = namespace(tol).maximum(tol / 10, by_precision(1e-13, 1e-5))

    def one_pass(state: tuple[Support, Array, Array]) -> tuple[Support, Array, Array]:
        """Merge the nearest pairs. Return the design, whether it lost any points, and the count of passes."""
        design, _, passes = state
        evaluation = problem.evaluate(design)
        partners, leads = _nearest_pairs(problem, design, evaluation, near)
        fewer = when(
            leads.any(),
            lambda unmerged: _merged(problem, unmerged, evaluation, partners, leads, loss),
            design,
        )
        return fewer, fewer.count < design.count, passes + 1

    return loop(lambda state: state[1] & (state[2] < 4), one_pass, (design, True, 0))[0]


def _nearest_pairs(
    problem: Problem, design: Support, evaluation: Evaluation, near: float
) -> tuple[Array, Array]:
    """Return each point's nearest partner, and whether it is the first of two that are each other's nearest.

    Partners have the same discrete levels. The squared distance is 2 |F_i - F_j|^2 / (|F_i|^2 + |F_j|^2), in
    the Frobenius norm of the information.
    """
    xp, index = namespace(design.weights), np.arange(len(design.weights))
    products = gram(evaluation.comparable(design.roots), problem.groups)
    norms, levels = products.diagonal(), problem.region.combination_keys(design.points)
    squared = 2 - 4 * products / (norms[:, None] + norms + tiny())
    allowed = (levels[:, None] == levels) & (index[:, None] != index) & (design.weights > 0)
    squared = xp.where(allowed & (squared < near**2), xp.maximum(squared, squared.T), xp.inf)
    partners = squared.argmin(axis=1)
    return partners, (partners[partners] == index) & (index < partners) & (squared.min(axis=1) < xp.inf)


def _merged(
    problem: Problem, design: Support, evaluation: Evaluation, partners: Array, leads: Array, loss: Array
) -> Support:
    """Return the design with each pair replaced by its weighted mean, if that costs no more than `loss`."""
    xp, region, (points, weights, roots) = namespace(design.weights), problem.region, design
    first = highest(1.0 * leads, min(len(leads) // 2 if problem.slots else leads.sum(), _MOST_PAIRS))
    second, count = partners[first], len(first)
    sums = weights[first] + weights[second]
    first_sites, second_sites = (points[side][:, region.continuous] for side in (first, second))
    middles = region.moved(
        points[first],
        first_sites + (weights[second] / (sums + tiny()))[:, None] * (second_sites - first_sites),
    )
    new_roots = problem.roots(middles)

    # This is the change of the criterion, to second order, when each pair's weight moves to its middle.
    trios = evaluation.whiten(xp.concatenate([roots[first], roots[second], new_roots]))
    changes = xp.stack([-weights[first], -weights[second], sums])
    curvatures = evaluation.curvature(trios).reshape(3, count, 3, count).diagonal(0, 1, 3)
    gradients = evaluation.gradient(trios).reshape(3, count) - (curvatures * changes).sum(axis=1) / 2
    done = leads[first] & ((changes * gradients).sum(axis=0) >= -loss * evaluation.limit * sums)

    weights = put(weights, first, xp.where(done, sums, weights[first]))
    points = put(points, first, xp.where(done[:, None], middles, points[first]))
    roots = put(roots, first, xp.where(done[:, None, None], new_roots, roots[first]))
    absorbed = (done & (second == np.arange(len(weights))[:, None])).any(axis=1)
    return Support(points, weights, roots).reweighted(xp.where(absorbed, 0.0, weights))
