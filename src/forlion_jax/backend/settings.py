"""The settings that the Python driver runs under, whatever the caller's are."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from .versions import enable_x64, get_opaque_trace_state

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# The user may have set these otherwise, to check code of their own.
_JAX_SETTINGS: dict[str, Any] = {
    "debug_nans": False,
    "debug_infs": False,
    "disable_jit": False,
    "numpy_dtype_promotion": "standard",
    "numpy_rank_promotion": "allow",
}


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """float64, and otherwise the defaults of JAX and NumPy. Each thread has settings of its own."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(enable_x64(True))
        for name, value in _JAX_SETTINGS.items():
            stack.enter_context(getattr(jax, name)(value))
        stack.enter_context(np.errstate(all="warn", under="ignore"))
        yield


@contextlib.contextmanager
def tracing_settings() -> Iterator[None]:
    """The caller's precision, with none of it given up in products, as an accelerator would by default."""
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.default_matmul_precision("highest"),
        jax.disable_jit(False),
    ):
        yield


def as_the_caller(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`function`, for another thread to run under `own_settings` and on this thread's default device."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]

    def run(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with own_settings(), jax.default_device(device):
            return function(*args, **kwargs)

    return run


@contextlib.contextmanager
def eagerly() -> Iterator[None]:
    """Under our own settings, and outside any transformation of the caller's, so that results are numbers."""
    with jax.core.eval_context(), own_settings():
        yield


def under_transformation() -> bool:
    """Whether this runs inside `jit`, `grad`, `vmap` or the like."""
    state = get_opaque_trace_state()
    with jax.core.eval_context():
        return state != get_opaque_trace_state()


def platform() -> str:
    """That of the device which kernels run on."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return getattr(device, "platform", device) or jax.default_backend()


def entry_point(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run `function` under `own_settings` and on one BLAS thread, and put the caller's back afterwards."""

    @functools.wraps(function)
    def entered(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with own_settings(), _ONE_BLAS_THREAD:
            return function(*args, **kwargs)

    return entered


class _OneBlasThread:
    """The matrices on the host are small. Idle BLAS threads spin, and would take the cores from XLA.

    The limit is the whole process's, so of calls that overlap, the first sets it and the last lifts it.
    """

    def __init__(self) -> None:
        self._lock, self._callers, self._limit = threading.Lock(), 0, contextlib.ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._callers:
                self._limit.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
            self._callers += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._callers -= 1
            if not self._callers:
                self._limit.close()


_ONE_BLAS_THREAD = _OneBlasThread()


@functools.cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401 - SciPy has a BLAS of its own, which must be loaded to be found
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
