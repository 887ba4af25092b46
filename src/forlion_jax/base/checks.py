"""The checks of plain arguments that every layer shares.

In each, `what` is how an error message refers to the argument.
"""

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


def choice(kind: str, argument: Any, known: Collection[str]) -> str:
    """Return the argument if it is one of the `known` names, and otherwise raise for an unknown `kind`."""
    if not isinstance(argument, str) or argument not in known:
        raise unknown(kind, argument, known)
    return str(argument)


def instance(what: str, argument: Any, kinds: type | tuple[type, ...], remedy: str) -> None:
    """Raise unless the argument is an instance of `kinds`. `remedy` says in words what it must be."""
    if not isinstance(argument, kinds):
        raise DesignError(f"{what} must be {remedy}, not {type(argument).__name__}.")


def is_traced(*items: Any) -> bool:
    """Return whether any item is or holds a tracer of `jit`, `grad` or `vmap`.

    A list that is past the size limit is not read.
    """
    for item in items:
        if isinstance(item, Mapping):  # its keys need not sort
            if is_traced(*item.values()):
                return True
        elif _size(item) <= limits.NUMBERS.most and any(
            isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(item)
        ):
            return True
    return False


def traced_array(what: str, argument: Any, dtype: Any = None) -> jax.Array:
    """Return the argument as a JAX array of floats. Its values may be traced, and so are not checked."""
    try:
        array = jnp.asarray(np.asarray(argument, float) if hasattr(argument, "to_numpy") else argument)
        if jnp.iscomplexobj(array):
            raise TypeError("it is complex")
    except (TypeError, ValueError) as error:
        raise _not_real(what, error) from None
    if dtype is None and jnp.issubdtype(array.dtype, jnp.floating):
        return array
    return array.astype(dtype or float)


def _not_real(what: str, error: Exception) -> DesignError:
    """Return the error for an argument that is not an array of real numbers."""
    return DesignError(f"{what} must hold real numbers only, in rows of one length ({error}).")


def not_concrete(what: str) -> DesignError:
    """Return the error for an argument that is traced where its value is needed."""
    return DesignError(
        f"{what.rstrip(',')} is traced by jit, grad or vmap, and its value is needed here. Give plain "
        "numbers, or use fl.solve, where theta, Draws, the ends of ranges and the arrays in your functions "
        "may be traced."
    )


def number(what: str, argument: Any, *, positive: bool = False) -> float:
    """Return the argument as a finite float, which must be above 0 if `positive`."""
    if isinstance(argument, jax.core.Tracer):
        raise not_concrete(what)
    if getattr(argument, "shape", None) == ():
        argument = argument.item()
    if isinstance(argument, bool) or not isinstance(argument, numbers.Real):
        raise DesignError(f"{what} must be a number, not {argument!r}.")
    try:
        value = float(argument)
    except OverflowError:
        value = math.inf
    if not math.isfinite(value) or (positive and value <= 0):
        raise DesignError(f"{what} must be a finite number{' above 0' if positive else ''}, not {value:g}.")
    return value


def chance(what: str, argument: Any, example: float) -> float:
    """Return the argument as a probability strictly between 0 and 1. The error suggests `example`."""
    if not 0 < (value := number(what, argument)) < 1:
        raise DesignError(f"{what} is {argument}. Give a share between 0 and 1, such as {example}.")
    return value


def file_path(argument: Any) -> Path:
    """Return the argument as a Path, and raise unless it is a string or is path-like."""
    instance("The path", argument, (str, os.PathLike), "a string or a Path")
    return Path(argument)


def whole(what: str, argument: Any, least: int) -> int:
    """Return the argument as an int, and raise unless it is a whole number of `least` or more."""
    value = number(what, argument)
    if value != int(value) or value < least:
        raise DesignError(f"{what} must be a whole number, {least} or more, not {argument!r}.")
    return int(argument)


def read_seed(seed: Any) -> int:
    """Return a seed as an int, from a whole number or a key: `jax.random.key(n)` and `PRNGKey(n)` give n."""
    if isinstance(seed, jax.core.Tracer):
        raise not_concrete("`seed`")
    if isinstance(seed, jax.Array) and jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
        if seed.shape:
            raise DesignError(f"`seed` holds {seed.size} keys. Give one.")
        with jax.core.eval_context():
            seed = np.asarray(jax.random.key_data(seed))[-2:]
    if getattr(seed, "shape", None) == (2,) and seed.dtype == np.uint32:
        high, low = np.asarray(seed).tolist()
        return (high << 32 | low) % 2**63
    return whole("`seed`", seed, 0)


def finite_array(what: str, argument: Any) -> np.ndarray:
    """Return a float64 copy of the argument, and raise if it holds NaN or an infinity."""
    limits.NUMBERS.check(what, _size(argument))
    try:
        if argument is None:
            raise TypeError("it is None")
        if np.iscomplexobj(argument):
            raise TypeError("it is complex")
        array = np.array(argument, dtype=np.float64)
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


def shares(what: str, argument: Any, count: int, each: str) -> np.ndarray:
    """Return `count` weights, scaled to sum to 1. `each` names what one weight is for, in the error."""
    weights = finite_array(what, argument)
    if weights.shape != (count,):
        raise DesignError(f"{what} has shape {weights.shape}. Give one for each {each}: {count} in all.")
    if (weights < 0).any() or not weights.any():
        raise DesignError(f"{what} must be 0 or more, and not all 0.")
    return weights / weights.sum()


def sequence(what: str, argument: Any) -> list[Any]:
    """Return an ordered collection as a list.

    Text, sets and dicts are refused, since they would be taken apart wrongly.
    """
    if isinstance(argument, jax.core.Tracer):
        raise not_concrete(what)
    is_scalar = not isinstance(argument, Iterable) or getattr(argument, "shape", None) == ()
    if is_scalar or isinstance(argument, str | bytes | set | frozenset | Mapping):
        raise DesignError(f"{what} must be a list, not {argument!r}.")
    limits.NUMBERS.check(what, _size(argument))
    limits.ITEMS.check(what, operator.length_hint(argument))
    # A generator has no length, and may have no end.
    items = (
        argument.tolist()
        if hasattr(argument, "tolist")
        else list(itertools.islice(argument, limits.ITEMS.most + 1))
    )
    limits.ITEMS.check(what, len(items))
    return items


def _size(argument: Any) -> float:
    """Return how many numbers the argument would hold as an array, without making the array.

    A list's first item stands for the others.
    """
    size = 1.0
    for _ in range(limits.DEPTH.most):
        if not isinstance(argument, list | tuple) or not argument:
            break
        size, argument = size * len(argument), argument[0]
    if isinstance(argument, range):
        return size * max((argument.stop - argument.start) // argument.step, 0)
    shape = getattr(argument, "shape", ())
    return size * math.prod(shape if isinstance(shape, tuple) else ())


def distinct_names(what: str, names: Sequence[Any]) -> tuple[str, ...]:
    """Return the names as a tuple, and raise unless they are distinct, non-empty strings."""
    for name in names:
        if not isinstance(name, str) or not name.strip():
            raise DesignError(f"{what} must be non-empty strings, not {name!r}.")
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise DesignError(f"{what} repeat {listing(repeated)}. Give each one once.")
    return tuple(map(str, names))


def one_or_more_names(what: str, argument: Any) -> tuple[str, ...]:
    """Return one name, or a list of distinct names, as a tuple."""
    return distinct_names(
        f"The names in {what}", [argument] if isinstance(argument, str) else sequence(what, argument)
    )
