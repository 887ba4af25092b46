"""A way to apply a function to many rows at once, where a `Kernel` is not worth keeping."""

from collections.abc import Callable
from typing import Any

import jax

from .lapack import with_small_batches


def on_each_row(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return `jit(vmap(function))`, made safe from the deadlock in LAPACK that `lapack.py` describes."""
    return jax.jit(with_small_batches(jax.vmap(function)))
