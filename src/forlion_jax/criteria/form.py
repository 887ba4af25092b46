"""A criterion as a JAX function of the information, for kernels and for autodiff."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Float

from ..backend.arrays import Array
from ..backend.linalg import log_det_and_inverse


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Form:
    """A criterion as a function that takes each group's information M, and gives the pooled value.

    Attributes:
        log_weights, sharpness: as in `Pooling`, with None for a sharpness of 0.
        targets: T, or None for the determinant of M itself.
        fixed: information that is added to every design's.
        power: 0 for the determinant of the targets' covariance V, and otherwise the k in tr(V^k).
        function: the `Values` of a `Concave`, in place of targets. It is given `basis`, and `offsets` are
            subtracted from its results.
    """

    log_weights: Float[Array, " groups"]
    sharpness: Array = None
    targets: Float[Array, "groups targets parameters"] = None
    fixed: Float[Array, "groups parameters parameters"] = None
    power: int = dataclasses.field(default=0, metadata={"static": True})
    function: Any = None
    basis: Float[Array, "groups parameters parameters"] = None
    offsets: Array = None

    @property
    def aimed(self) -> bool:
        """Whether the criterion is anything but the determinant of M."""
        return self.targets is not None or self.function is not None

    def rebased(self, basis: jax.Array) -> "Form":
        """Return the same criterion as a function of the information that `basis` has whitened.

        The determinant of M is not corrected for the basis, and so becomes that of the whitened information.
        """
        return dataclasses.replace(
            self, targets=None if self.targets is None else self.targets @ basis, basis=basis
        )

    def __call__(self, matrices: jax.Array) -> jax.Array:
        return self.pooled(self.each(matrices))

    def each(self, matrices: Float[jax.Array, "groups parameters parameters"]) -> Float[jax.Array, " groups"]:
        """Return each group's value, from its information."""
        matrices = matrices if self.fixed is None else matrices + self.fixed
        if self.function is not None:
            return self.function(matrices, self.basis) - self.offsets
        if self.targets is None:
            return log_det_and_inverse(matrices)[0]
        return self.of_covariances(self.targets @ log_det_and_inverse(matrices)[1] @ self.targets.mT)

    def of_covariances(self, covariances: Float[jax.Array, "groups targets targets"]) -> jax.Array:
        """Return each group's value, from the targets' covariance V = T M^-1 T'.

        It is -(p / s) log det V for s targets and power 0, and otherwise -(p / power) log tr(V^power).
        """
        s, p = self.targets.shape[1:]
        if self.power == 0:
            return -p / s * log_det_and_inverse(covariances)[0]
        powers = jnp.linalg.matrix_power(covariances, self.power)
        return -p / self.power * jnp.log(jnp.trace(powers, axis1=1, axis2=2))

    def pooled(self, values: jax.Array) -> jax.Array:
        """Return one value from those of the groups, as `Pooling.smooth` does."""
        if self.sharpness is None:
            return values @ jnp.exp(self.log_weights)
        return -jax.nn.logsumexp(self.log_weights - self.sharpness * values) / self.sharpness
