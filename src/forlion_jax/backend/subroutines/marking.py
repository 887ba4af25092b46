"""The decorator that marks a function as a subroutine.

XLA compiles a function again at each place that calls it. `program.py` finds the calls that are marked
here, and makes all those with the same shapes jump to one copy.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp

from ..arrays import is_traced
from ..kernels import Kernel

PREFIX = "subroutine_"  # of the name that a marked call has in a traced computation

Function = TypeVar("Function", bound=Callable[..., Any])


def subroutine(function: Function) -> Function:
    """Mark `function(fixed, *arguments)`, whose arguments and result are pytrees of arrays.

    `fixed` is what every call has in common, such as the problem. Unless another argument is traced,
    the function is called as it stands.
    """
    kernel = marked(function)

    @functools.wraps(function)
    def call(fixed: Any, *arguments: Any) -> Any:
        """Call the marked kernel if the arguments are traced, and otherwise the plain function."""
        if not is_traced(arguments):
            return function(fixed, *arguments)
        return kernel(fixed, *_batched_alike(with_firm_types(arguments)))

    return cast(Function, call)


def marked(function: Callable[..., Any]) -> Kernel:
    """Return `function` as a kernel whose calls can be told from those of any other."""

    def renamed(*arguments: Any) -> Any:
        return function(*arguments)

    renamed.__name__ = PREFIX + function.__name__.lstrip("_")
    return Kernel(renamed)


def with_firm_types(tree: Any) -> Any:
    """Return `tree` with every leaf as an array of a definite (not weak) type.

    JAX would otherwise trace code once for a Python number, and again for an array.
    """
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), tree)


@jax.custom_jvp
def _batched_alike(tree: Any) -> Any:
    """Return `tree`. Under `vmap` all its leaves get a first axis, so that every call is batched alike."""
    return _identity(tree)


_batched_alike.defjvp(lambda primals, tangents: (primals[0], tangents[0]))


@jax.custom_batching.custom_vmap
def _identity(tree: Any) -> Any:
    """Return `tree` unchanged. This function exists to carry the rule for `vmap` below."""
    return tree


@_identity.def_vmap
def _(count: int, batched: Any, tree: Any) -> tuple[Any, Any]:
    """Give every leaf a first axis of length `count`, and report them all as batched."""

    def with_the_axis(leaf: jax.Array, has_it: bool) -> jax.Array:
        """Return a leaf with the batch axis, broadcasting it if it has none."""
        return leaf if has_it else jnp.broadcast_to(leaf, (count, *jnp.shape(leaf)))

    return _identity(jax.tree.map(with_the_axis, tree, batched[0])), jax.tree.map(lambda _: True, tree)
