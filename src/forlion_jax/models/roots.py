"""Roots of information matrices, in a kernel. A root of F is any Z with Z'Z = F."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..backend.arrays import by_precision


def cholesky_root(matrix: Float[jax.Array, "n n"]) -> Float[jax.Array, "n n"]:
    """Return the upper Cholesky factor of a small matrix, with a row of zeros for each pivot of 0."""
    noise, factor = by_precision(1e-15, 5e-7) * jnp.diag(matrix), []
    for j in range(len(matrix)):
        pivot = matrix[j, j]
        column = jnp.where(pivot <= noise[j], 0.0, matrix[j] / jnp.sqrt(pivot))
        factor.append(jnp.where(jnp.isfinite(pivot), column, jnp.nan) * (np.arange(len(matrix)) >= j))
        matrix = matrix - jnp.outer(factor[-1], factor[-1])
    return jnp.stack(factor)


def pivoted_root(matrix: Float[jax.Array, "n n"]) -> Float[jax.Array, "n n"]:
    """Return a root of a matrix of any rank, by Cholesky's method with diagonal pivoting.

    The result is NaN unless the matrix is symmetric and positive semidefinite.
    """
    scales = jnp.sqrt(jnp.abs(jnp.diag(matrix)))
    scales = jnp.where(scales < by_precision(1e-140, 1e-17), 1.0, scales)  # a square may have underflowed

    def peel(rest: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        """Take the row with the largest pivot, and return the Schur complement and that row."""
        j = jnp.argmax(jnp.diag(rest))
        row = jnp.where(rest[j, j] > by_precision(1e-14, 2e-6), rest[j] / jnp.sqrt(rest[j, j]), 0.0)
        return rest - jnp.outer(row, row), row

    rest, factor = jax.lax.scan(peel, matrix / scales[:, None] / scales[None], length=len(matrix))
    return jnp.where(jnp.abs(rest).max() < by_precision(1e-5, 1e-2), factor * scales[None], jnp.nan)


def compressed(root: Float[jax.Array, "rows parameters"]) -> jax.Array:
    """Return a root of the same matrix F that has no more rows than columns.

    A QR decomposition keeps the digits that forming F would lose.
    """
    if len(root) <= root.shape[1]:
        return root
    return jnp.where(jnp.isfinite(root).all(), jnp.linalg.qr(root, mode="r"), jnp.nan)
