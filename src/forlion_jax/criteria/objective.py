"""A criterion, fitted to one problem.

Two kinds of criterion are not smooth at their optimum: a worst case (over draws, or E or G), and one
whose best design is singular. The solver raises a smooth surrogate that is never below the criterion, and the
method of multipliers draws the two together.
"""

import dataclasses
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ..backend.arrays import Array, namespace, padded, tiny
from ..backend.linalg import triangular, triangular_inverse
from ..backend.subroutines.marking import subroutine
from .determinant import Determinant
from .evaluation import Evaluation
from .function import Concave, GroupValues
from .general import General
from .matrices import stacked
from .pooling import Pooling
from .spectral import Spectral, Terms, spectrum

ESTIMABLE = 1e-8  # the share of a target that may lie outside the range of the information
_NULL = 1e-7  # a singular value below this share of the largest may be rounding error
_RIDGE_COST = 1e-12  # what the ridge adds to the value along each axis that counts
_FIRST_SHARPNESS, _FIRST_RIDGE = 20.0, 1e-2
_LEAST_TRACED_ROWS = 16  # smaller designs are padded, so that they share one subroutine


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """`penalty` grows as the surrogate is brought closer to the criterion, and so becomes harder to raise."""

    terms: Terms
    size: int = dataclasses.field(metadata={"static": True})
    penalty: float = dataclasses.field(default=1.0, metadata={"static": True})

    @classmethod
    def mean(cls, weights: Array, size: int, power: int = 0, targets: Array = None) -> "Objective":
        """The mean over the groups of the log determinant, or for other powers of the variance."""
        pooling = Pooling(namespace(weights).log(weights + tiny()), 1 / size if power else 0.0)
        return cls(Terms(power, pooling, targets), size)

    @classmethod
    def of_function(cls, weights: Array, size: int, function: Concave) -> "Objective":
        """The mean over the groups of the value that the user sees."""
        return cls(
            Terms(0, Pooling(np.log(weights + tiny()), -function.sign / size), function=function), size
        )

    def worst(self, optima: np.ndarray) -> "Objective":
        """The least efficiency over the groups, whose own best values are `optima`."""
        return self.with_terms(pooling=self._soft_minimum(_FIRST_SHARPNESS), offsets=optima)

    def after(self, roots: np.ndarray, weights: np.ndarray) -> "Objective":
        """Beside runs already made, whose `weights` are their counts over the number of new runs."""
        rows = np.pad(stacked(roots, weights, self.groups), ((0, 0), (0, self.size), (0, 0)))
        return self.with_terms(existing=triangular(rows))

    def regularised(self, reference: np.ndarray) -> "Objective":
        """With a ridge, which is a small share of the information whose triangular root is `reference`."""
        return self.with_terms(reference=reference, ridge=np.sqrt(_FIRST_RIDGE) * reference)

    def with_ridge(self, ridge: np.ndarray | None) -> "Objective":
        return self.with_terms(ridge=ridge)

    def unregularised(self) -> "Objective":
        return Objective(replace(self.terms, ridge=None, reference=None), self.size)

    @property
    def groups(self) -> int:
        return len(self.terms.pooling.log_weights)

    @property
    def count(self) -> int:
        """The number of targets."""
        return self.size if self.terms.targets is None else self.terms.targets.shape[1]

    @property
    def plain(self) -> bool:
        """Whether the criterion is the log determinant of one matrix."""
        return self.smooth and self.groups == 1 and not self.aimed and self.terms.existing is None

    @property
    def aimed(self) -> bool:
        """Whether it is anything but the determinant of the whole information."""
        return self.terms.targets is not None or self.terms.function is not None

    @property
    def cornered(self) -> bool:
        """Whether it is a worst case, and so has corners even at designs that estimate everything."""
        return self.terms.pooling.worst or not (self.terms.function is None or self.terms.function.smooth)

    @property
    def smooth(self) -> bool:
        """Whether the surrogate is the criterion."""
        return self.terms.ridge is None and not self.cornered

    def efficiency(self, value: float, reference: float) -> float:
        return float(np.exp((value - reference) / self.size))

    @np.errstate(over="ignore")
    def reported(self, value: Array) -> Array:
        """In the user's terms: a log determinant, a variance, or for the worst draw an efficiency."""
        if self.terms.function is not None and not self.terms.pooling.worst:
            return self.terms.function.reported(value / self.size)
        if self.terms.pooling.worst or self.terms.power:
            return namespace(value).exp((1 if self.terms.pooling.worst else -1) * value / self.size)
        return value * (self.count / self.size)

    def evaluate(self, roots: Array, weights: Array) -> Evaluation:
        """Return the surrogate at a design."""
        if namespace(roots, weights) is np:
            return self.surrogate_at(roots, weights)
        rows = max(len(weights), _LEAST_TRACED_ROWS)
        return _traced_evaluation(self, padded(roots, rows, 0.0), padded(weights, rows, 0.0))

    def surrogate_at(self, roots: Array, weights: Array) -> Evaluation:
        """Return the surrogate at a design, with no padding and no subroutine."""
        rows = stacked(roots, weights, self.groups)
        if self.plain:
            return Determinant.of_rows(rows)
        return (Spectral if self.terms.function is None else General).of_rows(self.terms, rows)

    def sharpened(self, penalty: float) -> "Objective":
        """With a surrogate for a worst case that is about 1 / penalty from it, for any design."""
        own = self.with_terms(pooling=self._soft_minimum(penalty)) if self.terms.pooling.worst else self
        return own.with_terms(function=self.terms.function and self.terms.function.sharpened(penalty))

    def tightened(
        self, roots: np.ndarray, weights: np.ndarray, points: np.ndarray, wide: bool
    ) -> "Objective":
        """For a worst case over a region: with the places that are worst for this design."""
        if self.terms.function is None or self.terms.function.smooth:
            return self
        basis = self._whitening(stacked(roots, weights, self.groups), self.terms.added)
        return (
            self
            if basis is None
            else self.with_terms(function=self.terms.function.tightened(basis, points, wide))
        )

    def _whitening(self, rows: np.ndarray, added: list[np.ndarray]) -> np.ndarray | None:
        factor = triangular(
            np.concatenate([rows, *added, np.zeros((self.groups, self.size, self.size))], axis=1)
        )
        return triangular_inverse(factor) if (np.abs(factor.diagonal(0, 1, 2)) > 1e-140).all() else None

    def for_runs(self, roots: np.ndarray, weights: np.ndarray) -> Evaluation:
        """A basis near this design, in which others are judged with no ridge and an all but exact worst."""
        near = self.with_terms(pooling=self._soft_minimum(1e4)) if self.terms.pooling.worst else self
        if self.terms.reference is not None:
            near = near.regularised(self.terms.reference)
        found = near.evaluate(roots, weights)
        return (
            replace(found, terms=replace(found.terms, ridge=None)) if isinstance(found, Spectral) else found
        )

    def pooled(self, values: GroupValues) -> float:
        if not np.isfinite(values.each).all():
            return -np.inf
        return float(self.terms.pooling.exact(values.each - self.terms.offsets))

    def group_values(self, roots: np.ndarray, weights: np.ndarray) -> GroupValues:
        """The criterion's own. A singular design has a value if it estimates the targets."""
        terms, rows = self.terms, stacked(roots, weights, self.groups)
        if terms.function is not None:
            rows = rows if terms.existing is None else np.concatenate([rows, terms.existing], axis=1)
            if (basis := self._whitening(rows, [terms.reference] * (terms.reference is not None))) is None:
                return terms.function.singular(rows)
            return terms.function.exact(rows, basis)
        if terms.reference is None or terms.targets is None:
            return GroupValues(Spectral.of_rows(replace(terms, ridge=None, offsets=0.0), rows).values, 0.0)
        basis = np.linalg.inv(terms.reference)
        rows = rows if terms.existing is None else np.concatenate([rows, terms.existing], axis=1)
        square = np.pad(rows @ basis, ((0, 0), (0, max(self.size - rows.shape[1], 0)), (0, 0)))
        _, values, axes = np.linalg.svd(square, full_matrices=False)
        targets = terms.targets @ basis @ axes.mT
        shares = np.abs(targets) / (np.linalg.norm(targets, axis=2, keepdims=True) + 1e-300)
        null, absent = (values[:, None] <= limit * values[:, :1, None] for limit in (_NULL, 1e-14))
        misses = (shares * absent).max(axis=(1, 2))
        whitened = np.where(null & (shares <= ESTIMABLE), 0.0, targets) / np.where(
            absent, 1.0, values[:, None]
        )
        each = spectrum(whitened, terms.power)[0]
        return GroupValues(np.where(misses <= ESTIMABLE, each, -np.inf), float(misses.max()))

    def with_new_multipliers(self, evaluation: Evaluation, raise_penalty: bool = False) -> "Objective":
        """A step of the method of multipliers, from the surrogate's best design.

        The draws' weights become their shares of the gradient. The ridge turns away from the axes that the
        criterion depends on, so that at a fixed point it only picks among generalised inverses.
        """
        assert isinstance(evaluation, Spectral)
        terms, penalty = self.terms, min(self.penalty * (5 if raise_penalty else 1), 1e6)
        if terms.pooling.worst:
            weights = evaluation.pooling.weights + 1e-9 / self.groups  # so that any can come back
            sharpness = _FIRST_SHARPNESS * penalty / self.size
            terms = replace(terms, pooling=Pooling(np.log(weights / weights.sum()), sharpness, worst=True))
        if terms.function is not None:
            terms = replace(terms, function=terms.function.with_new_multipliers(evaluation.basis, penalty))
        if terms.reference is not None:
            axes, lengths, _ = np.linalg.svd(terms.reference @ evaluation.own_metric)
            amounts = 1 / (penalty / _FIRST_RIDGE + np.square(lengths) / _RIDGE_COST)
            terms = replace(terms, ridge=np.sqrt(amounts)[:, :, None] * axes.mT @ terms.reference)
        return Objective(terms, self.size, penalty)

    def _soft_minimum(self, sharpness: float) -> Pooling:
        return Pooling(np.full(self.groups, -np.log(self.groups)), sharpness / self.size, worst=True)

    def with_terms(self, **changes: Any) -> "Objective":
        return replace(self, terms=replace(self.terms, **changes))


_traced_evaluation = subroutine(Objective.surrogate_at)
