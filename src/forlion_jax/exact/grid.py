"""The grid of settings that an experiment's equipment can be set to."""

import math
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import numpy as np

from ..backend.arrays import Array, by_precision, namespace, put, rows_of
from ..base.checks import finite_array, instance, number
from ..base.errors import DesignError
from ..space.factors import nearest_of
from ..space.region import Region, product
from ..space.space import columns_of, interchangeable_in

_ATTEMPTS = [(1, 0.0), (12, 0.5), (24, 1.5), (48, 4.0)]  # the number of nudges, and their reach in steps


Steps = dict[str, Any]  # a step, or a tuple of the only values, by factor


def read_steps(region: Region, steps: Mapping[str, Any] | None) -> Steps:
    """Check the user's `grid`, and return a step or a sorted tuple of values for each factor in it."""
    steps, checked = {} if steps is None else steps, Steps()
    instance("`grid`", steps, Mapping, "a dict of steps by factor, such as {'dose': 0.5}")
    for name, step in steps.items():
        if not set(columns_of(region.space, "`grid`", name)) & set(region.continuous):
            raise DesignError(f"{name!r} is discrete, so it takes no step. Leave it out of `grid`.")
        if np.iterable(step) and not isinstance(step, str):
            checked[name] = tuple(np.unique(finite_array(f"The grid of {name!r}", list(step))).tolist())
        else:
            checked[name] = number(f"The step of {name!r}", step, positive=True)
    return checked


class Grid:
    """The settings inside each range that are whole multiples of a step, or listed values.

    A factor with neither stays free.

    Attributes:
        by_name: the user's `grid`, as `read_steps` returns it.
        steps: the step of each continuous factor, or 0 if it is free. For a list, it is the least difference.
    """

    def __init__(self, region: Region, steps: Mapping[str, Any] | None) -> None:
        self.region, self.by_name, xp = region, read_steps(region, steps), namespace(region.low)
        self.steps = np.zeros(len(region.continuous))
        self._multiples: dict[int, tuple[Fraction, Array, Array]] = {}
        self._mixed = np.isin(np.arange(len(self.steps)), region.mixed)
        self._listed: dict[int, np.ndarray] = {}
        by_column = {
            column: step
            for name, step in self.by_name.items()
            for column in columns_of(region.space, "`grid`", name)
        }
        self._interchangeable = all(
            len({tuple(map(by_column.get, member)) for member in group}) == 1
            for group in interchangeable_in(region.space)
        )
        for column in [column for column in by_column if column in region.continuous]:
            j, name, step = region.continuous.index(column), region.space.names[column], by_column[column]
            low, high = region.low[j], region.high[j]
            if isinstance(step, tuple):
                self._list(j, name, np.array(step))
                continue
            self.steps[j] = step
            slack = 1e-9 + by_precision(0, 3e-7) * xp.maximum(abs(low), abs(high)) / step
            first, last = xp.ceil(low / step - slack), xp.floor(high / step + slack)
            if xp is np and max(abs(low), abs(high)) > by_precision(1e14, 1e6) * step:
                raise DesignError(
                    f"The step of {name!r} is finer than floats can hold. Leave it out of `grid`."
                )
            if xp is np and first > last:
                raise DesignError(
                    f"No multiple of {step:g} lies in the range of {name!r}, {low:g} to {high:g}. "
                    "Use a finer step."
                )
            # As a fraction, three steps of 0.1 are 0.3 and not 0.30000000000000004.
            simple = Fraction(step).limit_denominator(10**4)
            first = xp.where(first > last, np.nan, first)
            self._multiples[j] = simple if float(simple) == step else Fraction(repr(step)), first, last

    def _list(self, j: int, name: str, values: np.ndarray) -> None:
        """Record the listed values that lie in the range of continuous factor j. Raise if none does."""
        low, high = self.region.low[j], self.region.high[j]
        if namespace(low) is not np:
            raise DesignError(f"The grid of {name!r} is a list, which only exact_design takes. Give a step.")
        if not len(inside := values[(values >= low) & (values <= high)]):
            raise DesignError(
                f"No value in the grid of {name!r} lies in its range, {low:g} to {high:g}. Add one."
            )
        self._listed[j], self.steps[j] = inside, np.diff(inside).min(initial=high - low)

    def standard(self, points: Array) -> Array:
        """Sort each point's interchangeable times or alternatives, unless their grids differ.

        Sorting could then take a value off its own grid.
        """
        return self.region.standard(points) if self._interchangeable else points

    def rounded(self, points: np.ndarray, movable: np.ndarray) -> np.ndarray:
        """Return the points with their `movable` factors rounded to the grid, whatever the constraints."""
        return np.where(movable, self._rounded(points, 0.0), points)

    def toward(self, sites: np.ndarray, sign: int) -> np.ndarray:
        """Return the first grid values at or above (`sign` 1) or below (-1) these sites.

        Where the grid ends before that, its last value is taken.
        """
        sites = sites.clip(self.region.low, self.region.high)
        for j, (_, first, last) in self._multiples.items():
            sites[:, j] = self._at(
                j, (sign * np.ceil(sign * sites[:, j] / self.steps[j] - 1e-9)).clip(first, last)
            )
        for j, values in self._listed.items():
            places = np.searchsorted(values, sites[:, j] - sign * 1e-9 * self.steps[j]) - (sign < 0)
            sites[:, j] = values[places.clip(0, len(values) - 1)]
        return sites

    def snap(self, points: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
        """Return a nearby grid point in the region for each point, or `otherwise` where none is found."""
        nearest, on_grid = self.nearest(points)
        return np.where(on_grid[:, None], nearest, otherwise)

    def nearest(self, points: Array) -> tuple[Array, Array]:
        """Return nearby grid points in the region, in their standard order, and whether each was found."""
        settings, feasible = self.nearest_by(points, np.ones(points.shape[1], bool))
        return self.standard(settings), feasible

    def nearest_by(self, points: Array, movable: np.ndarray) -> tuple[Array, Array]:
        """Return nearby grid points in the region, and whether each was found, by moving only some factors.

        If plain rounding breaks a constraint, random nudges of ever more steps are tried.
        """
        xp, region, rng = namespace(points), self.region, np.random.default_rng(0)
        if not region.constrained:
            return xp.where(movable, self._rounded(points, 0.0), points), np.ones(len(points), bool)
        moving = movable[region.continuous]
        original, (points, restored) = points, region.restored(points, moving)
        restored &= (points == original)[:, ~movable].all(axis=1)  # a piece's own ranges may have moved it
        settings, feasible = points, xp.zeros(len(points), bool)
        for count, reach in _ATTEMPTS if self.by_name else _ATTEMPTS[:1]:
            lost = rows_of(restored & ~feasible)
            if not len(origins := points[lost].repeat(count, axis=0)):
                break
            nudges = np.tile(rng.uniform(-reach, reach, (count, len(self.steps))), (len(origins) // count, 1))
            free = moving & (self.steps == 0)
            nudged = xp.where(movable, self._rounded(origins, nudges), origins)
            tried, inside = region.restored(nudged, free, 8 * bool(free.any()))
            tried = xp.where(movable, tried, origins)
            moves = (tried - origins)[:, region.continuous] / (region.high - region.low)
            best = xp.where(inside, xp.square(moves).sum(axis=1), np.inf).reshape(-1, count).argmin(axis=1)
            best += count * np.arange(len(best))
            settings = put(settings, lost, xp.where(feasible[lost][:, None], settings[lost], tried[best]))
            feasible = put(feasible, lost, feasible[lost] | inside[best])
        return settings, feasible

    def _rounded(self, points: Array, nudges: Any) -> Array:
        """Return the points rounded to the grid, after adding `nudges`, which are counted in steps.

        A mixture's parts hand their rounding errors on, from the coarsest to the finest, to keep their total.
        """
        xp, sites, owed = namespace(points), points[:, self.region.continuous], np.zeros(len(points))
        nudges = np.broadcast_to(nudges, sites.shape)
        mixed = [j for j in np.argsort(-self.steps) if j in self._multiples and self._mixed[j]]
        for j, values in self._listed.items():
            sites[:, j] = nearest_of(values, sites[:, j] + nudges[:, j] * self.steps[j])
        for j in [*(j for j in self._multiples if j not in mixed), *mixed]:
            _, first, last = self._multiples[j]
            closes = j in mixed[-1:] and self.steps[self._mixed].all()
            wanted = sites[:, j] + owed
            multiples = xp.floor(wanted / self.steps[j] + (0 if closes else nudges[:, j]) + 0.5 + 1e-9)
            sites = put(sites, (slice(None), j), self._at(j, xp.clip(multiples, first, last)))
            owed = (wanted - sites[:, j]) * self._mixed[j]
        return self.region.clipped(points, sites)

    def sites(self, most: int) -> np.ndarray | None:
        """Return every site of the grid, or None if a factor is free or there are more than `most`."""
        counts = [*(int(b - a) + 1 for _, a, b in self._multiples.values()), *map(len, self._listed.values())]
        if not self.steps.all() or math.prod(counts) > most:
            return None
        axes = {
            j: self._at(j, np.arange(a, b + 1.0)) for j, (_, a, b) in self._multiples.items()
        } | self._listed
        return product([axes[j] for j in sorted(axes)])

    def values(self, j: int, wanted: np.ndarray) -> np.ndarray:
        """Return the distinct grid values of continuous factor j that are nearest to the `wanted` ones."""
        if j not in self._multiples:
            return np.unique(nearest_of(self._listed[j], wanted) if j in self._listed else wanted)
        return np.unique(self._at(j, np.round(wanted / self.steps[j]).clip(*self._multiples[j][1:])))

    def _at(self, j: int, multiples: Array) -> Array:
        """Return these multiples of the step of continuous factor j, clipped to its range."""
        step = self._multiples[j][0]
        values = multiples * float(step.numerator) / float(step.denominator) + 0.0
        return values.clip(self.region.low[j], self.region.high[j])
