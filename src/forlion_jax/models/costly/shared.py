"""A costly model in a traced solve, where every step calls the one copy of it."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp

from ...backend.settings import platform
from ...backend.subroutines.batches import in_equal_batches
from ...backend.subroutines.marking import marked
from ..base import Local, Parts
from ..information import PointInformation
from ..local.wrapped import Wrapper

_BATCH = 16  # pairs of a point and a theta. A batch takes as long as its slowest pair, padding included.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Shared(Wrapper):
    """A model that is evaluated by one subroutine, whatever `vmap`s surround it.

    Autodiff would make a second copy, so gradients in the factors come from finite differences.
    """

    def parts(self, point: jax.Array, theta: jax.Array) -> Parts:
        pair = jax.lax.stop_gradient((point[None], theta[None]))
        return jax.tree.map(lambda part: part[0], _parts_of_pairs(self.model, *pair))

    def root(self, rows: jax.Array, middle: jax.Array | None) -> jax.Array:
        return self.model.root(rows, middle)


def shared(information: PointInformation) -> PointInformation:
    """Return the information with one copy of its model, if that is costly and subroutines are in use."""
    local = information.local
    if not information.costly or platform() != "cpu" or (local.shares_rows and information.weights.size > 1):
        return information  # with shared rows, one call of the costly function serves all the draws
    wrapped = Shared(local, local.shape, smooth=False, shares_rows=local.shares_rows)
    return dataclasses.replace(information, local=wrapped)


@marked
def _model(model: Local, points: jax.Array, thetas: jax.Array) -> Parts:
    """Return X and U for each pair of a point and a theta. This is the one compiled copy of the model."""
    return jax.vmap(model.parts)(points, thetas)


def _in_batches(model: Local, points: jax.Array, thetas: jax.Array) -> Parts:
    """Return X and U for any number of pairs, by calling the model on batches of one size."""
    return in_equal_batches(functools.partial(_model.on_device, model), _BATCH, points, thetas)


_parts_of_pairs = jax.custom_batching.custom_vmap(_in_batches)


@_parts_of_pairs.def_vmap
def _(count: int, batched: Any, model: Local, *arrays: jax.Array) -> tuple[Parts, Any]:
    """Apply a `vmap` by making the list of pairs longer.

    If it maps over an array that the model closes over, an ordinary `vmap` is used.
    """
    points, thetas = (
        array if mapped else jnp.broadcast_to(array, (count, *array.shape))
        for array, mapped in zip(arrays, batched[1:], strict=True)
    )
    leaves, structure = jax.tree.flatten(model)
    if any(flags := jax.tree.leaves(batched[0])):
        axes = [0 if flag else None for flag in flags]

        def for_one_model(leaves: list[jax.Array], *pairs: jax.Array) -> Parts:
            return _in_batches(jax.tree.unflatten(structure, leaves), *pairs)

        parts = jax.vmap(for_one_model, (axes, 0, 0))(leaves, points, thetas)
    else:
        parts = _parts_of_pairs(model, *(jax.lax.collapse(array, 0, 2) for array in (points, thetas)))
        parts = jax.tree.map(lambda part: part.reshape(count, -1, *part.shape[1:]), parts)
    return parts, jax.tree.map(lambda _: True, parts)
