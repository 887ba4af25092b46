"""The layout of an exact design, which says which runs share which factors."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..base import limits
from ..base.checks import sequence, whole
from ..base.errors import DesignError, listing, suggestion, warn
from ..space.rows import named_columns, row_keys, with_times_apart
from ..space.skips import SKIPPED, has_skips, padded_table, with_stand_ins
from ..space.space import Space, columns_of, constraints_of, encode
from ..study.blocks import (
    Groupings,
    blocks_of_each_run,
    ratios_of,
    read_groupings,
    shown_labels,
    with_columns,
)
from ..study.groupings import linked
from ..study.runs import Runs


class Plots(NamedTuple):
    """The sets of runs within which some factors are hard to change.

    Attributes:
        columns: whether each factor is one of those.
        labels: the plot that each stratum is in, from 0.
    """

    columns: Bool[np.ndarray, " factors"]
    labels: Int[np.ndarray, " strata"]


class Layout(NamedTuple):
    """The strata of an exact design, and how each factor is set.

    A *stratum* is the runs that are in the same blocks and have the same given values. They are
    interchangeable.

    Attributes:
        sizes, blocks, values: each stratum's number of runs, its blocks, and a point with its given values.
        given, shared: whether each factor is given for each run, or has one value in all the runs.
        plots: where the factors that are hard to change stay the same, from the largest plots down. Any other
            factor is set run by run.
        groupings: the user's blocks.
        most: the cap on distinct settings.
        trials: the units that each run tests.
    """

    sizes: Int[np.ndarray, " strata"]
    blocks: Int[np.ndarray, "strata groupings"]
    values: Float[np.ndarray, "strata factors"]
    given: Bool[np.ndarray, " factors"]
    shared: Bool[np.ndarray, " factors"]
    plots: tuple[Plots, ...]
    groupings: Groupings
    most: int
    trials: int = 1

    @property
    def ratios(self) -> np.ndarray:
        """Each grouping's variance over that of a run's mean error."""
        return self.trials * np.array(ratios_of(self.groupings))

    @property
    def n(self) -> int:
        """The number of runs."""
        return int(self.sizes.sum())

    @property
    def hard(self) -> np.ndarray:
        """Whether each factor is hard to change."""
        return functools.reduce(
            np.logical_or, (plots.columns for plots in self.plots), np.zeros_like(self.given)
        )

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
        return bool(self.groupings) or not self.easy.all()

    @property
    def step(self) -> int:
        """The fewest runs that fill the blocks, where those of a grouping have one size."""
        return math.lcm(*(blocks.size for blocks in self.groupings if isinstance(blocks.size, int)))

    def resized(self, space: Space, n: int) -> "Layout":
        """Return the layout of `n` runs, which have no given values and fill any blocks of one size."""
        most = min(self.most, n) if self.capped else n
        layout = _laid_out(space, n, self.groupings, self.given, self.values[:1], self.shared, most)
        return layout._replace(trials=self.trials)

    def kept_by(self, points: np.ndarray, strata: np.ndarray) -> bool:
        """Return whether the points have the given values and agree in shared and hard factors."""
        pairs = [(self.values[strata], self.given), (points[:1], self.shared)]
        for columns, labels in self.plots:
            _, first, plot = np.unique(labels[strata], return_index=True, return_inverse=True)
            pairs.append((points[first[plot]], columns))
        return all((points == wanted)[:, columns].all() for wanted, columns in pairs)


def read_layout(space: Space, n: int, blocks: Any, given: Any, shared: Any, max_settings: Any) -> Layout:
    """Return the layout of `n` runs that these arguments of `exact_design` describe."""
    most = n if max_settings is None else min(whole("`max_settings`", max_settings, 1), n)
    names = [shared] if isinstance(shared, str) else sequence("`shared`", () if shared is None else shared)
    given, groupings = without_blocks("`given`", given, space, read_groupings(blocks))
    is_shared = marked(space, "`shared`", names)
    is_hard = marked(space, "`hard`", [name for blocks in groupings for name in blocks.hard])
    is_given, values = _read_given(space, n, given)
    if (both := is_shared & (is_given | is_hard)).any():
        argument = "`given`" if (both & is_given).any() else "`hard`"
        raise DesignError(
            f"{space.names[both.argmax()]!r} is in both `shared` and {argument}. Leave it out of one."
        )
    if (distinct := len(np.unique(row_keys(values)))) > most:
        raise DesignError(
            f"`given` has {distinct} different rows, so no design has only {most} settings. Raise "
            f"`max_settings` to {distinct} or more, or list fewer levels for the factors that are chosen."
        )
    return _laid_out(space, n, groupings, is_given, values, is_shared, most)


def _laid_out(
    space: Space,
    n: int,
    groupings: Groupings,
    given: np.ndarray,
    values: np.ndarray,
    shared: np.ndarray,
    most: int,
) -> Layout:
    """Return the layout of `n` runs with these `values`, of which there is a row for each or one for all."""
    if not (groupings or given.any()):
        return Layout(np.array([n]), np.zeros((1, 1), int), values, given, shared, (), (), most)
    blocks = blocks_of_each_run(groupings, n) if groupings else np.zeros((n, 1), int)
    values = np.broadcast_to(values, (n, len(space.names)))
    check_hard_factors("`given`", space, Runs(values, np.ones(n), blocks), groupings)
    strata, sizes = np.unique(np.column_stack([blocks, values]), axis=0, return_counts=True)
    limits.GROUPED_RUNS.check("`given`", len(strata))
    blocks, values = strata[:, : blocks.shape[1]].astype(int), strata[:, blocks.shape[1] :]
    return Layout(
        sizes, blocks, values, given, shared, plots_in(space, groupings, blocks, ~given), groupings, most
    )


def plots_in(space: Space, groupings: Groupings, blocks: np.ndarray, chosen: np.ndarray) -> tuple[Plots, ...]:
    """Return the plots of the `chosen` factors. One that is hard in several groupings links their blocks."""
    if not groupings:
        return ()
    is_hard = np.array([marked(space, "`hard`", grouping.hard) & chosen for grouping in groupings]).T
    found = dict[bytes, Plots]()
    for column in np.flatnonzero(is_hard.any(axis=1)):
        labels = linked(blocks[:, is_hard[column]])
        found.setdefault(labels.tobytes(), Plots(np.zeros(len(chosen), bool), labels)).columns[column] = True
    return tuple(sorted(found.values(), key=lambda plots: plots.labels.max()))


def without_blocks(what: str, table: Any, space: Space, groupings: Groupings) -> tuple[Any, Groupings]:
    """Return a table of runs without its columns of blocks, and the groupings that its rows are then in."""
    if clashing := [blocks.name for blocks in groupings if blocks.name in space.names]:
        raise DesignError(
            f"A factor is named {clashing[0]!r}, like the run sheet's column of blocks. Rename it."
        )
    named = named_columns(what, table) or {}
    groupings = with_columns(groupings, what, named, space.names)
    taken = [named.pop(blocks.name) for blocks in groupings if blocks.name in named]
    return named if taken else table, groupings


def check_hard_factors(what: str, space: Space, runs: Runs, groupings: Groupings) -> None:
    """Raise if a factor that is hard to change differs within a block."""
    for blocks, labels in zip(groupings, runs.blocks.T, strict=False):
        first_rows = np.unique(labels, return_index=True)[1][labels]
        if (varies := (runs.points != runs.points[first_rows]) & marked(space, "`hard`", blocks.hard)).any():
            row, column = np.argwhere(varies)[0]
            in_order = "The rows fill the blocks in order: sort them by block."
            raise DesignError(
                f"{space.names[column]!r} is hard to change, and {what} changes it within {blocks.name} "
                f"{shown_labels(blocks, labels)[row]}. "
                f"{in_order if blocks.labels is None else 'Correct one.'}"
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
    named = with_times_apart(padded_table(space, "`given`", named), space.names)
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
    named, is_skipped = with_stand_ins(space, "`given`", named, list(factors))
    is_given = np.isin(space.names, list(factors))
    rows = np.where(is_skipped, SKIPPED, encode("`given`", named, factors))
    if has_skips(rows) and constraints_of(space):
        raise DesignError(
            "A missing time in `given` does not go with constraints. Use `min_gap`, or narrower windows."
        )
    if len(rows) != n:
        raise DesignError(f"`given` has {len(rows)} rows, and there are {n} runs. Give a row for each run.")
    values = np.zeros((n, len(space.names)))
    values[:, is_given] = rows
    return is_given, values
