"""A costly function's values and its gradients in theta, from the one kernel that holds it.

A *row* is a point followed by theta. A *jet* has a line for each response: its value, and then its gradient.
"""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...backend.arrays import bucket
from ...backend.kernels import LEAST, Batching, Kernel, cores
from ...backend.settings import platform
from ...backend.traces.tracing import Traced
from ...base import activity
from ..gradients.differences import Fallback
from ..gradients.slopes import with_slopes

_BATCH_COST = 4e6
_ROWS_ON_AN_ACCELERATOR = 256


@dataclasses.dataclass
class Differences:
    """The state of one study's finite differences.

    Attributes:
        doubt: the multiple of its estimated error that is added to each difference.
        taken: whether any gradient so far has come from differences.
    """

    doubt: float = 0.0
    taken: bool = False


def batching_for(cost: float, thetas: int = 1) -> Batching:
    """Return small batches for a high cost, unless each point is evaluated at many `thetas`.

    A batch takes as long as its slowest row, padding included.
    """
    if platform() != "cpu":  # there, the rows of a batch run side by side
        return Batching(_ROWS_ON_AN_ACCELERATOR, _ROWS_ON_AN_ACCELERATOR, 1)
    rows = int(np.clip(bucket(max(_BATCH_COST / cost, min(4 * thetas, 32))), 8, 64))
    return Batching(rows, rows, cores())


class Compiled:
    """The evaluator of a function that is written in JAX, with gradients by autodiff."""

    def __init__(self, function: Traced, thetas: int, differences: Differences) -> None:
        self.differences = differences
        self.thetas, self._function = thetas, function
        passes = math.prod(function.shape) if function.needs_reverse else 1
        self._batching = batching_for(function.cost.total * max(passes / 4, 1), thetas)

    def prepare(self) -> None:
        """Begin to compile the jets' kernel, on another thread."""
        rows = np.zeros((self._batching.rows, sum(self._function.source.sizes)))
        jets_kernel.prepare(self._function, None, self._batching, 0, rows)

    def values(self, rows: np.ndarray) -> np.ndarray:
        """Return the flattened responses for each row."""
        return self._batching.call(functools.partial(_values_kernel, self._function), rows)

    def jets(self, rows: np.ndarray) -> np.ndarray:
        """Return the jet for each row.

        A gradient that is not finite is computed again with zero tangents kept at zero, and if that fails
        too, by finite differences.
        """
        jets = self._batching.call(self._counted_jets, rows, share=self._batching.rows // 2 + 1)
        for fallback in Fallback(differences=False), Fallback(doubt=self.differences.doubt):
            lost = np.isfinite(jets[..., 0]).all(axis=1) & ~np.isfinite(jets).all(axis=(1, 2))
            if not lost.any():
                break
            self.differences.taken |= fallback.differences
            kernel = functools.partial(jets_kernel, self._function, fallback)
            jets[lost] = self._batching.call(kernel, rows[lost])
        return jets

    def _counted_jets(self, batching: Batching, count: int, rows: np.ndarray) -> np.ndarray:
        """Return the jets of one batch by plain autodiff, and count its evaluations of the function."""
        jets = jets_kernel(self._function, None, batching, count, rows)
        activity.count_evaluations(count)
        return jets


@Kernel
def jets_kernel(
    function: Traced,
    fallback: Fallback | None,
    batching: Batching,
    count: jax.Array,
    rows: Float[jax.Array, "rows factors+parameters"],
) -> Float[jax.Array, "rows responses 1+parameters"]:
    """Return the jet of the function for each row of one batch."""

    def jet(row: jax.Array) -> jax.Array:
        """Return each response's value and gradient, for one row."""
        point, theta = row[: function.sizes[0]], row[function.sizes[0] :]
        values, gradients = with_slopes(
            lambda theta: function(point, theta).ravel(),
            theta,
            reverse=function.needs_reverse,
            fallback=fallback,
        )
        return jnp.column_stack([values, gradients])

    return jax.vmap(jet)(rows)


@Kernel.with_effort(lambda *_: LEAST)
def _values_kernel(function: Traced, batching: Batching, count: jax.Array, rows: jax.Array) -> jax.Array:
    """Return the flattened responses for each row.

    This kernel serves only a few rows, so they go one at a time, which takes least time to compile.
    """

    def values(row: jax.Array) -> jax.Array:
        return function(*jnp.split(row, [function.sizes[0]])).ravel()

    return batching.map(functools.partial(jax.lax.map, values), (math.prod(function.shape),), count, rows)
