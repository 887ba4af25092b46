"""Kiefer's criteria, on the covariance V = T M^-1 T' of s targets, pooled over the groups.

A group's value is -(p / s) log det V for power 0, and otherwise -(p / power) log tr(V^power).
"""

import dataclasses

import jax
import numpy as np
from jaxtyping import Float

from ..backend.arrays import Array, by_precision, either, namespace, tiny
from ..backend.linalg import cholesky, triangular, triangular_inverse
from .evaluation import Evaluation
from .form import Form
from .function import Concave
from .matrices import gram, log_det_plus, times
from .pooling import Pooling


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Terms:
    """The numbers that define a criterion, in some basis of the parameters.

    Attributes:
        power: 0 for the determinant of V, and otherwise the k in tr(V^k).
        targets: T, or None for the determinant of M itself.
        offsets: what is subtracted from each group's value.
        ridge: a root that is added to every design's information.
        reference: a root of the information of a rough design for the whole model.
        existing: a root of the information of runs already made, for each new run.
        function: a criterion in place of the targets'.
        basis: the basis that these terms are in, which `function` needs.
    """

    power: int = dataclasses.field(metadata={"static": True})
    pooling: Pooling
    targets: Float[Array, "groups targets parameters"] = None
    offsets: Array = 0.0
    ridge: Float[Array, "groups parameters parameters"] = None
    reference: Float[Array, "groups parameters parameters"] = None
    existing: Float[Array, "groups parameters parameters"] = None
    function: Concave | None = None
    basis: Float[Array, "groups parameters parameters"] = None

    @property
    def added(self) -> list[Array]:
        """The roots that are added to every design's information: the ridge, and the existing runs'."""
        return [root for root in (self.ridge, self.existing) if root is not None]

    @property
    def form(self) -> Form:
        """The criterion as a JAX function of the information."""
        fixed = sum(root.mT @ root for root in self.added) if self.added else None
        sharpness = np.float64(self.pooling.sharpness) if self.pooling.sharpness else None
        function_fields = () if self.function is None else (self.function.values, self.basis, self.offsets)
        return Form(self.pooling.log_weights, sharpness, self.targets, fixed, self.power, *function_fields)


def spectrum(targets: Float[Array, "groups targets parameters"], power: int) -> tuple[Array, Array, Array]:
    """Return each group's value, the axes of V and its eigenvalues, from whitened targets.

    The eigenvalues are scaled so that they would give a value of 0, and are padded with zeros to p.
    """
    xp, (groups, s, p) = namespace(targets), targets.shape
    targets = targets if xp is np else xp.where(xp.isfinite(targets), targets, 0.0)
    if power == 0:
        axes, factor = xp.linalg.qr(targets.mT, mode="complete")
        values = -2 * p / s * xp.log(xp.abs(factor.diagonal(0, 1, 2))).sum(axis=1)
        return values, axes, xp.tile(1.0 * (np.arange(p) < s), (groups, 1))
    axes, lengths, _ = xp.linalg.svd(targets.mT)
    ratios = xp.hstack([xp.square(lengths / lengths[:, :1]), np.zeros((groups, p - lengths.shape[1]))])
    norms = (ratios**power).sum(axis=1) ** (1 / power)
    return -p * (2 * xp.log(lengths[:, 0]) + xp.log(norms)), axes, ratios / norms[:, None]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Spectral(Evaluation):
    """One of Kiefer's criteria at one design.

    Its basis whitens the information and also makes V diagonal, so that the gradient in the information is
    diagonal too.

    Attributes:
        values: each group's value, less its offset.
        pooling: the pooling of changes from this design.
        variances: the diagonal of V, scaled as `spectrum` gives it.
        slopes: the diagonal of the gradient of each group's value in its whitened information.
    """

    value: Array
    basis: Float[Array, "groups parameters parameters"]
    terms: Terms
    values: Float[Array, " groups"]
    pooling: Pooling
    variances: Float[Array, "groups parameters"]
    slopes: Float[Array, "groups parameters"]
    _metric: Array
    _existing: Array
    _limit: Array

    @classmethod
    def of_rows(cls, terms: Terms, rows: Float[Array, "groups rows parameters"]) -> "Spectral":
        """Evaluate the criterion for the information Z'Z in each group, where Z is `rows`."""
        groups, _, p = rows.shape
        added = terms.added or [np.zeros((groups, p, p))]
        return cls._of_factor(terms, triangular(namespace(rows).concatenate([rows, *added], axis=1)))

    @classmethod
    def _of_factor(cls, terms: Terms, factor: Array) -> "Spectral":
        """Evaluate the criterion from a triangular root of the information. A singular one gives -inf.

        The root must already include the ridge and any existing runs.
        """
        xp, p = namespace(factor), factor.shape[1]
        pivots = xp.abs(factor.diagonal(0, 1, 2))
        sound = (pivots > by_precision(1e-290, 1e-29)).all() & xp.isfinite(factor).all()
        basis = triangular_inverse(either(sound, factor, np.broadcast_to(np.eye(p), factor.shape)))
        values, basis, variances = cls._spectrum(terms, basis)
        values = values - terms.offsets
        pooling = terms.pooling.about(values)
        diagonals = cls._slopes(variances ** max(terms.power, 1), pooling)
        metric = basis * xp.sqrt(pooling.weights[:, None] * diagonals)[:, None]
        ridge, existing = (
            0.0 if z is None else xp.square(z @ metric).sum() for z in (terms.ridge, terms.existing)
        )
        existing = xp.minimum(existing, p * (1 - 1e-12))
        limit = xp.maximum(p - existing - ridge, 1e-3 * (p - existing))
        value = either(sound, terms.pooling.smooth(values), -np.inf)
        return cls(value, basis, terms, values, pooling, variances, diagonals, metric, existing, limit)

    @staticmethod
    def _slopes(powers: Array, pooling: Pooling) -> Array:
        """Return the diagonal of each group's gradient, which is `powers` scaled to sum to p."""
        return powers.shape[1] * powers / powers.sum(axis=1, keepdims=True)

    @classmethod
    def _spectrum(cls, terms: Terms, basis: Array) -> tuple[Array, Array, Array]:
        """Return each group's value, the basis turned to the axes of V, and the diagonal of V."""
        xp = namespace(basis)
        if terms.targets is None:
            return (
                -2 * xp.log(xp.abs(basis.diagonal(0, 1, 2)) + tiny()).sum(axis=1),
                basis,
                xp.ones(basis.shape[:2]),
            )
        values, axes, variances = spectrum(terms.targets @ basis, terms.power)
        return values, basis @ axes, variances

    @property
    def metric(self) -> Array:
        return self._metric

    @property
    def limit(self) -> Array:
        return self._limit

    @property
    def existing(self) -> Array:
        return self._existing

    @property
    def dual_value(self) -> Array:
        """The value that is at least every design's, once p log(greatest sensitivity / p) is added."""
        return self.pooling.weights @ self.values if self.pooling.worst else self.value

    @property
    def own_metric(self) -> Array:
        """Each group's metric, as if that group were alone."""
        return self.basis * self.slopes[:, None] ** 0.5

    @property
    def whitened_terms(self) -> Terms:
        """The criterion in this design's basis, scaled so that the value here is 0."""
        terms, targets = self.terms, self.terms.targets
        if targets is not None:
            targets = np.eye(*targets.shape[1:]) * self.variances[:, None] ** 0.5
        ridge, existing = (None if z is None else z @ self.basis for z in (terms.ridge, terms.existing))
        return Terms(terms.power, self.pooling, targets, ridge=ridge, existing=existing)

    def at(self, matrices: Array) -> "Spectral":
        """Evaluate the design that has this whitened information, with any ridge and existing runs added."""
        terms = self.whitened_terms
        return self._of_factor(terms, cholesky(sum((root.mT @ root for root in terms.added), matrices)))

    def comparable(self, roots: Array) -> Array:
        """Return the roots whitened by any reference design, or else by this one, and weighted by group."""
        basis = self.basis if self.terms.reference is None else triangular_inverse(self.terms.reference)
        return times(roots, basis * self.pooling.weights[:, None, None] ** 0.5)

    def gradient(self, whitened: Array) -> Array:
        return self._own_gradients(whitened) @ self.pooling.weights

    def curvature(self, whitened: Array) -> Array:
        """Return minus the Hessian in the weights: the groups' mean, plus a term for their pooling."""
        groups, p, _ = self.basis.shape
        power, variances, shares = self.terms.power, self.variances, self.pooling.weights
        group_gradients = self._own_gradients(whitened)
        if power == 0:
            within = gram(whitened, groups, shares[:, None] * self.slopes, 2 - variances)
        else:
            within = -power / p * (group_gradients * shares) @ group_gradients.T
            for j in range(power // 2 + 1):
                twice = 2 - (2 * j == power)  # The terms j and power - j are equal.
                sides = p * shares[:, None] * variances**j, variances ** (power - j)
                within = within + twice * gram(whitened, groups, *sides)
        spread = group_gradients - group_gradients @ shares[:, None]
        return within + self.pooling.sharpness * (spread * shares) @ spread.T

    def with_each(self, roots: np.ndarray, weight: float) -> np.ndarray:
        """Return the value with `weight` added at each point in turn, by low-rank updates of M."""
        (groups, p, _), power = self.basis.shape, self.terms.power
        rows = self.whiten(roots).reshape(len(roots), groups, -1, p)
        if power == 0:
            s = p if self.terms.targets is None else self.terms.targets.shape[1]
            changes = p / s * (log_det_plus(rows, weight) - log_det_plus(rows[..., s:], weight))
        else:
            aimed = rows * np.sqrt(self.variances)[:, None]
            inner = np.eye(rows.shape[2]) / weight + rows @ rows.mT
            solved = aimed / inner if rows.shape[2] == 1 else np.linalg.solve(inner, aimed)
            if power == 1:
                left = 1 - np.einsum("ngrp,ngrp->ng", aimed, solved)
            else:
                covariances = np.eye(p) * self.variances[:, None] - aimed.mT @ solved
                left = np.linalg.matrix_power(covariances, power).trace(axis1=2, axis2=3)
            changes = -p / power * np.log(np.maximum(left, 1e-15))
        return self.value + self.pooling.smooth(changes)

    @property
    def form(self) -> Form:
        return self.whitened_terms.form

    def _own_gradients(self, whitened: Array) -> Float[Array, "points groups"]:
        """Return the derivative of each group's value in each point's weight."""
        xp, (groups, p, _) = namespace(whitened), self.basis.shape
        return xp.einsum(
            "ngrp,gp->ng", xp.square(whitened).reshape(len(whitened), groups, -1, p), self.slopes
        )
