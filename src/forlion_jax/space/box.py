"""The continuous factors and the constraints, as kernels see them."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..backend.arrays import Array, namespace
from .switches import FREE, Held, Switch, Switches


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Constraints:
    """
    Attributes:
        equal: for each function, whether it must be just 0.
        switches: for each function, those that divide the region into pieces, or None.
        mixture: the columns that sum to `total`.
        size: a point's coordinates. In a kernel, the states of its piece follow them.
    """

    functions: tuple[Any, ...]
    equal: tuple[bool, ...] = dataclasses.field(metadata={"static": True})
    switches: tuple[Switches | None, ...] = dataclasses.field(metadata={"static": True})
    mixture: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    total: float = dataclasses.field(metadata={"static": True})
    size: int = dataclasses.field(metadata={"static": True})

    @property
    def each_switch(self) -> list[Switch]:
        return [switch for own in self.switches if own for switch in own.each]

    @property
    def owners(self) -> np.ndarray:
        """The switch of each condition."""
        return np.repeat(np.arange(len(self.each_switch)), [own.rows for own in self.each_switch]).astype(int)

    @property
    def count(self) -> int:
        """The values of `smooth`."""
        return len(self._kinds[0]) + bool(len(self._kinds[1]))

    @property
    def conditions(self) -> int:
        """The last of those, which are conditions for states."""
        return sum(own.rows for own in self.each_switch if own.column < 0)

    @property
    def _kinds(self) -> tuple[np.ndarray, np.ndarray]:
        """The values that bound a piece, other than by a factor's range; and those that are steady in it."""
        pairs = zip(self.functions, self.switches, strict=True)
        each = [own.steady if own and own.each else np.zeros(function.shape, bool) for function, own in pairs]
        steady = np.concatenate([*each, np.zeros(len(self.mixture[:1]), bool)])
        general = np.array([own.column < 0 for own in self.each_switch], bool)[self.owners]
        return np.flatnonzero(np.append(~steady, general)), np.flatnonzero(steady)

    def __call__(self, point: jax.Array) -> jax.Array:
        """The functions' values as the user wrote them, and then the mixture's share of its total, less 1."""
        return _never_nan([*(function(point) for function in self.functions), *self._total(point)])

    def held(self, point: jax.Array, states: jax.Array, *, free: bool = False, guarded: bool = True) -> Held:
        """All of them together, with the mixture's sum after the functions' values."""
        values, conditions, fallen = list[jax.Array](), list[jax.Array](), list[jax.Array]()
        for function, own in zip(self.functions, self.switches, strict=True):
            first = sum(map(len, fallen))
            part = (
                Held(function(point), [], [])
                if not (own and own.each)
                else own.held(point, states[first : first + len(own.each)], free=free, guarded=guarded)
            )
            values, conditions, fallen = (
                [*values, part.values],
                conditions + part.conditions,
                fallen + part.states,
            )
        return Held(jnp.concatenate(values + self._total(point)), conditions, fallen)

    def in_piece(
        self, point: jax.Array, states: jax.Array, *, free: bool = False, guarded: bool = True
    ) -> jax.Array:
        """The values with the switches held, and then the conditions for their states."""
        values, conditions, _ = self.held(point, states, free=free, guarded=guarded)
        return (_never_nan if guarded else jnp.concatenate)([values, *conditions])

    def equalities(self, states: Array) -> Array:
        """Which values must be just 0 in a piece, or in each of some."""
        sizes = [function.shape[0] for function in self.functions]
        own = np.append(np.repeat(self.equal, sizes), [True] * bool(self.mixture)).astype(bool)
        if not self.each_switch:
            return np.broadcast_to(own, (*states.shape[:-1], len(own)))
        compared = np.array([bool(switch.strict) for switch in self.each_switch])
        xp, ties = states.__array_namespace__(), (compared & (states == 0))[..., self.owners]
        return xp.concatenate([xp.broadcast_to(own, (*ties.shape[:-1], len(own))), ties], axis=-1)

    def smooth(self, point: jax.Array, states: jax.Array) -> jax.Array:
        """As `in_piece`, less what `Box.ends` covers, and with the steady values as one. Fewer are faster."""
        (values, conditions, _), (bounding, steady) = self.held(point, states), self._kinds
        if not self.each_switch:
            return _never_nan([values])
        worst = jnp.where(self.equalities(np.ones(len(states)))[: len(values)], jnp.abs(values), values)[
            steady
        ]
        parts, first = [worst.max(keepdims=True)] if len(steady) else [], 0
        for own in (values, *conditions):
            if len(kept := np.flatnonzero(np.isin(first + np.arange(len(own)), bounding))):
                parts.append(own if len(kept) == len(own) else own[kept])
            first += len(own)
        return _never_nan(parts)

    def smooth_equalities(self, states: Array) -> Array:
        equal, (bounding, steady) = self.equalities(states), self._kinds
        first = np.zeros((*equal.shape[:-1], len(steady[:1])), bool)
        return namespace(equal).concatenate([first, equal[..., bounding]], axis=-1)

    def _total(self, point: jax.Array) -> list[jax.Array]:
        return [point[np.array(self.mixture)].sum(keepdims=True) / self.total - 1] if self.mixture else []


def _never_nan(parts: list[jax.Array]) -> jax.Array:
    values = jnp.concatenate(parts)
    return jnp.where(jnp.isnan(values), jnp.inf, values)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Box:
    """The ranges are data, so new ones compile nothing. A point's continuous coordinates are its *site*."""

    low: Array
    high: Array
    columns: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    constraints: Constraints | None = None

    def sites(self, points: Array) -> Array:
        return points[..., np.array(self.columns, int)]

    def place(self, site: jax.Array, point: jax.Array) -> jax.Array:
        """One point, moved to `site`."""
        coordinates = list(jnp.unstack(point))[: self.constraints.size if self.constraints else None]
        for column, value in zip(self.columns, jnp.unstack(site), strict=True):
            coordinates[column] = value
        return jnp.stack(coordinates)

    def states(self, points: Array) -> Array:
        """Those that follow the coordinates."""
        return points[..., self.constraints.size if self.constraints else points.shape[-1] :]

    def ends(self, points: Array) -> tuple[Array, Array]:
        """The ranges in each point's piece."""
        each = self.constraints.each_switch if self.constraints else []
        if not any(own.column >= 0 for own in each):
            return self.low, self.high
        states, xp = self.states(points)[..., None], namespace(points, self.low)
        columns, sides, thresholds = (
            np.array(field)[:, None]
            for field in zip(*((own.column, own.side, own.threshold) for own in each), strict=True)
        )
        held, signs = (columns == np.array(self.columns)) & (states != FREE), states * sides
        low = xp.where(held & (signs >= 0), thresholds, -np.inf).max(axis=-2)
        high = xp.where(held & (signs <= 0), thresholds, np.inf).min(axis=-2)
        return xp.maximum(low, self.low), xp.minimum(high, self.high)
