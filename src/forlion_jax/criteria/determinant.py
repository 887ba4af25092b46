"""The log determinant of one matrix. `spectral.py` covers it too, at several times the cost."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from .standing import Standing, gram, largest_first, log_det_plus, traces


class Determinant(Standing):
    def __init__(self, value: float, basis: np.ndarray) -> None:
        self.value = self.ceiling = value
        self.basis = self.metric = basis
        self.level = basis.shape[-1]

    @classmethod
    def of_rows(cls, rows: np.ndarray) -> "Determinant":
        """By QR, which loses half as many digits as forming the information would."""
        from scipy.linalg import lapack

        p = rows.shape[2]
        factor = np.triu(lapack.dgeqrf(largest_first(rows)[0])[0][:p])
        return cls._of_factor(factor, failed=len(factor) < p or not factor.diagonal().all())

    @classmethod
    def _of_factor(cls, factor: np.ndarray, failed: bool) -> "Determinant":
        from scipy.linalg import lapack

        if failed:
            return cls(-np.inf, np.eye(factor.shape[1])[None])
        return cls(2 * float(np.log(np.abs(factor.diagonal())).sum()), lapack.dtrtri(factor)[0][None])

    def at(self, matrices: np.ndarray) -> "Determinant":
        from scipy.linalg import lapack

        return self._of_factor(*lapack.dpotrf(matrices[0]))

    def framed(self, roots: np.ndarray) -> np.ndarray:
        return self.whiten(roots)

    def slopes(self, whitened: np.ndarray) -> np.ndarray:
        return traces(whitened)

    def curvature(self, whitened: np.ndarray) -> np.ndarray:
        return gram(whitened, 1)

    def with_each(self, roots: np.ndarray, weight: float) -> np.ndarray:
        return self.value + log_det_plus(self.whiten(roots), weight)

    @property
    def form(self) -> "_LogDeterminant":
        return _LogDeterminant()


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _LogDeterminant:
    def __call__(self, matrices: jax.Array) -> tuple[jax.Array, jax.Array]:
        factor = jnp.linalg.cholesky(matrices[0], symmetrize_input=False)
        inverse = jax.scipy.linalg.solve_triangular(factor, jnp.eye(len(factor)), lower=True)
        return 2 * jnp.log(jnp.diag(factor)).sum(), (inverse.T @ inverse)[None]
