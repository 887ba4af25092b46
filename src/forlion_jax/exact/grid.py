"""The settings that a device can be set to."""

import math
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import numpy as np

from ..base.checks import instance, number
from ..base.errors import DesignError, unknown
from ..space.region import Region, product

_ATTEMPTS = [(1, 0.0), (12, 0.5), (24, 1.5), (48, 4.0)]  # so many nudges, of up to so many steps


class Grid:
    """Whole multiples of a step, inside each range. A factor without a step stays free.

    Attributes:
        steps: for each continuous factor; 0 where it is free.
    """

    def __init__(self, region: Region, steps: Mapping[str, float] | None) -> None:
        steps = {} if steps is None else steps
        instance("`grid`", steps, Mapping, "a dict of steps by factor, such as {'dose': 0.5}")
        self.region, self.by_name = region, dict[str, float]()
        self.steps = np.zeros(len(region.continuous))
        self._multiples: dict[int, tuple[Fraction, int, int]] = {}
        names = [region.space.names[column] for column in region.continuous]
        self._mixed = np.isin(np.arange(len(names)), region.mixed)
        for name, given in steps.items():
            if name not in region.space.names:
                raise unknown("factor in `grid`", name, region.space.names)
            if name not in names:
                raise DesignError(f"{name!r} is discrete, so it takes no step. Leave it out of `grid`.")
            j = names.index(name)
            step = self.by_name[name] = self.steps[j] = number(f"The step of {name!r}", given, positive=True)
            low, high = region.low[j], region.high[j]
            if max(abs(low), abs(high)) > 1e14 * step:
                raise DesignError(
                    f"The step of {name!r} is finer than floats can hold. Leave it out of `grid`."
                )
            first, last = math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9)
            if first > last:
                raise DesignError(
                    f"No multiple of {step:g} lies in the range of {name!r}, {low:g} to {high:g}. "
                    "Use a finer step."
                )
            # As a fraction, three steps of 0.1 are 0.3 and not 0.30000000000000004.
            simple = Fraction(step).limit_denominator(10**4)
            self._multiples[j] = simple if float(simple) == step else Fraction(repr(step)), first, last

    def snap(self, points: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
        """As `nearest`, with `otherwise` where there is none."""
        nearest, found = self.nearest(points)
        return np.where(found[:, None], nearest, otherwise)

    def nearest(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Nearby settings in the region, and where one was found. On a constraint, it looks ever further."""
        region, rng = self.region, np.random.default_rng(0)
        if not region.walled:
            return self._rounded(points, 0.0), np.ones(len(points), bool)
        points, restored = region.restored(points)
        settings, found = points.copy(), np.zeros(len(points), bool)
        for count, reach in _ATTEMPTS if self.by_name else _ATTEMPTS[:1]:
            if not len(lost := np.flatnonzero(restored & ~found)):
                break
            origins = np.repeat(points[lost], count, axis=0)
            nudges = np.tile(rng.uniform(-reach, reach, (count, len(self.steps))), (len(lost), 1))
            tried, inside = region.restored(
                self._rounded(origins, nudges), self.steps == 0, 8 * (not self.steps.all())
            )
            distances = np.square((tried - origins)[:, region.continuous] / (region.high - region.low)).sum(
                axis=1
            )
            best = np.where(inside, distances, np.inf).reshape(-1, count).argmin(axis=1) + count * np.arange(
                len(lost)
            )
            settings[lost], found[lost] = tried[best], inside[best]
        return settings, found

    def _rounded(self, points: np.ndarray, nudges: Any) -> np.ndarray:
        """A mixture's parts hand their rounding errors on, from the coarsest to the finest."""
        sites, owed = points[:, self.region.continuous], np.zeros(len(points))
        nudges = np.broadcast_to(nudges, sites.shape)
        mixed = [j for j in np.argsort(-self.steps) if self.steps[j] and self._mixed[j]]
        for j in [*(j for j in self._multiples if j not in mixed), *mixed]:
            _, first, last = self._multiples[j]
            closes = j in mixed[-1:] and self.steps[self._mixed].all()
            wanted = sites[:, j] + owed
            multiples = np.floor(wanted / self.steps[j] + (0 if closes else nudges[:, j]) + 0.5 + 1e-9)
            sites[:, j] = self._at(j, np.clip(multiples, first, last))
            owed = (wanted - sites[:, j]) * self._mixed[j]
        return self.region.clipped(points, sites)

    def sites(self, most: int) -> np.ndarray | None:
        """Every site, if there are no more than `most`."""
        if not self.steps.all() or math.prod(b - a + 1 for _, a, b in self._multiples.values()) > most:
            return None
        return product(
            [self._at(j, np.arange(a, b + 1.0)) for j, (_, a, b) in sorted(self._multiples.items())]
        )

    def _at(self, j: int, multiples: np.ndarray) -> np.ndarray:
        step = self._multiples[j][0]
        values = multiples * float(step.numerator) / float(step.denominator) + 0.0
        return np.clip(values, self.region.low[j], self.region.high[j])
