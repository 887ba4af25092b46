"""The region: a space in the numerical form that the solver works with."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ..backend.arrays import Array, by_precision, is_traced, namespace, put
from ..backend.kernels import Batching, Kernel, cores
from ..backend.settings import eagerly, own_settings, platform
from ..backend.subroutines.batches import in_equal_batches
from ..backend.subroutines.marking import subroutine
from ..backend.traces.tracing import values_at
from ..base.checks import finite_array
from ..base.copies import with_fields
from ..base.errors import DesignError
from .boundary import retract_kernel
from .box import Box, Constraints
from .constraints import Constraint
from .factors import Continuous, Discrete, as_coordinates, as_settings
from .nearest import pieces_kernel
from .order import in_standard_order
from .pieces import MOST_PIECES, Pieces, list_pieces
from .rows import row_keys
from .skips import SKIPPED, as_nan, with_stand_ins, within_windows
from .space import (
    Space,
    constraints_of,
    encode,
    every_set,
    interchangeable_in,
    is_concrete,
    set_size_of,
    table_of,
)
from .switches import Switches, switches_of

_MOST_SETS = 2**21
_TRACED_BATCH = 32  # Under a trace on a CPU, a kernel takes this many points at a time.


@jax.tree_util.register_pytree_node_class
class Region:
    """A box of continuous factors at each combination of levels, less what constraints cut away.

    As a pytree, its leaves are the box's. `space` then keeps only the names and the levels.

    Attributes:
        continuous, discrete: those factors' columns in a point.
        table, set_size: the allowed combinations, or None for all. Each of so many alternatives is one of
            those.
        mixed: the mixture's continuous parts, as columns of a site.
    """

    def __init__(self, space: Space) -> None:
        self._lay_out(space)
        ranges = [f for f in space.factors.values() if isinstance(f, Continuous)]
        ends = [f.low for f in ranges], [f.high for f in ranges]
        self.low, self.high = ((jnp if is_traced(side) else np).asarray(side, float) for side in ends)
        self.constrained = bool(constraints_of(space) or space.mixture)

    def _lay_out(self, space: Space) -> None:
        """Set the attributes that depend only on the space's names and levels, and not on its ranges."""
        self.space, factors = space, list(space.factors.values())
        self.continuous = [i for i, factor in enumerate(factors) if isinstance(factor, Continuous)]
        self.discrete = [i for i, factor in enumerate(factors) if isinstance(factor, Discrete)]
        self.levels = [f.codes for f in factors if isinstance(f, Discrete)]
        self.mixed = [j for j, column in enumerate(self.continuous) if space.names[column] in space.mixture]
        self.table: Any = table_of(space)
        self.set_size = set_size_of(space)
        self.combination_count = (
            len(self.table) ** self.set_size if self.table is not None else math.prod(map(len, self.levels))
        )

    @functools.cached_property
    def box(self) -> Box:
        """The ranges and the constraints for kernels, in float64 unless `in_precision` set another dtype."""
        return self._box(np.float64)

    def _box(self, dtype: Any) -> Box:
        """Return the box, with the constraints traced in `dtype`."""
        space, constraints = self.space, None
        if self.constrained:
            functions = tuple(
                constraint.function.traced(len(space.names), dtype=dtype)
                for constraint in constraints_of(space)
            )
            equal, size = tuple(constraint.equal for constraint in constraints_of(space)), len(space.names)
            # Pieces are listed beforehand, which needs the ranges as numbers.
            switches = tuple(
                switches_of(function, size, tuple(self.continuous)) if is_concrete(space) else None
                for function in functions
            )
            constraints = Constraints(
                functions, equal, switches, tuple(map(space.names.index, space.mixture)), space.total, size
            )
        return Box(self.low, self.high, tuple(self.continuous), constraints)

    @functools.cached_property
    def pieces(self) -> Pieces | None:
        """The region's smooth pieces, or None if no constraint has switches."""
        if not (self.box.constraints and self.box.constraints.each_switch):
            return None
        leaves, structure = jax.tree.flatten(self.space)
        return _pieces(structure, *leaves)

    @property
    def may_jump(self) -> bool:
        """Whether a constraint, which may close over tracers, compares or rounds a continuous factor."""
        functions = self.box.constraints.functions if self.box.constraints else ()
        return any(
            Switches(function, len(self.space.names), self.box.columns).jumps for function in functions
        )

    @property
    def every_piece(self) -> bool:
        """Whether the pieces are known, and few enough to list."""
        hidden = self.box.constraints and any(
            switches and switches.hidden for switches in self.box.constraints.switches
        )
        return not hidden and (self.pieces is None or self.pieces.complete)

    @classmethod
    def in_precision(cls, space: Space, dtype: Any) -> "Region":
        """Return the space's region, with its constraints traced in `dtype`."""
        region = cls(space)
        region.box = region._box(dtype)
        return region

    def tree_flatten(self) -> tuple[tuple[Box], Any]:
        """Return the box as the only child, with the space's structure and the pieces as static data."""
        return (self.box,), (jax.tree.structure(with_constraints(self.space, ())), self.pieces)

    @classmethod
    def tree_unflatten(cls, static: Any, children: tuple[Any]) -> "Region":
        """Rebuild a region around its box. The ends of the ranges in its `space` are NaN."""
        region = object.__new__(cls)
        structure, region.pieces = static
        region._lay_out(structure.unflatten([math.nan] * structure.num_leaves))
        region.box = box = children[0]
        if isinstance(box, Box):  # JAX also puts placeholders here.
            region.low, region.high, region.constrained = box.low, box.high, box.constraints is not None
        return region

    def as_space(self) -> Space:
        """Return the space with its ranges and constraints, even after a JAX transformation."""
        if not any(isinstance(end, float) and math.isnan(end) for end in jax.tree.leaves(self.space)):
            return self.space
        ends = [end for pair in zip(self.low, self.high, strict=True) for end in pair]
        space, constraints = jax.tree.unflatten(jax.tree.structure(self.space), ends), self.box.constraints
        sides = zip(constraints.functions, constraints.equal, strict=True) if constraints else ()
        functions = [lambda x, f=f, s=s: s * f(x) for f, equal in sides for s in (1, -1)[: 1 + equal]]
        return with_constraints(space, tuple(Constraint(f, space.factors) for f in functions))

    def encode(self, what: str, table: Any, *, skips: bool = False) -> Float[np.ndarray, "points factors"]:
        """Return the user's settings as points, and raise if any is outside the region.

        A setting may miss a constraint by its rounding, up to a thousandth of each range.

        Args:
            skips: whether a subject may lack some samples.
        """
        table, is_skipped = with_stand_ins(self.space, what, table) if skips else (table, False)
        if np.any(is_skipped):
            self.encode(what, table)
            return np.where(is_skipped, SKIPPED, encode(what, table, self.space.factors))
        points = encode(what, table, self.space.factors)
        if any(constraint.implied for constraint in constraints_of(self.space)):
            points = self.standard(points)
        if not (allowed := self.allows(points)).all():
            raise DesignError(
                f"The setting {self.describe(points[~allowed][0])} in {what} is not an allowed combination. "
                "Drop it, or add it to the space."
            )
        nearest, reached = self.restored(points)
        moves = np.abs(nearest - points)[:, self.continuous]
        near = reached & (moves <= 1e-3 * (self.high - self.low)).all(axis=1)
        if not near.all():
            raise DesignError(
                f"The setting {self.describe(points[~near][0])} in {what} breaks a constraint"
                + f", or the mixture does not sum to {self.space.total:g}" * bool(self.space.mixture)
                + ". Move it, or drop it."
            )
        return points

    def restored(
        self, points: Array, free: Any = True, steps: int = 60
    ) -> tuple[Float[Array, "points factors"], Bool[Array, " points"]]:
        """Return nearby points that keep the constraints, and whether one was found for each.

        Only the `free` factors move, by at most `steps` Newton steps. Each point goes to its nearest piece,
        unless the states of another follow its coordinates.
        """
        if not self.constrained or not len(points):
            return points, np.ones(len(points), bool)
        with_states = self.with_pieces(points)
        rows = _on_each(retract_kernel, self.box, with_states, free * (self.high - self.low), steps)
        sites, inside = rows[:, :-1], rows[:, -1] > 0
        if self.pieces is not None:  # A piece's ranges can move a point even when `steps` is 0.
            rounding = by_precision(1e-13, 2e-6) * (self.high - self.low)
            still = (abs(sites - points[:, self.continuous]) <= rounding).all(axis=1)
            inside &= still | (steps > 0)
        return self.join(sites, points[:, self.discrete]), inside

    def standard(self, points: Array) -> Array:
        """Return the points with their interchangeable times or alternatives sorted."""
        return in_standard_order(points, interchangeable_in(self.space))

    def with_pieces(self, points: Array) -> Array:
        """Return each point followed by the states of its piece, in which a kernel then keeps it."""
        if self.pieces is None or points.shape[1] > len(self.space.names):
            return points
        states = _on_each(pieces_kernel, self.box, points, self.pieces.empty_states(points.shape[1]))
        return namespace(points, states).hstack([points, states])

    def admitted(self, points: Array) -> tuple[Array, Array]:
        """Move arbitrary points into the region and onto its levels. Return them, and which succeeded."""
        xp = namespace(points, self.low)
        finite, points = xp.isfinite(points).all(axis=1), xp.nan_to_num(points)
        combinations = points[:, self.discrete]
        for j, levels in enumerate(map(np.sort, self.levels)):
            nearest = xp.searchsorted((levels[1:] + levels[:-1]) / 2, combinations[:, j])
            combinations = put(combinations, (slice(None), j), xp.asarray(levels)[nearest])
        sites = xp.clip(points[:, self.continuous], self.low, self.high)
        points, inside = self.restored(self.join(sites, combinations))
        return points, finite & inside & self.allows(points)

    def feasible(self, points: np.ndarray) -> np.ndarray:
        """Return whether each point keeps the constraints. The points must be within the ranges."""
        return self.restored(points, steps=0)[1]

    def contains(self, points: np.ndarray) -> np.ndarray:
        """Return whether each point has the region's levels, is in its ranges and keeps its constraints."""
        points = within_windows(self.space, points)
        sites, slack = points[:, self.continuous], 1e-6 * (self.high - self.low)
        inside = ((sites >= self.low - slack) & (sites <= self.high + slack)).all(axis=1)
        inside &= self.allows(points)
        for column, levels in zip(self.discrete, self.levels, strict=True):
            inside &= np.isin(points[:, column], levels)
        if self.constrained and inside.any():
            nearest, reached = self.restored(self.standard(points[inside]))
            moves = np.abs(nearest - self.standard(points[inside]))[:, self.continuous]
            inside[inside] = reached & (moves <= 1e3 * slack).all(axis=1)  # A table may have rounded them.
        return inside

    def constraint_values(self, points: np.ndarray) -> np.ndarray:
        """Return a column for each value of the constraints, and then one for a mixture's sum / total - 1."""
        assert self.box.constraints is not None
        with own_settings():
            return values_at(self.box.constraints, points, 2**14)

    def capacities(self, points: np.ndarray) -> np.ndarray:
        """Return the most runs that each point can take, which is infinite if the space sets no limit."""
        if self.space.capacity is None:
            return np.full(len(points), np.inf)
        keys, most = self._capacities
        return most[np.searchsorted(keys, self.combination_keys(points))]

    @functools.cached_property
    def _capacities(self) -> tuple[np.ndarray, np.ndarray]:
        """The sorted keys of the allowed combinations, and their capacities in the same order."""
        order = np.argsort(keys := row_keys(np.asarray(self.space.allowed)))
        return keys[order], np.asarray(self.space.capacity)[order]

    def coordinates(self, columns: Mapping[str, Any]) -> Float[np.ndarray, "points factors"]:
        """Return columns of settings as points, as `encode` does, but let numbers lie outside the region.

        A level that is a string must be one of its factor's.
        """
        encoded = []
        for name, factor in self.space.factors.items():
            column = columns[name]
            is_text = getattr(factor, "labels", None) or isinstance(column[0], str)
            encoded.append(
                as_coordinates(factor, name, list(column))
                if is_text
                else finite_array(f"Factor {name!r}", column)
            )
        return np.column_stack(encoded)

    def decode(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Return a column of settings for each factor, with string levels by name."""
        points = as_nan(points)
        return {name: as_settings(f, points[:, i]) for i, (name, f) in enumerate(self.space.factors.items())}

    def describe(self, point: np.ndarray) -> str:
        """Return one point as text for a message, such as "dose = 2.5, lot = 'new'"."""
        values = {name: column[0] for name, column in self.decode(point[None]).items()}
        return ", ".join(
            f"{k} = {v!r}" if isinstance(v, str) else f"{k} = {v:.8g}" for k, v in values.items()
        )

    def allows(self, points: Array) -> Array:
        """Return whether each point's combination is in the space's `allowed` list, if it has one."""
        if self.table is None:
            return np.ones(len(points), bool)
        rows = points[:, self.discrete].reshape(-1, self.table.shape[1])
        if namespace(points) is jnp:
            is_listed = (rows[:, None] == self.table).all(axis=2).any(axis=1)
        else:
            is_listed = np.isin(row_keys(rows), row_keys(self.table))
        return is_listed.reshape(len(points), self.set_size).all(axis=1)

    @property
    def is_listed(self) -> bool:
        """Whether the combinations are the rows of a table, or sets of those that are few enough to list."""
        return self.table is not None and (self.set_size == 1 or self.combination_count <= _MOST_SETS)

    def combination_keys(self, points: Array) -> Array:
        """Return a hash of each point's combination of levels."""
        return row_keys(points[:, self.discrete])

    def combinations(self, most: int, rng: np.random.Generator) -> Float[np.ndarray, "combinations discrete"]:
        """Return every combination of levels, a row each, or a sample of `most` if there are more."""
        table, count = self.table, self.combination_count
        if table is not None and count <= most:
            return table if self.set_size == 1 else every_set(table, self.set_size)
        if table is not None and self.set_size == 1:
            return table[rng.choice(count, most, replace=False)]
        if table is not None:
            return table[rng.integers(len(table), size=(most, self.set_size))].reshape(most, -1)
        if count > most:
            return np.column_stack([rng.choice(levels, most) for levels in self.levels])
        return product(self.levels)

    def join(
        self, sites: Float[Array, "points continuous"], combinations: Float[Array, "points discrete"]
    ) -> Float[Array, "points factors"]:
        """Return the points that have these continuous and discrete coordinates."""
        if namespace(sites, combinations) is jnp:
            columns = [
                *jnp.unstack(jnp.asarray(sites), axis=1),
                *jnp.unstack(jnp.asarray(combinations), axis=1),
            ]
            return jnp.stack([columns[j] for j in np.argsort(self.continuous + self.discrete)], axis=1)
        if not self.discrete:
            return np.array(sites, float, order="C")
        points = np.empty((len(sites), len(self.space.names)))
        points[:, self.continuous] = sites
        points[:, self.discrete] = combinations
        return points

    def clipped(self, points: Array, sites: Array) -> Array:
        """Return `points` with `sites` as their continuous coordinates, clipped to the ranges."""
        return self.join(sites.clip(self.low, self.high), points[:, self.discrete])

    def moved(self, points: Array, sites: Array) -> Array:
        """Return `points` moved to `sites` and kept in the region. One that finds no place stays put."""
        return self.kept_in(self.clipped(points, sites), points)

    def kept_in(self, points: Float[Array, "... factors"], before: Array) -> Float[Array, "... factors"]:
        """Return the points brought into the region, with those of `before` wherever that fails."""
        if not self.constrained:
            return points
        restored, inside = self.restored(points.reshape(-1, points.shape[-1]))
        inside = inside.reshape(*points.shape[:-1], 1)
        return namespace(points).where(inside, restored.reshape(points.shape), before)


def _on_each(kernel: Kernel, box: Box, points: Array, *options: Any) -> Array:
    """Return the row of `kernel(box, *options, ...)` for each point."""
    if namespace(points) is np:
        with own_settings():
            return Batching(2048, 16, cores()).call(functools.partial(kernel, box, *options), points)
    if platform() != "cpu":
        return Batching(2048, 128, 1).call(functools.partial(kernel, box, *options), points)
    return in_equal_batches(functools.partial(_one_batch(kernel), box, options), _TRACED_BATCH, points)


@functools.cache
def _one_batch(kernel: Kernel) -> Callable[[Box, Any, Array], Array]:
    """Return the kernel as a subroutine, which a traced solve compiles once for all the steps that use it."""

    @subroutine
    def batch(box: Box, options: tuple[Any, ...], points: Array) -> Array:
        """Run the kernel on all of `points` as a single batch."""
        return kernel.function(box, *options, Batching(len(points), len(points), 1), len(points), points)

    return batch


@functools.lru_cache(16)
def _pieces(structure: Any, *ends: float) -> Pieces:
    """Return the pieces of the space that has this pytree structure and these ends, which key the cache."""
    region = Region(structure.unflatten(ends))
    with eagerly():
        levels = region.combinations(MOST_PIECES, np.random.default_rng(0))
        points = region.join(np.zeros((len(levels), len(region.continuous))), levels)
        return list_pieces(region.box, points, region.combination_count <= MOST_PIECES)


def with_constraints(space: Space, constraints: tuple[Constraint, ...]) -> Space:
    """Return a copy of the space that has these constraints in place of its own."""
    return with_fields(space, _constraints=constraints)


def unconstrained(space: Space) -> Space:
    """Return a copy of the space with its ranges and its allowed combinations, and no other rule."""
    return with_fields(space, _constraints=(), mixture=())


def product(axes: Sequence[np.ndarray]) -> np.ndarray:
    """Return the Cartesian product of the axes as rows, with the last axis running fastest."""
    rows = np.empty((math.prod(map(len, axes)), len(axes)))
    outer = 1
    for j, axis in enumerate(axes):
        rows.reshape(outer, len(axis), -1, len(axes))[..., j] = axis[:, None]
        outer *= len(axis)
    return rows
