"""The settings that the Python driver runs under, whatever the caller's are: its precision and its device."""

import contextlib
import contextvars
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np

from ..base.errors import DesignError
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

# This counts draws times parameters. Below it, a CPU solves in about the time that a GPU takes to compile.
ACCELERATOR_FROM = 2**17
_WITHOUT_FLOAT64 = ("tpu", "metal")


class _Placement(NamedTuple):
    """The default device that this package chose, and the one that the user had set. None is JAX's own."""

    chosen: Any
    users: Any


_PLACEMENT: contextvars.ContextVar[_Placement | None] = contextvars.ContextVar("placement", default=None)


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """Use float64, the CPU unless a device has been chosen, and otherwise the defaults of JAX and NumPy.

    Each thread has settings of its own.
    """
    with contextlib.ExitStack() as stack:
        if _PLACEMENT.get() is None:
            stack.enter_context(placed_by_size(0))
        stack.enter_context(enable_x64(True))
        for name, value in _JAX_SETTINGS.items():
            stack.enter_context(getattr(jax, name)(value))
        stack.enter_context(np.errstate(all="warn", under="ignore"))
        yield


@contextlib.contextmanager
def tracing_settings() -> Iterator[None]:
    """Keep the caller's precision, but use JAX's usual promotion rules, `jit` and full-precision products.

    By default, an accelerator would give up some precision in a matrix product.
    """
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.default_matmul_precision("highest"),
        jax.disable_jit(False),
    ):
        yield


def as_the_caller(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Wrap `function` to run on another thread, with this thread's device and time limit.

    The wrapped function runs under `own_settings`.
    """
    device, context = _default_device(), contextvars.copy_context()

    def run(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with _placed(device), own_settings():
            return function(*args, **kwargs)

    return lambda *args, **kwargs: context.copy().run(run, *args, **kwargs)


@contextlib.contextmanager
def eagerly() -> Iterator[None]:
    """Run a block under `own_settings` and outside any transformation, so that its results are numbers."""
    with jax.core.eval_context(), own_settings():
        yield


def under_transformation() -> bool:
    """Return whether this call is inside `jit`, `grad`, `vmap` or the like."""
    state = get_opaque_trace_state()
    with jax.core.eval_context():
        return state != get_opaque_trace_state()


def platform() -> str:
    """Return the platform of the device that kernels run on, such as "cpu" or "gpu"."""
    return _platform_of(_default_device())


def placed_by_size(numbers: int) -> contextlib.AbstractContextManager[None]:
    """Run on the accelerator if the draws hold enough `numbers` to repay it, and otherwise on the CPU.

    Every turn of a loop on an accelerator waits for the host, so small work is slower there. A default device
    that the user has set serves work of any size, if it has float64.
    """
    device = _users_device()
    kind = _platform_of(device)
    suits = kind not in _WITHOUT_FLOAT64 and (device is not None or numbers >= ACCELERATOR_FROM)
    if kind == "cpu" or suits:
        return _placed(device)
    return placed_on_the_cpu()


def placed_on_the_cpu() -> contextlib.AbstractContextManager[None]:
    """Run on the CPU, unless JAX was started without one."""
    if _platform_of(device := _users_device()) == "cpu":
        return _placed(device)
    try:
        return _placed(jax.local_devices(backend="cpu")[0])
    except RuntimeError:
        _check_float64(device, "Add the CPU to JAX's platforms, as in JAX_PLATFORMS=tpu,cpu")
        return _placed(device)


def placed_on(device: Any = None) -> contextlib.AbstractContextManager[None]:
    """Run on a device that the user asked for, which by default is their default device."""
    device = _users_device() if device is None else device
    _check_float64(device, "Leave out `search` and `devices`, and it runs on the CPU")
    return _placed(device)


def _check_float64(device: Any, remedy: str) -> None:
    """Raise if the device has no float64, with `remedy` as the advice."""
    if (kind := _platform_of(device)) in _WITHOUT_FLOAT64:
        raise DesignError(
            f"This call works in float64, which a {kind.upper()} device does not have. {remedy}. "
            "fl.solve under jax.jit works in float32 on any device."
        )


@contextlib.contextmanager
def _placed(device: Any) -> Iterator[None]:
    """Make `device` the default for a block, and remember the default that the user had set."""
    token = _PLACEMENT.set(_Placement(device, _users_device()))
    try:
        with jax.default_device(device):
            yield
    finally:
        _PLACEMENT.reset(token)


def _users_device() -> Any:
    """Return the default device that the user set, looking past any that an enclosing call of ours chose."""
    device, placement = _default_device(), _PLACEMENT.get()
    return placement.users if placement is not None and placement.chosen == device else device


def _default_device() -> Any:
    """Return JAX's default device, or None if none has been set."""
    return jax.config.jax_default_device  # type: ignore[attr-defined]


def _platform_of(device: Any) -> str:
    """Return the platform of a device, of a platform's name, or for None, of JAX's default backend."""
    return (getattr(device, "platform", device) or jax.default_backend()).lower()


@functools.singledispatch
def numbers_in_draws(argument: Any) -> int:
    """Return the number of draws times the number of parameters in an argument, by default 0.

    `api/devices.py` registers the types that hold draws.
    """
    return 0


def entry_point(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Wrap `function` to run under `own_settings`, on one BLAS thread and a device that suits the call.

    The caller's settings are put back afterwards.
    """

    @functools.wraps(function)
    def entered(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        """Choose the device by the largest set of draws among the arguments, and call the function."""
        numbers = max(map(numbers_in_draws, [*args, *kwargs.values()]), default=0)
        with placed_by_size(numbers), own_settings(), _ONE_BLAS_THREAD:
            return function(*args, **kwargs)

    return entered


class _OneBlasThread:
    """A context manager that limits BLAS to one thread.

    The matrices on the host are small, and idle BLAS threads spin and would take the cores from XLA. The
    limit applies to the whole process, so among calls that overlap, the first sets it and the last lifts it.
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
    """Return the controller of the thread pools of the loaded libraries, SciPy's BLAS among them."""
    import scipy.linalg  # noqa: F401 - SciPy has a BLAS of its own, which must be loaded to be found
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
