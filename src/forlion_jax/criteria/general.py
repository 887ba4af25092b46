"""The evaluation of a `Concave` criterion: its gradient from autodiff, and its curvature from differences."""

import dataclasses
import functools
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from ..backend.arrays import Array, bucket
from ..backend.kernels import Kernel, in_batches
from .form import Form
from .function import Concave, Values
from .pooling import Pooling
from .spectral import Spectral, Terms

_STEP = 1e-6


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class General(Spectral):
    """A `Concave` criterion at one design, in a basis that makes its gradient in the information diagonal."""

    @classmethod
    def _spectrum(cls, terms: Terms, basis: Array) -> tuple[Array, Array, Array]:
        """Return each group's value, the basis turned to the gradient's axes, and its eigenvalues."""
        whole = basis if terms.basis is None else terms.basis @ basis
        values, gradients = _gradient_kernel(cast(Concave, terms.function).values, whole)
        finite = np.isfinite(values) & np.isfinite(gradients).all(axis=(1, 2))
        eigenvalues, axes = np.linalg.eigh(np.where(finite[:, None, None], gradients, np.eye(basis.shape[1])))
        return np.where(finite, values, -1e100), basis @ axes, np.maximum(eigenvalues, 1e-100)

    @staticmethod
    def _slopes(powers: Array, pooling: Pooling) -> Array:
        """Return the diagonals of the groups' gradients, scaled together to a weighted mean trace of p.

        A function that joins its groups may lean on one more than on another, so they keep their ratios.
        """
        return powers.shape[1] * powers / (pooling.weights @ powers.sum(axis=1))

    @property
    def whole_basis(self) -> Array:
        """The basis from the parameters themselves, even in an evaluation of whitened information."""
        return self.basis if self.terms.basis is None else self.terms.basis @ self.basis

    @property
    def whitened_terms(self) -> Terms:
        """The criterion in this basis, with offsets that make the value here 0."""
        terms, offsets = self.terms, self.values + self.terms.offsets
        return dataclasses.replace(
            super().whitened_terms, function=terms.function, basis=self.whole_basis, offsets=offsets
        )

    def curvature(self, whitened: Array) -> Array:
        """Return minus the Hessian in the weights, from central differences of the gradient.

        JAX has no second derivative of a repeated eigenvalue, and an optimum often has one. Negative
        eigenvalues of the result are set to 0.
        """
        matrices, shares = self._matrices(whitened), self.pooling.weights
        sizes = np.sqrt(np.square(matrices).sum(axis=(1, 2, 3)))[:, None, None, None] + 1e-300
        kernel = functools.partial(
            _change_kernel, cast(Concave, self.terms.function).values, self.whole_basis
        )
        changes = in_batches(kernel, matrices / sizes, self._batch(16)) * sizes * shares[:, None, None]
        within = -changes.reshape(len(matrices), -1) @ matrices.reshape(len(matrices), -1).T
        group_gradients = self._own_gradients(whitened)
        spread = group_gradients - group_gradients @ shares[:, None]
        curvature = (within + within.T) / 2 + self.pooling.sharpness * (spread * shares) @ spread.T
        values, axes = np.linalg.eigh(np.nan_to_num(curvature))
        return axes * np.maximum(values, 0.0) @ axes.T

    def with_each(self, roots: np.ndarray, weight: float) -> np.ndarray:
        """Return the value with `weight` added at each point in turn, by evaluating each new matrix."""
        form, matrices = dataclasses.replace(self.form, fixed=None), self._matrices(self.whiten(roots))
        matrices = np.eye(matrices.shape[-1]) + weight * matrices
        return self.value + in_batches(functools.partial(values_kernel, form), matrices, self._batch(128))

    def _matrices(self, whitened: Array) -> Array:
        """Return each point's information Z'Z in each group, from its whitened root Z."""
        rows = whitened.reshape(len(whitened), len(self.basis), -1, self.basis.shape[-1])
        return rows.mT @ rows

    def _batch(self, most: int) -> int:
        """Return how many points a kernel takes at once: up to `most`, and fewer for large matrices."""
        return int(np.clip(bucket(2**15 / self.basis.size), 2, most))


def _gradients(values: Values, matrices: jax.Array, basis: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return each group's value, and the symmetric gradient of their sum in the whitened information."""
    group_values, pull_back = jax.vjp(lambda whitened: values(whitened, basis), matrices)
    (gradients,) = pull_back(jnp.ones_like(group_values))
    return group_values, (gradients + gradients.mT) / 2


@Kernel
def _gradient_kernel(values: Values, basis: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the values and gradients at the design itself, whose whitened information is the identity."""
    return _gradients(values, jnp.broadcast_to(jnp.eye(basis.shape[-1]), basis.shape), basis)


@Kernel
def _change_kernel(values: Values, basis: jax.Array, directions: jax.Array) -> jax.Array:
    """Return the derivative of the gradient along each of `directions`, by central differences."""
    matrices = jnp.eye(basis.shape[-1]) + _STEP * jnp.concatenate([directions, -directions])
    above, below = jnp.split(jax.vmap(lambda whitened: _gradients(values, whitened, basis)[1])(matrices), 2)
    return (above - below) / (2 * _STEP)


@Kernel
def values_kernel(form: Form, matrices: jax.Array) -> jax.Array:
    """Return the form's value at each design's information, or -1e9 where that is singular."""
    return jnp.nan_to_num(jax.vmap(form)(matrices), nan=-1e9, neginf=-1e9)
