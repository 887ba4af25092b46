"""Runs in blocks, and the information that is left once the blocks' effects are allowed for.

A root here has q more columns in front, U, for the effects of its run's block. The columns of U are
orthogonal. A block's runs then give Z'Z - Z'U (1 / ratio + U'U)^-1 U'Z.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..backend.arrays import Array
from ..base import limits
from ..base.checks import number, one_or_more_names, sequence, whole
from ..base.errors import DesignError


@dataclasses.dataclass(frozen=True, init=False)
class Blocks:
    """Groups of runs that share a day, a batch or an oven load, and so are correlated.

    Args:
        size: the runs in each block: a number, or a list with one for each block.
        ratio: the blocks' variance over the errors'. For a GLM or an MLM, it is the variance that the blocks
            add to the linear predictor. `inf` means fixed block effects, which absorb the intercept.
        hard: the factors that are hard to change, and stay the same within a block: a split plot.
    """

    size: int | tuple[int, ...]
    ratio: float
    hard: tuple[str, ...]

    def __init__(self, size: int | Sequence[int], ratio: float = 1.0, hard: str | Sequence[str] = ()) -> None:
        listed = np.iterable(size) and not isinstance(size, str)
        sizes = [whole("A block's size", own, 1) for own in (sequence("`size`", size) if listed else [size])]
        if not sizes:
            raise DesignError("`size` lists no block. Give the number of runs in each.")
        fixed = isinstance(ratio, float | np.floating) and ratio == math.inf
        if not fixed and number("`ratio`, unless it is inf for fixed blocks,", ratio) < 0:
            raise DesignError(
                f"`ratio` is {ratio}, and a variance cannot be negative. Give the blocks' variance over the "
                "errors', such as 1."
            )
        names = one_or_more_names("`hard`", hard)
        vars(self).update(size=tuple(sizes) if listed else sizes[0], ratio=float(ratio), hard=names)

    def _of_each_run(self, n: int) -> np.ndarray:
        """Each run's block, from 0."""
        size, noun = self.size, "whole plots" if self.hard else "blocks"
        limits.GROUPED_RUNS.check("A design in blocks", n)
        if isinstance(size, tuple) and sum(size) != n:
            raise DesignError(
                f"The {noun} hold {sum(size)} runs, not {n}. Use n={sum(size)}, or other sizes."
            )
        if isinstance(size, int) and n % size:
            near = " or ".join(str(own) for own in (n - n % size, n - n % size + size) if own)
            raise DesignError(
                f"{n} runs do not fill {noun} of {size}. Use {near} runs, or give a list of unequal sizes."
            )
        sizes: Any = size if isinstance(size, tuple) else [size] * (n // size)
        return np.repeat(np.arange(len(sizes)), sizes)


def prior_precision(ratio: float) -> float:
    """That of a block's effect, kept finite and above 0."""
    return 1 / min(max(ratio, 1e-100), 1e200)


def adjusted(rows: Array, q: int, precision: Array, products: Array = 0.0) -> Array:
    """A root of what some rows of one block add, (..., k, p), from their own, (..., k, q + p).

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


def decorrelated(
    roots: np.ndarray, counts: np.ndarray, blocks: np.ndarray, q: int, ratio: float
) -> np.ndarray:
    """Roots (m, G, r, p) that sum as if the runs were independent, from those with U, (m, G, r, q + p)."""
    found, (_, groups, r, width) = np.empty((*roots.shape[:-1], roots.shape[-1] - q)), roots.shape
    for block in np.unique(blocks):
        own = blocks == block
        scales = np.sqrt(counts[own])[:, None, None, None]
        rows = (scales * roots[own]).swapaxes(0, 1).reshape(groups, -1, width)
        rows = adjusted(rows, q, np.full((groups, q), prior_precision(ratio)))
        found[own] = rows.reshape(groups, -1, r, width - q).swapaxes(0, 1) / scales
    # What fixed effects leave of a column that is constant within each block is rounding error.
    return found * (np.abs(found).max(axis=(0, 2)) > 1e-13 * np.abs(roots[..., q:]).max(axis=(0, 2)))[:, None]
