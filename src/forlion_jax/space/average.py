"""Quadrature rules for the uniform average over a region."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..backend.arrays import Array
from ..backend.settings import eagerly
from ..base.errors import DesignError
from .region import Region, product
from .uniform import uniform

ACCURACY = 1e-8
_ORDERS = range(8, 2, -1)

# An integrand takes points, and returns a row of values for each. No value is negative.
Integrand = Callable[[np.ndarray], np.ndarray]


class Average(NamedTuple):
    """A quadrature rule, whose `error` is the greatest relative error among the integrand's columns."""

    points: Float[np.ndarray, "points factors"]
    weights: Float[np.ndarray, " points"]
    error: float


def fit_average(
    region: Region,
    integrand: Integrand,
    marks: Float[np.ndarray, "marks continuous"],
    widths: Float[np.ndarray, "marks continuous"],
    budget: int,
    accuracy: float = ACCURACY,
) -> Average:
    """Return a rule that is adapted to the integrand, for the uniform average over the region.

    It is a product of Gauss-Legendre rules on panels that are halved where the error is greatest, or Sobol
    points if those do better or the region has constraints. A finite region is averaged exactly if its points
    are listed or fit in the budget.

    Args:
        marks, widths: sites near which the integrand may change fast, and over what distances.
        budget: the most points to measure at once.
        accuracy: the relative error at which panels are no longer halved.
    """
    k, count = len(region.continuous), region.combination_count
    rng = np.random.default_rng(0)
    if k == 0 and (count <= budget or region.is_listed):
        return _exact(region)
    if region.constrained:
        return _sobol(region, integrand, min(budget, 2**19))
    best = None
    edges = [_graded(*axis) for axis in zip(region.low, region.high, marks.T, widths.T, strict=True)]
    panels = count * math.prod(len(e) - 1 for e in edges)
    if order := next((n for n in _ORDERS if 2 * panels * n**k <= budget), None):
        best = _panels(region, integrand, edges, region.combinations(count, rng), order, budget, accuracy)
    if best is not None and best.error < max(1e-6, 5 * accuracy):
        return best
    return min(filter(None, [best, _sobol(region, integrand, budget)]), key=lambda rule: rule.error)


def fixed_average(region: Region, budget: int, rival: bool) -> tuple[Array, Array]:
    """Return the points and weights of a rule that needs no integrand, for a traced problem.

    A `rival` rule has one more node in each panel, or another scramble, so that the two show the error.
    """
    k, count, rng = len(region.continuous), region.combination_count, np.random.default_rng(0)
    if k == 0 and (count <= 16 * budget or region.is_listed):
        with eagerly():
            return _exact(region)[:2]
    along = min(int((budget / count) ** (1 / max(k, 1)) + 1e-9), 1024) if k else 0
    if region.constrained:
        with eagerly():
            points, weights = uniform(region, *_sobol_cube(region, budget.bit_length() - 1, [rival]))
        _check_volume(int(np.count_nonzero(weights)))
        return points[weights > 0], weights[weights > 0] / weights.sum()
    if along < 4:
        cube, combinations = _sobol_cube(region, budget.bit_length() - 1, [rival])
        weights = np.ones(len(cube))
    else:
        # Panels narrow toward the ends, where a response mostly changes fastest.
        edges = (1 - np.cos(np.linspace(0, np.pi, max(along // 8, 1) + 1))) / 2
        nodes, shares = np.polynomial.legendre.leggauss(min(along, 8) + rival)
        cube = np.tile(
            product([(edges[:-1, None] + np.outer(np.diff(edges), nodes + 1) / 2).ravel()] * k), (count, 1)
        )
        weights = np.tile(product([np.outer(np.diff(edges), shares).ravel()] * k).prod(axis=1), count)
        combinations = region.combinations(count, rng).repeat(len(cube) // count, axis=0)
    return region.join(region.low + cube * (region.high - region.low), combinations), weights / weights.sum()


def _exact(region: Region) -> Average:
    """Return the rule that has every point of a finite region, with equal weights."""
    combinations = region.combinations(region.combination_count, np.random.default_rng(0))
    points = combinations[region.feasible(combinations)]
    return Average(points, np.full(len(points), 1 / len(points)), 0.0)


def _graded(low: float, high: float, marks: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Return the edges of panels on one factor's range that narrow toward each mark.

    A wide panel would miss a spike, and its error estimate would not show that.
    """
    edges = np.array([low, high])
    for _ in range(40):
        distances = np.maximum(edges[:-1, None] - marks, marks - edges[1:, None]).clip(0)
        if not (wide := np.diff(edges) > 8 * (widths + distances).min(axis=1)).any():
            break
        edges = np.union1d(edges, (edges[1:] + edges[:-1])[wide] / 2)
    return edges


def _panels(
    region: Region,
    integrand: Integrand,
    edges: list[np.ndarray],
    combinations: np.ndarray,
    order: int,
    budget: int,
    accuracy: float,
) -> Average:
    """Return a product Gauss-Legendre rule, halving panels until it is accurate or the budget is spent.

    A panel's error is the change in its integral when it is halved. It has `order` nodes along each factor.
    """
    nodes, shares = np.polynomial.legendre.leggauss(order)

    def rule(edges: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Return the points and weights of the product rule on these panels."""
        sites = product([(e[:-1, None] + np.outer(np.diff(e), nodes + 1) / 2).ravel() for e in edges])
        weights = product([np.outer(np.diff(e) / np.ptp(e), shares / 2).ravel() for e in edges]).prod(axis=1)
        points = region.join(
            np.tile(sites, (len(combinations), 1)), np.repeat(combinations, len(sites), axis=0)
        )
        return points, np.tile(weights, len(combinations)) / len(combinations)

    def fits(edges: list[np.ndarray]) -> bool:
        """Return whether the rule stays within the budget when one factor's panels are halved."""
        return 2 * len(combinations) * math.prod(order * (len(e) - 1) for e in edges) <= budget

    def cells(edges: list[np.ndarray], panels: list[int]) -> np.ndarray:
        """Return the integral over each cell of a grid that has `panels[j]` panels along factor j."""
        points, weights = rule(edges)
        terms = weights[:, None] * integrand(points)
        shape = [
            n for e, count in zip(edges, panels, strict=True) for n in (count, order * (len(e) - 1) // count)
        ]
        return terms.reshape(len(combinations), *shape, -1).sum(axis=tuple(range(0, 2 * len(edges) + 1, 2)))

    for _ in range(40):
        panels = [len(e) - 1 for e in edges]
        middles = [(e[1:] + e[:-1]) / 2 for e in edges]
        coarse, errors = cells(edges, panels), []
        for j, (e, m) in enumerate(zip(edges, middles, strict=True)):
            finer = np.insert(e, np.arange(1, len(e)), m)
            change = np.moveaxis(np.abs(cells([*edges[:j], finer, *edges[j + 1 :]], panels) - coarse), j, 0)
            change = change.reshape(len(m), -1, change.shape[-1]).sum(axis=1)
            errors.append((change / (coarse.reshape(-1, coarse.shape[-1]).sum(axis=0) + 1e-300)).max(axis=1))
        error, worst = float(sum(map(np.sum, errors))), max(map(np.max, errors))
        split = [
            np.union1d(e, m[panel_errors >= worst / 100])
            for e, m, panel_errors in zip(edges, middles, errors, strict=True)
        ]
        if error <= accuracy or not fits(split):
            break
        edges = split
    return Average(*rule(edges), error)


def _sobol(region: Region, integrand: Integrand, budget: int) -> Average:
    """Return a rule of four scrambled Sobol samples, with the spread of their means as its error."""
    size = max(budget // 4, 1).bit_length() - 1
    points, weights = uniform(region, *_sobol_cube(region, size, range(4)))
    scrambles, points, weights = np.flatnonzero(weights) >> size, points[weights > 0], weights[weights > 0]
    _check_volume(np.bincount(scrambles, minlength=4).min())
    values = integrand(points)
    means = np.array([np.average(values[scrambles == i], 0, weights[scrambles == i]) for i in range(4)])
    error = (means.std(axis=0, ddof=1) / (means.mean(axis=0) + 1e-300)).max()
    return Average(points, weights / weights.sum(), float(error))


def _sobol_cube(region: Region, size: int, seeds: Iterable[int]) -> tuple[np.ndarray, np.ndarray]:
    """Return 2^size Sobol sites in the unit cube for each seed, and a combination of levels for each site."""
    from scipy.stats import qmc

    k, table = len(region.continuous), region.table
    lists = [levels[:, None] for levels in region.levels] if table is None else [table] * region.set_size
    cube = np.vstack([qmc.Sobol(k + len(lists), rng=int(seed)).random_base2(size) for seed in seeds])
    combinations = [rows[(u * len(rows)).astype(int)] for rows, u in zip(lists, cube.T[k:], strict=True)]
    return cube[:, :k], np.hstack([cube[:, :0], *combinations])


def _check_volume(inside: int) -> None:
    """Raise if too few points of a sample fell inside the region to average over it."""
    if inside < 16:
        raise DesignError(
            "The I criterion averages over the region, and its constraints leave too little volume. Give it "
            "a table of settings, as in IOptimality(Space.from_table(...))."
        )
