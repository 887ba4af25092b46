"""How a traced solve meets the caller's transformations."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .lapack import with_small_batches
from .settings import platform

_CHUNK = 32


def in_chunks(function: Callable[..., Any], work: float) -> Callable[..., Any]:
    """`function` of pytrees, which `vmap` runs on a few rows at a time.

    A loop under `vmap` goes on until its slowest row has finished. In chunks, that row holds up only its
    neighbours, the arrays stay in the cache, and memory does not grow with the batch. `work` is about the
    size of the largest array that one row needs. What the function closes over is a constant to autodiff.
    """

    def chunked(*arguments: Any) -> Any:
        closed, results = jax.make_jaxpr(function, return_shape=True)(*arguments)
        run = _chunked(lambda own, leaves: jax.core.eval_jaxpr(closed.jaxpr, own, *leaves), work, _CHUNK)
        found = run(jax.lax.stop_gradient(list(closed.consts)), jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(results), found)

    return chunked


def _chunked(function: Callable[..., Any], work: float, most: int) -> Callable[..., Any]:
    """On a CPU, a chunk has no more than `most` rows."""
    size = int(max(min(most, 2**23 / work) if platform() == "cpu" else 2**27 / work, 1))
    alone = jax.custom_batching.custom_vmap(with_small_batches(function))

    @alone.def_vmap
    def rule(count: int, batched: Any, *arguments: Any) -> tuple[Any, Any]:
        leaves, structure = jax.tree.flatten(arguments)
        flags, chunk = jax.tree.leaves(batched), min(size, count)

        def every_row(*leaves: Any) -> Any:
            def row(own: dict[int, Any]) -> Any:
                return function(
                    *jax.tree.unflatten(structure, [own.get(*pair) for pair in enumerate(leaves)])
                )

            return _mapped(row, size, count, {j: leaf for j, leaf in enumerate(leaves) if flags[j]})

        results = _chunked(every_row, work * chunk, most // chunk)(*leaves)  # for a `vmap` around this one
        return results, jax.tree.map(lambda _: True, results)

    return alone


def _mapped(row: Callable[[Any], Any], size: int, count: int, rows: Any) -> Any:
    """The last chunk is filled with copies, since `lax.map` would compile the remainder by itself."""
    chunks = -(-count // size)
    size = -(-count // chunks)
    index = jnp.minimum(jnp.arange(chunks * size), count - 1).reshape(chunks, size)
    results = jax.lax.map(jax.vmap(row), jax.tree.map(lambda array: array[index], rows))
    return jax.tree.map(lambda array: array.reshape(chunks * size, *array.shape[2:])[:count], results)
