"""Low-rank changes to the inverse of the information, and to what each candidate would add.

A determinant is followed exactly. Any other criterion is taken as linear in that inverse, with the `gradient`
that it has at the start, which is exact for A, I and c. For a determinant, `gradient` is None.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from ...backend.arrays import Array, summed
from ...backend.linalg import log_det_and_inverse
from ...criteria.form import Form


class Additions(NamedTuple):
    """The small matrices from which the gain of adding each candidate's root Z follows.

    Attributes:
        plain: Z V Z', where V is the inverse of the information.
        weighted: Z V L V Z', where L is the gradient in V. It is None for a determinant.
    """

    plain: Float[Array, "points groups rows rows"]
    weighted: Float[Array, "points groups rows rows"]


class Inverse(NamedTuple):
    """The inverse of a design's information, with all that is updated along with it.

    Attributes:
        matrix: the inverse V.
        values: each group's log determinant of the information, or else tr(L V) for the gradient L.
        additions: those of the candidates, at this V.
    """

    matrix: Float[Array, "groups parameters parameters"]
    values: Float[Array, " groups"]
    additions: Additions


def additions_of(
    roots: Float[Array, "points groups rows parameters"], inverse: Array, gradient: Array
) -> Additions:
    """Return Z V Z' and Z V L V Z' for each root Z, where V is the `inverse` and L the `gradient`."""
    solved = _products(roots, inverse)
    weighted = None if gradient is None else _times(_products(solved, gradient), solved.mT)
    return Additions(_times(solved, roots.mT), weighted)


def scores_of(
    form: Form, gradient: Array, offsets: Array, values: Array, additions: Additions, on_scale: bool
) -> Array:
    """Return a score for each candidate, which rises with the criterion's value once its root is added.

    Args:
        offsets: what must be added to `group_values` to give each group's criterion value.
        values: those of the `Inverse`, before any root is added.
        on_scale: whether the score must be that value itself, which takes longer.
    """
    alone = len(values) == 1 and not on_scale
    if alone and gradient is None and additions.plain.shape[-1] == 1:
        return additions.plain[:, 0, 0, 0]
    logs, inverses = _inverted(additions.plain, 1.0)
    values = values + (logs if gradient is None else -_trace(inverses, additions.weighted))
    if alone:
        return values[:, 0] * (1 if gradient is None else -1)
    return jax.vmap(form.pooled)(offsets + group_values(values, gradient))


def group_values(values: Array, gradient: Array) -> Array:
    """Return an `Inverse`'s values on the scale of a log determinant: as they are, or -p log tr(L V)."""
    return values if gradient is None else -gradient.shape[-1] * jnp.log(values)


def updated(inverse: Inverse, candidates: Array, gradient: Array, root: Array, sign: float) -> Inverse:
    """Return the inverse after a root Z is added (`sign` 1) or taken out (-1).

    By Woodbury's identity, V becomes V - V Z' (sign I + Z V Z')^-1 Z V.

    Args:
        candidates: the roots of the candidates, whose additions are updated too.
    """
    solved = root @ inverse.matrix
    logs, inner = _inverted(_times(root, solved.mT), sign)
    matrix = inverse.matrix - _times(solved.mT, _times(inner, solved))
    cross = _products(candidates, solved)
    scaled = _times(cross, inner)
    plain = inverse.additions.plain - _times(scaled, cross.mT)
    if gradient is None:
        return Inverse(matrix, inverse.values + logs, Additions(plain, None))
    aimed = solved @ gradient
    weighted = _times(aimed, solved.mT)
    mixed = _times(_products(candidates, aimed @ inverse.matrix) - _times(scaled, weighted) / 2, scaled.mT)
    additions = Additions(plain, inverse.additions.weighted - mixed - mixed.mT)
    return Inverse(matrix, inverse.values - _trace(inner, weighted), additions)


def _inverted(matrices: Array, sign: float) -> tuple[Array, Array]:
    """Return log det(I + sign S) and the inverse of sign I + S, for each matrix S."""
    r = matrices.shape[-1]
    inner = jnp.eye(r) + sign * matrices
    if r == 1:
        return jnp.log(inner[..., 0, 0]), sign / inner
    logs, inverses = log_det_and_inverse(inner.reshape(-1, r, r))
    return logs.reshape(inner.shape[:-2]), sign * inverses.reshape(inner.shape)


def _products(roots: Array, rows: Array) -> Array:
    """Return Z A' for each candidate's root Z, where A is the matrix of `rows` in the same group."""
    return jnp.einsum("cgrp,gsp->cgrs", roots, rows)


def _times(left: Array, right: Array) -> Array:
    """Return the matrix product. Small matrices are multiplied elementwise and summed, which XLA can fuse."""
    if min(left.shape[-2:]) > 4 and right.shape[-1] > 4:
        return left @ right
    return summed(left[..., None, :] * right.mT[..., None, :, :])


def _trace(left: Array, right: Array) -> Array:
    """Return tr(A' B) for each pair of matrices, as the sum of their elementwise product."""
    return summed(summed(left * right))
