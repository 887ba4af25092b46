"""The checks of plain arguments that every layer shares."""

import itertools
import math
import numbers
import operator
import os
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from . import limits
from .errors import DesignError, listing, unknown


def choice(kind: str, given: Any, known: Collection[str]) -> str:
    if not isinstance(given, str) or given not in known:
        raise unknown(kind, given, known)
    return str(given)


def instance(what: str, given: Any, kinds: type | tuple[type, ...], remedy: str) -> None:
    if not isinstance(given, kinds):
        raise DesignError(f"{what} must be {remedy}, not {type(given).__name__}.")


def is_traced(*given: Any) -> bool:
    """Whether any is or holds a tracer of `jit`, `grad` or `vmap`. A list past the limit is not read."""
    for item in given:
        if isinstance(item, Mapping):  # its keys need not sort
            if is_traced(*item.values()):
                return True
        elif _size(item) <= limits.NUMBERS.most and any(
            isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(item)
        ):
            return True
    return False


def traced_array(what: str, given: Any, dtype: Any = None) -> jax.Array:
    """Floats whose values are not known, and so cannot be checked."""
    try:
        array = jnp.asarray(np.asarray(given, float) if hasattr(given, "to_numpy") else given)
        if jnp.iscomplexobj(array):
            raise TypeError("it is complex")
    except (TypeError, ValueError) as error:
        raise _not_real(what, error) from None
    if dtype is None and jnp.issubdtype(array.dtype, jnp.floating):
        return array
    return array.astype(dtype or float)


def _not_real(what: str, error: Exception) -> DesignError:
    return DesignError(f"{what} must hold real numbers only, in rows of one length ({error}).")


def not_concrete(what: str) -> DesignError:
    return DesignError(
        f"{what.rstrip(',')} is traced by jit, grad or vmap, and its value is needed here. Give plain "
        "numbers, or use fl.solve, where theta, Draws, the ends of ranges and the arrays in your functions "
        "may be traced."
    )


def number(what: str, given: Any, *, positive: bool = False) -> float:
    """A finite float."""
    if isinstance(given, jax.core.Tracer):
        raise not_concrete(what)
    if getattr(given, "shape", None) == ():
        given = given.item()
    if isinstance(given, bool) or not isinstance(given, numbers.Real):
        raise DesignError(f"{what} must be a number, not {given!r}.")
    try:
        value = float(given)
    except OverflowError:
        value = math.inf
    if not math.isfinite(value) or (positive and value <= 0):
        raise DesignError(f"{what} must be a finite number{' above 0' if positive else ''}, not {value:g}.")
    return value


def chance(what: str, given: Any, example: float) -> float:
    if not 0 < (value := number(what, given)) < 1:
        raise DesignError(f"{what} is {given}. Give a share between 0 and 1, such as {example}.")
    return value


def file_path(given: Any) -> Path:
    instance("The path", given, (str, os.PathLike), "a string or a Path")
    return Path(given)


def whole(what: str, given: Any, least: int) -> int:
    value = number(what, given)
    if value != int(value) or value < least:
        raise DesignError(f"{what} must be a whole number, {least} or more, not {given!r}.")
    return int(given)


def read_seed(given: Any) -> int:
    """A whole number, or a key: `jax.random.key(n)` and `PRNGKey(n)` give n."""
    if isinstance(given, jax.core.Tracer):
        raise not_concrete("`seed`")
    if isinstance(given, jax.Array) and jnp.issubdtype(given.dtype, jax.dtypes.prng_key):
        if given.shape:
            raise DesignError(f"`seed` holds {given.size} keys. Give one.")
        with jax.core.eval_context():
            given = np.asarray(jax.random.key_data(given))[-2:]
    if getattr(given, "shape", None) == (2,) and given.dtype == np.uint32:
        high, low = np.asarray(given).tolist()
        return (high << 32 | low) % 2**63
    return whole("`seed`", given, 0)


def finite_array(what: str, given: Any) -> np.ndarray:
    """A float64 copy that holds no NaN and no infinity."""
    limits.NUMBERS.check(what, _size(given))
    try:
        if given is None:
            raise TypeError("it is None")
        if np.iscomplexobj(given):
            raise TypeError("it is complex")
        array = np.array(given, dtype=np.float64)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError):
        raise not_concrete(what) from None
    except (TypeError, ValueError, OverflowError) as error:
        raise _not_real(what, error) from None
    if not np.isfinite(array).all():
        place = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0]
        raise DesignError(
            f"{what} holds {np.atleast_1d(array)[tuple(place)]} at index {place.tolist()}. "
            "Replace it with a finite number."
        )
    return array


def shares(what: str, given: Any, count: int, each: str) -> np.ndarray:
    """`count` weights, scaled to sum to 1."""
    weights = finite_array(what, given)
    if weights.shape != (count,):
        raise DesignError(f"{what} has shape {weights.shape}. Give one for each {each}: {count} in all.")
    if (weights < 0).any() or not weights.any():
        raise DesignError(f"{what} must be 0 or more, and not all 0.")
    return weights / weights.sum()


def sequence(what: str, given: Any) -> list[Any]:
    """An ordered collection as a list. Text, sets and dicts would be taken apart wrongly."""
    if isinstance(given, jax.core.Tracer):
        raise not_concrete(what)
    is_scalar = not isinstance(given, Iterable) or getattr(given, "shape", None) == ()
    if is_scalar or isinstance(given, str | bytes | set | frozenset | Mapping):
        raise DesignError(f"{what} must be a list, not {given!r}.")
    limits.NUMBERS.check(what, _size(given))
    limits.ITEMS.check(what, operator.length_hint(given))
    # A generator has no length, and may have no end.
    items = (
        given.tolist() if hasattr(given, "tolist") else list(itertools.islice(given, limits.ITEMS.most + 1))
    )
    limits.ITEMS.check(what, len(items))
    return items


def _size(given: Any) -> float:
    """Without making the array. A list's first item stands for the others."""
    size = 1.0
    for _ in range(limits.DEPTH.most):
        if not isinstance(given, list | tuple) or not given:
            break
        size, given = size * len(given), given[0]
    if isinstance(given, range):
        return size * max((given.stop - given.start) // given.step, 0)
    shape = getattr(given, "shape", ())
    return size * math.prod(shape if isinstance(shape, tuple) else ())


def distinct_names(what: str, given: Sequence[Any]) -> tuple[str, ...]:
    for name in given:
        if not isinstance(name, str) or not name.strip():
            raise DesignError(f"{what} must be non-empty strings, not {name!r}.")
    if repeated := [name for name, count in Counter(given).items() if count > 1]:
        raise DesignError(f"{what} repeat {listing(repeated)}. Give each one once.")
    return tuple(map(str, given))


def one_or_more_names(what: str, given: Any) -> tuple[str, ...]:
    return distinct_names(
        f"The names in {what}", [given] if isinstance(given, str) else sequence(what, given)
    )
