"""A way to serve any number of rows with a subroutine that takes a fixed number."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from ..arrays import Array, padded


def in_equal_batches(function: Callable[..., Any], size: int, *arrays: Array) -> Any:
    """Return `function(*arrays)`, traced on `size` rows at a time. Results have a row for each input row."""
    total = len(arrays[0])
    count = -(-total // size)
    arrays = tuple(padded(jnp.asarray(array), count * size) for array in arrays)
    if count == 1:
        return jax.tree.map(lambda rows: rows[:total], function(*arrays))

    def next_batch(state: tuple[Array, Any]) -> tuple[Array, Any]:
        """Evaluate the batch that starts at row `first`, and write it into the results."""
        first, results = state
        along: dict[str, Any] = {"axis": 0, "allow_negative_indices": False}
        batch_results = function(
            *(jax.lax.dynamic_slice_in_dim(array, first, size, **along) for array in arrays)
        )
        return first + size, jax.tree.map(
            lambda rows, batch: jax.lax.dynamic_update_slice_in_dim(rows, batch, first, **along),
            results,
            batch_results,
        )

    shapes = jax.eval_shape(function, *(array[:size] for array in arrays))
    empty = jax.tree.map(lambda leaf: jnp.zeros((count * size, *leaf.shape[1:]), leaf.dtype), shapes)
    results = jax.lax.while_loop(lambda state: state[0] < count * size, next_batch, (jnp.int32(0), empty))[1]
    return jax.tree.map(lambda rows: rows[:total], results)
