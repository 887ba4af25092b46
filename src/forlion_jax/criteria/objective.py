"""A criterion, fitted to one problem.

Two kinds of score are not smooth at their optimum: the worst over the draws, and one whose best design
is singular. The solver raises a smooth stand-in that is never below the score, and the method of multipliers
draws the two together.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from .determinant import Determinant
from .pooling import Pooling
from .spectral import Spectral, Terms, spectrum
from .standing import Standing, stacked, triangular

ESTIMABLE = 1e-8  # the share of a target that may lie outside the range of the information
_NULL = 1e-7  # a singular value below this share of the largest may be rounding error
_RIDGE_COST = 1e-12  # what the ridge adds to the score along each axis that counts
_FIRST_SHARPNESS, _FIRST_RIDGE = 20.0, 1e-2


class Scores(NamedTuple):
    """Each group's score, and the greatest share of a target that the design cannot estimate."""

    each: np.ndarray
    miss: float


@dataclasses.dataclass(frozen=True)
class Objective:
    """`firmness` grows as the stand-in is brought closer to the score, and so becomes harder to raise."""

    terms: Terms
    size: int
    firmness: float = 1.0

    @classmethod
    def mean(
        cls, weights: np.ndarray, size: int, power: int = 0, targets: np.ndarray | None = None
    ) -> "Objective":
        """The mean over the groups of the log determinant, or for other powers of the variance."""
        pooling = Pooling(np.log(weights + 1e-300), 1 / size if power else 0.0)
        return cls(Terms(power, pooling, targets), size)

    def worst(self, optima: np.ndarray) -> "Objective":
        """The least efficiency over the groups, whose own best scores are `optima`."""
        pooling = Pooling(
            np.full(len(optima), -np.log(len(optima))), _FIRST_SHARPNESS / self.size, worst=True
        )
        return self._with(pooling=pooling, offsets=optima)

    def after(self, roots: np.ndarray, weights: np.ndarray) -> "Objective":
        """Beside runs already made, whose `weights` are their counts over the number of new runs."""
        rows = np.pad(stacked(roots, weights, self.groups), ((0, 0), (0, self.size), (0, 0)))
        return self._with(given=triangular(rows))

    def anchored(self, reference: np.ndarray) -> "Objective":
        """With a ridge, which is a small share of the information whose triangular root is `reference`."""
        return self._with(reference=reference, ridge=np.sqrt(_FIRST_RIDGE) * reference)

    @property
    def groups(self) -> int:
        return len(self.terms.pooling.log_weights)

    @property
    def count(self) -> int:
        """The number of targets."""
        return self.size if self.terms.targets is None else self.terms.targets.shape[1]

    @property
    def plain(self) -> bool:
        """Whether the score is the log determinant of one matrix."""
        return self.smooth and self.groups == 1 and self.terms.targets is None and self.terms.given is None

    @property
    def smooth(self) -> bool:
        """Whether the stand-in is the score."""
        return self.terms.ridge is None and not self.terms.pooling.worst

    def efficiency(self, score: float, reference: float) -> float:
        return float(np.exp((score - reference) / self.size))

    def judge(self, roots: np.ndarray, weights: np.ndarray) -> Standing:
        """Under the stand-in."""
        rows = stacked(roots, weights, self.groups)
        return Determinant.of_rows(rows) if self.plain else Spectral.of_rows(self.terms, rows)

    def with_ridge(self, ridge: np.ndarray | None) -> "Objective":
        return self._with(ridge=ridge)

    def for_runs(self, roots: np.ndarray, weights: np.ndarray) -> Standing:
        """A basis near this design, in which others are judged with no ridge and an all but exact worst."""
        terms = self.terms
        if terms.pooling.worst:
            terms = terms._replace(
                pooling=self.worst(np.zeros(self.groups)).terms.pooling._replace(sharpness=1e4 / self.size)
            )
        if terms.reference is not None:
            terms = terms._replace(ridge=np.sqrt(_FIRST_RIDGE) * terms.reference)
        standing = Objective(terms, self.size).judge(roots, weights)
        if isinstance(standing, Spectral):
            standing.whitened_terms = standing.whitened_terms._replace(ridge=None)
        return standing

    def pooled(self, scores: Scores) -> float:
        if not np.isfinite(scores.each).all():
            return -np.inf
        return float(self.terms.pooling.exact(scores.each - self.terms.offsets))

    def scores(self, roots: np.ndarray, weights: np.ndarray) -> Scores:
        """The true ones. A singular design has a score if it estimates the targets."""
        terms, rows = self.terms, stacked(roots, weights, self.groups)
        if terms.reference is None or terms.targets is None:
            standing = Spectral.of_rows(terms._replace(ridge=None, offsets=0.0), rows)
            return Scores(standing.scores, 0.0)
        basis = np.linalg.inv(terms.reference)
        rows = rows if terms.given is None else np.concatenate([rows, terms.given], axis=1)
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
        return Scores(np.where(misses <= ESTIMABLE, each, -np.inf), float(misses.max()))

    def tightened(self, standing: Standing, firmer: bool = False) -> "Objective":
        """A step of the method of multipliers, from the stand-in's best design.

        The draws' weights become their shares of the gradient. The ridge turns away from the axes that the
        score depends on, so that at a fixed point it only picks among generalised inverses.
        """
        assert isinstance(standing, Spectral)
        terms, firmness = self.terms, min(self.firmness * (5 if firmer else 1), 1e6)
        if terms.pooling.worst:
            weights = np.exp(standing.pooling.log_weights) + 1e-9 / self.groups  # so that any can come back
            sharpness = _FIRST_SHARPNESS * firmness / self.size
            terms = terms._replace(pooling=Pooling(np.log(weights / weights.sum()), sharpness, worst=True))
        if terms.reference is not None:
            axes, lengths, _ = np.linalg.svd(terms.reference @ standing.own_metric)
            amounts = 1 / (firmness / _FIRST_RIDGE + np.square(lengths) / _RIDGE_COST)
            terms = terms._replace(ridge=np.sqrt(amounts)[:, :, None] * axes.mT @ terms.reference)
        return Objective(terms, self.size, firmness)

    def _with(self, **changes: object) -> "Objective":
        return dataclasses.replace(self, terms=self.terms._replace(**changes))  # type: ignore[arg-type]
