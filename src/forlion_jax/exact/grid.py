"""The settings that a device can be set to."""

import math
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import numpy as np

from ..backend.arrays import Array, by_precision, namespace, put, rows_of
from ..base.checks import instance, number
from ..base.errors import DesignError, unknown
from ..space.region import Region, product

_ATTEMPTS = [(1, 0.0), (12, 0.5), (24, 1.5), (48, 4.0)]  # so many nudges, of up to so many steps


def read_steps(region: Region, steps: Mapping[str, float] | None) -> dict[str, float]:
    steps = {} if steps is None else steps
    instance("`grid`", steps, Mapping, "a dict of steps by factor, such as {'dose': 0.5}")
    for name in steps:
        if name not in region.space.names:
            raise unknown("factor in `grid`", name, region.space.names)
        if region.space.names.index(name) in region.discrete:
            raise DesignError(f"{name!r} is discrete, so it takes no step. Leave it out of `grid`.")
    return {name: number(f"The step of {name!r}", given, positive=True) for name, given in steps.items()}


class Grid:
    """Whole multiples of a step, inside each range. A factor without a step stays free.

    Attributes:
        steps: for each continuous factor; 0 where it is free.
    """

    def __init__(self, region: Region, steps: Mapping[str, float] | None) -> None:
        self.region, self.by_name, xp = region, read_steps(region, steps), namespace(region.low)
        self.steps = np.zeros(len(region.continuous))
        self._multiples: dict[int, tuple[Fraction, Array, Array]] = {}
        self._mixed = np.isin(np.arange(len(self.steps)), region.mixed)
        for name, step in self.by_name.items():
            j = region.continuous.index(region.space.names.index(name))
            low, high, self.steps[j] = region.low[j], region.high[j], step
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

    def snap(self, points: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
        """As `nearest`, with `otherwise` where there is none."""
        nearest, found = self.nearest(points)
        return np.where(found[:, None], nearest, otherwise)

    def nearest(self, points: Array) -> tuple[Array, Array]:
        """Nearby settings in the region, and where one was found. On a constraint, it looks ever further."""
        xp, region, rng = namespace(points), self.region, np.random.default_rng(0)
        if not region.constrained:
            return self._rounded(points, 0.0), np.ones(len(points), bool)
        points, restored = region.restored(points)
        settings, found = points, xp.zeros(len(points), bool)
        for count, reach in _ATTEMPTS if self.by_name else _ATTEMPTS[:1]:
            lost = rows_of(restored & ~found)
            if not len(origins := points[lost].repeat(count, axis=0)):
                break
            nudges = np.tile(rng.uniform(-reach, reach, (count, len(self.steps))), (len(origins) // count, 1))
            free, steps = self.steps == 0, 8 * (not self.steps.all())
            tried, inside = region.restored(self._rounded(origins, nudges), free, steps)
            moves = (tried - origins)[:, region.continuous] / (region.high - region.low)
            best = xp.where(inside, xp.square(moves).sum(axis=1), np.inf).reshape(-1, count).argmin(axis=1)
            best += count * np.arange(len(best))
            settings = put(settings, lost, xp.where(found[lost][:, None], settings[lost], tried[best]))
            found = put(found, lost, found[lost] | inside[best])
        return settings, found

    def _rounded(self, points: Array, nudges: Any) -> Array:
        """A mixture's parts hand their rounding errors on, from the coarsest to the finest."""
        xp, sites, owed = namespace(points), points[:, self.region.continuous], np.zeros(len(points))
        nudges = np.broadcast_to(nudges, sites.shape)
        mixed = [j for j in np.argsort(-self.steps) if self.steps[j] and self._mixed[j]]
        for j in [*(j for j in self._multiples if j not in mixed), *mixed]:
            _, first, last = self._multiples[j]
            closes = j in mixed[-1:] and self.steps[self._mixed].all()
            wanted = sites[:, j] + owed
            multiples = xp.floor(wanted / self.steps[j] + (0 if closes else nudges[:, j]) + 0.5 + 1e-9)
            sites = put(sites, (slice(None), j), self._at(j, xp.clip(multiples, first, last)))
            owed = (wanted - sites[:, j]) * self._mixed[j]
        return self.region.clipped(points, sites)

    def sites(self, most: int) -> np.ndarray | None:
        """Every site, if there are no more than `most`."""
        if not self.steps.all() or math.prod(int(b - a) + 1 for _, a, b in self._multiples.values()) > most:
            return None
        return product(
            [self._at(j, np.arange(a, b + 1.0)) for j, (_, a, b) in sorted(self._multiples.items())]
        )

    def values(self, j: int, wanted: np.ndarray) -> np.ndarray:
        """The distinct settings of continuous factor j that are nearest to these."""
        if j not in self._multiples:
            return np.unique(wanted)
        return np.unique(self._at(j, np.round(wanted / self.steps[j]).clip(*self._multiples[j][1:])))

    def _at(self, j: int, multiples: Array) -> Array:
        step = self._multiples[j][0]
        values = multiples * float(step.numerator) / float(step.denominator) + 0.0
        return values.clip(self.region.low[j], self.region.high[j])
