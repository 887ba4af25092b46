"""The blocks that a user asks for."""

import dataclasses
import itertools
import math
import numbers
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np
from jaxtyping import Int

from ..base import limits
from ..base.checks import instance, number, one_or_more_names, sequence, whole
from ..base.copies import with_fields
from ..base.errors import DesignError, listing, warn
from .groupings import BlockLabels

NO_FIXED_AMONG_SEVERAL = (
    "Fixed block effects go with no other grouping. Give each a finite `ratio`, however large."
)


@dataclasses.dataclass(frozen=True, init=False)
class Blocks:
    """Groups of runs that share a day, a batch or an oven load, and so are correlated.

    A list of these gives several groupings, as in a split-split plot. The runs fill the blocks of each in
    order, so smaller ones lie within larger ones. Groupings that cross come from `from_labels`.

    Args:
        size: the runs in each block: a number, or a list with one for each block.
        ratio: the blocks' variance over the errors'. For a GLM or an MLM, it is the variance that the blocks
            add to the linear predictor. `inf` means fixed block effects, which absorb the intercept.
        hard: the factors that are hard to change, and stay the same within a block: a split plot.

    Attributes:
        labels: each run's block, if they come from `from_labels`.
        name: the name of the blocks' column in tables.

    Example:
        >>> fl.Blocks(4, ratio=2, hard="heat")
        Blocks(size=4, ratio=2.0, hard=('heat',))
    """

    size: int | tuple[int, ...]
    ratio: float
    hard: tuple[str, ...]
    labels: tuple[Any, ...] | None = dataclasses.field(default=None, repr=False)
    name: str = dataclasses.field(default="block", repr=False)

    def __init__(self, size: int | Sequence[int], ratio: float = 1.0, hard: str | Sequence[str] = ()) -> None:
        listed = np.iterable(size) and not isinstance(size, str)
        sizes = [
            whole("A block's size", runs, 1) for runs in (sequence("`size`", size) if listed else [size])
        ]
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

    @classmethod
    def from_labels(
        cls, labels: Sequence[Any], ratio: float = 1.0, hard: str | Sequence[str] = (), *, name: str = "block"
    ) -> "Blocks":
        """Return the blocks of runs that are already assigned to them.

        Args:
            labels: a number or a text for each row of the table of runs. Rows with one label share a block.
            ratio, hard: as for `Blocks`.
            name: what the result's tables call the column of blocks, in which they show these labels.

        Returns:
            The `Blocks`, with a size for each distinct label.

        Example:
            >>> fl.Blocks.from_labels(["Mon", "Tue", "Mon", "Mon", "Tue"], name="day").size
            (3, 2)
        """
        listed = read_labels("`labels`", labels)
        blocks = cls(np.bincount(numbered(listed)).tolist(), ratio, hard)
        vars(blocks).update(labels=listed, name=one_or_more_names("`name`", [name])[0])
        return blocks


Groupings = tuple[Blocks, ...]  # It is empty for independent runs.


def column_name(position: int) -> str:
    """Return what tables call a grouping that has no name of its own: block, block2 and so on."""
    return "block" + str(position + 1) * bool(position)


def block_columns(has: Callable[[str], bool], factors: Collection[str]) -> list[str]:
    """Return the columns of blocks that a table `has`, under the names that a run sheet gives them."""
    names = map(column_name, range(limits.GROUPINGS.most))
    return list(itertools.takewhile(lambda name: has(name) and name not in factors, names))


def read_groupings(blocks: Any) -> Groupings:
    """Return the argument `blocks`, which is None, a `Blocks` or a list of those, with distinct names."""
    listed = list(blocks) if isinstance(blocks, list | tuple) else [] if blocks is None else [blocks]
    limits.GROUPINGS.check("`blocks`", len(listed))
    for j, grouping in enumerate(listed):
        instance("`blocks`", grouping, Blocks, "a Blocks, such as Blocks(4), or a list of those")
        if grouping.name in [earlier.name for earlier in listed[:j]]:
            if grouping.name != column_name(0):
                raise DesignError(f"Two groupings are named {grouping.name!r}. Give each its own name.")
            listed[j] = with_fields(grouping, name=column_name(j))
    if len(listed) > 1 and math.inf in ratios_of(tuple(listed)):
        raise DesignError(NO_FIXED_AMONG_SEVERAL)
    return tuple(listed)


def ratios_of(groupings: Groupings) -> tuple[float, ...]:
    """Return each grouping's variance over the errors'."""
    return tuple(grouping.ratio for grouping in groupings)


def blocks_of_each_run(groupings: Groupings, n: int) -> BlockLabels:
    """Return the blocks of each of `n` runs, with a column for each grouping."""
    return np.column_stack([block_of_each_run(grouping, n) for grouping in groupings])


def read_labels(what: str, column: Any) -> tuple[Any, ...]:
    """Return a column of blocks as plain numbers or texts, or raise if a run has none."""
    labels = []
    for row, label in enumerate(sequence(what, column)):
        is_number = isinstance(label, numbers.Real | np.bool_)
        if isinstance(label, np.datetime64) or hasattr(label, "isoformat"):
            label = str(label).removesuffix(" 00:00:00").replace("NaT", "")
        if not (math.isfinite(label) if is_number else isinstance(label, str) and label.strip()):
            raise DesignError(f"Row {row} of {what} (counting from 0) is {label!r}. Give each run a block.")
        labels.append((int(label) if label == int(label) else float(label)) if is_number else str(label))
    return tuple(labels)


def _distinct(labels: Sequence[Any]) -> list[Any]:
    """Return each label once: numbers in rising order, or texts as they first appear."""
    distinct = list(dict.fromkeys(labels))
    return distinct if any(isinstance(label, str) for label in distinct) else sorted(distinct)


def numbered(labels: Sequence[Any]) -> Int[np.ndarray, " runs"]:
    """Return the block, from 0, that each of these labels names."""
    places = {label: place for place, label in enumerate(_distinct(labels))}
    return np.array([places[label] for label in labels], int)


def shown_labels(blocks: Blocks, indices: np.ndarray) -> np.ndarray:
    """Return what tables call these blocks: the user's labels, or else their numbers from 1."""
    if blocks.labels is None:
        return indices + 1
    labels = _distinct(blocks.labels)
    return np.array(labels, object if any(isinstance(label, str) for label in labels) else None)[indices]


def block_of_each_run(blocks: Blocks, n: int) -> Int[np.ndarray, " runs"]:
    """Return the block, from 0, of each of `n` runs, or raise if that many do not fill the blocks."""
    size, noun = blocks.size, "whole plots" if blocks.hard else "blocks"
    limits.GROUPED_RUNS.check("A design in blocks", n)
    if blocks.labels is not None and len(blocks.labels) != n:
        raise DesignError(f"There are {len(blocks.labels)} labels of blocks for {n} runs. Give one for each.")
    if blocks.labels is not None:
        return numbered(blocks.labels)
    if isinstance(size, tuple) and sum(size) != n:
        raise DesignError(f"The {noun} hold {sum(size)} runs, not {n}. Use n={sum(size)}, or other sizes.")
    if isinstance(size, int) and n % size:
        near = " or ".join(str(runs) for runs in (n - n % size, n - n % size + size) if runs)
        raise DesignError(
            f"{n} runs do not fill {noun} of {size}. Use {near} runs, or give a list of unequal sizes."
        )
    sizes: Any = size if isinstance(size, tuple) else [size] * (n // size)
    return np.repeat(np.arange(len(sizes)), sizes)


def with_columns(
    groupings: Groupings, what: str, columns: dict[str, Any], factors: Collection[str]
) -> Groupings:
    """Return the groupings as a table's columns assign them. With none given, its columns make their own."""
    if not groupings and (names := block_columns(columns.__contains__, factors)):
        warn(
            f"The runs of {what} are taken to be in the blocks of its column {listing(names)}, with a "
            "variance ratio of 1. To choose that, pass `blocks=Blocks.from_labels(column, ratio)`. If the "
            "runs are independent, drop the column."
        )
        labels = (read_labels(f"the column {name!r} of {what}", columns[name]) for name in names)
        return read_groupings([Blocks.from_labels(each) for each in labels])
    return tuple(
        _with_column(blocks, what, columns[blocks.name]) if blocks.name in columns else blocks
        for blocks in groupings
    )


def _with_column(blocks: Blocks, what: str, column: Any) -> Blocks:
    """Return the blocks that a table's column assigns, with the `ratio` and `hard` of `blocks`."""
    labels = read_labels(f"the column {blocks.name!r} of {what}", column)
    if blocks.labels is not None:
        pairs = set(zip(labels, block_of_each_run(blocks, len(labels)), strict=True))
        if not len(pairs) == len(set(labels)) == len(set(blocks.labels)):
            raise DesignError(
                f"The column {blocks.name!r} of {what} groups its rows otherwise than the labels of `blocks` "
                "do. Give the labels in the order of the rows, or drop the column."
            )
        return blocks
    assigned = Blocks.from_labels(labels, blocks.ratio, blocks.hard, name=blocks.name)
    sizes, wanted = np.sort(assigned.size), np.sort(np.bincount(block_of_each_run(blocks, len(labels))))
    if not np.array_equal(sizes, wanted):
        raise DesignError(
            f"The column {blocks.name!r} of {what} makes blocks of {listing(sizes.tolist())} runs, and "
            f"`blocks` has {listing(wanted.tolist())}. Correct one of them, or use Blocks.from_labels with "
            "that column."
        )
    return assigned
