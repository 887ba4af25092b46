"""How runs are correlated: the runs of one block share a random effect, in each of one or more groupings.

Runs that share a block, directly or through other runs, form a *cluster*, and clusters are independent. A
root here has more columns in front, U, for the effects of its cluster's blocks. If those have the precisions
D, a cluster's runs give the information Z'Z - Z'U (D + U'U)^-1 U'Z.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..backend.arrays import Array, is_traced, loop, namespace
from .groupings import INDEPENDENT, Clusters
from .runs import Runs

USUAL_RATIO = 1.0
_WRITTEN_OUT = 4  # the most effects whose steps a kernel has one by one, and not as a loop


class Covariance(NamedTuple):
    """The covariance V = I + sum of ratio ZZ', where each Z marks a grouping's blocks.

    It does nothing to runs in no block.

    Attributes:
        ratios: each grouping's variance over the errors'. A lone one is infinite for fixed block effects.
    """

    ratios: tuple[float, ...] = (USUAL_RATIO,)

    @property
    def is_fixed(self) -> bool:
        """Whether the block effects are fixed, and so absorb the intercept."""
        return math.inf in self.ratios

    @property
    def precisions(self) -> Float[np.ndarray, " groupings"]:
        """The precision of a block's effect in each grouping, kept finite and above 0."""
        return 1 / np.clip(self.ratios, 1e-100, 1e200 if len(self.ratios) == 1 else 1e12)

    def whitened(self, roots: np.ndarray, runs: Runs, q: int) -> np.ndarray:
        """Return roots (m, G, r, p) that sum as if the runs were independent, from roots (m, G, r, q + p).

        The first q columns are those of one block's effects.
        """
        whitened, (_, groups, r, width) = roots[..., q:].copy(), roots.shape
        clusters = Clusters.of(runs.blocks)
        for cluster, precisions in enumerate(self.precisions[clusters.groupings]):
            members = clusters.labels == cluster
            scales = np.sqrt(runs.counts[members])[:, None, None, None]
            rows = stacked(spread(scales * roots[members], q, clusters.loadings[members]))
            rows = adjusted(rows, before_any_run(precisions.repeat(q), width - q))
            whitened[members] = rows.reshape(groups, -1, r, width - q).swapaxes(0, 1) / scales
        # What fixed effects leave of a column that is constant within each block is rounding error.
        is_left = np.abs(whitened).max(axis=(0, 2)) > 1e-13 * np.abs(roots[..., q:]).max(axis=(0, 2))
        return whitened * is_left[:, None]

    def effects(self, blocks: np.ndarray, count: int, q: int, rng: np.random.Generator) -> np.ndarray:
        """Draw the q effects of each row's blocks `count` times, summed, with shape (count, m, q).

        Fixed effects change no estimate, and are left at 0.
        """
        total = np.zeros((count, len(blocks), q))
        for column, ratio in zip(blocks.T, self.ratios, strict=False):
            labels, which = np.unique(column, return_inverse=True)
            drawn = rng.normal(0, 0.0 if self.is_fixed else ratio**0.5, (count, len(labels), q))
            total += (drawn * (labels != INDEPENDENT)[:, None])[:, which]
        return total


def spread(
    roots: Float[Array, "... runs groups rows columns"], q: int, loadings: Float[Array, "... runs blocks"]
) -> Array:
    """Return roots whose first q columns are put in the places of the run's blocks, among its cluster's."""
    if loadings.shape[-1] == 1:
        return roots
    effects = loadings[..., None, None, :, None] * roots[..., None, :q]
    return namespace(roots, loadings).concatenate(
        [effects.reshape(*roots.shape[:-1], -1), roots[..., q:]], -1
    )


def stacked(roots: Float[Array, "... runs groups rows columns"]) -> Float[Array, "... groups rows columns"]:
    """Return the roots of several runs as one root for each group, by stacking their rows."""
    roots = roots.swapaxes(-4, -3)
    return roots.reshape(*roots.shape[:-3], -1, roots.shape[-1])


def before_any_run(precisions: Float[np.ndarray, "... effects"], p: int) -> np.ndarray:
    """Return the `sums` that `adjusted` takes for a cluster with no other rows, which are [D, 0]."""
    count = precisions.shape[-1]
    return precisions[..., None] * np.eye(count, count + p)


def adjusted(rows: Float[Array, "... rows columns"], sums: Float[Array, "... effects columns"]) -> Array:
    """Return a root of what some rows of one cluster add to its others, without the columns of the effects.

    The effects are integrated out one at a time, and each such step has a closed form.

    Args:
        sums: [D + U'U, U'Z] of the other rows.
    """

    def without(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Integrate out effect j."""
        j, rows, sums = state
        loadings, precision = rows[..., j, None], sums[..., j, j, None, None]
        coefficients = sums[..., j, None, :] / precision
        centred = rows - loadings * coefficients
        after = precision + (loadings * loadings).sum(axis=-2, keepdims=True)
        along = (loadings * centred).sum(axis=-2, keepdims=True) / (after + precision**0.5 * after**0.5)
        return j + 1, centred - loadings * along, sums - sums[..., j, None] * coefficients

    count, state = sums.shape[-2], (0, rows, sums)
    if count > _WRITTEN_OUT and is_traced(state):
        return loop(lambda state: state[0] < count, without, without(state))[1][..., count:]
    for _ in range(count):
        state = without(state)
    return state[1][..., count:]
