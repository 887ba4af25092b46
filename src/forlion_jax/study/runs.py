"""Runs: their settings, how many there are at each, and the blocks that they are in."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..space.rows import row_keys
from .groupings import INDEPENDENT, BlockLabels


class Runs(NamedTuple):
    """A design, a pilot or the runs already made, with a row for each setting in each block.

    Attributes:
        points: the settings, with shape (m, d).
        counts: the number of runs in each row. An approximate design has its weights here.
        blocks: each row's block in each grouping, from 0, or `INDEPENDENT`.
    """

    points: np.ndarray
    counts: np.ndarray
    blocks: BlockLabels

    @classmethod
    def of(cls, points: np.ndarray, counts: np.ndarray, blocks: np.ndarray | None = None) -> "Runs":
        """Return these runs, which are independent unless they have `blocks`, as a vector or as columns."""
        blocks = np.full(len(points), INDEPENDENT) if blocks is None else blocks
        return cls(points, counts, blocks[:, None] if blocks.ndim == 1 else blocks)

    @classmethod
    def joined(cls, stages: Sequence["Runs"]) -> "Runs":
        """Return the runs of several stages as one. Groupings go by position, and no stages share a block."""
        firsts, renumbered = np.zeros(max(stage.blocks.shape[1] for stage in stages), int), []
        for stage in stages:
            more = [(0, 0), (0, len(firsts) - stage.blocks.shape[1])]
            blocks = np.pad(stage.blocks, more, constant_values=INDEPENDENT)
            renumbered.append(stage._replace(blocks=np.where(blocks == INDEPENDENT, blocks, firsts + blocks)))
            firsts += blocks.max(axis=0) + 1
        return cls(*map(np.concatenate, zip(*renumbered, strict=True)))

    @property
    def shares(self) -> np.ndarray:
        """Each row's share of all the runs."""
        return self.counts / self.counts.sum()

    @property
    def is_whole(self) -> bool:
        """Whether these are an exact design's runs, and not an approximate one's shares."""
        return self.counts.dtype.kind == "i"

    @property
    def is_blocked(self) -> bool:
        """Whether any of the runs are in a block."""
        return bool((self.blocks != INDEPENDENT).any())

    @property
    def block_counts(self) -> list[int]:
        """The number of blocks in each grouping."""
        return [len(np.unique(column[column != INDEPENDENT])) for column in self.blocks.T]

    def take(self, rows: np.ndarray) -> "Runs":
        """Return some of the rows, by their indices or by a mask."""
        return Runs(*(field[rows] for field in self))

    def pooled(self) -> "Runs":
        """Return the runs with each setting once in each block, in order of appearance, and no empty row."""
        runs = self.take(self.counts > 0)
        keys = row_keys(np.column_stack([runs.blocks, runs.points]))
        _, first, same = np.unique(keys, return_index=True, return_inverse=True)
        counts = np.bincount(same, runs.counts).astype(runs.counts.dtype)
        return runs.take(first)._replace(counts=counts).take(np.argsort(first))

    def without_blocks(self) -> "Runs":
        """Return the same rows, as independent runs."""
        return Runs.of(self.points, self.counts)

    def by_block(self) -> "Runs":
        """Return the rows sorted by their blocks, and otherwise in their order."""
        return self.take(np.lexsort(self.blocks.T[::-1]))

    def all_in_blocks(self, groupings: int = 1) -> "Runs":
        """Return the runs with a block in each of so many groupings.

        Runs with none in the first form one block more. In a later one, they keep the blocks of the one
        before.
        """
        count = self.blocks.shape[1]
        blocks = self.blocks[:, np.minimum(range(max(groupings, count)), count - 1)]
        for j, column in enumerate(blocks.T[:groupings]):
            lacking = column == INDEPENDENT
            column[lacking] = column.max() + 1 + (blocks[lacking, j - 1] if j else 0)
        return self._replace(blocks=blocks)


class Stage(NamedTuple):
    """Runs that were made, as they pass from one call to the next, whose space may be another.

    Attributes:
        settings: rows of coordinates, or columns by factor name.
        counts, blocks: as in `Runs`. With None for `blocks`, all are independent.
        ratios: each grouping's variance over the errors', as far as those are known.
    """

    settings: Any
    counts: Any
    blocks: np.ndarray | None = None
    ratios: tuple[float, ...] = ()


class BlockedPair(tuple[Any, Any]):
    """A pair `(points, counts)` of runs in blocks, from which `existing=` takes the blocks too."""

    stage: Stage

    @classmethod
    def of(cls, points: Any, counts: Any, stage: Stage) -> "BlockedPair":
        """Return the pair, which remembers this stage."""
        pair = cls((points, counts))
        pair.stage = stage
        return pair
