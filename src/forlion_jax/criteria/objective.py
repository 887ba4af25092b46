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
from jaxtyping import Float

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
_LEAST_TRACED_ROWS = 16  # Smaller designs are padded, so that they share one subroutine.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """A criterion as the solver maximises it, together with the state of its surrogate.

    Attributes:
        size: the number of parameters, p.
        penalty: a number that grows as the surrogate is brought closer to the criterion, and so becomes
            harder to maximise.
    """

    terms: Terms
    size: int = dataclasses.field(metadata={"static": True})
    penalty: float = dataclasses.field(default=1.0, metadata={"static": True})

    @classmethod
    def mean(cls, weights: Array, size: int, power: int = 0, targets: Array = None) -> "Objective":
        """Return the objective that averages the groups' log determinants, or their variances if `power`."""
        pooling = Pooling(namespace(weights).log(weights + tiny()), 1 / size if power else 0.0)
        return cls(Terms(power, pooling, targets), size)

    @classmethod
    def of_function(cls, weights: Array, size: int, function: Concave) -> "Objective":
        """Return the objective that averages, over the groups, the function's value as the user sees it."""
        return cls(
            Terms(0, Pooling(np.log(weights + tiny()), -function.sign / size), function=function), size
        )

    def worst(self, optima: np.ndarray) -> "Objective":
        """Return the maximin objective: the least efficiency among groups whose best values are `optima`."""
        return self.with_terms(pooling=self._soft_minimum(_FIRST_SHARPNESS), offsets=optima)

    def after(self, roots: np.ndarray, weights: np.ndarray) -> "Objective":
        """Return the objective for new runs beside those already made.

        `roots` are those of the earlier runs, and `weights` are their counts over the number of new runs.
        """
        rows = np.pad(stacked(roots, weights, self.groups), ((0, 0), (0, self.size), (0, 0)))
        return self.with_terms(existing=triangular(rows))

    def regularised(self, reference: np.ndarray) -> "Objective":
        """Return the objective with a ridge: a small share of the information whose root is `reference`.

        That root must be triangular.
        """
        return self.with_terms(reference=reference, ridge=np.sqrt(_FIRST_RIDGE) * reference)

    def with_ridge(self, ridge: np.ndarray | None) -> "Objective":
        """Return the objective with this root as its ridge, or with no ridge for None."""
        return self.with_terms(ridge=ridge)

    def unregularised(self) -> "Objective":
        """Return the objective with no ridge and no reference, and with the penalty back at 1."""
        return Objective(replace(self.terms, ridge=None, reference=None), self.size)

    @property
    def groups(self) -> int:
        """The number of information matrices that a design has."""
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
        """Whether the criterion is anything but the determinant of the whole information."""
        return self.terms.targets is not None or self.terms.function is not None

    @property
    def cornered(self) -> bool:
        """Whether the criterion is a worst case, with corners even at designs that estimate everything."""
        return self.terms.pooling.worst or not (self.terms.function is None or self.terms.function.smooth)

    @property
    def smooth(self) -> bool:
        """Whether the surrogate is the criterion."""
        return self.terms.ridge is None and not self.cornered

    def efficiency(self, value: float, reference: float) -> float:
        """Return exp((value - reference) / p), the efficiency of one design against another."""
        return float(np.exp((value - reference) / self.size))

    @np.errstate(over="ignore")
    def reported(self, value: Array) -> Array:
        """Return a value in the user's terms: a log determinant, a variance, or the worst efficiency."""
        if self.terms.function is not None and not self.terms.pooling.worst:
            return self.terms.function.reported(value / self.size)
        if self.terms.pooling.worst or self.terms.power:
            return namespace(value).exp((1 if self.terms.pooling.worst else -1) * value / self.size)
        return value * (self.count / self.size)

    def evaluate(
        self, roots: Float[Array, "points rows parameters"], weights: Float[Array, " points"]
    ) -> Evaluation:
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
        """Return the objective with a worst case's surrogate about 1 / penalty from it, for any design."""
        objective = self.with_terms(pooling=self._soft_minimum(penalty)) if self.terms.pooling.worst else self
        return objective.with_terms(function=self.terms.function and self.terms.function.sharpened(penalty))

    def tightened(
        self, roots: np.ndarray, weights: np.ndarray, points: np.ndarray, wide: bool
    ) -> "Objective":
        """Return a worst case over a region, with the places added that are worst for this design.

        Any other objective is returned as it is.
        """
        if self.terms.function is None or self.terms.function.smooth:
            return self
        basis = self._whitening(stacked(roots, weights, self.groups), self.terms.added)
        return (
            self
            if basis is None
            else self.with_terms(function=self.terms.function.tightened(basis, points, wide))
        )

    def _whitening(self, rows: np.ndarray, added: list[np.ndarray]) -> np.ndarray | None:
        """Return the basis that whitens the information of `rows` and `added`, or None if it is singular."""
        factor = triangular(
            np.concatenate([rows, *added, np.zeros((self.groups, self.size, self.size))], axis=1)
        )
        return triangular_inverse(factor) if (np.abs(factor.diagonal(0, 1, 2)) > 1e-140).all() else None

    def for_runs(self, roots: np.ndarray, weights: np.ndarray) -> Evaluation:
        """Return an evaluation near this design, in whose basis exact designs can be judged.

        It judges them with no ridge, and with a soft minimum that is all but exactly the worst case.
        """
        near = self.with_terms(pooling=self._soft_minimum(1e4)) if self.terms.pooling.worst else self
        if self.terms.reference is not None:
            near = near.regularised(self.terms.reference)
        evaluation = near.evaluate(roots, weights)
        return (
            replace(evaluation, terms=replace(evaluation.terms, ridge=None))
            if isinstance(evaluation, Spectral)
            else evaluation
        )

    def pooled(self, values: GroupValues) -> float:
        """Return the criterion's true value from those of the groups, or -inf if any is not finite."""
        if not np.isfinite(values.each).all():
            return -np.inf
        return float(self.terms.pooling.exact(values.each - self.terms.offsets))

    def group_values(self, roots: np.ndarray, weights: np.ndarray) -> GroupValues:
        """Return each group's value under the criterion itself, and not under its surrogate.

        A singular design has a value if it estimates the targets.
        """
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
        by_group = spectrum(whitened, terms.power)[0]
        return GroupValues(np.where(misses <= ESTIMABLE, by_group, -np.inf), float(misses.max()))

    def with_new_multipliers(self, evaluation: Evaluation, raise_penalty: bool = False) -> "Objective":
        """Return the objective after a step of the method of multipliers from the surrogate's best design.

        The draws' weights become their shares of the gradient. The ridge turns away from the axes that the
        criterion depends on, so that at a fixed point it only picks among generalised inverses.
        """
        assert isinstance(evaluation, Spectral)
        terms, penalty = self.terms, min(self.penalty * (5 if raise_penalty else 1), 1e6)
        if terms.pooling.worst:
            weights = evaluation.pooling.weights + 1e-9 / self.groups  # Any draw can then come back.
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
        """Return a smooth surrogate for the least of the groups' values, with equal multipliers."""
        return Pooling(np.full(self.groups, -np.log(self.groups)), sharpness / self.size, worst=True)

    def with_terms(self, **changes: Any) -> "Objective":
        """Return the objective with these fields of its `Terms` replaced."""
        return replace(self, terms=replace(self.terms, **changes))


_traced_evaluation = subroutine(Objective.surrogate_at)
