"""Serving any number of rows by a subroutine that takes a fixed number."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from ..arrays import Array, padded


def in_equal_batches(function: Callable[..., Any], size: int, *arrays: Array) -> Any:
    """Return `function(*arrays)`, traced on `size` rows at a time. Each result has a row for each."""
    total = len(arrays[0])
    count = -(-total // size)
    arrays = tuple(padded(jnp.asarray(array), count * size) for array in arrays)
    if count == 1:
        return jax.tree.map(lambda rows: rows[:total], function(*arrays))

    def next_batch(state: tuple[Array, Any]) -> tuple[Array, Any]:
        first, results = state
        along: dict[str, Any] = {"axis": 0, "allow_negative_indices": False}
        found = function(*(jax.lax.dynamic_slice_in_dim(array, first, size, **along) for array in arrays))
        return first + size, jax.tree.map(
            lambda rows, batch: jax.lax.dynamic_update_slice_in_dim(rows, batch, first, **along),
            results,
            found,
        )

    shapes = jax.eval_shape(function, *(array[:size] for array in arrays))
    empty = jax.tree.map(lambda one: jnp.zeros((count * size, *one.shape[1:]), one.dtype), shapes)
    results = jax.lax.while_loop(lambda state: state[0] < count * size, next_batch, (jnp.int32(0), empty))[1]
    return jax.tree.map(lambda rows: rows[:total], results)
