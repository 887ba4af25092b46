"""Kiefer's criteria, on the covariance V = T M^-1 T' of s targets, pooled over the groups.

A group's score is -(p / s) log det V for power 0, and otherwise -(p / power) log tr(V^power).
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .pooling import Pooling
from .standing import Standing, gram, log_det_plus, times, triangular


class Terms(NamedTuple):
    """The score, in some basis.

    Attributes:
        targets: T, of shape (G, s, p), or None for the determinant of M itself.
        offsets: taken from each group's score.
        ridge: a root that is added to every design's information.
        given: a root of the information of runs already made, for each new run.
        reference: a root of the information of a sound design for the whole model.
    """

    power: int
    pooling: Pooling
    targets: np.ndarray | None = None
    offsets: np.ndarray | float = 0.0
    ridge: np.ndarray | None = None
    reference: np.ndarray | None = None
    given: np.ndarray | None = None

    @property
    def added(self) -> list[np.ndarray]:
        return [root for root in (self.ridge, self.given) if root is not None]


def spectrum(targets: np.ndarray, power: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For whitened targets: each group's score, the axes of V, and its eigenvalues scaled to score 0."""
    groups, s, p = targets.shape
    if power == 0:
        axes, factor = np.linalg.qr(targets.mT, mode="complete")
        scores = -2 * p / s * np.log(np.abs(factor.diagonal(0, 1, 2))).sum(axis=1)
        return scores, axes, np.tile(1.0 * (np.arange(p) < s), (groups, 1))
    axes, values, _ = np.linalg.svd(targets.mT)
    ratios = np.zeros((groups, p))
    ratios[:, : values.shape[1]] = np.square(values / values[:, :1])
    norms = (ratios**power).sum(axis=1) ** (1 / power)
    return -p * (2 * np.log(values[:, 0]) + np.log(norms)), axes, ratios / norms[:, None]


class Spectral(Standing):
    """Its basis also makes V diagonal, so that the score's gradient in the information is too.

    Attributes:
        scores: each group's, less its offset.
        pooling: that of changes from here.
    """

    def __init__(self, terms: Terms, factor: np.ndarray) -> None:
        """`factor` is a triangular root of the information, with the ridge in it."""
        groups, p, _ = factor.shape
        diagonal = np.abs(factor.diagonal(0, 1, 2))
        sound = bool((diagonal > 1e-290).all() and np.isfinite(factor).all())
        self.terms = terms
        self.basis = np.linalg.inv(factor) if sound else np.tile(np.eye(p), (groups, 1, 1))
        if terms.targets is None:
            scores = 2 * np.log(diagonal + 1e-300).sum(axis=1)
            self._values = np.ones((groups, p))
        else:
            scores, axes, self._values = spectrum(terms.targets @ self.basis, terms.power)
            self.basis = self.basis @ axes
        self.scores = scores - terms.offsets
        self.pooling = terms.pooling.about(self.scores)
        self._shares = np.exp(self.pooling.log_weights)
        self.value = float(terms.pooling.smooth(self.scores)) if sound else -np.inf
        self.ceiling = float(self._shares @ self.scores) if terms.pooling.worst else self.value
        powers = self._values ** max(terms.power, 1)
        self._own_gradient = p * powers / powers.sum(axis=1, keepdims=True)
        self._gradient = self._shares[:, None] * self._own_gradient
        self.metric = self.basis * np.sqrt(self._gradient)[:, None]
        ridge_part = 0.0 if terms.ridge is None else float(np.square(terms.ridge @ self.metric).sum())
        if terms.given is not None:
            self.given = min(float(np.square(terms.given @ self.metric).sum()), p * (1 - 1e-12))
        self.level = max(p - self.given - ridge_part, 1e-3 * (p - self.given))

    @classmethod
    def of_rows(cls, terms: Terms, rows: np.ndarray) -> "Spectral":
        groups, _, p = rows.shape
        return cls(
            terms, triangular(np.concatenate([rows, *(terms.added or [np.zeros((groups, p, p))])], axis=1))
        )

    @property
    def own_metric(self) -> np.ndarray:
        """Each group's metric, as if it were alone."""
        return self.basis * np.sqrt(self._own_gradient)[:, None]

    @functools.cached_property
    def whitened_terms(self) -> Terms:
        """In this basis, and with the score here as 0."""
        terms, targets = self.terms, self.terms.targets
        if targets is not None:
            targets = np.eye(*targets.shape[1:]) * np.sqrt(self._values)[:, None]
        ridge, given = (None if root is None else root @ self.basis for root in (terms.ridge, terms.given))
        return Terms(terms.power, self.pooling, targets, ridge=ridge, given=given)

    def at(self, matrices: np.ndarray) -> "Spectral":
        terms = self.whitened_terms
        try:
            factor = np.linalg.cholesky(sum((root.mT @ root for root in terms.added), matrices))
        except np.linalg.LinAlgError:
            factor = np.zeros_like(matrices)
        return Spectral(terms, factor.mT)

    def framed(self, roots: np.ndarray) -> np.ndarray:
        return times(roots, self._frame)

    @functools.cached_property
    def _frame(self) -> np.ndarray:
        frame = self.basis if self.terms.reference is None else np.linalg.inv(self.terms.reference)
        return frame * np.sqrt(self._shares)[:, None, None]

    def slopes(self, whitened: np.ndarray) -> np.ndarray:
        return self._own_slopes(whitened) @ self._shares

    def curvature(self, whitened: np.ndarray) -> np.ndarray:
        groups, p, _ = self.basis.shape
        power, values, shares = self.terms.power, self._values, self._shares[:, None]
        own = self._own_slopes(whitened)
        if power == 0:
            within = gram(whitened, groups, self._gradient, 2 - values)
        else:
            within = -power / p * (own * self._shares) @ own.T
            for j in range(power // 2 + 1):
                twice = 2 - (2 * j == power)  # the terms j and power - j are equal
                within += twice * gram(whitened, groups, p * shares * values**j, values ** (power - j))
        spread = own - own @ shares
        return within + self.pooling.sharpness * (spread * self._shares) @ spread.T

    def with_each(self, roots: np.ndarray, weight: float) -> np.ndarray:
        (groups, p, _), power = self.basis.shape, self.terms.power
        rows = self.whiten(roots).reshape(len(roots), groups, -1, p)
        if power == 0:
            s = p if self.terms.targets is None else self.terms.targets.shape[1]
            changes = p / s * (log_det_plus(rows, weight) - log_det_plus(rows[..., s:], weight))
        else:
            aimed = rows * np.sqrt(self._values)[:, None]
            inner = np.eye(rows.shape[2]) / weight + rows @ rows.mT
            solved = aimed / inner if rows.shape[2] == 1 else np.linalg.solve(inner, aimed)
            if power == 1:
                left = 1 - np.einsum("ngrp,ngrp->ng", aimed, solved)
            else:
                covariances = np.eye(p) * self._values[:, None] - aimed.mT @ solved
                left = np.linalg.matrix_power(covariances, power).trace(axis1=2, axis2=3)
            changes = -p / power * np.log(np.maximum(left, 1e-15))
        return self.value + self.pooling.smooth(changes)

    @property
    def form(self) -> "_Form":
        terms = self.whitened_terms
        ridge = np.sum([root.mT @ root for root in terms.added], axis=0) if terms.added else None
        sharpness = np.float64(self.pooling.sharpness) if self.pooling.sharpness else None
        return _Form(terms.targets, ridge, self.pooling.log_weights, sharpness, terms.power)

    @property
    def own_forms(self) -> "_Form":
        """Each group's form, as if it were alone, along a first axis."""
        form = self.form
        targets, ridge = (None if part is None else part[:, None] for part in (form.targets, form.ridge))
        return _Form(targets, ridge, np.zeros((len(self.basis), 1)), None, form.power)

    def _own_slopes(self, whitened: np.ndarray) -> np.ndarray:
        groups, p, _ = self.basis.shape
        squares = np.square(whitened).reshape(len(whitened), groups, -1, p)
        return np.einsum("ngrp,gp->ng", squares, self._own_gradient)


class _Form(eqx.Module):
    targets: np.ndarray | None
    ridge: np.ndarray | None
    log_weights: np.ndarray
    sharpness: np.float64 | None
    power: int = eqx.field(static=True)

    def __call__(self, matrices: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.value_and_grad(self._score)(matrices)

    def _score(self, matrices: jax.Array) -> jax.Array:
        scores = jax.vmap(self._own_score)(
            matrices if self.ridge is None else matrices + self.ridge, self.targets
        )
        if self.sharpness is None:
            return scores @ jnp.exp(self.log_weights)
        return -jax.nn.logsumexp(self.log_weights - self.sharpness * scores) / self.sharpness

    def _own_score(self, matrix: jax.Array, targets: Any) -> jax.Array:
        """Whitened targets of power 0 are the first s axes, whose information is what the rest leave."""
        p = len(matrix)
        if self.power == 0:
            s = p if targets is None else len(targets)
            return 2 * p / s * jnp.log(jnp.diag(jnp.linalg.cholesky(matrix[::-1, ::-1]))[p - s :]).sum()
        root = jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(matrix), targets.T, lower=True)
        return -p / self.power * jnp.log(jnp.trace(jnp.linalg.matrix_power(root.T @ root, self.power)))
