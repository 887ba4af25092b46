"""The layout of an exact design, which says which runs share which factors."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..base import limits
from ..base.checks import instance, sequence, whole
from ..base.errors import DesignError, listing, suggestion, warn
from ..space.rows import named_columns, row_keys, with_times_apart
from ..space.space import Space, columns_of, encode
from ..study.blocks import Blocks, block_of_each_run, shown_labels, with_column
from ..study.runs import Runs


class Layout(NamedTuple):
    """The strata of an exact design, and how each factor is set.

    A *stratum* is the runs of one block that have the same given values, which are interchangeable.

    Attributes:
        sizes, blocks, values: each stratum's number of runs, its block, and a point with its given values.
        given, shared, hard: whether each factor is given for each run, has one value in all the runs, or has
            one value in each block. The others are set run by run.
        grouping: the user's blocks, or None without them.
        most: the cap on distinct settings.
        trials: the units that each run tests.
    """

    sizes: Int[np.ndarray, " strata"]
    blocks: Int[np.ndarray, " strata"]
    values: Float[np.ndarray, "strata factors"]
    given: Bool[np.ndarray, " factors"]
    shared: Bool[np.ndarray, " factors"]
    hard: Bool[np.ndarray, " factors"]
    grouping: Blocks | None
    most: int
    trials: int = 1

    @property
    def ratio(self) -> float | None:
        """The blocks' variance over that of a run's mean error, or None without blocks."""
        return None if self.grouping is None else self.grouping.ratio * self.trials

    @property
    def n(self) -> int:
        """The number of runs."""
        return int(self.sizes.sum())

    @property
    def easy(self) -> np.ndarray:
        """Whether each factor can be set run by run."""
        return ~(self.given | self.shared | self.hard)

    @property
    def capped(self) -> bool:
        """Whether there must be fewer distinct settings than runs."""
        return self.most < self.n

    @property
    def tied(self) -> bool:
        """Whether there are blocks, or any factor that is given, shared or hard to change."""
        return self.ratio is not None or not self.easy.all()

    @property
    def step(self) -> int:
        """The runs in a block if all have one size, and otherwise 1."""
        size = 1 if self.grouping is None else self.grouping.size
        return size if isinstance(size, int) else 1

    def resized(self, n: int) -> "Layout":
        """Return the layout of `n` runs, which have no given values and fill any blocks of one size."""
        sizes = np.array([n] if self.grouping is None else [self.step] * (n // self.step))
        values = self.values[:1].repeat(len(sizes), axis=0)
        most = min(self.most, n) if self.capped else n
        return self._replace(sizes=sizes, blocks=np.arange(len(sizes)), values=values, most=most)

    def kept_by(self, points: np.ndarray, strata: np.ndarray) -> bool:
        """Return whether the points have the given values and agree in shared and hard factors."""
        _, first, block = np.unique(self.blocks[strata], return_index=True, return_inverse=True)
        pairs = (
            (self.values[strata], self.given),
            (points[:1], self.shared),
            (points[first[block]], self.hard),
        )
        return all((points == wanted)[:, columns].all() for wanted, columns in pairs)


def read_layout(space: Space, n: int, blocks: Any, given: Any, shared: Any, max_settings: Any) -> Layout:
    """Return the layout of `n` runs that these arguments of `exact_design` describe."""
    instance("`blocks`", blocks, (Blocks, type(None)), "a Blocks, such as Blocks(4)")
    most = n if max_settings is None else min(whole("`max_settings`", max_settings, 1), n)
    names = [shared] if isinstance(shared, str) else sequence("`shared`", () if shared is None else shared)
    is_shared, is_hard = (
        marked(space, "`shared`", names),
        marked(space, "`hard`", blocks.hard if blocks else ()),
    )
    given, blocks = without_blocks("`given`", given, space, blocks)
    is_given, values = _read_given(space, n, given)
    if (both := is_shared & (is_given | is_hard)).any():
        argument = "`given`" if (both & is_given).any() else "`hard`"
        raise DesignError(
            f"{space.names[both.argmax()]!r} is in both `shared` and {argument}. Leave it out of one."
        )
    if blocks is None and given is None:
        return Layout(np.array([n]), np.zeros(1, int), values, is_given, is_shared, is_hard, None, most)

    run_blocks = np.zeros(n, int) if blocks is None else block_of_each_run(blocks, n)
    values = np.broadcast_to(values, (n, len(space.names)))
    check_hard_factors("`given`", space, Runs(values, np.ones(n), run_blocks), blocks)
    if (distinct := len(np.unique(row_keys(values)))) > most:
        raise DesignError(
            f"`given` has {distinct} different rows, so no design has only {most} settings. Raise "
            f"`max_settings` to {distinct} or more, or list fewer levels for the factors that are chosen."
        )
    strata, sizes = np.unique(np.column_stack([run_blocks, values]), axis=0, return_counts=True)
    limits.GROUPED_RUNS.check("`given`", len(strata))
    marks = is_given, is_shared, is_hard & ~is_given
    return Layout(sizes, strata[:, 0].astype(int), strata[:, 1:], *marks, blocks, most)


def without_blocks(what: str, table: Any, space: Space, blocks: Blocks | None) -> tuple[Any, Blocks | None]:
    """Return a table of runs without its column of blocks, and the blocks that its rows are then in."""
    if blocks is not None and blocks.name in space.names:
        raise DesignError(
            f"A factor is named {blocks.name!r}, like the run sheet's column of blocks. Rename it."
        )
    name, named = "block" if blocks is None else blocks.name, named_columns(what, table) or {}
    if name not in named or name in space.names:
        return table, blocks
    column = named.pop(name)
    return named, with_column(blocks, what, column)


def check_hard_factors(what: str, space: Space, runs: Runs, blocks: Blocks | None) -> None:
    """Raise if a factor that is hard to change differs within a block."""
    if blocks is None:
        return
    first_rows = np.unique(runs.blocks, return_index=True)[1][runs.blocks]
    if (varies := (runs.points != runs.points[first_rows]) & marked(space, "`hard`", blocks.hard)).any():
        row, column = np.argwhere(varies)[0]
        remedy = (
            "The rows fill the blocks in order: sort them by block."
            if blocks.labels is None
            else "Correct one."
        )
        raise DesignError(
            f"{space.names[column]!r} is hard to change, and {what} changes it within block "
            f"{shown_labels(blocks, runs.blocks)[row]}. {remedy}"
        )


def marked(space: Space, what: str, names: Any) -> np.ndarray:
    """Return a mask of the space's columns that the factors with these names fill."""
    return np.isin(range(len(space.names)), [j for name in names for j in columns_of(space, what, name)])


def _read_given(space: Space, n: int, given: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return a mask of the factors in `given`, and a point for each run with 0 for the other factors.

    Without `given`, there is a single point of zeros.
    """
    if given is None:
        return np.zeros(len(space.names), bool), np.zeros((1, len(space.names)))
    if (named := named_columns("`given`", given)) is None:
        raise DesignError("`given` must be a data frame or a dict of columns, with a row for each run.")
    named = with_times_apart(named, space.names)
    factors = {name: factor for name, factor in space.factors.items() if name in named}
    unused, left = [name for name in named if name not in factors], set(space.names) - set(factors)
    for name in unused:
        if (hint := suggestion(name, left, cutoff=0.75)) or not factors:
            raise DesignError(
                f"The column {name!r} of `given` is not a factor.{hint} Choose from {listing(space.names)}."
            )
    if not factors:
        raise DesignError("`given` has no column. Give one for each factor that cannot be chosen.")
    if unused:
        warn(f"The space has no factor {listing(unused)}, so the design takes no account of that in `given`.")
    is_given, rows = np.isin(space.names, list(factors)), encode("`given`", named, factors)
    if len(rows) != n:
        raise DesignError(f"`given` has {len(rows)} rows, and there are {n} runs. Give a row for each run.")
    values = np.zeros((n, len(space.names)))
    values[:, is_given] = rows
    return is_given, values
