"""A model with the effects of a run's block as its first parameters, taken at 0."""

import dataclasses
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .base import Fault, Local, Parts
from .differences import MENDING, Mending


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class WithBlockEffects(Local):
    """theta stays the model's own."""

    model: Local
    shape: tuple[int, int] = eqx.field(static=True)
    smooth: bool = eqx.field(static=True)
    shares_rows: bool = eqx.field(static=True, default=False)

    @classmethod
    def of(cls, model: Local) -> Self:
        (r, p), q = model.shape, model.block_effects().shape[1]
        return cls(model, (r, q + p), model.smooth, model.shares_rows)

    @property
    def evaluations(self) -> int:
        return self.model.evaluations

    @property
    def differentiated(self) -> tuple[int, ...] | None:
        return self.model.differentiated

    def parts(self, point: jax.Array, theta: jax.Array) -> Parts:
        rows, middle = self.model.parts(point, theta)
        return jnp.hstack([self.model.block_effects(), rows]), middle

    def fault(self, point: np.ndarray, draws: np.ndarray) -> Fault:
        return self.model.fault(point, draws)

    def mended(self, mending: Mending = MENDING) -> Self:
        mended = self.model.mended(mending)
        return self if mended is self.model else dataclasses.replace(self, model=mended)
