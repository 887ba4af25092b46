"""The settings that the Python driver runs under, whatever the caller's are."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# The user may have set these otherwise, to check code of their own.
_JAX_SETTINGS: dict[str, Any] = {
    "enable_x64": True,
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
        for name, value in _JAX_SETTINGS.items():
            stack.enter_context(getattr(jax, name)(value))
        stack.enter_context(np.errstate(all="warn", under="ignore"))
        yield


def entry_point(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run `function` under `own_settings` and on one BLAS thread, and put the caller's back afterwards.

    The matrices on the host are small. Idle BLAS threads spin, and would take the cores from XLA.
    """

    @functools.wraps(function)
    def entered(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with own_settings(), _thread_pools().limit(limits=1, user_api="blas"):
            return function(*args, **kwargs)

    return entered


@functools.cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401 - SciPy has a BLAS of its own, which must be loaded to be found
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
