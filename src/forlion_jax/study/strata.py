"""The strata of a linear model in blocks, and Satterthwaite's degrees of freedom for a test in it.

The responses are split into independent parts, each with the covariance sigma^2 (I + sum of ratio A), with a
matrix A for each grouping. With one grouping, or several that are balanced, every part is a single number: a
difference within blocks has A = 0, and the mean of a block of s runs has A = s. Parts with the same A form a
stratum, of which only sums of squares and products are needed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..base.errors import DesignError
from .groupings import BlockLabels, incidence

# This takes the matrix L of a test, and gives the test's degrees of freedom at each row of variance ratios.
Freedom = Callable[[np.ndarray], np.ndarray]
Ratios = Float[np.ndarray, "sets groupings"]
_MOST_NUMBERS = 2**26


class Split:
    """The split of some runs' responses into strata. The first stratum is within all the blocks.

    Attributes:
        components: for each stratum, an identity matrix and then each A. Smaller parts are padded with zeros.
        multiplicities: the number of parts in each stratum.
    """

    components: Float[np.ndarray, "strata components size size"]
    multiplicities: Float[np.ndarray, " strata"]

    def __init__(self, counts: np.ndarray, blocks: BlockLabels) -> None:
        """Split runs whose rows occur `counts` times, in these `blocks`."""
        from scipy.sparse.csgraph import connected_components

        self._counts, (self._marks, groupings) = counts, incidence(blocks)
        shared = (self._marks.T * counts) @ self._marks  # the runs that each two blocks have in common
        count, clusters = connected_components(shared)
        shared, alike = shared.toarray(), dict[bytes, tuple[np.ndarray, list[np.ndarray]]]()
        for members in (np.flatnonzero(clusters == cluster) for cluster in range(count)):
            marked = groupings[members] == np.arange(blocks.shape[1])[:, None]
            for components, contrasts in _parts(shared[np.ix_(members, members)], marked):
                (of_sums := np.zeros((len(contrasts), len(groupings))))[:, members] = contrasts
                alike.setdefault((components.round(8) + 0.0).tobytes(), (components, []))[1].append(of_sums)
        self._contrasts = [np.array(contrasts) for _, contrasts in alike.values()]
        size = max((contrasts.shape[1] for contrasts in self._contrasts), default=1)
        self.components = np.zeros((1 + len(alike), 1 + blocks.shape[1], size, size))
        self.components[0, 0, 0, 0] = 1.0
        for padded, (components, _) in zip(self.components[1:], alike.values(), strict=True):
            padded[:, : components.shape[1], : components.shape[1]] = components
        between = sum(contrasts[..., 0].size for contrasts in self._contrasts)
        self.multiplicities = np.array([counts.sum() - between, *map(len, self._contrasts)], float)

    def parts(self, columns: Float[np.ndarray, "rows columns"]) -> list[np.ndarray]:
        """Return some columns projected on each stratum, with shape (parts, size, columns)."""
        sums = self._marks.T @ (self._counts[:, None] * columns)
        between = [np.tensordot(contrasts, sums, 1) for contrasts in self._contrasts]
        means = sum(map(_summed_over_parts, self._contrasts, between), np.zeros(sums.shape))
        within = np.sqrt(self._counts)[:, None] * (columns - self._marks @ means)
        return [within[:, None], *between]

    def products(self, left: list[np.ndarray], right: list[np.ndarray], subscripts: str) -> np.ndarray:
        """Return the sums of products of two sets of `parts` by stratum, as (strata, size, size, ...).

        Args:
            subscripts: those of `einsum` for the two sets' columns, and for those of the result.
        """
        (first, second, result), size = subscripts.replace("->", ",").split(","), self.components.shape[-1]
        if len(left) * size**2 * left[0].shape[-1] * right[0].shape[-1] ** (len(result) - 1) > _MOST_NUMBERS:
            raise DesignError("These crossed blocks are too many and too uneven. Balance them, or use fewer.")
        each = [
            np.einsum(f"nk{first},nl{second}->kl{result}", one, other, optimize=True)
            for one, other in zip(left, right, strict=True)
        ]
        return np.array([np.pad(sums, [(0, size - len(sums))] * 2 + [(0, 0)] * len(result)) for sums in each])


def _summed_over_parts(contrasts: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """Return the coefficients of the blocks' indicators that give some projected columns back."""
    return np.tensordot(contrasts, parts, ((0, 1), (0, 1)))


def _parts(shared: np.ndarray, marked: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the independent parts of one cluster: their components, and their contrasts of the blocks' sums.

    Args:
        shared: the runs that each two of its blocks have in common.
        marked: a row for each grouping, which marks its blocks.
    """
    if len(shared) == 1:
        return [(np.append(1.0, shared * marked)[:, None, None], shared**-0.5)]
    from scipy.sparse.csgraph import connected_components

    values, axes = np.linalg.eigh(shared)
    contrasts = (axes / np.sqrt(np.maximum(values, 1e-300))).T[values > 1e-10 * values[-1]]
    # Matrices that commute all become diagonal in the axes of a mixture of them.
    mixture = contrasts @ shared * (_uneven(len(marked)) @ marked) @ shared @ contrasts.T
    contrasts = np.linalg.eigh(mixture)[1].T @ contrasts
    loadings = contrasts @ shared
    components = np.array([np.eye(len(contrasts)), *(loadings * marks @ loadings.T for marks in marked)])
    count, labels = connected_components(np.abs(components).max(axis=0) > 1e-9 * values[-1])
    parts = (np.flatnonzero(labels == label) for label in range(count))
    return [(components[:, part][:, :, part], contrasts[part]) for part in parts]


def _uneven(count: int) -> np.ndarray:
    """Return weights near 1, of which no two mixtures with small whole coefficients are equal."""
    return np.exp(np.arange(count) / np.pi)


class Strata(NamedTuple):
    """The sums that describe a linear model in blocks, with an entry for each stratum.

    Attributes:
        components, multiplicities: as in `Split`.
        products: the sums of products of the model matrix, projected on the stratum.
    """

    components: Float[np.ndarray, "strata components size size"]
    multiplicities: Float[np.ndarray, " strata"]
    products: Float[np.ndarray, "strata size size parameters parameters"]

    @classmethod
    def of(cls, split: Split, rows: np.ndarray) -> "Strata":
        """Return the strata of a model matrix."""
        parts = split.parts(rows)
        return cls(split.components, split.multiplicities, split.products(parts, parts, "p,q->pq"))

    def times(self, copies: float) -> "Strata":
        """Return the strata of so many copies of the design, each in blocks of its own."""
        return Strata(self.components, copies * self.multiplicities, copies * self.products)

    def joined(self, other: "Strata") -> "Strata":
        """Return the strata of this design and another, which share no block."""
        return Strata(*map(_one_after_the_other, self, other))

    def weights(self, ratios: Ratios) -> Float[np.ndarray, "sets strata size size"]:
        """Return the inverse of each stratum's covariance, for errors of variance 1."""
        size = self.components.shape[-1]
        covariances = np.eye(size) + np.tensordot(np.minimum(ratios, 1e200), self.components[:, 1:], (1, 1))
        return 1 / covariances if size == 1 else np.linalg.inv(covariances)

    def covariances(self, weights: np.ndarray) -> np.ndarray:
        """Return the estimates' covariance at each set of `weights`.

        A direction that cannot be estimated gets a huge variance.
        """
        matrices = np.tensordot(weights, self.products, 3)
        return np.linalg.inv(matrices + 1e-13 * np.eye(matrices.shape[1]))

    def residual_freedom(self) -> float:
        """Return the residual degrees of freedom within the blocks."""
        within = ~self.components[:, 1:].any(axis=(1, 2, 3))
        rank = (np.linalg.eigvalsh(self.products[within, 0, 0].sum(axis=0)) > 1e-9).sum()
        return float(self.multiplicities[within].sum() - rank)

    def separates_the_variances(self) -> bool:
        """Return whether the residuals can tell each grouping's variance from the others and the errors'."""
        return bool(self._about_the_variances(np.ones((1, self.components.shape[1] - 1)))[2].min() > 1e-9)

    def _about_the_variances(self, ratios: Ratios) -> tuple[np.ndarray, ...]:
        """Return the estimates' covariance, its derivatives in the variances, and the information on those.

        REML's information comes as its eigenvalues after scaling, and as a root of its inverse.
        """
        weights = self.weights(ratios)
        covariances, changes = self.covariances(weights), weights[:, :, None] @ self.components
        derivatives = np.tensordot((changes @ weights[:, :, None]).swapaxes(1, 2), self.products, 3)
        derivatives = covariances[:, None] @ derivatives
        fitted = weights @ np.tensordot(covariances, self.products, ((1, 2), (4, 3)))
        left = self.multiplicities[:, None, None] * np.eye(weights.shape[-1]) - 2 * fitted
        information = np.einsum("bjskl,bjtlk->bst", changes, changes @ left[:, :, None])
        information += np.einsum("bspq,btqp->bst", derivatives, derivatives)
        scales = np.sqrt(np.einsum("j,bjskl,bjslk->bs", self.multiplicities, changes, changes)) + 1e-300
        values, axes = np.linalg.eigh(
            (information + information.mT) / 2 / scales[:, None] / scales[:, :, None]
        )
        roots = axes / np.sqrt(np.maximum(values, 1e-14))[:, None] / scales[:, :, None]
        return covariances, derivatives @ covariances[:, None], values, roots

    def freedom(self, ratios: Ratios) -> Freedom:
        """Return the function that gives a test's Satterthwaite degrees of freedom at each row of ratios.

        For one contrast they are 2 v^2 / var(v), where v is its estimated variance, and var(v) comes from the
        REML information about the variances. In a balanced design they are the residual degrees of freedom
        of the target's stratum. They are 0 where no test is possible.
        """
        if np.isinf(ratios).all():
            return lambda test: np.full(len(ratios), self.residual_freedom())
        covariances, derivatives, _, roots = self._about_the_variances(ratios)

        def of_a_test(test: np.ndarray) -> np.ndarray:
            """Return the degrees of freedom for the hypothesis `test @ theta == 0`, at each row of ratios."""
            whitened = np.linalg.solve(np.linalg.cholesky(test @ covariances @ test.T), test[None])
            shares = along_common_axes(whitened[:, None] @ derivatives[:, 1:] @ whitened[:, None].mT)
            gradients = np.concatenate([1 - shares @ ratios[..., None], shares], axis=2)
            combined = joint_freedom(1 / np.square(gradients @ roots).sum(axis=2))
            return np.where(combined > 0.5, combined, 0.0)

        return of_a_test


def _one_after_the_other(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return two arrays joined along their first axis, with any other axis padded with zeros to fit."""
    shape = np.maximum(first.shape, second.shape)[1:]
    widths: Any = ([(0, 0), *((0, more) for more in shape - each.shape[1:])] for each in (first, second))
    return np.concatenate(list(map(np.pad, (first, second), widths)))


def along_common_axes(
    matrices: Float[np.ndarray, "... groupings k k"],
) -> Float[np.ndarray, "... k groupings"]:
    """Return the diagonals of some symmetric matrices, in the axes of a mixture of them."""
    axes = np.linalg.eigh(np.einsum("g,...gkl->...kl", _uneven(matrices.shape[-3]), matrices))[1]
    return np.einsum("...ki,...gkl,...li->...ig", axes, matrices, axes)


def joint_freedom(per_contrast: Float[np.ndarray, "tests contrasts"]) -> Float[np.ndarray, " tests"]:
    """Return the degrees of freedom of the F that has the same mean as a joint test's statistic."""
    excess = (1 / np.maximum(per_contrast - 2, 1e-300)).mean(axis=1)
    return np.where(per_contrast.min(axis=1) > 2, 2 + 1 / excess, per_contrast.min(axis=1))
