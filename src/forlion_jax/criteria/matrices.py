"""The algebra of information matrices.

A point's information is held as a root Z, with F = Z'Z. Roots have shape (n, G r, p): r rows for each of
G groups of draws.
"""

import numpy as np
from jaxtyping import Float

from ..backend.arrays import Array, namespace, summed
from ..base import limits


def by_group(roots: Array, groups: int) -> Array:
    """Rearrange roots from shape (n, G r, p) to (G, n r, p), so that each group's rows are together."""
    n, rows, p = roots.shape
    return roots.reshape(n, groups, rows // groups, p).swapaxes(0, 1).reshape(groups, n * rows // groups, p)


def times(
    roots: Float[Array, "points rows parameters"], matrices: Float[Array, "groups parameters parameters"]
) -> Array:
    """Return the roots with each group's rows multiplied by that group's matrix."""
    (n, rows, p), groups = roots.shape, len(matrices)
    if groups == 1:
        return (roots.reshape(-1, p) @ matrices[0]).reshape(roots.shape)
    product = by_group(roots, groups) @ matrices
    return product.reshape(groups, n, rows // groups, p).swapaxes(0, 1).reshape(roots.shape)


def traces(roots: Float[Array, "points rows parameters"]) -> Float[Array, " points"]:
    """Return tr(Z'Z) for each point's root Z, summed over the groups."""
    if namespace(roots) is np:
        return np.einsum("nrp,nrp->n", roots, roots)
    return summed(summed(roots * roots))


def stacked(roots: Array, weights: Array, groups: int) -> Array:
    """Return a root of the design's information in each group, with shape (G, n r, p)."""
    return by_group(namespace(weights).sqrt(weights)[:, None, None] * roots, groups)


def total(roots: Array, weights: Array, groups: int) -> Float[Array, "groups parameters parameters"]:
    """Return the design's information in each group, which is the sum of w_i F_i."""
    rows = stacked(roots, weights, groups)
    return (rows[0].T @ rows[0])[None] if groups == 1 else rows.mT @ rows


def gram(roots: Array, groups: int, left: Array = None, right: Array = None) -> Float[Array, "points points"]:
    """Return tr(A F_i B F_j) for each pair of points, summed over the groups.

    `left` and `right` are the diagonals of A and B, with shape (G, p). By default both are the identity.
    """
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
    """Return `gram` by forming each point's information matrix, from roots of shape (n, G, r, p)."""
    m, groups, _, p = roots.shape
    products = np.zeros((m, m))
    step = max(2**20 // (m * p * p), 1) if namespace(roots) is np else groups
    for part in (slice(g, g + step) for g in range(0, groups, step)):
        matrices = roots[:, part].mT @ roots[:, part]
        scaled = matrices * (left[part, :, None] * right[part, None])
        products = products + scaled.reshape(m, -1) @ matrices.reshape(m, -1).T
    return products


def log_det_plus(roots: Float[np.ndarray, "... rows parameters"], weight: float) -> np.ndarray:
    """Return log det(I + weight Z'Z), for each root Z in the last two axes."""
    if roots.shape[-2] == 1:
        return np.log1p(weight * np.einsum("...rp,...rp->...", roots, roots))
    return np.linalg.slogdet(np.eye(roots.shape[-2]) + weight * roots @ roots.mT)[1]
