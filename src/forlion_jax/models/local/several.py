"""The information of several models at one point, as the groups of one."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...backend.arrays import Array, namespace
from ..base import Fault, Local, Parts
from ..gradients.differences import FALLBACK, Fallback
from ..information import PointInformation
from .wrapped import effect_count


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Models(Local):
    """A smaller model is padded with parameters about which every point gives the same information.

    Each has its own draws, so `parts` takes no theta, and has a first axis for all of their groups.
    """

    each: tuple[PointInformation, ...]
    shape: tuple[int, int] = eqx.field(static=True)
    smooth: bool = eqx.field(static=True)

    @property
    def evaluations(self) -> int:
        return max(own.local.evaluations * own.weights.size // own.groups for own in self.each)

    def parts(self, point: jax.Array, theta: object = None) -> Parts:
        found = []
        for own in self.each:
            rows, middle = own.in_basis(jnp.tile(jnp.eye(own.shape[1]), (own.groups, 1, 1)), point)
            middle = jnp.tile(jnp.eye(rows.shape[1]), (own.groups, 1, 1)) if middle is None else middle
            found.append((rows, middle))
        count = max(rows.shape[1] + self.shape[1] - rows.shape[2] for rows, _ in found)
        padded = jnp.concatenate([with_identity(rows, count, self.shape[1]) for rows, _ in found])
        return padded, jnp.concatenate([with_identity(middle, count, count) for _, middle in found])

    def roots(self, point: jax.Array) -> jax.Array:
        each = (own.root(point).reshape(own.groups, -1, own.shape[1]) for own in self.each)
        return jnp.concatenate([with_identity(own, *self.shape) for own in each]).reshape(-1, self.shape[1])

    def fault(self, point: np.ndarray, draws: np.ndarray) -> Fault:
        return Fault(None, "The information is not finite", "Narrow the region.")

    def with_fallback(self, fallback: Fallback = FALLBACK) -> Self:
        each = tuple(model.with_fallback(fallback) for model in self.each)
        return (
            self
            if all(a is b for a, b in zip(each, self.each, strict=True))
            else dataclasses.replace(self, each=each)
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Several(PointInformation):
    local: Models

    @classmethod
    def of(cls, each: Sequence[PointInformation], weights: np.ndarray) -> "Several":
        """`weights` has one for each group."""
        p = max(own.shape[1] for own in each)
        rank = max(own.shape[0] // own.groups + p - own.shape[1] for own in each)
        models = Models(tuple(each), (rank, p), all(own.local.smooth for own in each))
        return cls(models, np.zeros((1, 0, len(weights))), weights[None], apart=True)

    def with_block_effects(self, count: int | None = None) -> "Several":
        count = count or max(effect_count(model.local) for model in self.local.each)
        return Several.of([model.with_block_effects(count) for model in self.local.each], self.weights[0])

    def root(self, point: jax.Array) -> jax.Array:
        return self.local.roots(point)

    def gaps(self, columns: tuple[int, ...], point: jax.Array, draw: Any) -> jax.Array:
        return jnp.concatenate([model.gaps(columns, point, draw) for model in self.local.each])

    def _groups(self, point: jax.Array) -> Parts:
        return self.local.parts(point)


def with_identity(matrices: Array, rows: int, columns: int) -> Array:
    """Return the matrices in the last two axes at this size, with an identity matrix below and to the right."""
    r, p = matrices.shape[-2:]
    corner = np.pad(np.eye(rows - r, columns - p), ((r, 0), (p, 0)))
    widths = [(0, 0)] * (matrices.ndim - 2) + [(0, rows - r), (0, columns - p)]
    return namespace(matrices).pad(matrices, widths) + corner
