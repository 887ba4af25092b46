"""The kinds of factor."""

from collections.abc import Iterable, Mapping, Sequence, Sized
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..backend.static import StaticArray
from ..base.checks import (
    distinct_names,
    finite_array,
    is_traced,
    not_concrete,
    number,
    sequence,
    traced_array,
)
from ..base.errors import DesignError, listing, suggestion
from .rows import cells_of

# A value this close to a level or an end, as a share of the gap or the range, was meant to be it.
_SLACK = 1e-6


class Continuous(eqx.Module):
    """A factor that can take any value in a range.

    Args:
        low, high: the ends of the range. For `solve`, they may be traced.

    Example:
        >>> dose = fl.Continuous(0, 200)
        >>> dose.low, dose.high
        (0.0, 200.0)
    """

    low: float
    high: float

    def __init__(self, low: float, high: float) -> None:
        self.low, self.high = _end("The low end of a range", low), _end("The high end of a range", high)
        if is_traced(self.low, self.high):
            return
        if self.low > self.high:
            raise DesignError(f"The range from {low} to {high} is reversed. Put the low end first.")
        if self.low == self.high:
            raise DesignError(
                f"The range from {low} to {high} has no width. To hold a factor fixed, give it one level."
            )

    def _encode(self, name: str, column: Sequence[Any]) -> np.ndarray:
        """Return the user's values as coordinates, or raise if one is outside the range."""
        values = finite_array(f"Factor {name!r}", column)
        inside = np.clip(values, self.low, self.high)
        outside = np.abs(values - inside) > _SLACK * (self.high - self.low)
        if outside.any():
            raise DesignError(
                f"{name} = {values[outside][0]:.10g} is outside its range, {self.low:.10g} to "
                f"{self.high:.10g}. Move the point or widen the range."
            )
        return inside


class Discrete(eqx.Module):
    """A factor with listed levels.

    Args:
        levels: numbers; or strings, which reach `hfunc` as their index.

    Example:
        >>> lot = fl.Discrete(["A", "B", "C"])
        >>> lot.levels, lot.codes.tolist()
        (('A', 'B', 'C'), [0.0, 1.0, 2.0])
    """

    _codes: StaticArray = eqx.field(static=True)
    labels: tuple[str, ...] | None = eqx.field(static=True)
    _kind: type = eqx.field(static=True)

    def __init__(self, levels: Iterable[float] | Iterable[str]) -> None:
        if isinstance(levels, jax.core.Tracer):
            raise not_concrete("The list of levels")
        listed = cells_of("The levels of a factor", levels)
        if not len(listed):
            raise DesignError("A discrete factor has no levels. Give at least one.")
        # An array holds one type, so its extremes speak for all of it.
        sample = [listed.min(), listed.max()] if isinstance(listed, np.ndarray) else listed
        whole = all(isinstance(level, int | np.integer) and abs(int(level)) < 2**53 for level in sample)
        truths = all(isinstance(level, bool | np.bool_) for level in sample)
        self._kind = np.bool_ if truths else np.int64 if whole else np.float64
        if any(isinstance(level, str) for level in sample):
            if not all(isinstance(level, str) for level in listed):
                raise DesignError(f"The levels {listing(listed)} mix strings and numbers. Use one kind.")
            self.labels = distinct_names("Levels", listed)
            self._codes = StaticArray(np.arange(len(listed), dtype=np.float64))
            return
        self.labels = None
        self._codes = StaticArray(finite_array("The list of levels", listed))
        if self.codes.ndim != 1 or len(np.unique(self.codes)) < len(listed):
            raise DesignError(
                f"The levels {listing(self.codes.tolist())} must be single numbers, each given once."
            )

    def __repr__(self) -> str:
        return f"Discrete([{listing(self.levels)}])"

    @property
    def codes(self) -> np.ndarray:
        """The levels as `hfunc` sees them, which are the numbers themselves or the strings' indices."""
        return self._codes.array

    @property
    def levels(self) -> tuple[float, ...] | tuple[str, ...]:
        """The levels, as they were given."""
        return self.labels or tuple(self._decode(self.codes).tolist())

    def _encode(self, name: str, column: Sequence[Any]) -> np.ndarray:
        """Return the user's values as coordinates. A string level may be given by name or by index."""
        if self.labels:
            index = {label: i for i, label in enumerate(self.labels)}
            for value in column:
                if isinstance(value, str) and value not in index:
                    raise self._no_level(name, value)
            column = [index[value] if isinstance(value, str) else value for value in column]
        values = finite_array(f"Factor {name!r}", column)
        ordered = np.sort(self.codes)
        nearest = nearest_of(ordered, values)
        gap = np.diff(ordered).min() if len(ordered) > 1 else abs(ordered[0])
        # The second term admits levels that have been through float32.
        slack = np.minimum(_SLACK * gap + 1e-7 * np.abs(nearest), gap / 10)
        if (missed := np.abs(values - nearest) > slack).any():
            raise self._no_level(name, values[missed][0].item())
        return nearest

    def _decode(self, column: np.ndarray) -> np.ndarray:
        """Return coordinates as levels, in the type that the user gave those in."""
        if self.labels:
            return np.array(self.labels, dtype=object)[column.astype(int)]
        return column if np.isnan(column).any() else column.astype(self._kind)

    def _no_level(self, name: str, value: Any) -> DesignError:
        """Return the error for a value that is not one of the levels."""
        hint = suggestion(value, self.labels or ())
        return DesignError(
            f"{value!r} is not a level of {name!r}.{hint} Its levels are {listing(self.levels)}."
        )


Factor = Continuous | Discrete


class Times(eqx.Module):
    """A subject's sampling times. As the factor "t", it fills the columns `t1`, `t2` and so on.

    Args:
        windows: a `(low, high)` for each time. One with equal ends is a fixed time. Times with the same
            window are interchangeable, and come back sorted.

    Example:
        >>> fl.Space({"t": fl.Times([(0, 24)] * 3)}).names
        ('t1', 't2', 't3')
    """

    _factors: tuple[Factor, ...]

    def __init__(self, windows: Iterable[Sequence[float]]) -> None:
        pairs = sequence("The windows of Times", windows)
        if not pairs or not all(isinstance(pair, Sized) and len(pair) == 2 for pair in pairs):
            raise DesignError(
                "Times takes a window (low, high) for each sample. For four samples in a day, write "
                "Times([(0, 24)] * 4)."
            )
        self._factors = tuple(map(factor_for, pairs))

    def __repr__(self) -> str:
        return f"Times({list(self.windows)})"

    @property
    def windows(self) -> tuple[tuple[float, float], ...]:
        """The `(low, high)` of each time."""
        return tuple(map(ends_of, self._factors))


def factor_for(window: Sequence[float]) -> Factor:
    """Return the factor for one sampling time. A window with equal ends is a fixed time."""
    low, high = window
    if not is_traced(low, high) and low == high:
        return Discrete([number("A fixed time", low)])
    return Continuous(low, high)


def as_coordinates(factor: Factor, name: str, column: Any) -> np.ndarray:
    """Return the user's values of a factor as coordinates, or raise if one is not among its settings."""
    return factor._encode(name, column)  # noqa: SLF001


def as_settings(factor: Factor, column: np.ndarray) -> np.ndarray:
    """Return a factor's coordinates as the user writes them, with string levels by name."""
    return factor._decode(column) if isinstance(factor, Discrete) else column  # noqa: SLF001


def is_boolean(factor: Discrete) -> bool:
    """Return whether a factor's levels are True and False."""
    return np.asarray(factor.levels).dtype == bool


def ends_of(factor: Factor) -> tuple[float, float]:
    """Return a factor's lowest and highest coordinates."""
    if isinstance(factor, Continuous):
        return factor.low, factor.high
    return float(factor.codes.min()), float(factor.codes.max())


def _end(what: str, value: Any) -> Any:
    """Return an end of a range as one number, which may be traced."""
    if not is_traced(value):
        return number(what, value)
    if (end := traced_array(what, value)).shape:
        raise DesignError(f"{what} has shape {end.shape}. Give one number, or use vmap over the ends.")
    return end


def string_levels(factors: Mapping[str, Factor]) -> dict[str, tuple[str, ...]]:
    """Return the string levels by factor name, for the factors that have them."""
    return {name: f.labels for name, f in factors.items() if isinstance(f, Discrete) and f.labels}


def nearest_of(ordered: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return the nearest of the `ordered` values, which must rise, to each of `wanted`."""
    return ordered[np.searchsorted((ordered[1:] + ordered[:-1]) / 2, wanted)]
