"""The continuous factors and the constraints, as kernels see them."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ..backend.arrays import Array, namespace
from .switches import FREE, Held, Switch, Switches


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Constraints:
    """All of a region's constraints as traced functions of one point, with their switches.

    Attributes:
        equal: for each function, whether it must be exactly 0.
        switches: for each function, the switches that divide the region into pieces, or None.
        mixture: the columns that sum to `total`.
        size: the number of a point's coordinates. In a kernel, the states of its piece follow them.
    """

    functions: tuple[Any, ...]
    equal: tuple[bool, ...] = dataclasses.field(metadata={"static": True})
    switches: tuple[Switches | None, ...] = dataclasses.field(metadata={"static": True})
    mixture: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    total: float = dataclasses.field(metadata={"static": True})
    size: int = dataclasses.field(metadata={"static": True})

    @property
    def each_switch(self) -> list[Switch]:
        """The switches of all the functions, in one list."""
        return [switch for switches in self.switches if switches for switch in switches.each]

    @property
    def owners(self) -> np.ndarray:
        """The index of the switch that each condition belongs to."""
        rows = [switch.rows for switch in self.each_switch]
        return np.repeat(np.arange(len(rows)), rows).astype(int)

    @property
    def count(self) -> int:
        """The number of values that `smooth` returns."""
        return len(self._kinds[0]) + bool(len(self._kinds[1]))

    @property
    def conditions(self) -> int:
        """The number of values at the end of `smooth` that are conditions for the switches' states."""
        return sum(switch.rows for switch in self.each_switch if switch.column < 0)

    @property
    def _kinds(self) -> tuple[np.ndarray, np.ndarray]:
        """The indices of the values of `in_piece` that bound a piece, and of those that are constant in it.

        A condition that only shortens a factor's range is in neither.
        """
        pairs = zip(self.functions, self.switches, strict=True)
        masks = [
            switches.steady if switches and switches.each else np.zeros(function.shape, bool)
            for function, switches in pairs
        ]
        steady = np.concatenate([*masks, np.zeros(len(self.mixture[:1]), bool)])
        general = np.array([switch.column < 0 for switch in self.each_switch], bool)[self.owners]
        return np.flatnonzero(np.append(~steady, general)), np.flatnonzero(steady)

    def __call__(self, point: jax.Array) -> jax.Array:
        """Return the functions' values as the user wrote them, and then the mixture's sum / total - 1."""
        return _never_nan([*(function(point) for function in self.functions), *self._total(point)])

    def held(self, point: jax.Array, states: jax.Array, *, free: bool = False, guarded: bool = True) -> Held:
        """Evaluate all the functions with their switches held in `states`, as `Switches.held` does for one.

        The mixture's value follows the functions' values.
        """
        values, conditions, outcomes = list[jax.Array](), list[jax.Array](), list[jax.Array]()
        for function, switches in zip(self.functions, self.switches, strict=True):
            first = sum(map(len, outcomes))
            if switches and switches.each:
                its_states = states[first : first + len(switches.each)]
                part = switches.held(point, its_states, free=free, guarded=guarded)
            else:
                part = Held(function(point), [], [])
            values.append(part.values)
            conditions += part.conditions
            outcomes += part.states
        return Held(jnp.concatenate(values + self._total(point)), conditions, outcomes)

    def in_piece(self, point: jax.Array, states: jax.Array, *, free: bool = False) -> jax.Array:
        """Return the values with the switches held, followed by the conditions for their states."""
        values, conditions, _ = self.held(point, states, free=free)
        return _never_nan([values, *conditions])

    def equalities(self, states: Float[Array, "... switches"]) -> Bool[Array, "... values"]:
        """Return which values of `in_piece` must be exactly 0, for one piece or for each of several."""
        sizes = [function.shape[0] for function in self.functions]
        equal = np.append(np.repeat(self.equal, sizes), [True] * bool(self.mixture)).astype(bool)
        if not self.each_switch:
            return np.broadcast_to(equal, (*states.shape[:-1], len(equal)))
        compared = np.array([bool(switch.strict) for switch in self.each_switch])
        xp, ties = states.__array_namespace__(), (compared & (states == 0))[..., self.owners]
        return xp.concatenate([xp.broadcast_to(equal, (*ties.shape[:-1], len(equal))), ties], axis=-1)

    def smooth(self, point: jax.Array, states: jax.Array) -> jax.Array:
        """Return the values of `in_piece` that a step must respect, which are fewer and so faster.

        The conditions that `Box.ends` covers are left out. The values that are constant in a piece are
        replaced by the worst of them, which comes first.
        """
        (values, conditions, _), (bounding, steady) = self.held(point, states), self._kinds
        if not self.each_switch:
            return _never_nan([values])
        equal = self.equalities(np.ones(len(states)))[: len(values)]
        worst = jnp.where(equal, jnp.abs(values), values)[steady]
        parts, first = [worst.max(keepdims=True)] if len(steady) else [], 0
        for part in (values, *conditions):
            if len(kept := np.flatnonzero(np.isin(first + np.arange(len(part)), bounding))):
                parts.append(part if len(kept) == len(part) else part[kept])
            first += len(part)
        return _never_nan(parts)

    def smooth_equalities(self, states: Array) -> Array:
        """Return which values of `smooth` must be exactly 0."""
        equal, (bounding, steady) = self.equalities(states), self._kinds
        first = np.zeros((*equal.shape[:-1], len(steady[:1])), bool)
        return namespace(equal).concatenate([first, equal[..., bounding]], axis=-1)

    def _total(self, point: jax.Array) -> list[jax.Array]:
        """Return a list that holds the mixture's sum / total - 1, or is empty if there is no mixture."""
        return [point[np.array(self.mixture)].sum(keepdims=True) / self.total - 1] if self.mixture else []


def _never_nan(parts: list[jax.Array]) -> jax.Array:
    """Concatenate the values, with infinity for NaN, so that an undefined constraint counts as broken."""
    values = jnp.concatenate(parts)
    return jnp.where(jnp.isnan(values), jnp.inf, values)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Box:
    """The ranges of the continuous factors, their columns in a point, and the constraints.

    The ranges are data, so new ones compile nothing. A point's continuous coordinates are its *site*.
    """

    low: Float[Array, " continuous"]
    high: Float[Array, " continuous"]
    columns: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    constraints: Constraints | None = None

    def sites(self, points: Array) -> Float[Array, "... continuous"]:
        """Return the continuous coordinates of the points."""
        return points[..., np.array(self.columns, int)]

    def place(self, site: jax.Array, point: jax.Array) -> jax.Array:
        """Return one point moved to `site`, without the states of its piece."""
        coordinates = list(jnp.unstack(point))[: self.constraints.size if self.constraints else None]
        for column, value in zip(self.columns, jnp.unstack(site), strict=True):
            coordinates[column] = value
        return jnp.stack(coordinates)

    def states(self, points: Array) -> Float[Array, "... switches"]:
        """Return the states of each point's piece, which follow its coordinates."""
        return points[..., self.constraints.size if self.constraints else points.shape[-1] :]

    def ends(self, points: Array) -> tuple[Array, Array]:
        """Return the lower and the upper ends of the ranges in each point's piece."""
        switches = self.constraints.each_switch if self.constraints else []
        if not any(switch.column >= 0 for switch in switches):
            return self.low, self.high
        states, xp = self.states(points)[..., None], namespace(points, self.low)
        columns = np.array([[switch.column] for switch in switches])
        sides = np.array([[switch.side] for switch in switches])
        thresholds = np.array([[switch.threshold] for switch in switches])
        held, signs = (columns == np.array(self.columns)) & (states != FREE), states * sides
        low = xp.where(held & (signs >= 0), thresholds, -np.inf).max(axis=-2)
        high = xp.where(held & (signs <= 0), thresholds, np.inf).min(axis=-2)
        return xp.maximum(low, self.low), xp.minimum(high, self.high)
