"""The responses that a subject with fewer samples still gives."""

import dataclasses
import math

import jax
import numpy as np
from jaxtyping import Bool

from ...backend.arrays import Array
from ...space.skips import SKIPPED, repeated


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Skips:
    """The columns of the times that may be skipped, and whether the model gets those sorted."""

    columns: tuple[int, ...]
    are_sorted: bool

    def apart(self, point: Array, shape: tuple[int, ...]) -> tuple[Array, Bool[Array, " responses"]]:
        """Return a point that the model can take, and whether each response of this `shape` is given."""
        is_taken = point[np.array(self.columns)] < SKIPPED
        if self.are_sorted:
            is_taken = np.arange(len(self.columns)) < is_taken.sum()
        return repeated(point, self.columns), is_taken.repeat(math.prod(shape[1:]))
