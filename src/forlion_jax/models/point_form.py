"""The conversion of a point, which is a vector to the solver, to what the user's functions take."""

import dataclasses
from typing import Any

from ..backend.arrays import Array, is_traced, namespace, put
from ..base.errors import listing
from ..space.order import sorted_rows
from ..space.space import TimesColumns
from .seamless import seamless


def rising_times(times: Array) -> Array:
    """Return the times sorted."""
    return sorted_rows(times[:, None])[:, 0]


@dataclasses.dataclass(frozen=True)
class PointForm:
    """A converter from a point to the `x` of the user's functions, with sampling times in rising order.

    Attributes:
        names: the factors' names, if x is a dict. It then also has each `Times` as one vector. With None,
            x is a vector.
        times: the name and the columns of each `Times`.
    """

    names: tuple[str, ...] | None
    times: TimesColumns

    def __call__(self, point: Array) -> Any:
        x: Any = point if self.names is None else dict(zip(self.names, point, strict=True))
        for name, columns in self.times:
            times = namespace(point).stack([point[j] for j in columns])
            rising = seamless(rising_times)(times) if is_traced(times) else rising_times(times)
            if self.names is None:
                x = put(x, slice(columns[0], columns[-1] + 1), rising)
            else:
                x[name] = rising
        return x

    def __repr__(self) -> str:
        if self.names is None:
            return "a vector"
        return f"a dict of {listing([*(name for name, _ in self.times), *self.names])}"


@dataclasses.dataclass(frozen=True)
class LongForm:
    """A converter like `form`, for a point that has `count` sorted times in place of its one `Times`."""

    form: PointForm
    count: int

    def __call__(self, point: Array) -> Any:
        if self.form.names is None:
            return point
        [(name, columns)] = self.form.times
        first, other_names = columns[0], [n for j, n in enumerate(self.form.names) if j not in columns]
        values = [*point[:first], *point[first + self.count :]]
        return dict(zip(other_names, values, strict=True)) | {name: point[first : first + self.count]}
