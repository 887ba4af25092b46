"""The batching of a traced solve under the caller's `vmap`, in chunks of bounded memory."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Var

from .lapack import with_small_batches
from .settings import platform
from .subroutines.program import with_subroutines
from .versions import jaxprs_in_params

CHUNK_BYTES = 2**30  # the most that the rows of a chunk hold at once, unless one row alone needs more
_ROWS_ON_A_CPU, _CACHED_NUMBERS = 32, 2**23


def in_chunks(function: Callable[..., Any], work: float) -> Callable[..., Any]:
    """Return a version of `function`, which takes pytrees, that `vmap` runs on a few rows at a time.

    A loop under `vmap` goes on until its slowest row has finished. In chunks, that row holds up only its
    neighbours, the arrays stay in the cache, and memory stays within `CHUNK_BYTES`. `work` is about the
    size of the largest array in a row's inner loops. What the function closes over is a constant to autodiff.
    """

    def chunked(*arguments: Any) -> Any:
        """Trace the function, and evaluate its trace with the chunked rule for `vmap`."""
        closed, results = jax.make_jaxpr(function, return_shape=True)(*arguments)
        on_cpu = platform() == "cpu"

        @functools.cache  # it is computed only under a `vmap`
        def most_rows() -> int:
            """Return the most rows in a chunk: what fits in memory and, on a CPU, in the cache."""
            fitting = CHUNK_BYTES // max(peak_bytes(closed.jaxpr), 1)
            return int(min(fitting, _ROWS_ON_A_CPU, _CACHED_NUMBERS / work)) if on_cpu else fitting

        run = _chunked(lambda consts, leaves: jax.core.eval_jaxpr(closed.jaxpr, consts, *leaves), most_rows)
        outputs = run(jax.lax.stop_gradient(list(closed.consts)), jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(results), outputs)

    return chunked


def peak_bytes(jaxpr: Any) -> int:
    """Return the most bytes that a computation holds at once, if it keeps each array until its last use.

    XLA fuses many of those arrays away, so it tends to need less.
    """

    @functools.cache  # a function that is called in several places is walked once
    def peak(jaxpr: Any) -> int:
        """Return the peak of one jaxpr, counting those of its inner computations."""
        last_use = {v: j for j, equation in enumerate(jaxpr.eqns) for v in _variables(equation.invars)}
        last_use |= dict.fromkeys(_variables(jaxpr.outvars), len(jaxpr.eqns))
        freed, held, most = [0] * (len(jaxpr.eqns) + 1), 0, 0
        for j, equation in enumerate(jaxpr.eqns):
            for variable in equation.outvars:
                held += (size := _bytes(variable.aval))
                freed[last_use.get(variable, j)] += size
            most = max(most, held + max(map(peak, jaxprs_in_params(equation.params)), default=0))
            held -= freed[j]
        return most

    return peak(jaxpr)


def _variables(atoms: Any) -> list[Var]:
    """Return the variables among a jaxpr's atoms, leaving out the literals."""
    return [atom for atom in atoms if isinstance(atom, Var)]


def _bytes(aval: Any) -> int:
    """Return the size in bytes of an abstract array, or 0 for a value that is no array."""
    return math.prod(aval.shape) * aval.dtype.itemsize if hasattr(aval, "dtype") else 0


def _chunked(function: Callable[..., Any], most_rows: Callable[[], int]) -> Callable[..., Any]:
    """Return `function` with a rule for `vmap` that takes `most_rows()` rows at a time, and at least one."""
    alone = jax.custom_batching.custom_vmap(with_small_batches(with_subroutines(function)))

    @alone.def_vmap
    def rule(count: int, batched: Any, *arguments: Any) -> tuple[Any, Any]:
        """Evaluate `count` rows in chunks, and report every result as batched."""
        leaves, structure = jax.tree.flatten(arguments)
        flags, size = jax.tree.leaves(batched), min(max(most_rows(), 1), count)

        def every_row(*leaves: Any) -> Any:
            """Map the function over the leaves that are batched, holding the others fixed."""

            def row(varying: dict[int, Any]) -> Any:
                return function(
                    *jax.tree.unflatten(structure, [varying.get(*pair) for pair in enumerate(leaves)])
                )

            return _mapped(row, size, count, {j: leaf for j, leaf in enumerate(leaves) if flags[j]})

        results = _chunked(every_row, lambda: most_rows() // size)(*leaves)  # for a `vmap` around this one
        return results, jax.tree.map(lambda _: True, results)

    return alone


def _mapped(row: Callable[[Any], Any], size: int, count: int, rows: Any) -> Any:
    """Return the function `row` applied to each of `count` rows, in equal chunks of at most `size`.

    The last chunk is filled with copies, since `lax.map` would compile the remainder by itself.
    """
    chunks = -(-count // size)
    size = -(-count // chunks)
    index = jnp.minimum(jnp.arange(chunks * size), count - 1).reshape(chunks, size)
    results = jax.lax.map(jax.vmap(row), jax.tree.map(lambda array: array[index], rows))
    return jax.tree.map(lambda array: array.reshape(chunks * size, *array.shape[2:])[:count], results)
