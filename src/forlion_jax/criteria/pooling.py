"""The rule that makes one value from those of all the groups."""

import dataclasses

import jax
from jaxtyping import Float

from ..backend.arrays import Array, namespace


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Pooling:
    """The soft minimum -log(sum of weight * exp(-sharpness * value)) / sharpness, over the groups.

    It is the weighted mean at a sharpness of 0, and is near the least value when the sharpness is large. If
    `worst` is true, it is a smooth surrogate for the least, and its weights are that problem's multipliers.
    """

    log_weights: Float[Array, " groups"]
    sharpness: float = dataclasses.field(default=0.0, metadata={"static": True})
    worst: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def weights(self) -> Array:
        """The groups' weights."""
        return namespace(self.log_weights).exp(self.log_weights)

    def smooth(self, values: Float[Array, "... groups"]) -> Array:
        """Return the soft minimum over the last axis."""
        if not self.sharpness or len(self.log_weights) == 1:
            return values @ self.weights
        exponents = self.log_weights - self.sharpness * values
        xp, top = namespace(exponents), exponents.max(axis=-1)
        return -(top + xp.log(xp.exp(exponents - top[..., None]).sum(axis=-1))) / self.sharpness

    def exact(self, values: Array) -> Array:
        """Return the true pooled value: the least for a worst case, and otherwise the soft minimum."""
        return values.min(axis=-1) if self.worst else self.smooth(values)

    def about(self, values: Array) -> "Pooling":
        """Return the pooling of changes from `values`. Its weights are the groups' shares of the gradient."""
        log_weights = self.log_weights - self.sharpness * (values - self.smooth(values))
        return Pooling(log_weights, self.sharpness, self.worst)
