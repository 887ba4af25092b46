"""A quadratic model of the information about each point of a design, from differences."""

import dataclasses
import itertools

import jax
import numpy as np

from ...backend.arrays import Array, namespace
from ...criteria.evaluation import Evaluation
from ..problem import Problem
from .stencils import Stencil

_ROUGH = 0.5  # a second difference that is this share of the first shows a kink or a jump


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Expansion:
    """A polynomial for each point, in the distance from its site over its step scales.

    Attributes:
        coefficients: of 1, each distance and each product of two, with shape (m, terms, groups, rows, p).
        of_roots: whether it gives whitened roots, and so keeps their rank. Otherwise it gives their matrices.
    """

    sites: Array
    scales: Array
    coefficients: Array
    of_roots: bool = dataclasses.field(metadata={"static": True})

    def distances(self, sites: Array) -> Array:
        return (sites - self.sites) / self.scales

    def information(self, sites: Array, weights: Array) -> Array:
        """Return the whitened information in each group, of a design with these sites and weights."""
        xp, distances = namespace(sites), self.distances(sites)
        first, second = np.triu_indices(sites.shape[1])
        terms = xp.hstack([xp.ones((len(sites), 1)), distances, distances[:, first] * distances[:, second]])
        values = xp.einsum("mt,mtgrp->mgrp", terms, self.coefficients)
        if self.of_roots:
            return xp.einsum("mgrp,mgrq->gpq", weights[:, None, None, None] * values, values)
        return xp.einsum("m,mgpq->gpq", weights, values)


def blank_expansion(problem: Problem) -> Expansion:
    """Return an expansion with the shapes that the problem's kernel is compiled for."""
    sites, of_roots = (
        np.ones((problem.capacity, k := len(problem.region.continuous))),
        _expands_roots(problem),
    )
    shape = problem.groups, problem.rank if of_roots else problem.size, problem.size
    return Expansion(sites, sites, np.zeros((len(sites), (k + 1) * (k + 2) // 2, *shape)), of_roots)


def _expands_roots(problem: Problem) -> bool:
    """Return whether a root is smooth. A decomposition can jump, and sorted times exchange its rows."""
    return problem.rank < problem.size and not problem.region.space._times


def expansion_at(
    problem: Problem, evaluation: Evaluation, points: np.ndarray, stencil: Stencil, curved: np.ndarray
) -> tuple[Expansion, np.ndarray]:
    """Return the expansion, and the coordinates along which the information is too rough to have one.

    Args:
        curved: the coordinates that get terms of the second order, which each cost an evaluation.
    """
    region, (count, k) = problem.region, stencil.steps.shape
    sites, pairs = points[:, region.continuous], list(itertools.combinations_with_replacement(range(k), 2))
    low, high = region.box.ends(region.with_pieces(points))
    back = sites - stencil.steps
    others = np.where((back >= low) & (back <= high), -1.0, 2.0)  # the second probe, in steps

    here = _expanded(problem, evaluation, stencil.roots)
    rises = _expanded(problem, evaluation, stencil.each_beside).reshape(count, k, *here.shape[1:])
    rises = np.nan_to_num(rises - here[:, None])

    first, second = np.transpose(pairs)
    point, pair = np.nonzero(curved[:, first] & curved[:, second])
    one, other, unit = first[pair], second[pair], np.eye(k)
    multiples = np.where((one == other)[:, None], others[point] * unit[one], unit[one] + unit[other])
    probes = region.clipped(points[point], sites[point] + multiples * stencil.steps[point])
    bends = np.zeros((count, len(pairs), *here.shape[1:]))
    linear = here[point] + np.einsum("nk,nkgrp->ngrp", multiples, rises[point])
    divisors = np.where(one == other, 2.0, 1.0)  # t (t - 1) is 2, both at t = -1 and at t = 2
    there = _expanded(problem, evaluation, problem.unchecked_roots(probes))
    bends[point, pair] = np.nan_to_num(there - linear) / divisors[:, None, None, None]

    squares = bends[:, first == second]
    rough = _sizes(squares) > _ROUGH * (_sizes(rises) + 0.02 * _sizes(here)[:, None])
    lengths = stencil.steps / stencil.scales
    terms = [
        here[:, None],
        (rises - squares) / lengths[..., None, None, None],
        bends / (lengths[:, first] * lengths[:, second])[..., None, None, None],
    ]
    return Expansion(sites, stencil.scales, np.concatenate(terms, axis=1), _expands_roots(problem)), rough


def _expanded(problem: Problem, evaluation: Evaluation, roots: np.ndarray) -> np.ndarray:
    shape = len(roots), problem.groups, problem.rank, problem.size
    whitened = evaluation.whiten(roots).reshape(shape) if len(roots) else np.empty(shape)
    return whitened if _expands_roots(problem) else whitened.mT @ whitened


def _sizes(values: np.ndarray) -> np.ndarray:
    return np.sqrt(np.square(values).sum(axis=(-3, -2, -1)))
