"""Run sheets: a row for each run, in random order."""

from typing import Any

import numpy as np

from ..base import limits
from ..base.checks import read_seed
from ..base.errors import DesignError
from ..space.region import Region
from ..space.space import OPT_OUT, Space, attributes, has_opt_out, set_size_of
from ..study.runs import Runs
from . import tables


def run_sheet(space: Space, runs: Runs, block_columns: dict[str, np.ndarray], seed: int, column: str) -> Any:
    """Return a data frame with a numbered row for each run, or for each alternative of each choice set.

    Args:
        block_columns: what to call the blocks of each row of `runs`, by the name of each column.
        column: the name of the column of numbers.
    """
    size = set_size_of(space) + has_opt_out(space)
    limits.SHEET.check("The design", runs.counts.sum() * size)
    rng = np.random.default_rng(read_seed(seed))
    order = rng.permutation(np.repeat(np.arange(len(runs.counts)), runs.counts))
    if runs.is_blocked:
        # The last key, which is that of the fewest blocks, comes first.
        columns = runs.blocks.T[np.argsort(runs.block_counts, stable=True)[::-1]]
        order = order[np.lexsort([_turns(column, runs.counts, rng)[column[order]] for column in columns])]
    blocks = {name: labels[order].repeat(size) for name, labels in block_columns.items()}
    points = runs.points[order]
    settings = Region(space).decode(points) if size == 1 else _alternatives(space, points, rng)
    column = "set" if size > 1 and column == "run" else column
    return tables.frame(blocks | settings, column, np.arange(1, len(order) + 1).repeat(size), first=True)


def _turns(blocks: np.ndarray, counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return each block's random turn in the sheet.

    Only blocks of one size trade turns, so the sizes keep their order.
    """
    sizes = np.bincount(blocks, counts)
    turns = np.empty(len(sizes), int)
    turns[np.lexsort([rng.permutation(len(sizes)), sizes])] = np.argsort(sizes, stable=True)
    return turns


def _alternatives(sets: Space, points: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Return the columns of a questionnaire. The alternatives of a set come together, in random order."""
    count, size, alternative = len(points), set_size_of(sets), Space(attributes(sets))
    if "alternative" in alternative.names:
        raise DesignError("An attribute is named 'alternative', like the sheet's own column. Rename it.")
    order = rng.permuted(np.tile(np.arange(size), (count, 1)), axis=1)
    rows = points.reshape(count, size, -1)[np.arange(count)[:, None], order].reshape(count * size, -1)
    columns = Region(alternative).decode(rows)
    if has_opt_out(sets):  # It comes last in each set, and has no attributes.
        size, ends = size + 1, size * np.arange(1, count + 1)
        columns = {
            name: np.insert(column.astype(object), ends, np.array(None)) for name, column in columns.items()
        }
        columns[OPT_OUT] = np.insert(np.zeros(len(rows), int), ends, 1)
    return {"alternative": np.tile(np.arange(1, size + 1), count)} | columns
