"""One value from those of all the groups."""

import dataclasses

import jax

from ..backend.arrays import Array, namespace


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Pooling:
    """-log(mean of exp(-sharpness * value)) / sharpness: the mean at 0, and near the least when it is large.

    With `worst`, it is a smooth surrogate for the least, and its weights are that problem's multipliers.
    """

    log_weights: Array
    sharpness: float = dataclasses.field(default=0.0, metadata={"static": True})
    worst: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def weights(self) -> Array:
        return namespace(self.log_weights).exp(self.log_weights)

    def smooth(self, values: Array) -> Array:
        """Groups run along the last axis."""
        if not self.sharpness or len(self.log_weights) == 1:
            return values @ self.weights
        exponents = self.log_weights - self.sharpness * values
        xp, top = namespace(exponents), exponents.max(axis=-1)
        return -(top + xp.log(xp.exp(exponents - top[..., None]).sum(axis=-1))) / self.sharpness

    def exact(self, values: Array) -> Array:
        return values.min(axis=-1) if self.worst else self.smooth(values)

    def about(self, values: Array) -> "Pooling":
        """The pooling of changes from `values`. Its weights are each group's share of the gradient."""
        log_weights = self.log_weights - self.sharpness * (values - self.smooth(values))
        return Pooling(log_weights, self.sharpness, self.worst)
