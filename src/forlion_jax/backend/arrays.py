"""Array operations that run in NumPy, and can also be traced by JAX.

In NumPy a new shape compiles nothing, so rows come and go. Under a trace every shape is fixed, and a row
that is not wanted stays, masked. These functions are where the two differ.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Bool, Float, Int

from . import deadline
from .versions import x64_enabled

Array = Any  # a NumPy array, or a traced JAX array
Tree = TypeVar("Tree")

_SHORT = 4  # a longer sum, written out, has its terms computed again wherever it is used


def is_traced(tree: Any) -> bool:
    """Return whether any leaf of a pytree is a tracer."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def is_staged() -> bool:
    """Return whether operations are being recorded, as under `jit` or in a loop's body, and not run."""
    return isinstance(jax.lax.stop_gradient(jax.device_put(np.float32(0))), Tracer)


def constants(tree: Tree) -> Tree:
    """Return `tree` without its derivatives, and with NumPy arrays wherever its values are known."""

    def constant(leaf: Any) -> Any:
        """Return a leaf with its gradient stopped, or as a NumPy array if its value is known."""
        leaf = jax.lax.stop_gradient(leaf) if isinstance(leaf, Tracer) else leaf
        known = isinstance(leaf, jax.Array) and not isinstance(leaf, Tracer)
        return np.asarray(leaf) if known and not jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) else leaf

    # A part with no arrays stays the same object, so a traced function keeps its source.
    return jax.tree.map(constant, tree, is_leaf=lambda part: not jax.tree.leaves(part))


def namespace(*arrays: Array) -> Any:
    """Return `jax.numpy` if any of the arrays is traced, and otherwise `numpy`."""
    for array in arrays:
        if isinstance(array, Tracer):
            return jnp
    return np


def by_precision(double: float, single: float) -> float:
    """Return `double` if JAX is set to float64, as in the Python driver, and otherwise `single`."""
    return double if x64_enabled() else single


def tiny() -> float:
    """Return a very small number that may be added to a divisor. Its reciprocal stands for an overflow."""
    return by_precision(1e-300, 1e-30)


def loop(going: Callable[[Tree], Any], step: Callable[[Tree], Tree], state: Tree) -> Tree:
    """Apply `step` to the state while `going(state)` holds, and return the last state.

    A traced state uses `lax.while_loop`. Any other uses a Python loop that checks the time limit.
    """
    if is_traced(state):
        return jax.lax.while_loop(going, step, state)
    while going(state):
        deadline.check()
        state = step(state)
    return state


def when(condition: Array, change: Callable[[Tree], Tree], state: Tree) -> Tree:
    """Return `change(state)` if `condition` holds, and otherwise `state`.

    Unlike `lax.cond` under `vmap`, this costs nothing if no row needs the change.
    """
    if not isinstance(condition, Tracer):
        return change(state) if condition else state
    first: Any = condition, state
    return jax.lax.while_loop(lambda both: both[0], lambda both: (False, change(both[1])), first)[1]


def either(condition: Array, first: Tree, second: Tree) -> Tree:
    """Return the pytree `first` if `condition` holds, and otherwise `second`."""
    if not isinstance(condition, Tracer):
        return first if condition else second
    return jax.tree.map(lambda if_true, if_false: jnp.where(condition, if_true, if_false), first, second)


def put(array: Array, index: Any, values: Array) -> Array:
    """Return a copy of `array`, with `values` at `index`."""
    if namespace(array, index, values) is jnp:
        return jnp.asarray(array).at[index].set(values)
    array = array.copy()
    array[index] = values
    return array


def rows_of(mask: Bool[Array, " rows"]) -> Any:
    """Return an index of the rows where `mask` holds. Under a trace it takes every row, so mask the rest."""
    return slice(None) if isinstance(mask, Tracer) else np.flatnonzero(mask)


def summed(array: Array, axis: int = -1) -> Array:
    """Return the sum along an axis, written out term by term if the array is traced and the axis is short.

    XLA would hand such a sum to a library, which is far slower on a CPU.
    """
    if not isinstance(array, Tracer) or not 0 < array.shape[axis] <= _SHORT:
        return array.sum(axis=axis)
    return functools.reduce(jnp.add, jnp.unstack(array, axis=axis))


def highest(values: Float[Array, " rows"], most: int) -> Int[Array, " chosen"]:
    """Return the indices of the `most` highest values, from the highest down.

    Under a trace the values are compared in float32, which is faster.
    """
    if isinstance(values, Tracer):
        return jax.lax.top_k(jnp.clip(values, -1e38, 1e38).astype(np.float32), min(most, len(values)))[1]
    if 4 * most >= len(values):
        return np.argsort(-values, kind="stable")[:most]
    index = np.argpartition(-values, most)[:most]
    return index[np.argsort(-values[index])]


def highest_of_each(
    keys: Array, values: Float[Array, " rows"], most: int
) -> tuple[Int[Array, " chosen"], Bool[Array, " chosen"]]:
    """Return the index of each key's highest value, from the highest down, and a mask of the valid entries.

    There are at most `most` indices. Under a trace there are exactly that many, and the surplus is padding.
    """
    if not isinstance(values, Tracer):
        order = np.argsort(-values, kind="stable")
        index = order[np.sort(np.unique(keys[order], return_index=True)[1])][:most]
        return index, np.ones(len(index), bool)

    def take(remaining: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        """Pick the highest value that is left, and strike out every value with its key."""
        best = jnp.argmax(remaining)
        return jnp.where(keys == keys[best], -jnp.inf, remaining), (best, remaining[best] > -jnp.inf)

    return jax.lax.scan(take, values, length=most)[1]


def bucket(size: float) -> int:
    """Return the smallest power of two that is at least `size`."""
    return 1 << max(int(np.ceil(size)) - 1, 0).bit_length()


def padded(rows: Array, size: int, fill: float | None = None) -> Array:
    """Return `rows` lengthened to `size`, with `fill` or else with copies of the last row, which is valid."""
    if len(rows) == size:
        return rows
    if isinstance(rows, Tracer):
        more = rows[-1] if fill is None else jnp.asarray(fill, rows.dtype)
        return jnp.concatenate([rows, jnp.broadcast_to(more, (size - len(rows), *rows.shape[1:]))])
    longer = np.empty((size, *rows.shape[1:]), rows.dtype)
    longer[: len(rows)] = rows
    longer[len(rows) :] = rows[-1] if fill is None else fill
    return longer
