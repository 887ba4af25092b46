"""The log determinant of one matrix. `spectral.py` covers it too, at several times the cost."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Float

from ..backend.arrays import Array, either, namespace
from ..backend.linalg import cholesky, triangular, triangular_inverse
from .evaluation import Evaluation
from .form import Form
from .matrices import gram, log_det_plus, traces


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Determinant(Evaluation):
    """The D criterion, log det M, at a design that has one information matrix M."""

    value: Array
    basis: Float[Array, "1 parameters parameters"]

    @classmethod
    def of_rows(cls, rows: Float[Array, "1 rows parameters"]) -> "Determinant":
        """Evaluate the criterion for M = Z'Z, where Z is `rows`."""
        p = rows.shape[2]
        return cls._of_factor(triangular(rows) if rows.shape[1] >= p else np.zeros((1, p, p)))

    @classmethod
    def _of_factor(cls, factor: Array) -> "Determinant":
        """Evaluate the criterion from a triangular root of M. A singular M has the value -inf."""
        xp, pivots = namespace(factor), factor[0].diagonal()
        if xp is np and not pivots.all():
            return cls(-np.inf, np.eye(len(pivots))[None])
        basis = either(pivots.all(), triangular_inverse(factor), xp.eye(len(pivots))[None])
        return cls(2 * xp.log(xp.abs(pivots)).sum(), basis)

    @property
    def metric(self) -> Array:
        return self.basis

    def at(self, matrices: Array) -> "Determinant":
        return self._of_factor(cholesky(matrices))

    def comparable(self, roots: Array) -> Array:
        return self.whiten(roots)

    def gradient(self, whitened: Array) -> Array:
        return traces(whitened)

    def curvature(self, whitened: Array) -> Array:
        """Return minus the Hessian in the weights, which is tr(M^-1 F_i M^-1 F_j)."""
        return gram(whitened, 1)

    def with_each(self, roots: np.ndarray, weight: float) -> np.ndarray:
        """Return log det(M + weight F) for each point's F, by the matrix determinant lemma."""
        return self.value + log_det_plus(self.whiten(roots), weight)

    @property
    def form(self) -> Form:
        return Form(np.zeros(1))
