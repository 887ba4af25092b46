"""The log determinant of one matrix. `spectral.py` covers it too, at several times the cost."""

import dataclasses

import jax
import numpy as np

from ..backend.arrays import Array, either, namespace
from ..backend.linalg import cholesky, triangular, triangular_inverse
from .evaluation import Evaluation
from .form import Form
from .matrices import gram, log_det_plus, traces


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Determinant(Evaluation):
    value: Array
    basis: Array

    @classmethod
    def of_rows(cls, rows: Array) -> "Determinant":
        p = rows.shape[2]
        return cls._of_factor(triangular(rows) if rows.shape[1] >= p else np.zeros((1, p, p)))

    @classmethod
    def _of_factor(cls, factor: Array) -> "Determinant":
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
        return gram(whitened, 1)

    def with_each(self, roots: np.ndarray, weight: float) -> np.ndarray:
        return self.value + log_det_plus(self.whiten(roots), weight)

    @property
    def form(self) -> Form:
        return Form(np.zeros(1))
