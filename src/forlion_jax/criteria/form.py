"""A criterion as a JAX function of the information, for kernels and for autodiff."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from ..backend.arrays import Array
from ..backend.linalg import log_det_and_inverse


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Form:
    """
    Attributes:
        log_weights, sharpness: as in `Pooling`, with None for a sharpness of 0.
        targets: T, of shape (G, s, p), or None for the determinant of M itself.
        fixed: information that is added to every design's.
        function: in place of targets, the `Values` of a `Concave`. It is given `basis`, and loses `offsets`.
    """

    log_weights: Array
    sharpness: Array = None
    targets: Array = None
    fixed: Array = None
    power: int = dataclasses.field(default=0, metadata={"static": True})
    function: Any = None
    basis: Array = None
    offsets: Array = None

    @property
    def aimed(self) -> bool:
        """Whether it is anything but the determinant of M."""
        return self.targets is not None or self.function is not None

    def rebased(self, basis: jax.Array) -> "Form":
        """For information that this basis has whitened. A determinant is then that of the whitened one."""
        return dataclasses.replace(
            self, targets=None if self.targets is None else self.targets @ basis, basis=basis
        )

    def __call__(self, matrices: jax.Array) -> jax.Array:
        return self.pooled(self.each(matrices))

    def each(self, matrices: jax.Array) -> jax.Array:
        """Each group's value."""
        matrices = matrices if self.fixed is None else matrices + self.fixed
        if self.function is not None:
            return self.function(matrices, self.basis) - self.offsets
        if self.targets is None:
            return log_det_and_inverse(matrices)[0]
        return self.of_covariances(self.targets @ log_det_and_inverse(matrices)[1] @ self.targets.mT)

    def of_covariances(self, covariances: jax.Array) -> jax.Array:
        """Each group's value, from the targets' covariance T M^-1 T'."""
        s, p = self.targets.shape[1:]
        if self.power == 0:
            return -p / s * log_det_and_inverse(covariances)[0]
        powers = jnp.linalg.matrix_power(covariances, self.power)
        return -p / self.power * jnp.log(jnp.trace(powers, axis1=1, axis2=2))

    def pooled(self, values: jax.Array) -> jax.Array:
        if self.sharpness is None:
            return values @ jnp.exp(self.log_weights)
        return -jax.nn.logsumexp(self.log_weights - self.sharpness * values) / self.sharpness
