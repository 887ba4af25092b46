"""Compiled kernels, and how they run: in double precision, on batches of one shape, with few transfers."""

import contextlib
import dataclasses
import functools
import os
import re
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from ..base import activity
from ..base.errors import DesignError
from . import deadline
from .arrays import Array, is_traced, padded
from .lapack import with_small_batches
from .settings import as_the_caller, platform, under_transformation
from .stored import name_of, stored

KEPT_VARIANTS = 24
# These are XLA's levels of effort. Each takes about three times as long to compile as the one before.
LEAST, USUAL, MOST = range(3)
_SECONDS_BETWEEN_CHECKS = 0.05


class Kernel:
    """A compiled function, with a variant for each platform and each set of shapes and static fields.

    JAX would keep the code of every model that it has met. Here each variant has a `jit` of its own, and
    the least recently used variants are dropped.
    """

    def __init__(self, function: Callable[..., Any], effort: Callable[..., int] | None = None) -> None:
        self.function = function
        self._variants = functools.lru_cache(KEPT_VARIANTS)(
            lambda _, structure, *shapes: _Variant(function, structure, _effort(effort, structure, shapes))
        )

    @classmethod
    def with_effort(cls, effort: Callable[..., int]) -> Callable[[Callable[..., Any]], "Kernel"]:
        """Return a decorator that makes a kernel for which `effort` says how much XLA should optimise.

        `effort` takes the kernel's arguments, with shapes for arrays, and returns LEAST, USUAL or MOST.
        """
        return functools.partial(cls, effort=effort)

    def prepare(self, *arguments: Any) -> None:
        """Trace now, and compile on another thread while the caller goes on."""
        variant, leaves = self._variant(arguments)
        variant.begin_compiling(leaves)

    def wait(self, *arguments: Any) -> None:
        """Wait until no other thread is compiling the variant for these arguments, or the time is up."""
        self._variant(arguments)[0].wait()

    def __call__(self, *arguments: Any) -> Any:
        """Run the kernel and return its result in NumPy, or as tracers if an argument is traced.

        The solver waits for the device here and nowhere else.
        """
        variant, leaves = self._variant(arguments)
        deadline.check()
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return variant.inner(*leaves)
        try:
            result = variant.jitted(*leaves) if variant.ready else variant.first_call(leaves)
            return jax.tree.map(np.asarray, result) if isinstance(result, tuple) else np.asarray(result)
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            # diffrax raises from inside the kernel, as when it runs out of steps.
            if not (match := re.search(r"EquinoxRuntimeError: (.*)", str(error))):
                raise
            raise DesignError(
                f"The model's own code failed somewhere in the region: {match[1]} With `throw=False` and "
                "NaN as the result of a failed solve, this message names the point."
            ) from None

    def on_device(self, *arguments: Any) -> Any:
        """Run the kernel as an ordinary jitted function, under any transformation or none."""
        variant, leaves = self._variant(arguments)
        return (variant.inner if under_transformation() else variant.jitted)(*leaves)

    def _variant(self, arguments: tuple[Any, ...]) -> tuple["_Variant", list[Any]]:
        """Return the variant for these arguments, and the arguments' leaves."""
        leaves, structure = jax.tree.flatten(arguments)
        return self._variants(platform(), structure, *[getattr(leaf, "shape", ()) for leaf in leaves]), leaves


def _effort(choose: Callable[..., int] | None, structure: Any, shapes: Any) -> int:
    """Return the optimisation effort that `choose` picks for arguments of these shapes, or else USUAL."""
    outlines = [jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes]
    return USUAL if choose is None else choose(*structure.unflatten(outlines))


class _Variant:
    """A kernel's code for one platform and one set of shapes and static fields.

    Attributes:
        jitted: the function of the arguments' leaves, for a call from Python.
        inner: the same function without compiler options, for a call under a trace.
        compiling: the thread that was started to compile it, if any.
        ready: whether a first call has finished.
    """

    def __init__(self, function: Callable[..., jax.Array], structure: Any, effort: int) -> None:
        """Set options that shorten compilation. XLA refuses any that it has dropped, hence the versions."""
        options: dict[str, Any] = {}
        if platform() == "cpu" and jax.__version_info__ < (0, 13):
            options["xla_backend_optimization_level"] = 0 if effort == LEAST else 1
            options["xla_cpu_parallel_codegen_split_count"] = 1
            if jax.__version_info__ < (0, 11) and effort != MOST:
                options["xla_cpu_use_fusion_emitters"] = False

        # JAX's caches let go of a function when we do, but would keep the static fields of its arguments.
        def on_leaves(*leaves: Any) -> jax.Array:
            return function(*structure.unflatten(leaves))

        on_leaves.__name__ = function.__name__
        identity = name_of(function), structure
        self.jitted = jax.jit(stored(with_small_batches(on_leaves), identity), compiler_options=options)
        self.inner = jax.jit(on_leaves)  # only the outermost `jit` may have options
        self.compiling: threading.Thread | None = None
        self.ready, self._first = False, threading.Lock()

    def begin_compiling(self, leaves: list[Any]) -> None:
        """Trace the function and compile it on a new thread, unless that has already been done or begun."""
        with activity.compiling(), self._first:
            if self.ready or self.compiling is not None:
                return
            deadline.check()
            lowered = self.jitted.lower(*leaves)
            deadline.check()

            def compile_quietly() -> None:
                with contextlib.suppress(Exception):  # the call will raise it again
                    lowered.compile()

            thread = threading.Thread(target=as_the_caller(compile_quietly))
            thread.start()
            self.compiling = thread

    def wait(self) -> None:
        """Wait for the compiling thread, and raise OutOfTime if the time limit comes first.

        XLA cannot be stopped, so the thread then goes on, and a later call gets the code.
        """
        with activity.compiling():
            while self.compiling is not None and self.compiling.is_alive():
                deadline.check()
                self.compiling.join(_SECONDS_BETWEEN_CHECKS)

    def first_call(self, leaves: list[Any]) -> Any:
        """Compile and run the function. Under a time limit, it is compiled on another thread."""
        if deadline.limited():
            self.begin_compiling(leaves)
        self.wait()
        if self.compiling is not None:
            result, self.ready = self.jitted(*leaves), True
            return result
        with activity.compiling(), self._first:  # another thread would compile it again
            result, self.ready = self.jitted(*leaves), True
        return result


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Batching:
    """A kernel's batch sizes: it takes up to `rows` rows in a call, and works on `batch` of them at a time.

    So one compiled shape serves every number of rows, memory stays flat, and padding costs little. Up to
    `threads` calls run at once.
    """

    rows: int
    batch: int
    threads: int

    def call(self, kernel: Callable[..., Array], *arrays: Array, share: int | None = None) -> Array:
        """Return `kernel(batching, count, *arrays)` for arrays of any length, in as many calls as needed.

        A call runs mostly on one core, so threads make several at once. `share` is the number of rows that
        are worth a thread.
        """
        total = len(arrays[0])
        if is_traced(arrays):
            batches = -(-total // self.batch)
            batch = -(-total // batches)
            whole = Batching(batches * batch, batch, 1)
            return kernel(whole, whole.rows, *(padded(array, whole.rows) for array in arrays))[:total]
        threads = min(self.threads, max(total // (share or self.rows), 1))
        size = min(-(-total // (threads * self.batch)) * self.batch, self.rows)
        size = min(size, share) if share and deadline.limited() else size  # a call cannot be cut short

        def part(first: int) -> np.ndarray:
            """Run the kernel on the rows from `first`, padded to its fixed shape."""
            count = min(size, total - first)
            return kernel(self, count, *(padded(a[first : first + count], self.rows) for a in arrays))[:count]

        firsts = range(0, total, size)
        if threads == 1:
            return np.concatenate(list(map(part, firsts)))
        futures = [_workers().submit(as_the_caller(part), first) for first in firsts[1:]]
        try:
            parts = [part(0), *(future.result() for future in futures)]
        finally:
            for future in futures:
                future.cancel()
        return np.concatenate(parts)

    def map(
        self, function: Callable[..., jax.Array], shape: tuple[int, ...], count: jax.Array, *arrays: jax.Array
    ) -> jax.Array:
        """Apply `function`, inside a kernel, to the batches that hold the first `count` rows.

        The result for each row has this `shape`.
        """
        if self.rows == self.batch:
            return function(*arrays)

        def next_batch(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            """Evaluate the batch that starts at row `first`, and write it into the results."""
            first, results = state
            along: dict[str, Any] = {"axis": 0, "allow_negative_indices": False}
            batch = function(*(jax.lax.dynamic_slice_in_dim(a, first, self.batch, **along) for a in arrays))
            return first + self.batch, jax.lax.dynamic_update_slice_in_dim(results, batch, first, **along)

        start: Any = 0, jax.lax.full((self.rows, *shape), 0.0, arrays[0].dtype)
        return jax.lax.while_loop(lambda state: state[0] < count, next_batch, start)[1]


@functools.cache
def cores() -> int:
    """Return the number of cores that this process may use, up to the 8 that Python can keep busy."""
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(usable or 1, 8)


@functools.cache
def _workers() -> ThreadPoolExecutor:
    """Return the pool of threads that share out a kernel's rows."""
    return ThreadPoolExecutor(cores(), "forlion-jax")


def on_threads(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """Return the function's result for each item. On a CPU, threads share out the items."""
    if platform() != "cpu" or cores() == 1:
        return list(map(function, items))
    futures = [_workers().submit(as_the_caller(function), item) for item in items]
    try:
        return [future.result() for future in futures]
    finally:
        for future in futures:
            future.cancel()


def in_batches(function: Callable[[np.ndarray], Any], rows: np.ndarray, size: int) -> np.ndarray:
    """Apply `function` to `size` rows at a time, since JAX compiles again for each new shape."""
    batches = (padded(rows[first : first + size], size) for first in range(0, len(rows), size))
    return np.concatenate([function(batch) for batch in batches])[: len(rows)]
