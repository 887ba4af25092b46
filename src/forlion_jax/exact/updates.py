"""Low-rank changes to the inverse of the information, and to what each candidate would add.

A determinant is followed exactly. Any other criterion is taken as linear in that inverse, with the `gradient`
that it has at the start, which is exact for A, I and c. For a determinant, that is None.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..backend.arrays import Array, summed
from ..backend.linalg import log_det_and_inverse
from ..criteria.form import Form


class Additions(NamedTuple):
    """Z V Z' and Z V L V Z', for roots Z. V is the information's inverse, and L the gradient in V."""

    plain: Array
    weighted: Array


class Inverse(NamedTuple):
    """V, with the candidates' additions. `values` are each group's log determinant, or else tr(L V)."""

    matrix: Array
    values: Array
    additions: Additions


def additions_of(roots: Array, inverse: Array, gradient: Array) -> Additions:
    solved = _products(roots, inverse)
    weighted = None if gradient is None else _times(_products(solved, gradient), solved.mT)
    return Additions(_times(solved, roots.mT), weighted)


def scores_of(form: Form, gradient: Array, offsets: Array, values: Array, additions: Additions) -> Array:
    """They rise with the criterion's value, once each root is added."""
    alone = len(values) == 1
    if alone and gradient is None and additions.plain.shape[-1] == 1:
        return additions.plain[:, 0, 0, 0]
    logs, inverses = _inverted(additions.plain, 1.0)
    values = values + (logs if gradient is None else -_trace(inverses, additions.weighted))
    if alone:
        return values[:, 0] * (1 if gradient is None else -1)
    return jax.vmap(form.pooled)(offsets + group_values(values, gradient))


def group_values(values: Array, gradient: Array) -> Array:
    return values if gradient is None else -gradient.shape[-1] * jnp.log(values)


def updated(inverse: Inverse, candidates: Array, gradient: Array, root: Array, sign: float) -> Inverse:
    """With a root added or taken out, by Woodbury's identity. `candidates` are their roots."""
    solved = root @ inverse.matrix
    logs, inner = _inverted(_times(root, solved.mT), sign)
    matrix = inverse.matrix - _times(solved.mT, _times(inner, solved))
    cross = _products(candidates, solved)
    scaled = _times(cross, inner)
    plain = inverse.additions.plain - _times(scaled, cross.mT)
    if gradient is None:
        return Inverse(matrix, inverse.values + logs, Additions(plain, None))
    aimed = solved @ gradient
    own = _times(aimed, solved.mT)
    mixed = _times(_products(candidates, aimed @ inverse.matrix) - _times(scaled, own) / 2, scaled.mT)
    additions = Additions(plain, inverse.additions.weighted - mixed - mixed.mT)
    return Inverse(matrix, inverse.values - _trace(inner, own), additions)


def _inverted(matrices: Array, sign: float) -> tuple[Array, Array]:
    """log det(I + sign S), and the inverse of sign I + S."""
    r = matrices.shape[-1]
    inner = jnp.eye(r) + sign * matrices
    if r == 1:
        return jnp.log(inner[..., 0, 0]), sign / inner
    logs, inverses = log_det_and_inverse(inner.reshape(-1, r, r))
    return logs.reshape(inner.shape[:-2]), sign * inverses.reshape(inner.shape)


def _products(roots: Array, rows: Array) -> Array:
    return jnp.einsum("cgrp,gsp->cgrs", roots, rows)


def _times(left: Array, right: Array) -> Array:
    """The product of small matrices, in operations that fuse."""
    if min(left.shape[-2:]) > 4 and right.shape[-1] > 4:
        return left @ right
    return summed(left[..., None, :] * right.mT[..., None, :, :])


def _trace(left: Array, right: Array) -> Array:
    return summed(summed(left * right))
