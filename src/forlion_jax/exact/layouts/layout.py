"""Which runs share which factors."""

from typing import Any, NamedTuple

import numpy as np

from ...base import limits
from ...base.checks import instance, sequence, whole
from ...base.errors import DesignError, listing, suggestion, warn
from ...space.rows import named_columns, row_keys, with_times_apart
from ...space.space import Space, encode
from ..blocks import Blocks


class Layout(NamedTuple):
    """A *stratum* is the runs of one block that have the same given values, which are interchangeable.

    Attributes:
        sizes, blocks, values: each stratum's runs, its block, and a point with its given values.
        given, shared, hard: for each factor, whether it is so. The others are set run by run.
        ratio: that of the blocks, or None without them.
        most: the cap on distinct settings.
    """

    sizes: np.ndarray
    blocks: np.ndarray
    values: np.ndarray
    given: np.ndarray
    shared: np.ndarray
    hard: np.ndarray
    ratio: float | None
    most: int

    @property
    def n(self) -> int:
        return int(self.sizes.sum())

    @property
    def easy(self) -> np.ndarray:
        return ~(self.given | self.shared | self.hard)

    @property
    def capped(self) -> bool:
        return self.most < self.n

    @property
    def tied(self) -> bool:
        """Whether it asks for more than a cap."""
        return self.ratio is not None or not self.easy.all()

    def kept_by(self, points: np.ndarray, strata: np.ndarray) -> bool:
        """Whether they have the given values, and agree in the shared and the hard factors."""
        _, first, block = np.unique(self.blocks[strata], return_index=True, return_inverse=True)
        pairs = (
            (self.values[strata], self.given),
            (points[:1], self.shared),
            (points[first[block]], self.hard),
        )
        return all((points == wanted)[:, columns].all() for wanted, columns in pairs)


def read_layout(space: Space, n: int, blocks: Any, given: Any, shared: Any, max_settings: Any) -> Layout:
    instance("`blocks`", blocks, (Blocks, type(None)), "a Blocks, such as Blocks(4)")
    most = n if max_settings is None else min(whole("`max_settings`", max_settings, 1), n)
    names = [shared] if isinstance(shared, str) else sequence("`shared`", () if shared is None else shared)
    is_shared, is_hard = (
        marked(space, "`shared`", names),
        marked(space, "`hard`", blocks.hard if blocks else ()),
    )
    is_given, values = _read_given(space, n, given)
    if blocks is not None and "block" in space.names:
        raise DesignError("A factor is named 'block', like the run sheet's column of blocks. Rename it.")
    if (both := is_shared & (is_given | is_hard)).any():
        other = "`given`" if (both & is_given).any() else "`hard`"
        raise DesignError(
            f"{space.names[both.argmax()]!r} is in both `shared` and {other}. Leave it out of one."
        )
    if blocks is None and given is None:
        return Layout(np.array([n]), np.zeros(1, int), values, is_given, is_shared, is_hard, None, most)

    each = np.zeros(n, int) if blocks is None else blocks._of_each_run(n)
    values = np.broadcast_to(values, (n, len(space.names)))
    if (varies := (values != values[np.searchsorted(each, each)]) & is_hard).any():
        row, column = np.argwhere(varies)[0]
        raise DesignError(
            f"{space.names[column]!r} is hard to change, and `given` changes it within block "
            f"{each[row] + 1}. The rows fill the blocks in order: sort them by block."
        )
    if (distinct := len(np.unique(row_keys(values)))) > most:
        raise DesignError(
            f"`given` has {distinct} different rows, so no design has only {most} settings. Raise "
            f"`max_settings` to {distinct} or more, or list fewer levels for the factors that are chosen."
        )
    strata, sizes = np.unique(np.column_stack([each, values]), axis=0, return_counts=True)
    limits.GROUPED_RUNS.check("`given`", len(strata))
    marks = is_given, is_shared, is_hard & ~is_given
    return Layout(sizes, strata[:, 0].astype(int), strata[:, 1:], *marks, blocks and blocks.ratio, most)


def marked(space: Space, what: str, names: Any) -> np.ndarray:
    """Which columns these factors fill."""
    return np.isin(range(len(space.names)), [j for name in names for j in space._columns(what, name)])


def _read_given(space: Space, n: int, given: Any) -> tuple[np.ndarray, np.ndarray]:
    """Which factors it has, and a row for each run, with 0 for the others."""
    if given is None:
        return np.zeros(len(space.names), bool), np.zeros((1, len(space.names)))
    if (named := named_columns("`given`", given)) is None:
        raise DesignError("`given` must be a data frame or a dict of columns, with a row for each run.")
    named = with_times_apart(named, space.names)
    factors = {name: factor for name, factor in space.factors.items() if name in named}
    others, left = [name for name in named if name not in factors], set(space.names) - set(factors)
    for name in others:
        if (hint := suggestion(name, left, cutoff=0.75)) or not factors:
            raise DesignError(
                f"The column {name!r} of `given` is not a factor.{hint} Choose from {listing(space.names)}."
            )
    if not factors:
        raise DesignError("`given` has no column. Give one for each factor that cannot be chosen.")
    if others:
        warn(f"The space has no factor {listing(others)}, so the design takes no account of that in `given`.")
    marked, rows = np.isin(space.names, list(factors)), encode("`given`", named, factors)
    if len(rows) != n:
        raise DesignError(f"`given` has {len(rows)} rows, and there are {n} runs. Give a row for each run.")
    values = np.zeros((n, len(space.names)))
    values[:, marked] = rows
    return marked, values
