"""A quadratic model of the information about each point of a design, from differences."""

import dataclasses
import functools

import jax
import numpy as np
from jaxtyping import Float

from ...backend.arrays import Array, namespace
from ...criteria.evaluation import Evaluation
from ..problem import Problem
from .stencils import Stencil, expands_roots

_ROUGH = 0.5  # a second difference that is this share of the first shows a kink or a jump


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Expansion:
    """A quadratic for each point's information, in the distance from its site over its step scales.

    Attributes:
        coefficients: those of 1, of each distance, and of each product of two distances.
        of_roots: whether it gives whitened roots, and so keeps their rank. Otherwise it gives their matrices.
    """

    sites: Float[Array, "points continuous"]
    scales: Float[Array, "points continuous"]
    coefficients: Float[Array, "points terms groups rows parameters"]
    of_roots: bool = dataclasses.field(metadata={"static": True})

    def distances(self, sites: Array) -> Array:
        """Return how far these sites are from the centres of the expansion, in step scales."""
        return (sites - self.sites) / self.scales

    def information(self, sites: Array, weights: Array) -> Float[Array, "groups parameters parameters"]:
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
        expands_roots(problem),
    )
    shape = problem.groups, problem.rank if of_roots else problem.size, problem.size
    return Expansion(sites, sites, np.zeros((len(sites), (k + 1) * (k + 2) // 2, *shape)), of_roots)


def expansion_at(
    problem: Problem, evaluation: Evaluation, points: np.ndarray, stencil: Stencil
) -> tuple[Expansion, np.ndarray]:
    """Return the expansion, and the coordinates along which the information is too rough to have one.

    Each pair of coordinates that the stencil has probed twice takes one more evaluation, for their product.
    """
    region, (count, k) = problem.region, stencil.steps.shape
    sites, (first, second) = points[:, region.continuous], np.triu_indices(k)
    expanded = functools.partial(_expanded, problem, evaluation)
    here, linear, squares = stencil.parabolas(expanded)
    products = np.zeros((count, len(first), *here.shape[1:]))
    products[:, first == second] = squares

    curved = stencil.multiples != 0
    point, pair = np.nonzero(curved[:, first] & curved[:, second] & (first != second))
    both = np.eye(k)[first[pair]] + np.eye(k)[second[pair]]
    probes = region.clipped(points[point], sites[point] + both * stencil.steps[point])
    apart = here[point] + sum((linear + squares)[point, factor[pair]] for factor in (first, second))
    products[point, pair] = np.nan_to_num(expanded(problem.unchecked_roots(probes)) - apart)

    rough = _sizes(squares) > _ROUGH * (_sizes(linear) + 0.01 * _sizes(here)[:, None])
    lengths = (stencil.steps / stencil.scales)[..., None, None, None]
    terms = here[:, None], linear / lengths, products / (lengths[:, first] * lengths[:, second])
    return Expansion(sites, stencil.scales, np.concatenate(terms, axis=1), expands_roots(problem)), rough


def _expanded(problem: Problem, evaluation: Evaluation, roots: np.ndarray) -> np.ndarray:
    """Return what the expansion approximates, in each group: the whitened roots Z, or else Z'Z."""
    shape = len(roots), problem.groups, problem.rank, problem.size
    whitened = evaluation.whiten(roots).reshape(shape) if len(roots) else np.empty(shape)
    return whitened if expands_roots(problem) else whitened.mT @ whitened


def _sizes(values: np.ndarray) -> np.ndarray:
    """Return the Frobenius norm over the last three axes, which are groups, rows and parameters."""
    return np.sqrt(np.square(values).sum(axis=(-3, -2, -1)))
