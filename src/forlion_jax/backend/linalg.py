"""Factorisations: by LAPACK for NumPy arrays, and in fixed shapes under a trace. None of them raises."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .arrays import Array, by_precision, namespace, summed, tiny
from .settings import tracing_settings

_SMALL = 12  # up to this size, a batch is faster in plain operations than by a call to LAPACK for each


def triangular(rows: Array) -> Array:
    """For a stack of tall matrices Z: upper triangles R, with R'R = Z'Z.

    QR loses half as many digits as forming Z'Z would. Under a trace, a column that depends on those before
    it gets a very small pivot in place of 0.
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
    """Return the mask, which takes longer to make than a small matrix takes to factorise."""
    return np.tri(rows, columns, -1, bool)


def _gram_schmidt(rows: jax.Array) -> jax.Array:
    """The modified method, which needs no order among the rows."""
    scales = jnp.abs(rows).max(axis=0) + tiny()
    columns = np.arange(len(scales))

    def project(rest: jax.Array, j: Array) -> tuple[jax.Array, jax.Array]:
        products = (rest[:, j, None] * rest).sum(axis=0)
        pivot = jnp.sqrt(products[j] + by_precision(1e-28, 1e-12))
        row = jnp.where(columns > j, products / pivot, jnp.where(columns == j, pivot, 0.0))
        return rest - rest[:, j, None] * (row / pivot), row

    return jax.lax.scan(project, rows / scales, columns)[1] * scales


def cholesky(matrices: Array) -> Array:
    """Upper triangles R, with R'R the matrix. Some pivot is 0 unless every one is positive definite."""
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


def triangular_inverse(factors: Array) -> Array:
    if isinstance(factors, jax.Array):
        identity = jnp.broadcast_to(jnp.eye(factors.shape[-1]), factors.shape)
        return jax.scipy.linalg.solve_triangular(factors, identity)
    from scipy.linalg import lapack

    return lapack.dtrtri(factors[0])[0][None] if len(factors) == 1 else np.linalg.inv(factors)


@jax.custom_jvp
def log_det_and_inverse(matrices: jax.Array) -> tuple[jax.Array, jax.Array]:
    """In JAX, for a stack of matrices. The log determinant is NaN unless one is positive definite."""
    p = matrices.shape[-1]
    if p > _SMALL:
        factors = jnp.linalg.cholesky(matrices, symmetrize_input=False).mT
        root = triangular_inverse(factors)
        return 2 * jnp.log(factors.diagonal(0, 1, 2)).sum(axis=1), root @ root.mT

    def eliminate(table: jax.Array, j: Array) -> tuple[jax.Array, jax.Array]:
        own, pivot = np.arange(p) == j, table[:, j, j]
        row = jnp.where(own, 1.0, table[:, j]) / pivot[:, None]
        column = jnp.where(own, -1.0, table[:, :, j])
        return jnp.where(own[:, None] | own, 0.0, table) - column[:, :, None] * row[:, None], jnp.log(pivot)

    inverses, logs = jax.lax.scan(eliminate, matrices, np.arange(p))
    return logs.sum(axis=0), inverses


@log_det_and_inverse.defjvp
@tracing_settings()
def _(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[Any, Any]:
    """Much shorter than the derivative of the elimination."""
    (value, inverses), changes = log_det_and_inverse(*primals), tangents[0]
    return (value, inverses), ((inverses * changes).sum(axis=(1, 2)), -inverses @ changes @ inverses)


def solve_positive(matrix: Array, right: Array, free: Array) -> Array:
    """The solution in the `free` unknowns, with the others at 0. NaN unless their matrix is definite."""
    if namespace(matrix) is jnp:
        own = jnp.where(free[:, None] & free, matrix, jnp.eye(len(free)))
        factor = jnp.linalg.cholesky(own, symmetrize_input=False)
        return jax.scipy.linalg.cho_solve((factor, True), jnp.where(free, right, 0.0))
    from scipy.linalg import lapack

    solution, index = np.zeros_like(right), np.flatnonzero(free)
    if len(index):
        _, own, failed = lapack.dposv(matrix.take(index, 0).take(index, 1).T, right[index], overwrite_a=True)
        solution[index] = np.nan if failed else own
    return solution


def pivot_rows(rows: Array) -> Array:
    """The index of the rows that QR with pivoting picks to span the others, one for each column."""
    if namespace(rows) is np:
        from scipy.linalg import lapack

        return lapack.dgeqp3(rows.T)[1][: rows.shape[1]] - 1

    def pick(rest: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        sizes = summed(jnp.square(rest), 0)
        best = sizes.argmax()
        axis = rest[:, best, None] / jnp.sqrt(sizes[best] + tiny())
        return rest - axis * summed(axis * rest, 0), best

    return jax.lax.scan(pick, rows.T, length=rows.shape[1])[1]


def basic_solution(gram: Array, weights: Array, most: int) -> Array:
    """For vectors with this Gram matrix: the same weighted sum, from at most `most` independent ones."""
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
    """Row i of the table has each vector's coordinate along the basic vector `basis[i]`, or -1 for none."""
    every = jnp.arange(len(gram))

    def pivoted(table: jax.Array, row: jax.Array, column: jax.Array) -> jax.Array:
        own = table[row] / table[row, column]
        return jnp.where((every == row)[:, None], own, table - table[:, column, None] * own)

    def residuals(table: jax.Array, basis: jax.Array) -> jax.Array:
        return jnp.where(basis < 0, jnp.diag(table), 0.0)

    def enter(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        j = residuals(*state).argmax()
        return pivoted(state[0], j, j), jnp.where(every == j, every, state[1])

    table, basis = jax.lax.while_loop(
        lambda state: (residuals(*state).max() > noise) & ((state[1] >= 0).sum() < most),
        enter,
        (gram, jnp.full_like(every, -1)),
    )

    def surplus(basis: jax.Array, weights: jax.Array) -> jax.Array:
        return (weights > 0) & (basis[:, None] != every).all(axis=0)

    def hand_over(state: Any) -> Any:
        table, basis, weights, steps = state
        j = jnp.where(surplus(basis, weights), weights, jnp.inf).argmin()
        shares = jnp.where(basis >= 0, table[:, j], 0.0)
        room = jnp.where(shares < -by_precision(1e-9, 1e-4), weights[basis] / -shares, jnp.inf)
        i, moved = room.argmin(), jnp.minimum(room.min(), weights[j])
        blocked = moved < weights[j]
        weights = jnp.maximum(weights.at[basis].add(moved * shares).at[j].add(-moved), 0.0)
        weights = jnp.where(blocked & (every == basis[i]), 0.0, weights)
        table = jnp.where(blocked, pivoted(table, i, j), table)
        return table, jnp.where(blocked & (every == i), j.astype(basis.dtype), basis), weights, steps + 1

    return jax.lax.while_loop(
        lambda state: surplus(state[1], state[2]).any() & (state[3] < len(gram)),
        hand_over,
        (table, basis, weights, jnp.zeros((), int)),
    )[2]
