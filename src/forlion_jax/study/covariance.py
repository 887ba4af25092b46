"""How runs are correlated: the runs of one block share a random effect, and all others are independent.

A root here has q more columns in front, U, for the effects of its run's block. The columns of U are
orthogonal. A block's runs then give the information Z'Z - Z'U (1 / ratio + U'U)^-1 U'Z.
"""

import math
from typing import NamedTuple

import numpy as np

from ..backend.arrays import Array
from .runs import INDEPENDENT, Runs

USUAL_RATIO = 1.0


class Covariance(NamedTuple):
    """The covariance V = I + ratio ZZ' of runs, where Z marks their blocks. It does nothing to runs in none.

    Attributes:
        ratio: the blocks' variance over the errors'. It is infinite for fixed block effects.
    """

    ratio: float = USUAL_RATIO

    @property
    def is_fixed(self) -> bool:
        """Whether the block effects are fixed, and so absorb the intercept."""
        return self.ratio == math.inf

    @property
    def precision(self) -> float:
        """The precision of a block's effect, kept finite and above 0."""
        return 1 / min(max(self.ratio, 1e-100), 1e200)

    def whitened(self, roots: np.ndarray, runs: Runs, q: int) -> np.ndarray:
        """Return roots (m, G, r, p) that sum as if the runs were independent, from roots (m, G, r, q + p)."""
        whitened, (_, groups, r, width) = roots[..., q:].copy(), roots.shape
        for block in np.unique(runs.blocks[runs.blocks != INDEPENDENT]):
            members = runs.blocks == block
            scales = np.sqrt(runs.counts[members])[:, None, None, None]
            rows = (scales * roots[members]).swapaxes(0, 1).reshape(groups, -1, width)
            rows = adjusted(rows, q, np.full((groups, q), self.precision))
            whitened[members] = rows.reshape(groups, -1, r, width - q).swapaxes(0, 1) / scales
        # What fixed effects leave of a column that is constant within each block is rounding error.
        is_left = np.abs(whitened).max(axis=(0, 2)) > 1e-13 * np.abs(roots[..., q:]).max(axis=(0, 2))
        return whitened * is_left[:, None]

    def effects(self, blocks: np.ndarray, count: int, q: int, rng: np.random.Generator) -> np.ndarray:
        """Draw the q effects of each row's block `count` times, with shape (count, m, q).

        Fixed effects change no estimate, and are left at 0.
        """
        spread = 0.0 if self.is_fixed else self.ratio**0.5
        labels, which = np.unique(blocks, return_inverse=True)
        return (rng.normal(0, spread, (count, len(labels), q)) * (labels != INDEPENDENT)[:, None])[:, which]


def adjusted(rows: Array, q: int, precision: Array, products: Array = 0.0) -> Array:
    """Return a root of what some rows of one block add, (..., k, p), from their own, (..., k, q + p).

    Args:
        precision: that of the block's effects, (..., q), which the block's other rows add U'U to.
        products: U'Z of those other rows, (..., q, p).
    """
    if not q:
        return rows
    loadings, precision = rows[..., :q], precision[..., None]
    centred = rows[..., q:] - (loadings[..., None] * (products / precision)[..., None, :, :]).sum(axis=-2)
    after = precision + (loadings * loadings).sum(axis=-2)[..., None]
    along = (loadings[..., None] * centred[..., None, :]).sum(axis=-3) / (after + precision**0.5 * after**0.5)
    return centred - (loadings[..., None] * along[..., None, :, :]).sum(axis=-2)
