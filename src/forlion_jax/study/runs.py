"""Runs: their settings, how many there are at each, and the blocks that they are in."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..space.rows import row_keys

INDEPENDENT = -1  # in place of a block, for runs that share an effect with no other


class Runs(NamedTuple):
    """A design, a pilot or the runs already made, with a row for each setting in each block.

    Attributes:
        points: the settings, with shape (m, d).
        counts: the number of runs in each row. An approximate design has its weights here.
        blocks: each row's block, from 0, or `INDEPENDENT`.
    """

    points: np.ndarray
    counts: np.ndarray
    blocks: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray, counts: np.ndarray, blocks: np.ndarray | None = None) -> "Runs":
        """Return these runs, which are independent unless they have `blocks`."""
        return cls(points, counts, np.full(len(points), INDEPENDENT) if blocks is None else blocks)

    @classmethod
    def joined(cls, stages: Sequence["Runs"]) -> "Runs":
        """Return the runs of several stages as one. No two stages share a block."""
        firsts = np.cumsum([0, *(stage.blocks.max() + 1 for stage in stages)])
        renumbered = [
            stage._replace(blocks=np.where(stage.blocks == INDEPENDENT, INDEPENDENT, first + stage.blocks))
            for stage, first in zip(stages, firsts, strict=False)
        ]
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
    def block_count(self) -> int:
        """The number of blocks."""
        return len(np.unique(self.blocks[self.blocks != INDEPENDENT]))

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

    def all_in_blocks(self) -> "Runs":
        """Return the runs with any independent ones as one block more."""
        return self._replace(blocks=np.where(self.blocks == INDEPENDENT, self.blocks.max() + 1, self.blocks))


class Stage(NamedTuple):
    """Runs that were made, as they pass from one call to the next, whose space may be another.

    Attributes:
        settings: rows of coordinates, or columns by factor name.
        counts, blocks: as in `Runs`. With None for `blocks`, all are independent.
        ratio: the blocks' variance over the errors', if it is known.
    """

    settings: Any
    counts: Any
    blocks: np.ndarray | None = None
    ratio: float | None = None


class BlockedPair(tuple[Any, Any]):
    """A pair `(points, counts)` of runs in blocks, from which `existing=` takes the blocks too."""

    stage: Stage

    @classmethod
    def of(cls, points: Any, counts: Any, stage: Stage) -> "BlockedPair":
        """Return the pair, which remembers this stage."""
        pair = cls((points, counts))
        pair.stage = stage
        return pair
