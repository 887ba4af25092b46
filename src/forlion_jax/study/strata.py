"""The strata of a linear model in blocks, and Satterthwaite's degrees of freedom for a test in it.

The runs are split into the differences within blocks and the blocks' means. Those parts are independent, and
one from a block of s runs has the variance sigma^2 (1 + ratio s), with s = 0 for the differences and for runs
in no block. So all that is needed is a sum of squares and products for each s.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .runs import INDEPENDENT

Freedom = Callable[
    [np.ndarray], np.ndarray
]  # from the matrix L of a test, to its degrees of freedom at each ratio


class Strata(NamedTuple):
    """For each s in `sizes`: the dimension of that part of the responses, and X'X in it."""

    sizes: np.ndarray
    dimensions: np.ndarray
    products: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, counts: np.ndarray, blocks: np.ndarray) -> "Strata":
        sizes, dimensions, parts = by_stratum(rows, counts, blocks)
        return cls(sizes, dimensions, np.array([part.T @ part for part in parts]))

    def times(self, copies: float) -> "Strata":
        return Strata(self.sizes, copies * self.dimensions, copies * self.products)

    def joined(self, other: "Strata") -> "Strata":
        return Strata(*map(np.concatenate, zip(self, other, strict=True)))

    def weights(self, ratios: np.ndarray) -> np.ndarray:
        return 1 / (1 + np.minimum(ratios, 1e200)[:, None] * self.sizes)

    def covariances(self, ratios: np.ndarray) -> np.ndarray:
        """For errors of variance 1. What cannot be estimated has a huge one."""
        matrices = np.tensordot(self.weights(ratios), self.products, 1)
        return np.linalg.inv(matrices + 1e-13 * np.eye(matrices.shape[1]))

    def residual_freedom(self) -> float:
        """Within the blocks."""
        within = self.sizes == 0
        return float(
            self.dimensions[within].sum()
            - (np.linalg.eigvalsh(self.products[within].sum(axis=0)) > 1e-9).sum()
        )

    def freedom(self, ratios: np.ndarray) -> Freedom:
        """Satterthwaite's: in a balanced design, that of the target's stratum. It is 0 for no test."""
        if np.isinf(ratios).all():
            return lambda test: np.full(len(ratios), self.residual_freedom())
        weights, covariances = self.weights(ratios), self.covariances(ratios)
        # The derivatives of a part's variance, in that of the errors and that of the blocks, over itself.
        changes = weights[:, None] * np.array([np.ones(len(self.sizes)), self.sizes])
        pairs = changes[:, :, None] * changes[:, None]
        slopes = covariances[:, None] @ np.tensordot(weights[:, None] * changes, self.products, 1)
        fitted = weights * np.einsum("bpq,jqp->bj", covariances, self.products)
        information = np.einsum("bstj,bj->bst", pairs, self.dimensions - 2 * fitted)
        information += np.einsum("bspq,btqp->bst", slopes, slopes)
        scales = np.sqrt(np.square(changes) @ self.dimensions)
        values, axes = np.linalg.eigh(information / scales[:, None] / scales[:, :, None])
        roots = axes / np.sqrt(np.maximum(values, 1e-14))[:, None] / scales[:, :, None]
        between = slopes[:, 1] @ covariances

        def of_a_test(test: np.ndarray) -> np.ndarray:
            whitened = np.linalg.solve(np.linalg.cholesky(test @ covariances @ test.T), test[None])
            shares = np.linalg.eigvalsh(whitened @ between @ whitened.mT)
            gradients = np.stack([1 - ratios[:, None] * shares, shares], axis=2)
            each = 1 / np.square(gradients @ roots).sum(axis=2)
            # Several contrasts have the F distribution with the same mean as their statistic.
            excess = (1 / np.maximum(each - 2, 1e-300)).mean(axis=1)
            found = np.where(each.min(axis=1) > 2, 2 + 1 / excess, each.min(axis=1))
            return np.where(found > 0.5, found, 0.0)

        return of_a_test


def by_stratum(
    columns: np.ndarray, counts: np.ndarray, blocks: np.ndarray
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """Return each stratum's block size s, its dimension, and the rows of `columns` projected on it."""
    labels, blocks = np.unique(blocks, return_inverse=True)
    totals, means = np.bincount(blocks, counts), np.zeros((len(labels), columns.shape[1]))
    np.add.at(means, blocks, counts[:, None] * columns / totals[blocks, None])
    means[labels == INDEPENDENT], totals[labels == INDEPENDENT] = 0.0, 0.0
    sizes, dimensions = np.unique(totals[totals > 0], return_counts=True)
    within = np.sqrt(counts)[:, None] * (columns - means[blocks])
    between = [size**0.5 * means[totals == size] for size in sizes]
    return np.append(0.0, sizes), np.append(counts.sum() - dimensions.sum(), dimensions), [within, *between]
