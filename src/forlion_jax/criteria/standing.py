"""How a design stands under a criterion: its score, and what would change it.

A point's information is held as a *root* Z, with F = Z'Z. Roots have shape (n, G r, p): r rows for each of
G groups of draws. A root is *whitened* once it is multiplied by the design's `basis`, which makes the
design's information the identity. Whitened roots are the same in any units.

Every *score* is scaled like a log determinant: multiplying the information by c adds p log c.
"""

import abc
from collections.abc import Callable
from typing import cast

import jax
import numpy as np

from ..base import limits

# In a kernel: from whitened information, (G, p, p), to the change of score and its gradient.
Form = Callable[[jax.Array], tuple[jax.Array, jax.Array]]


class Standing(abc.ABC):
    """The first and second derivatives of the score, at one design.

    Attributes:
        value: the score that the solver raises.
        ceiling: with p log(greatest sensitivity / p) added, no design scores above this.
        level: the weighted mean of the sensitivity over the design. No point is above it at the optimum.
        given: the part of p that is due to runs already made. It adds to every design's sensitivity.
        basis, metric: of shape (G, p, p). A point's sensitivity is |Z @ metric|^2.
    """

    value: float
    ceiling: float
    level: float
    basis: np.ndarray
    metric: np.ndarray
    given = 0.0

    @property
    def gauge(self) -> np.ndarray:
        """`metric`, scaled so that the level is p even beside runs already made."""
        return self.metric * np.sqrt(1 + self.given / self.level) if self.given else self.metric

    def whiten(self, roots: np.ndarray) -> np.ndarray:
        return times(roots, self.basis)

    def heights(self, roots: np.ndarray) -> np.ndarray:
        """The sensitivity at each point."""
        return traces(times(roots, self.metric))

    def rejudge(self, whitened: np.ndarray, weights: np.ndarray) -> "Standing":
        """Other weights on whitened roots. The result takes whitened roots, and its value is the change."""
        return self.at(total(whitened, weights, len(self.basis)))

    @abc.abstractmethod
    def at(self, matrices: np.ndarray) -> "Standing":
        """As `rejudge`, for whitened information."""

    @abc.abstractmethod
    def framed(self, roots: np.ndarray) -> np.ndarray:
        """Roots in a basis fit for telling points apart, even where the design is singular."""

    @abc.abstractmethod
    def slopes(self, whitened: np.ndarray) -> np.ndarray:
        """The score's gradient in the weights, which is the sensitivity."""

    @abc.abstractmethod
    def curvature(self, whitened: np.ndarray) -> np.ndarray:
        """Minus the score's Hessian in the weights."""

    @abc.abstractmethod
    def with_each(self, roots: np.ndarray, weight: float) -> np.ndarray:
        """The value, if `weight` were added at each point by itself."""

    @property
    @abc.abstractmethod
    def form(self) -> Form: ...


def by_group(roots: np.ndarray, groups: int) -> np.ndarray:
    """Shape (G, n r, p)."""
    n, rows, p = roots.shape
    return roots.reshape(n, groups, rows // groups, p).swapaxes(0, 1).reshape(groups, n * rows // groups, p)


def times(roots: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Each group's rows times that group's matrix."""
    (n, rows, p), groups = roots.shape, len(matrices)
    if groups == 1:
        return (roots.reshape(-1, p) @ matrices[0]).reshape(roots.shape)
    product = by_group(roots, groups) @ matrices
    return product.reshape(groups, n, rows // groups, p).swapaxes(0, 1).reshape(roots.shape)


def traces(roots: np.ndarray) -> np.ndarray:
    return np.einsum("nrp,nrp->n", roots, roots)


def stacked(roots: np.ndarray, weights: np.ndarray, groups: int) -> np.ndarray:
    """A root of the whole design's information, in each group."""
    return by_group(np.sqrt(weights)[:, None, None] * roots, groups)


def total(roots: np.ndarray, weights: np.ndarray, groups: int) -> np.ndarray:
    """The design's information, in each group."""
    rows = stacked(roots, weights, groups)
    return (rows[0].T @ rows[0])[None] if groups == 1 else rows.mT @ rows


def gram(
    roots: np.ndarray, groups: int, left: np.ndarray | None = None, right: np.ndarray | None = None
) -> np.ndarray:
    """tr(A F_i B F_j) for each pair of points, summed over the groups. A and B are diagonals, (G, p)."""
    m, r, p = len(roots), roots.shape[1] // groups, roots.shape[2]
    limits.SETTINGS.check("The design", m)
    if left is None or right is None:
        left = right = np.ones((groups, p))
    if (r > 2 and r * r > p) or (r > 1 and m * r > 4096):  # pairs of rows would be slower, or too many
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


def _gram_of_matrices(roots: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    m, groups, _, p = roots.shape
    products, step = np.zeros((m, m)), max(2**20 // (m * p * p), 1)
    for part in (slice(g, g + step) for g in range(0, groups, step)):
        matrices = roots[:, part].mT @ roots[:, part]
        scaled = matrices * (left[part, :, None] * right[part, None])
        products += scaled.reshape(m, -1) @ matrices.reshape(m, -1).T
    return products


def largest_first(rows: np.ndarray) -> np.ndarray:
    """Each group's rows in the order in which QR keeps the digits of the small ones."""
    sizes = np.abs(rows)
    order = np.argsort(-(sizes / (sizes.max(axis=1, keepdims=True) + 1e-300)).max(axis=2), axis=1)
    return rows[np.arange(len(rows))[:, None], order]


def triangular(rows: np.ndarray) -> np.ndarray:
    """In each group, a triangular root of the same matrix."""
    return cast(np.ndarray, np.linalg.qr(largest_first(rows), mode="r"))


def log_det_plus(roots: np.ndarray, weight: float) -> np.ndarray:
    """log det(I + weight Z'Z), for roots in the last two axes."""
    if roots.shape[-2] == 1:
        return np.log1p(weight * np.einsum("...rp,...rp->...", roots, roots))
    return np.linalg.slogdet(np.eye(roots.shape[-2]) + weight * roots @ roots.mT)[1]
