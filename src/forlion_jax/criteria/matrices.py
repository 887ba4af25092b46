"""The algebra of information matrices.

A point's information is held as a root Z, with F = Z'Z. Roots have shape (n, G r, p): r rows for each of
G groups of draws.
"""

import numpy as np

from ..backend.arrays import Array, namespace, summed
from ..base import limits


def by_group(roots: Array, groups: int) -> Array:
    """Shape (G, n r, p)."""
    n, rows, p = roots.shape
    return roots.reshape(n, groups, rows // groups, p).swapaxes(0, 1).reshape(groups, n * rows // groups, p)


def times(roots: Array, matrices: Array) -> Array:
    """Each group's rows times that group's matrix."""
    (n, rows, p), groups = roots.shape, len(matrices)
    if groups == 1:
        return (roots.reshape(-1, p) @ matrices[0]).reshape(roots.shape)
    product = by_group(roots, groups) @ matrices
    return product.reshape(groups, n, rows // groups, p).swapaxes(0, 1).reshape(roots.shape)


def traces(roots: Array) -> Array:
    if namespace(roots) is np:
        return np.einsum("nrp,nrp->n", roots, roots)
    return summed(summed(roots * roots))


def stacked(roots: Array, weights: Array, groups: int) -> Array:
    """A root of the whole design's information, in each group."""
    return by_group(namespace(weights).sqrt(weights)[:, None, None] * roots, groups)


def total(roots: Array, weights: Array, groups: int) -> Array:
    """The design's information, in each group."""
    rows = stacked(roots, weights, groups)
    return (rows[0].T @ rows[0])[None] if groups == 1 else rows.mT @ rows


def gram(roots: Array, groups: int, left: Array = None, right: Array = None) -> Array:
    """tr(A F_i B F_j) for each pair of points, summed over the groups. A and B are diagonals, (G, p)."""
    xp, m, r, p = namespace(roots), len(roots), roots.shape[1] // groups, roots.shape[2]
    limits.SETTINGS.check("The design", m)
    if left is None or right is None:
        left = right = np.ones((groups, p))
    # Pairs of rows would be slower, or too many.
    if (r > 2 and r * r > p) or (r > 1 and m * r > 4096) or (groups > 1 and xp is not np):
        return _gram_of_matrices(roots.reshape(m, groups, r, p), left, right)
    rows = by_group(roots, groups)
    if groups == 1:
        first = (rows[0] * left) @ rows[0].T
        products = first * (first if right is left else (rows[0] * right) @ rows[0].T)
    else:
        products, step = np.zeros((m * r, m * r)), max(2**18 // (m * r) ** 2, 1)
        for part in (slice(g, g + step) for g in range(0, groups, step)):
            pair = ((rows[part] * side[part, None]) @ rows[part].mT for side in (left, right))
            products += np.einsum("gij,gij->ij", *pair)
    return products if r == 1 else products.reshape(m, r, -1).sum(axis=1).reshape(m, m, r).sum(axis=2)


def _gram_of_matrices(roots: Array, left: Array, right: Array) -> Array:
    m, groups, _, p = roots.shape
    products = np.zeros((m, m))
    step = max(2**20 // (m * p * p), 1) if namespace(roots) is np else groups
    for part in (slice(g, g + step) for g in range(0, groups, step)):
        matrices = roots[:, part].mT @ roots[:, part]
        scaled = matrices * (left[part, :, None] * right[part, None])
        products = products + scaled.reshape(m, -1) @ matrices.reshape(m, -1).T
    return products


def log_det_plus(roots: np.ndarray, weight: float) -> np.ndarray:
    """log det(I + weight Z'Z), for roots in the last two axes."""
    if roots.shape[-2] == 1:
        return np.log1p(weight * np.einsum("...rp,...rp->...", roots, roots))
    return np.linalg.slogdet(np.eye(roots.shape[-2]) + weight * roots @ roots.mT)[1]
