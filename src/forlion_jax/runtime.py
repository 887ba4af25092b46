"""How kernels are run: in double precision, on batches of a fixed shape, with few transfers."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def entry_point(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run `function` in float64 and on one BLAS thread, and put the caller's settings back afterwards.

    The matrices on the host are small. Idle BLAS threads spin, and would take the cores from XLA.
    """

    @functools.wraps(function)
    def entered(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with jax.enable_x64(True), _thread_pools().limit(limits=1, user_api="blas"):
            return function(*args, **kwargs)

    return entered


@functools.cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401 - SciPy has a BLAS of its own, which must be loaded to be found
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function`. Only its arguments' shapes and static fields select the compiled code."""
    return jax.jit(function)


def fetch(tree: Any) -> Any:
    """Bring kernels' results to the host. The solver waits for the device here and nowhere else."""
    return jax.device_get(tree)


def bucket(size: float) -> int:
    """The least power of two that holds `size`."""
    return 1 << max(int(np.ceil(size)) - 1, 0).bit_length()


def padded(rows: np.ndarray, size: int, fill: float | None = None) -> np.ndarray:
    """`rows`, lengthened to `size` with `fill`, or else with the last row, which is a valid one."""
    if len(rows) == size:
        return rows
    longer = np.empty((size, *rows.shape[1:]), rows.dtype)
    longer[: len(rows)] = rows
    longer[len(rows) :] = rows[-1] if fill is None else fill
    return longer


def in_batches(run: Callable[..., Sequence[jax.Array]], size: int, *arrays: np.ndarray) -> list[np.ndarray]:
    """Call a kernel on `size` rows at a time, so that it compiles once and its memory stays flat."""
    count = len(arrays[0])
    pending = [run(*(padded(a[i : i + size], size) for a in arrays)) for i in range(0, count, size)]
    return [np.concatenate(pieces)[:count] for pieces in zip(*fetch(pending), strict=True)]
