"""The settings that a device can be set to."""

import math
from collections.abc import Mapping
from fractions import Fraction

import numpy as np

from ..errors import DesignError, instance, number, unknown
from ..space.region import Region, product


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

    def snap(self, points: np.ndarray) -> np.ndarray:
        """The nearest settings in the region."""
        sites = points[:, self.region.continuous]
        for j, (_, first, last) in self._multiples.items():
            sites[:, j] = self._at(
                j, np.clip(np.floor(sites[:, j] / self.steps[j] + 0.5 + 1e-9), first, last)
            )
        return self.region.moved(points, sites)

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
