"""A function on many rows at once, where a `Kernel` is not worth keeping."""

from collections.abc import Callable
from typing import Any

import jax

from .lapack import with_small_batches


def on_each_row(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jit` of `vmap`, safe from the deadlock in LAPACK."""
    return jax.jit(with_small_batches(jax.vmap(function)))
