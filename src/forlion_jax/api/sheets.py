"""Run sheets: a row for each run, in random order."""

from typing import Any

import numpy as np

from ..base import limits
from ..base.checks import read_seed
from ..base.errors import DesignError
from ..report import tables
from ..space.region import Region
from ..space.space import Space, attributes


def run_sheet(design: Any, seed: int, column: str) -> Any:
    space, counts = design.space, design.counts
    limits.SHEET.check("The design", counts.sum() * space._set_size)
    rng = np.random.default_rng(read_seed(seed))
    order = rng.permutation(np.repeat(np.arange(len(counts)), counts))
    if space._set_size > 1:
        return _questionnaire(space, design.points[order], rng, "set" if column == "run" else column)
    own = {}
    if design.blocks is not None:
        order, own["block"] = _by_block(design, order, rng)
    settings = own | Region(space).decode(design.points[order])
    return tables.frame(settings, column, np.arange(1, len(order) + 1), first=True)


def _by_block(design: Any, order: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The rows, block after block, and their blocks from 1.

    Blocks of one size trade places, so that the sheet's block k has the k-th size. A block with given values
    is that very block, and so keeps its number wherever it comes.
    """
    sizes = np.bincount(design.blocks, design.counts)
    places = rng.permutation(len(sizes))
    if not design._given:
        places[np.lexsort([places.copy(), sizes])] = np.argsort(sizes, stable=True)
    order = order[np.argsort(places[design.blocks[order]], stable=True)]
    return order, 1 + (design.blocks[order] if design._given else places[design.blocks[order]])


def _questionnaire(sets: Space, points: np.ndarray, rng: np.random.Generator, column: str) -> Any:
    """A row for each alternative. Those of a set come together, in random order."""
    count, size, each = len(points), sets._set_size, Space(attributes(sets))
    if "alternative" in each.names:
        raise DesignError("An attribute is named 'alternative', like the sheet's own column. Rename it.")
    order = rng.permuted(np.tile(np.arange(size), (count, 1)), axis=1)
    rows = points.reshape(count, size, -1)[np.arange(count)[:, None], order].reshape(count * size, -1)
    settings = {"alternative": np.tile(np.arange(1, size + 1), count)} | Region(each).decode(rows)
    return tables.frame(settings, column, np.arange(1, count + 1).repeat(size), first=True)
