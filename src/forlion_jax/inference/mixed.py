"""The linear model with block effects: its fit by REML, and Satterthwaite's degrees of freedom.

The runs are split into the differences within blocks and the blocks' means. Those parts are independent, and
one from a block of s runs has the variance sigma^2 (1 + ratio s), with s = 0 for the differences. So all that
is needed is a sum of squares and products for each s.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..backend.golden import Bracket, narrowed
from ..base.errors import DesignError
from .estimation import Pilot, Refits, residual_freedom, whitening

Freedom = Callable[[np.ndarray], np.ndarray]  # from the matrix L of a test, to a number for each ratio

_RATIOS = np.append(0.0, np.geomspace(1e-4, 1e8, 49))


class Strata(NamedTuple):
    """For each s in `sizes`: the dimension of that part of the responses, and X'X in it."""

    sizes: np.ndarray
    dimensions: np.ndarray
    products: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, counts: np.ndarray, blocks: np.ndarray) -> "Strata":
        sizes, dimensions, parts = _parts(rows, counts, blocks)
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


def _parts(
    columns: np.ndarray, counts: np.ndarray, blocks: np.ndarray
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """The sizes, the dimensions, and for each the rows of `columns` in that part."""
    blocks = np.unique(blocks, return_inverse=True)[1]
    totals, means = np.bincount(blocks, counts), np.zeros((blocks.max() + 1, columns.shape[1]))
    np.add.at(means, blocks, counts[:, None] * columns / totals[blocks, None])
    sizes, dimensions = np.unique(totals, return_counts=True)
    parts = [
        np.sqrt(counts)[:, None] * (columns - means[blocks]),
        *(s**0.5 * means[totals == s] for s in sizes),
    ]
    return np.append(0.0, sizes), np.append(totals.sum() - len(totals), dimensions), parts


class MixedFits(NamedTuple):
    """A row for each set of responses. `roots` are those of the estimates' covariance."""

    estimates: np.ndarray
    roots: np.ndarray
    sigmas: np.ndarray
    ratios: np.ndarray


class MixedFitter:
    """Fits many sets of responses to the same runs, which have a row each.

    Attributes:
        basis: the strata are of the rows times this, which has orthonormal columns.
    """

    def __init__(
        self, rows: np.ndarray, blocks: np.ndarray, names: Sequence[str], fixed: bool = False
    ) -> None:
        self.rows, self.blocks, self._fixed = rows, np.unique(blocks, return_inverse=True)[1], fixed
        self.basis, ones = whitening(rows, names), np.ones(len(rows))
        self._columns = _parts(rows @ self.basis, ones, blocks)[2]
        self.strata = Strata.of(rows @ self.basis, ones, blocks)
        self._freedom = self.strata.residual_freedom() if fixed else residual_freedom(*rows.shape)
        if self._freedom < 1:
            raise DesignError(
                "The blocks and the parameters leave no run to estimate the errors' size. Add runs."
            )

    def fit(self, responses: np.ndarray) -> MixedFits:
        """By REML, with a ratio of 0 or more. Least squares comes first, so that no digits cancel."""
        first = responses @ (whitened := self.rows @ self.basis)
        parts = _parts((responses - first @ whitened.T).T, np.ones(len(self.rows)), self.blocks)[2]
        squares = np.array([np.square(part).sum(axis=0) for part in parts]).T
        crossed = np.stack([part.T @ own for part, own in zip(parts, self._columns, strict=True)], axis=1)

        def solved(ratios: np.ndarray) -> tuple[np.ndarray, ...]:
            """Minus twice the restricted log-likelihood; the estimates, their covariance and the residual."""
            weights, covariances = self.strata.weights(ratios), self.strata.covariances(ratios)
            right = (weights[:, :, None] * crossed).sum(axis=1)
            estimates = (covariances @ right[..., None])[..., 0]
            residual = np.maximum((weights * squares).sum(axis=1) - (estimates * right).sum(axis=1), 1e-300)
            value = -np.log(weights) @ self.strata.dimensions - np.linalg.slogdet(covariances)[1]
            return value + self._freedom * np.log(residual), estimates, covariances, residual

        ratios = np.full(len(responses), math.inf) if self._fixed else _least(lambda own: solved(own)[0])
        _, estimates, covariances, residual = solved(ratios)
        sigmas = np.sqrt(residual / self._freedom)
        values, axes = np.linalg.eigh(covariances)
        roots = sigmas[:, None, None] * self.basis @ (axes * np.sqrt(np.abs(values))[:, None])
        return MixedFits((first + estimates) @ self.basis.T, roots, sigmas, ratios)

    def freedom(self, ratios: np.ndarray) -> Freedom:
        own = self.strata.freedom(ratios)
        return lambda test: own(test @ self.basis)

    def noise(self, count: int, ratio: float, rng: np.random.Generator) -> np.ndarray:
        """For errors of variance 1. Fixed effects change no estimate, and are left at 0."""
        effects = rng.normal(0, 0 if self._fixed else ratio**0.5, (count, self.blocks.max() + 1))
        return effects[:, self.blocks] + rng.standard_normal((count, len(self.rows)))


def _least(function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Each set's best ratio: on a grid, where the least wins a tie, and then by golden sections."""
    values = np.array([function(np.array([ratio])) for ratio in _RATIOS])
    best = (values <= values.min(axis=0) + 1e-9).argmax(axis=0)
    low, high = _RATIOS[np.maximum(best - 1, 0)], _RATIOS[np.minimum(best + 1, len(_RATIOS) - 1)]
    bracket = Bracket(low, _RATIOS[best], high, -values[best, np.arange(len(best))])
    for _ in range(24):
        bracket = narrowed(lambda ratios: -function(ratios), bracket, 1e-13)
    return bracket.best


class MixedPilot(Pilot):
    resampling = "simulated from the fit, with new block effects"

    def __init__(
        self,
        rows: np.ndarray,
        settings: np.ndarray,
        blocks: np.ndarray,
        responses: np.ndarray,
        names: Sequence[str],
    ) -> None:
        self._fitter, self.responses, self.totals = (
            MixedFitter(rows, blocks, names),
            responses,
            np.bincount(settings),
        )
        strata = self._fitter.strata
        within = strata.residual_freedom()
        if within < 1 or len(rows) - len(names) - within < 1:
            raise DesignError(
                "These blocks leave no degrees of freedom to tell their variance from the errors'. Add "
                f"{'runs to each block' if within < 1 else 'blocks'}, or drop a term."
            )
        found = self._fitter.fit(responses[None])
        self.theta, self.covariance = found.estimates[0], found.roots[0] @ found.roots[0].T
        self.sigma, self.ratio = float(found.sigmas[0]), float(found.ratios[0])

    def resample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self._fitter.rows @ self.theta + self.sigma * self._fitter.noise(count, self.ratio or 0.0, rng)

    def refit(self, responses: np.ndarray) -> Refits:
        return Refits(self._fitter.fit(responses).estimates, 0, 0)
