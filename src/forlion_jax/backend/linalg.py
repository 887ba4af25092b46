"""Matrix factorisations that never raise: by LAPACK for NumPy arrays, and in fixed shapes under a trace."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from .arrays import Array, by_precision, namespace, summed, tiny
from .settings import tracing_settings

_SMALL = 12  # up to this size, a batch is faster in plain operations than by a call to LAPACK for each


def triangular(rows: Float[Array, "stack rows columns"]) -> Float[Array, "stack columns columns"]:
    """Return the upper triangular factor R of each tall matrix Z in a stack, so that R'R = Z'Z.

    This QR factorisation loses half as many digits as forming Z'Z would. Under a trace, a column that depends
    on those before it gets a very small pivot in place of 0.
    """
    if namespace(rows) is jnp:
        return jax.vmap(_gram_schmidt)(rows)
    from scipy.linalg import lapack

    # Householder's method keeps the digits of small rows only if they come last.
    sizes = np.abs(rows)
    order = np.argsort(-(sizes / (sizes.max(axis=1, keepdims=True) + 1e-300)).max(axis=2), axis=1)
    if len(rows) == 1:
        packed = lapack.dgeqrf(rows[0].take(order[0], axis=0))[0][: rows.shape[2]]
        return np.where(_below_the_diagonal(*packed.shape), 0.0, packed)[None]
    return np.linalg.qr(rows[np.arange(len(rows))[:, None], order], mode="r")


@functools.lru_cache(16)
def _below_the_diagonal(rows: int, columns: int) -> np.ndarray:
    """Return the mask of the entries below the diagonal.

    It is cached because it takes longer to make than a small matrix takes to factorise.
    """
    return np.tri(rows, columns, -1, bool)


def _gram_schmidt(rows: Float[jax.Array, "rows columns"]) -> Float[jax.Array, "columns columns"]:
    """Return R of one matrix's QR factorisation by modified Gram-Schmidt, which suits rows in any order."""
    scales = jnp.abs(rows).max(axis=0) + tiny()
    columns = np.arange(len(scales))

    def project(rest: jax.Array, j: Array) -> tuple[jax.Array, jax.Array]:
        """Remove column j's direction from the later columns. Return what is left, and row j of R."""
        products = (rest[:, j, None] * rest).sum(axis=0)
        pivot = jnp.sqrt(products[j] + by_precision(1e-28, 1e-12))
        row = jnp.where(columns > j, products / pivot, jnp.where(columns == j, pivot, 0.0))
        return rest - rest[:, j, None] * (row / pivot), row

    return jax.lax.scan(project, rows / scales, columns)[1] * scales


def cholesky(matrices: Float[Array, "stack size size"]) -> Float[Array, "stack size size"]:
    """Return the upper triangular Cholesky factor R of each matrix M in a stack, so that R'R = M.

    Some pivot is 0 unless every matrix is positive definite.
    """
    if namespace(matrices) is jnp:
        return jnp.nan_to_num(jnp.linalg.cholesky(matrices, symmetrize_input=False).mT)
    from scipy.linalg import lapack

    if len(matrices) == 1:
        factor, failed = lapack.dpotrf(matrices[0])
        return np.zeros_like(matrices) if failed else factor[None]
    try:
        return np.linalg.cholesky(matrices).mT
    except np.linalg.LinAlgError:
        return np.zeros_like(matrices)


def triangular_inverse(factors: Float[Array, "stack size size"]) -> Float[Array, "stack size size"]:
    """Return the inverse of each upper triangular matrix in a stack."""
    if isinstance(factors, jax.Array):
        identity = jnp.broadcast_to(jnp.eye(factors.shape[-1]), factors.shape)
        return jax.scipy.linalg.solve_triangular(factors, identity)
    from scipy.linalg import lapack

    return lapack.dtrtri(factors[0])[0][None] if len(factors) == 1 else np.linalg.inv(factors)


@jax.custom_jvp
def log_det_and_inverse(
    matrices: Float[jax.Array, "stack size size"],
) -> tuple[Float[jax.Array, " stack"], Float[jax.Array, "stack size size"]]:
    """Return log det M and the inverse of each matrix M in a stack, computed in JAX.

    The log determinant is NaN unless its matrix is positive definite. Small matrices are inverted by
    Gauss-Jordan elimination, and larger ones through their Cholesky factors.
    """
    p = matrices.shape[-1]
    if p > _SMALL:
        factors = jnp.linalg.cholesky(matrices, symmetrize_input=False).mT
        root = triangular_inverse(factors)
        return 2 * jnp.log(factors.diagonal(0, 1, 2)).sum(axis=1), root @ root.mT

    def eliminate(table: jax.Array, j: Array) -> tuple[jax.Array, jax.Array]:
        """Take the Gauss-Jordan step on pivot j. Return the new matrices and the log of that pivot."""
        at_pivot, pivot = np.arange(p) == j, table[:, j, j]
        row = jnp.where(at_pivot, 1.0, table[:, j]) / pivot[:, None]
        column = jnp.where(at_pivot, -1.0, table[:, :, j])
        return jnp.where(at_pivot[:, None] | at_pivot, 0.0, table) - column[:, :, None] * row[
            :, None
        ], jnp.log(pivot)

    inverses, logs = jax.lax.scan(eliminate, matrices, np.arange(p))
    return logs.sum(axis=0), inverses


@log_det_and_inverse.defjvp
@tracing_settings()
def _(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[Any, Any]:
    """Return the derivatives d log det M = tr(M^-1 dM) and d(M^-1) = -M^-1 dM M^-1, for symmetric M.

    These are much shorter than the derivative of the elimination.
    """
    (value, inverses), changes = log_det_and_inverse(*primals), tangents[0]
    return (value, inverses), ((inverses * changes).sum(axis=(1, 2)), -inverses @ changes @ inverses)


def solve_positive(
    matrix: Float[Array, "size size"], right: Float[Array, " size"], free: Bool[Array, " size"]
) -> Float[Array, " size"]:
    """Solve `matrix @ x = right` in the `free` rows and unknowns, with the other unknowns at 0.

    The solution is NaN unless the free part of the matrix is positive definite.
    """
    if namespace(matrix) is jnp:
        restricted = jnp.where(free[:, None] & free, matrix, jnp.eye(len(free)))
        factor = jnp.linalg.cholesky(restricted, symmetrize_input=False)
        return jax.scipy.linalg.cho_solve((factor, True), jnp.where(free, right, 0.0))
    from scipy.linalg import lapack

    solution, index = np.zeros_like(right), np.flatnonzero(free)
    if len(index):
        _, unknowns, failed = lapack.dposv(
            matrix.take(index, 0).take(index, 1).T, right[index], overwrite_a=True
        )
        solution[index] = np.nan if failed else unknowns
    return solution


def pivot_rows(rows: Float[Array, "rows columns"]) -> Int[Array, " columns"]:
    """Return the indices of the rows that QR with pivoting picks to span the others, one for each column."""
    if namespace(rows) is np:
        from scipy.linalg import lapack

        return lapack.dgeqp3(rows.T)[1][: rows.shape[1]] - 1

    def pick(rest: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        """Pick the longest remaining vector, and remove its direction from all of them."""
        sizes = summed(jnp.square(rest), 0)
        best = sizes.argmax()
        axis = rest[:, best, None] / jnp.sqrt(sizes[best] + tiny())
        return rest - axis * summed(axis * rest, 0), best

    return jax.lax.scan(pick, rows.T, length=rows.shape[1])[1]


def basic_solution(
    gram: Float[Array, "points points"], weights: Float[Array, " points"], most: int
) -> Float[Array, " points"]:
    """Return nonnegative weights that give the same weighted sum from at most `most` independent vectors.

    The vectors are known only by their Gram matrix. Carathéodory's theorem says that as many as its rank are
    enough.
    """
    noise = by_precision(1e-12, 1e-6) * gram.max()
    if namespace(gram) is jnp:
        return _by_simplex_steps(gram, weights, most, noise)
    from scipy.linalg import lapack
    from scipy.optimize import nnls

    factor, pivots, rank, _ = lapack.dpstrf(gram, tol=noise)
    if (rank := min(rank, most)) >= len(gram):
        return weights
    coordinates = np.triu(factor)[:rank, np.argsort(pivots)]
    return nnls(coordinates, coordinates @ weights, maxiter=50 * len(gram))[0]


def _by_simplex_steps(gram: jax.Array, weights: jax.Array, most: int, noise: jax.Array) -> jax.Array:
    """Return `basic_solution` in fixed shapes, by the pivoting steps of the simplex method.

    First a basis is chosen, the vector with the largest residual entering each time. Then the weight of each
    other vector is moved onto the basis. Row i of the table has every vector's coordinate along the basic
    vector `basis[i]`, which is -1 if the row has none.
    """
    indices = jnp.arange(len(gram))

    def pivoted(table: jax.Array, row: jax.Array, column: jax.Array) -> jax.Array:
        """Return the table after a Gauss-Jordan pivot on the entry at `row` and `column`."""
        pivot_row = table[row] / table[row, column]
        return jnp.where((indices == row)[:, None], pivot_row, table - table[:, column, None] * pivot_row)

    def residuals(table: jax.Array, basis: jax.Array) -> jax.Array:
        """Return each vector's squared distance from the span of the basis."""
        return jnp.where(basis < 0, jnp.diag(table), 0.0)

    def enter(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        """Add the vector with the largest residual to the basis."""
        j = residuals(*state).argmax()
        return pivoted(state[0], j, j), jnp.where(indices == j, indices, state[1])

    table, basis = jax.lax.while_loop(
        lambda state: (residuals(*state).max() > noise) & ((state[1] >= 0).sum() < most),
        enter,
        (gram, jnp.full_like(indices, -1)),
    )

    def surplus(basis: jax.Array, weights: jax.Array) -> jax.Array:
        """Return the mask of the vectors that have weight but are not in the basis."""
        return (weights > 0) & (basis[:, None] != indices).all(axis=0)

    def hand_over(state: Any) -> Any:
        """Move the lightest surplus vector's weight onto the basis.

        If a basic weight falls to 0 first, the surplus vector takes that one's place in the basis.
        """
        table, basis, weights, steps = state
        j = jnp.where(surplus(basis, weights), weights, jnp.inf).argmin()
        shares = jnp.where(basis >= 0, table[:, j], 0.0)
        room = jnp.where(shares < -by_precision(1e-9, 1e-4), weights[basis] / -shares, jnp.inf)
        i, moved = room.argmin(), jnp.minimum(room.min(), weights[j])
        blocked = moved < weights[j]
        weights = jnp.maximum(weights.at[basis].add(moved * shares).at[j].add(-moved), 0.0)
        weights = jnp.where(blocked & (indices == basis[i]), 0.0, weights)
        table = jnp.where(blocked, pivoted(table, i, j), table)
        return table, jnp.where(blocked & (indices == i), j.astype(basis.dtype), basis), weights, steps + 1

    return jax.lax.while_loop(
        lambda state: surplus(state[1], state[2]).any() & (state[3] < len(gram)),
        hand_over,
        (table, basis, weights, jnp.zeros((), int)),
    )[2]
