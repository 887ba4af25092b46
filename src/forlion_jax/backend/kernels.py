"""How kernels are run: in double precision, on batches of a fixed shape, with few transfers."""

import contextlib
import dataclasses
import functools
import os
import re
import threading
from collections.abc import Callable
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
LEAST, USUAL, MOST = range(3)  # of effort. Each takes about three times as long to compile as the last.
_SECONDS_BETWEEN_CHECKS = 0.05


class Kernel:
    """A compiled function. The platform and its arguments' shapes and static fields select the code.

    JAX would keep the code of every model that it has met. Here each variant has a `jit` of its own, and
    those that have not been used for longest are dropped.
    """

    def __init__(self, function: Callable[..., Any], effort: Callable[..., int] | None = None) -> None:
        self.function = function
        self._variants = functools.lru_cache(KEPT_VARIANTS)(
            lambda _, structure, *shapes: _Variant(function, structure, _effort(effort, structure, shapes))
        )

    @classmethod
    def with_effort(cls, effort: Callable[..., int]) -> Callable[[Callable[..., Any]], "Kernel"]:
        """From the shapes of the arguments, `effort` says how much XLA should optimise."""
        return functools.partial(cls, effort=effort)

    def prepare(self, *arguments: Any) -> None:
        """Trace now, and compile on another thread while the caller goes on."""
        variant, leaves = self._variant(arguments)
        variant.begin_compiling(leaves)

    def wait(self, *arguments: Any) -> None:
        """Wait until no other thread is compiling it, or the time is up."""
        self._variant(arguments)[0].wait()

    def __call__(self, *arguments: Any) -> Any:
        """The result, on the host: the solver waits for the device here and nowhere else.

        If an argument is traced, so is the result.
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
            if not (found := re.search(r"EquinoxRuntimeError: (.*)", str(error))):
                raise
            raise DesignError(
                f"The model's own code failed somewhere in the region: {found[1]} With `throw=False` and "
                "NaN as the result of a failed solve, this message names the point."
            ) from None

    def on_device(self, *arguments: Any) -> Any:
        """As an ordinary jitted function, under any transformation or none."""
        variant, leaves = self._variant(arguments)
        return (variant.inner if under_transformation() else variant.jitted)(*leaves)

    def _variant(self, arguments: tuple[Any, ...]) -> tuple["_Variant", list[Any]]:
        leaves, structure = jax.tree.flatten(arguments)
        return self._variants(platform(), structure, *[getattr(leaf, "shape", ()) for leaf in leaves]), leaves


def _effort(choose: Callable[..., int] | None, structure: Any, shapes: Any) -> int:
    outlines = [jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes]
    return USUAL if choose is None else choose(*structure.unflatten(outlines))


class _Variant:
    def __init__(self, function: Callable[..., jax.Array], structure: Any, effort: int) -> None:
        """With options that shorten compilation. XLA refuses any that it has dropped, hence the versions."""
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
        """XLA cannot be stopped. If the time is up, its thread goes on, and a later call gets the code."""
        with activity.compiling():
            while self.compiling is not None and self.compiling.is_alive():
                deadline.check()
                self.compiling.join(_SECONDS_BETWEEN_CHECKS)

    def first_call(self, leaves: list[Any]) -> Any:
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
    """A kernel takes up to `rows` rows in one call, and works on `batch` of them at a time.

    So one compiled shape serves every number of rows, memory stays flat, and padding costs little.
    """

    rows: int
    batch: int
    threads: int

    def call(self, kernel: Callable[..., Array], *arrays: Array, share: int | None = None) -> Array:
        """`kernel(batching, count, *arrays)`, for arrays of any length.

        A call runs mostly on one core, so threads make several at once. `share` rows are worth a thread.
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
            count = min(size, total - first)
            return kernel(self, count, *(padded(a[first : first + count], self.rows) for a in arrays))[:count]

        firsts = range(0, total, size)
        if threads == 1:
            return np.concatenate(list(map(part, firsts)))
        others = [_workers().submit(as_the_caller(part), first) for first in firsts[1:]]
        try:
            parts = [part(0), *(other.result() for other in others)]
        finally:
            for other in others:
                other.cancel()
        return np.concatenate(parts)

    def map(
        self, function: Callable[..., jax.Array], shape: tuple[int, ...], count: jax.Array, *arrays: jax.Array
    ) -> jax.Array:
        """In a kernel: `function` on the batches that hold the first `count` rows. Each row gives `shape`."""

        if self.rows == self.batch:
            return function(*arrays)

        def next_batch(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            first, results = state
            along: dict[str, Any] = {"axis": 0, "allow_negative_indices": False}
            batch = function(*(jax.lax.dynamic_slice_in_dim(a, first, self.batch, **along) for a in arrays))
            return first + self.batch, jax.lax.dynamic_update_slice_in_dim(results, batch, first, **along)

        start: Any = 0, jax.lax.full((self.rows, *shape), 0.0, arrays[0].dtype)
        return jax.lax.while_loop(lambda state: state[0] < count, next_batch, start)[1]


@functools.cache
def cores() -> int:
    """Those that this process may use, up to the number that Python can keep fed."""
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(usable or 1, 8)


@functools.cache
def _workers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cores(), "forlion-jax")


def in_batches(function: Callable[[np.ndarray], Any], rows: np.ndarray, size: int) -> np.ndarray:
    """`function` on `size` rows at a time, since JAX compiles again for each new shape."""
    batches = (padded(rows[first : first + size], size) for first in range(0, len(rows), size))
    return np.concatenate([function(batch) for batch in batches])[: len(rows)]
