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
    """Several models as one `Local`, whose groups are all of theirs.

    A smaller model is padded with parameters about which every point gives the same information. Each has its
    own draws, so `parts` takes no theta, and has a first axis for all of their groups.
    """

    each: tuple[PointInformation, ...]
    shape: tuple[int, int] = eqx.field(static=True)
    smooth: bool = eqx.field(static=True)

    @property
    def evaluations(self) -> int:
        return max(model.local.evaluations * model.weights.size // model.groups for model in self.each)

    def parts(self, point: jax.Array, theta: object = None) -> Parts:
        parts = []
        for model in self.each:
            rows, middle = model.in_basis(jnp.tile(jnp.eye(model.shape[1]), (model.groups, 1, 1)), point)
            middle = jnp.tile(jnp.eye(rows.shape[1]), (model.groups, 1, 1)) if middle is None else middle
            parts.append((rows, middle))
        count = max(rows.shape[1] + self.shape[1] - rows.shape[2] for rows, _ in parts)
        padded = jnp.concatenate([with_identity(rows, count, self.shape[1]) for rows, _ in parts])
        return padded, jnp.concatenate([with_identity(middle, count, count) for _, middle in parts])

    def fault(self, point: np.ndarray, draws: np.ndarray) -> Fault:
        return Fault(None, "The information is not finite", "Narrow the region.")

    def skipping(self, columns: tuple[int, ...]) -> Self:
        return dataclasses.replace(self, each=tuple(model.skipping(columns) for model in self.each))

    def with_fallback(self, fallback: Fallback = FALLBACK) -> Self:
        slower = tuple(model.with_fallback(fallback) for model in self.each)
        unchanged = all(a is b for a, b in zip(slower, self.each, strict=True))
        return self if unchanged else dataclasses.replace(self, each=slower)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Several(PointInformation):
    """The information of several models at one point, with each group of each model kept apart."""

    local: Models

    @classmethod
    def of(cls, models: Sequence[PointInformation], weights: np.ndarray) -> "Several":
        """Return the information of these models together. `weights` has one entry for each group."""
        p = max(model.shape[1] for model in models)
        rank = max(model.shape[0] // model.groups + p - model.shape[1] for model in models)
        local = Models(tuple(models), (rank, p), all(model.local.smooth for model in models))
        return cls(local, np.zeros((1, 0, len(weights))), weights[None], apart=True)

    def with_block_effects(self, count: int | None = None) -> "Several":
        count = count or max(effect_count(model.local) for model in self.local.each)
        return Several.of([model.with_block_effects(count) for model in self.local.each], self.weights[0])

    def root(self, point: jax.Array) -> jax.Array:
        """Return the roots of all the models' groups at a point, padded to one shape and stacked."""
        roots = (model.root(point).reshape(model.groups, -1, model.shape[1]) for model in self.local.each)
        padded = jnp.concatenate([with_identity(root, *self.local.shape) for root in roots])
        return padded.reshape(-1, self.local.shape[1])

    def gaps(self, columns: tuple[int, ...], point: jax.Array, draw: Any) -> jax.Array:
        return jnp.concatenate([model.gaps(columns, point, draw) for model in self.local.each])

    def _groups(self, point: jax.Array) -> Parts:
        return self.local.parts(point)


def with_identity(matrices: Array, rows: int, columns: int) -> Array:
    """Return the matrices in the last two axes, padded to this size by an identity at the lower right."""
    r, p = matrices.shape[-2:]
    corner = np.pad(np.eye(rows - r, columns - p), ((r, 0), (p, 0)))
    widths = [(0, 0)] * (matrices.ndim - 2) + [(0, rows - r), (0, columns - p)]
    return namespace(matrices).pad(matrices, widths) + corner
