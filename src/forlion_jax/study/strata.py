"""The strata of a linear model in blocks, and Satterthwaite's degrees of freedom for a test in it.

The runs are split into the differences within blocks and the blocks' means. Those parts are independent, and
one from a block of s runs has the variance sigma^2 (1 + ratio s), with s = 0 for the differences and for runs
in no block. So all that is needed is a sum of squares and products for each s.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .runs import INDEPENDENT

# This takes the matrix L of a test, and gives the test's degrees of freedom at each variance ratio.
Freedom = Callable[[np.ndarray], np.ndarray]


class Strata(NamedTuple):
    """The sums that describe a linear model in blocks, with an entry for each stratum.

    Attributes:
        sizes: the block size s, which is 0 for the differences within blocks.
        dimensions: the dimension of that part of the responses.
        products: X'X, for the model matrix X projected on that part.
    """

    sizes: Float[np.ndarray, " strata"]
    dimensions: Float[np.ndarray, " strata"]
    products: Float[np.ndarray, "strata parameters parameters"]

    @classmethod
    def of(cls, rows: np.ndarray, counts: np.ndarray, blocks: np.ndarray) -> "Strata":
        """Return the strata of a model matrix, whose `rows` are run `counts` times in these `blocks`."""
        sizes, dimensions, parts = by_stratum(rows, counts, blocks)
        return cls(sizes, dimensions, np.array([part.T @ part for part in parts]))

    def times(self, copies: float) -> "Strata":
        """Return the strata of so many copies of the design, each in blocks of its own."""
        return Strata(self.sizes, copies * self.dimensions, copies * self.products)

    def joined(self, other: "Strata") -> "Strata":
        """Return the strata of this design and another, which share no block."""
        return Strata(*map(np.concatenate, zip(self, other, strict=True)))

    def weights(self, ratios: Float[np.ndarray, " ratios"]) -> Float[np.ndarray, "ratios strata"]:
        """Return 1 / (1 + ratio s), which is the errors' variance over each stratum's."""
        return 1 / (1 + np.minimum(ratios, 1e200)[:, None] * self.sizes)

    def covariances(self, ratios: np.ndarray) -> np.ndarray:
        """Return the estimates' covariance at each variance ratio, for errors of variance 1.

        A direction that cannot be estimated gets a huge variance.
        """
        matrices = np.tensordot(self.weights(ratios), self.products, 1)
        return np.linalg.inv(matrices + 1e-13 * np.eye(matrices.shape[1]))

    def residual_freedom(self) -> float:
        """Return the residual degrees of freedom within the blocks."""
        within = self.sizes == 0
        rank = (np.linalg.eigvalsh(self.products[within].sum(axis=0)) > 1e-9).sum()
        return float(self.dimensions[within].sum() - rank)

    def freedom(self, ratios: np.ndarray) -> Freedom:
        """Return the function that gives a test's Satterthwaite degrees of freedom at each ratio.

        For one contrast they are 2 v^2 / var(v), where v is its estimated variance, and var(v) comes from the
        REML information about the two variances. In a balanced design they are the residual degrees of
        freedom of the target's stratum. They are 0 where no test is possible.
        """
        if np.isinf(ratios).all():
            return lambda test: np.full(len(ratios), self.residual_freedom())
        weights, covariances = self.weights(ratios), self.covariances(ratios)
        # These are the derivatives of each stratum's log variance, in the errors' variance and the blocks'.
        changes = weights[:, None] * np.array([np.ones(len(self.sizes)), self.sizes])
        pairs = changes[:, :, None] * changes[:, None]
        derivatives = covariances[:, None] @ np.tensordot(weights[:, None] * changes, self.products, 1)
        fitted = weights * np.einsum("bpq,jqp->bj", covariances, self.products)
        information = np.einsum("bstj,bj->bst", pairs, self.dimensions - 2 * fitted)
        information += np.einsum("bspq,btqp->bst", derivatives, derivatives)
        scales = np.sqrt(np.square(changes) @ self.dimensions)
        values, axes = np.linalg.eigh(information / scales[:, None] / scales[:, :, None])
        roots = axes / np.sqrt(np.maximum(values, 1e-14))[:, None] / scales[:, :, None]
        between = derivatives[:, 1] @ covariances

        def of_a_test(test: np.ndarray) -> np.ndarray:
            """Return the degrees of freedom for the hypothesis `test @ theta == 0`, at each ratio."""
            whitened = np.linalg.solve(np.linalg.cholesky(test @ covariances @ test.T), test[None])
            shares = np.linalg.eigvalsh(whitened @ between @ whitened.mT)
            gradients = np.stack([1 - ratios[:, None] * shares, shares], axis=2)
            per_contrast = 1 / np.square(gradients @ roots).sum(axis=2)
            combined = joint_freedom(per_contrast)
            return np.where(combined > 0.5, combined, 0.0)

        return of_a_test


def joint_freedom(per_contrast: Float[np.ndarray, "tests contrasts"]) -> Float[np.ndarray, " tests"]:
    """Return the degrees of freedom of the F that has the same mean as a joint test's statistic."""
    excess = (1 / np.maximum(per_contrast - 2, 1e-300)).mean(axis=1)
    return np.where(per_contrast.min(axis=1) > 2, 2 + 1 / excess, per_contrast.min(axis=1))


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
