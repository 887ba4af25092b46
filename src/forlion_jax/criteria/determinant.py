"""The D criterion: the log determinant of the information.

A point's information is held as a *root* Z of shape (r, p), with F = Z'Z. A root is *whitened* once it is
multiplied by the design's `metric`, which makes the design's information the identity. Whitened roots
are the same in any units, and the solver works on nothing else.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Standing(NamedTuple):
    """A design's criterion value, and the matrix that makes a point's sensitivity |Z @ metric|^2."""

    value: float
    metric: np.ndarray

    @property
    def level(self) -> int:
        """The weighted mean of the sensitivity over the design. No point is above it at the optimum."""
        return len(self.metric)

    def whiten(self, roots: np.ndarray) -> np.ndarray:
        return (roots.reshape(-1, self.level) @ self.metric).reshape(roots.shape)

    def heights(self, roots: np.ndarray) -> np.ndarray:
        """The sensitivity at each point."""
        return traces(self.whiten(roots))


def traces(roots: np.ndarray) -> np.ndarray:
    return np.einsum("nrp,nrp->n", roots, roots)


def stacked(roots: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A root of the whole design's information."""
    return (np.sqrt(weights)[:, None, None] * roots).reshape(-1, roots.shape[-1])


def total(roots: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The design's information."""
    rows = stacked(roots, weights)
    return rows.T @ rows


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class DOptimality:
    def judge(self, roots: np.ndarray, weights: np.ndarray) -> Standing:
        """By QR, which loses half as many digits as forming the information would."""
        from scipy.linalg import lapack

        rows = stacked(roots, weights)
        p = rows.shape[1]
        largest_first = np.argsort(-np.abs(rows / (np.abs(rows).max(axis=0) + 1e-300)).max(axis=1))
        factor = np.triu(lapack.dgeqrf(rows[largest_first])[0][:p])
        if len(factor) < p or not factor.diagonal().all():
            return Standing(-np.inf, np.eye(p))
        return Standing(2 * float(np.log(np.abs(factor.diagonal())).sum()), lapack.dtrtri(factor)[0])

    def rejudge(self, whitened: np.ndarray, weights: np.ndarray) -> Standing:
        """New weights on whitened roots, where Cholesky's method is enough. The value is the change."""
        return self.factor(total(whitened, weights))

    def factor(self, matrix: np.ndarray) -> Standing:
        from scipy.linalg import lapack

        factor, failed = lapack.dpotrf(matrix)
        if failed:
            return Standing(-np.inf, np.eye(len(matrix)))
        return Standing(2 * float(np.log(factor.diagonal()).sum()), lapack.dtrtri(factor)[0])

    def efficiency(self, value: float, reference: float, size: int) -> float:
        return float(np.exp((value - reference) / size))

    def curvature(self, whitened: np.ndarray) -> np.ndarray:
        """Minus the value's Hessian in the weights: tr(F_i F_j)."""
        m, r, p = whitened.shape
        rows = whitened.reshape(-1, p)
        squares = np.square(rows @ rows.T)
        return squares if r == 1 else squares.reshape(m, r, -1).sum(axis=1).reshape(m, m, r).sum(axis=2)

    def with_each(self, matrix: np.ndarray, whitened: np.ndarray, weight: float) -> np.ndarray:
        """The value of `matrix + weight * F`, for each point's F."""
        standing = self.factor(matrix)
        roots = standing.whiten(whitened)
        if roots.shape[1] == 1:
            return standing.value + np.log1p(weight * traces(roots))
        return standing.value + np.linalg.slogdet(np.eye(roots.shape[1]) + weight * roots @ roots.mT)[1]

    def objective(self, matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
        """In a kernel: the value of a whitened information matrix (NaN if singular), and its gradient."""
        factor = jnp.linalg.cholesky(matrix, symmetrize_input=False)
        inverse = jax.scipy.linalg.solve_triangular(factor, jnp.eye(len(matrix)), lower=True)
        return 2 * jnp.log(jnp.diag(factor)).sum(), inverse.T @ inverse

    def lift(self, spectrum: jax.Array, size: int, least: jax.Array, most: float) -> jax.Array:
        """In a kernel: the best share a for (1 - a) M + a F, given the r eigenvalues of Z M^-1 Z'."""
        if len(spectrum) == 1:
            # The closed form for GLMs: the determinant is (1 - a)^(p - 1) (1 - a + a d).
            height = spectrum[0]
            return jnp.clip(
                jnp.where(height > 1, (height - size) / (size * (height - 1)), least), least, most
            )

        def rises(share: jax.Array) -> jax.Array:
            mixed = jnp.maximum(1 - share + share * spectrum, 1e-300)
            return jnp.sum((spectrum - 1) / mixed) > (size - len(spectrum)) / (1 - share)

        def halve(_: int, ends: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            middle = (ends[0] + ends[1]) / 2
            return jnp.where(rises(middle), middle, ends[0]), jnp.where(rises(middle), ends[1], middle)

        return jax.lax.fori_loop(0, 24, halve, (least, jnp.full_like(least, most)))[0]
