"""The region: every setting that the experimenter can run."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from ..errors import DesignError, distinct_names, finite_array, instance, listing
from .box import Box
from .factors import Continuous, Discrete, Factor
from .rows import cells_of, columns_for, first_of_each, named_columns, row_keys


class Space(eqx.Module):
    """A region, as named factors. A point lists its coordinates in the order given here.

    Args:
        factors: a `Continuous` or a `Discrete` for each name.
        allowed: the only combinations of the discrete factors that can be run: rows in those factors'
            order, or a table with their names. By default, every combination.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    _factors: tuple[Factor, ...]
    _allowed: np.ndarray | None

    def __init__(self, factors: Mapping[str, Factor], *, allowed: Any = None) -> None:
        instance("The factors", factors, Mapping, "a dict such as {'dose': Continuous(0, 200)}")
        if not factors:
            raise DesignError("The space has no factors. Give at least one.")
        self.names = distinct_names("Factor names", list(factors))
        for name, factor in factors.items():
            instance(f"Factor {name!r}", factor, (Continuous, Discrete), "a Continuous or a Discrete")
        self._factors = tuple(factors.values())
        self._allowed = None if allowed is None else _combinations(factors, allowed)

    @classmethod
    def from_table(cls, table: Any) -> "Space":
        """A finite list of candidate settings: a data frame, or a dict of columns, with a row for each."""
        named = named_columns("the table", table)
        if not named:
            raise DesignError(
                "The table must be a data frame or a dict of columns, with a string to name each column."
            )
        factors = {}
        for name, column in named.items():
            try:
                factors[name] = Discrete(_levels(column))
            except DesignError as error:
                raise DesignError(f"Column {name!r} of the table: {error}") from None
        return cls(factors, allowed=named)

    @property
    def factors(self) -> dict[str, Factor]:
        return dict(zip(self.names, self._factors, strict=True))

    @property
    def allowed(self) -> np.ndarray | None:
        """The allowed combinations as coordinates, a row each, or None if all are allowed."""
        return self._allowed

    def __repr__(self) -> str:
        shown = [
            f"{name!r}: Discrete([{listing(factor.levels)}])"
            if isinstance(factor, Discrete)
            else f"{name!r}: Continuous({factor.low}, {factor.high})"
            for name, factor in self.factors.items()
        ]
        limit = "" if self._allowed is None else f", allowed=<{len(self._allowed)} combinations>"
        return f"Space({{{', '.join(shown)}}}{limit})"


def _levels(column: Any) -> Any:
    """Numbers in rising order; strings as a categorical column lists them, or else as they first appear."""
    cells = cells_of("A column", column)
    empty = DesignError("A cell is empty. Fill it in, or drop its row.")
    if isinstance(cells, np.ndarray):
        if np.isnan(cells).any():
            raise empty
        return np.unique(cells)
    present = dict.fromkeys(cells)
    # NaN differs from itself, and comparing pandas' NA gives NA.
    if any(
        value is None or not isinstance(value == value, bool | np.bool_) or value != value
        for value in present
    ):
        raise empty
    if odd := [value for value in present if not isinstance(value, str | numbers.Real | np.bool_)]:
        raise DesignError(
            f"{odd[0]!r} is neither a number nor a string. Convert the column, as with .astype(str)."
        )
    if not any(isinstance(value, str) for value in present):
        return sorted(present)
    listed = getattr(getattr(column, "dtype", None), "categories", present)
    return [level for level in listed if level in present]


def _combinations(factors: Mapping[str, Factor], allowed: Any) -> np.ndarray:
    discrete = {name: factor for name, factor in factors.items() if isinstance(factor, Discrete)}
    if not discrete:
        raise DesignError(
            "`allowed` lists combinations of discrete factors, and there is none. Leave it out."
        )
    if extra := [name for name in named_columns("`allowed`", allowed) or () if name not in discrete]:
        raise DesignError(f"`allowed` names {listing(extra)}. Keep only {listing(discrete)}.")
    rows = _encode("`allowed`", allowed, discrete)
    return rows[first_of_each(rows)]


def _encode(what: str, table: Any, factors: Mapping[str, Factor]) -> np.ndarray:
    columns = columns_for(what, table, list(factors))
    pairs = zip(factors.items(), columns, strict=True)
    return np.column_stack([factor.encode(name, column) for (name, factor), column in pairs])


class Region:
    """A space as the solver walks it: a box of continuous factors at each combination of levels."""

    def __init__(self, space: Space) -> None:
        self.space = space
        factors = list(space.factors.values())
        ranges = {i: f for i, f in enumerate(factors) if isinstance(f, Continuous)}
        self.continuous = list(ranges)
        self.discrete = [i for i in range(len(factors)) if i not in ranges]
        self.levels = [f.codes for f in factors if isinstance(f, Discrete)]
        self.low = np.array([f.low for f in ranges.values()])
        self.high = np.array([f.high for f in ranges.values()])
        self.box = Box(self.low, self.high, tuple(self.continuous))
        self.combination_count = (
            math.prod(map(len, self.levels)) if space.allowed is None else len(space.allowed)
        )

    def encode(self, what: str, table: Any) -> np.ndarray:
        """The user's settings as points, which must lie in the region."""
        points = _encode(what, table, self.space.factors)
        if not (inside := self.allows(points)).all():
            raise DesignError(
                f"The setting {self.describe(points[~inside][0])} in {what} is not an allowed combination. "
                "Drop it, or add it to the space."
            )
        return points

    def coordinates(self, columns: Mapping[str, Any]) -> np.ndarray:
        """As `encode`, but numbers may lie outside the region. String levels must be its own."""
        encoded = []
        for name, factor in self.space.factors.items():
            column = columns[name]
            is_text = getattr(factor, "labels", None) or isinstance(column[0], str)
            encoded.append(
                factor.encode(name, list(column)) if is_text else finite_array(f"Factor {name!r}", column)
            )
        return np.column_stack(encoded)

    def decode(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """A column for each factor, with string levels by name."""
        return {name: f.decode(points[:, i]) for i, (name, f) in enumerate(self.space.factors.items())}

    def describe(self, point: np.ndarray) -> str:
        values = {name: column[0] for name, column in self.decode(point[None]).items()}
        return ", ".join(
            f"{k} = {v!r}" if isinstance(v, str) else f"{k} = {v:.8g}" for k, v in values.items()
        )

    def allows(self, points: np.ndarray) -> np.ndarray:
        if self.space.allowed is None:
            return np.ones(len(points), bool)
        return np.isin(self.combination_keys(points), row_keys(self.space.allowed))

    def combination_keys(self, points: np.ndarray) -> np.ndarray:
        return row_keys(points[:, self.discrete])

    def combinations(self, most: int, rng: np.random.Generator) -> np.ndarray:
        """Every combination of levels, a row each, or a sample of `most` where there are more."""
        allowed, count = self.space.allowed, self.combination_count
        if allowed is not None:
            return allowed if count <= most else allowed[rng.choice(count, most, replace=False)]
        if count > most:
            return np.column_stack([rng.choice(levels, most) for levels in self.levels])
        return product(self.levels)

    def join(self, sites: np.ndarray, combinations: np.ndarray) -> np.ndarray:
        """Points, from their continuous and their discrete coordinates."""
        points = np.empty((len(sites), len(self.space.names)))
        points[:, self.continuous] = sites
        points[:, self.discrete] = combinations
        return points

    def moved(self, points: np.ndarray, sites: np.ndarray) -> np.ndarray:
        """`points` with new continuous coordinates, kept in range."""
        return self.join(np.clip(sites, self.low, self.high), points[:, self.discrete])

    def shifts(self, points: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Each point moved along one continuous factor at a time: steps (m, s, k) give (m, s * k, d)."""
        count, _, k = steps.shape
        sites = points[:, None, None, self.continuous] + steps[..., None] * np.eye(k)
        origins = np.repeat(points, steps[0].size, axis=0)
        return self.moved(origins, sites.reshape(len(origins), k)).reshape(count, -1, points.shape[1])

    def swaps(self, points: np.ndarray) -> np.ndarray:
        """Each point with one level changed at a time, (m, s, d). A forbidden swap leaves it as it is."""
        if not self.continuous and self.space.allowed is not None:
            return np.empty((len(points), 0, points.shape[1]))
        columns, values = self._other_levels(points)
        return self._changed(points, columns, values, np.arange(len(columns))[:, None])

    def double_swaps(self, points: np.ndarray, most: int, rng: np.random.Generator) -> np.ndarray:
        """As `swaps`, with two changes at once. A change may also mirror a continuous factor in its range."""
        columns, values = self._other_levels(points)
        columns = np.append(columns, np.array(self.continuous, int))
        mirrored = np.clip(self.high - (points[:, self.continuous] - self.low), self.low, self.high)
        pairs = np.argwhere(columns[:, None] < columns)
        return self._changed(points, columns, np.hstack([values, mirrored]), rng.permutation(pairs)[:most])

    def _other_levels(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The column of each possible change, (s,), and each point's new value there, (m, s)."""
        columns, values = [], [np.empty((len(points), 0))]
        for column, levels in zip(self.discrete, map(np.sort, self.levels), strict=True):
            offsets = np.array(_offsets(len(levels)), int)
            columns += [column] * len(offsets)
            values.append(levels[(np.searchsorted(levels, points[:, [column]]) + offsets) % len(levels)])
        return np.array(columns, int), np.hstack(values)

    def _changed(
        self, points: np.ndarray, columns: np.ndarray, values: np.ndarray, sets: np.ndarray
    ) -> np.ndarray:
        changed = np.repeat(points[:, None], len(sets), axis=1)
        for changes in sets.T:
            changed[:, np.arange(len(sets)), columns[changes]] = values[:, changes]
        if self.space.allowed is None:
            return changed
        allowed = self.allows(changed.reshape(-1, points.shape[1])).reshape(len(points), -1, 1)
        return np.where(allowed, changed, points[:, None])


def _offsets(count: int) -> Sequence[int]:
    """Every other level of a short list; levels 1, 2, 4, ... places away in a long one."""
    if count <= 16:
        return range(1, count)
    return [sign * 2**power for power in range((count - 1).bit_length()) for sign in (1, -1)]


def product(axes: Sequence[np.ndarray]) -> np.ndarray:
    """Every way to take one value from each axis, a row each, with the last axis running fastest."""
    rows = np.empty((math.prod(map(len, axes)), len(axes)))
    outer = 1
    for j, axis in enumerate(axes):
        rows.reshape(outer, len(axis), -1, len(axes))[..., j] = axis[:, None]
        outer *= len(axis)
    return rows
