"""What a run sheet can show: the power for each term, the prediction variance, and the correlations."""

import functools
import itertools
from collections.abc import Mapping
from typing import NamedTuple, cast

import numpy as np

from ..backend.linalg import triangular
from ..backend.settings import entry_point
from ..inference import wald
from ..inference.estimation import whitenings
from ..inference.mixed import Freedom, Strata
from ..models.base import Local
from ..models.linked import Linked
from ..parameters.names import shown_names
from .blocking import Blocking, roots_in_blocks
from .budget import runs_of
from .effects import Effect, Effects, spread_over
from .predictions import mean_model
from .results import ExactDesign

WANTED_POWER = 0.8
_MOST_PAIRS = 1000


class TermPower(NamedTuple):
    """`change` is the term's range in the response, and `least` the range that has the wanted power.

    The last two are NaN for a term that cannot be tested.
    """

    name: str
    change: float
    power: float
    least: float


class Correlations(NamedTuple):
    """A row for each of `names`. The columns are those, and then interactions that the model leaves out."""

    names: list[str]
    omitted: list[str]
    matrix: np.ndarray


class Assessment:
    """Of an exact design together with any runs already made, at theta or at the mean of its draws.

    Attributes:
        effects: None unless the model has terms.
        absorbed: how many parameters fixed blocks absorb.
        freedom: the runs that are left to estimate the errors' size, in a linear model.
    """

    @entry_point
    def __init__(self, design: ExactDesign) -> None:
        self._study = study = design._study(robust="expected", criterion="D")
        self.theta, (self._points, self._counts) = study.mean_theta(), runs_of(design)
        self._blocking = design._blocking
        if self._blocking:
            self._labels = self._blocking.with_existing(design.points, design.existing)[2]
        self.absorbed = design._absorbed(study).shape[1]
        self.effects = (
            Effects(study)
            if study.model._terms and isinstance(study.local, Linked) and study.space._set_size == 1
            else None
        )
        self.is_linear = not study.model._needs_theta
        self.runs = int(self._counts.sum())

    @property
    def freedom(self) -> int:
        if self._blocking and self._blocking.blocks.ratio == np.inf:
            return self.runs - self._decomposed[0].shape[1] - int(self._labels.max() + 1)
        return self.runs - self._decomposed[0].shape[1]

    @property
    def estimates_all(self) -> bool:
        return len(self._decomposed[1].T) <= self.absorbed

    @entry_point
    def term_power(self, changes: Mapping[str, float] | None, sigma: float, alpha: float) -> list[TermPower]:
        """The exact F test of each term of a linear model, given all the others.

        Args:
            changes: each term's range in the response; or None for the effects in theta. A term with several
                parameters can have that range in many ways, and this takes the one that is hardest to detect.
        """
        assert self.effects is not None
        root, unseen = self._decomposed
        found, contrasts = [], self.effects.contrasts()
        for name, columns, _, values in self.effects.each:
            coefficients = contrasts[name] @ self.theta
            change = float(np.ptp(values @ coefficients)) if changes is None else changes[name]
            if (freedom := self._freedom_for(columns)) < 0.5 or np.abs(unseen[columns]).max(initial=0) > 1e-6:
                found.append(TermPower(name, change, np.nan, np.nan))
                continue
            triangle = sigma * triangular(root[columns].T[None])[0].T
            error = _diameter(values @ triangle)  # of the least precise difference between two settings
            distance = np.linalg.solve(triangle, coefficients) if changes is None else change / error
            test = len(columns), freedom, alpha
            power = float(wald.power(np.square(distance).sum(), *test))
            found.append(TermPower(name, change, power, error * _noncentrality(*test) ** 0.5))
        return found

    @entry_point
    def prediction_variances(self) -> tuple[np.ndarray, np.ndarray]:
        """Shares of the region, from 0 to 1, and the variance of the predicted mean that each stays under.

        It is summed over a model's responses or categories, and is for errors of variance 1 if that is open.
        """
        study = self._study
        points, weights = spread_over(study.region, 8192)
        each = []
        for part in np.array_split(points, -(-len(points) // 2048)):
            rows = self._roots(part, study.local if self.is_linear else mean_model(study.local))
            each.append(np.square(rows @ self._decomposed[0]).sum(axis=(1, 2)))
        variances, shares = np.concatenate(each), np.linspace(0, 1, 201)
        curve = np.quantile(variances, shares, weights=weights, method="inverted_cdf")
        return shares, np.concatenate([[variances.min()], curve[1:-1], [variances.max()]])

    @entry_point
    def correlations(self) -> Correlations:
        """Between terms, the greatest that any two of their contrasts have over the runs, each weighted by
        its information. For a model without terms, those of the estimates. All are without their signs.
        """
        if self.effects is None:
            root = self._decomposed[0] / np.linalg.norm(self._decomposed[0], axis=1, keepdims=True)
            return Correlations(shown_names(self._study.names, len(root)), [], np.abs(root @ root.T))
        blocks = {effect.name: self._rows[:, effect.columns] for effect in self.effects.each}
        omitted = self._omitted() if self.is_linear else {}
        level = _span(self._rows[:, self.effects.constant], 0.0)
        spans = [
            _span(block - level @ (level.T @ block), 1e-7 * np.linalg.norm(block))
            for block in (*blocks.values(), *omitted.values())
        ]
        matrix = [[_largest(one.T @ other) for other in spans] for one in spans[: len(blocks)]]
        return Correlations(list(blocks), list(omitted), np.reshape(matrix, (len(blocks), len(spans))))

    def _freedom_for(self, columns: list[int]) -> float:
        if not self._blocking:
            return self.freedom
        basis, freedom = self._strata
        return float(freedom(basis[columns])[0])

    @functools.cached_property
    def _strata(self) -> tuple[np.ndarray, Freedom]:
        """In a linear model: a basis that whitens the runs, and the degrees of freedom of a test in it."""
        rows, ratio = (
            self._roots(self._points, self._study.local)[:, 0],
            cast(Blocking, self._blocking).blocks.ratio,
        )
        basis = whitenings((np.sqrt(self._counts)[:, None] * rows)[None])[0][0]
        return basis, Strata.of(rows @ basis, self._counts, self._labels).freedom(np.array([ratio]))

    def _omitted(self) -> dict[str, np.ndarray]:
        """The columns of the two-factor interactions that the model lacks."""
        assert self.effects is not None
        mains: dict[frozenset[int], Effect] = {}
        for effect in sorted(self.effects.each, key=lambda effect: len(effect.name)):
            if len(effect.factors) == 1 and not effect.factors & self.effects.tied:
                mains.setdefault(effect.factors, effect)
        present = {effect.factors for effect in self.effects.each}
        pairs = list(itertools.combinations(sorted(mains.values(), key=lambda e: min(e.factors)), 2))
        rows = self._rows / np.sqrt(self._counts)[:, None]
        return {
            f"{a.name}:{b.name}": (self._rows[:, a.columns, None] * rows[:, None, b.columns]).reshape(
                len(rows), -1
            )
            for a, b in pairs * (len(pairs) <= _MOST_PAIRS)
            if a.factors | b.factors not in present
        }

    def _roots(self, points: np.ndarray, local: Local) -> np.ndarray:
        """With shape (m, r, p), in centred columns."""
        if self.effects is not None and self.is_linear:
            return self.effects.rows(points) @ self.effects.basis
        roots = self._study.roots(local, self.theta[None], np.ones(1), points, None)
        return roots if self.effects is None else roots @ self.effects.basis

    @functools.cached_property
    @entry_point
    def _rows(self) -> np.ndarray:
        """A root of the information that all the runs would have if they were independent."""
        roots = self._roots(self._points, self._study.local) * np.sqrt(self._counts)[:, None, None]
        return roots.reshape(-1, self._study.size)

    @functools.cached_property
    def _decomposed(self) -> tuple[np.ndarray, np.ndarray]:
        """A root of the covariance, and the directions that the runs say nothing of, both as columns."""
        rows, study = self._rows, self._study
        if self._blocking:
            problem = study.determinants(study.local, self.theta[None], np.ones(1), None)
            roots = roots_in_blocks(
                problem, self._points, self._counts, self._labels, self._blocking.blocks.ratio
            )
            rows = (roots * np.sqrt(self._counts)[:, None, None]).reshape(-1, study.size)
            rows = rows if self.effects is None else rows @ self.effects.basis
        scales = np.linalg.norm(rows, axis=0)
        if self.effects is not None:  # a centred column that is 0 at every run is so only to rounding error
            scales = np.maximum(scales, 1e-4 * scales.max())
        scales = np.where(scales > 0, scales, 1.0)
        _, values, axes = np.linalg.svd(np.linalg.qr(rows / scales, mode="r"))
        rank = int((values > 1e-9 * values[0]).sum())
        return axes[:rank].T / values[:rank] / scales[:, None], axes[rank:].T


def _span(columns: np.ndarray, least: float) -> np.ndarray:
    """An orthonormal basis."""
    axes, values, _ = np.linalg.svd(columns, full_matrices=False)
    return axes[:, values > least]


def _largest(products: np.ndarray) -> float:
    """The greatest singular value."""
    return min(float(np.linalg.norm(products, 2 if min(products.shape) > 1 else None)), 1.0)


def _diameter(points: np.ndarray) -> float:
    """The greatest distance between two of them."""
    from scipy.spatial.distance import pdist

    if points.shape[1] == 1:
        return float(np.ptp(points))
    points = np.unique(points, axis=0)
    outermost = np.argsort(-np.linalg.norm(points - points.mean(axis=0), axis=1))[:2048]
    return float(pdist(points[outermost]).max(initial=0))


@functools.lru_cache(64)
def _noncentrality(count: int, freedom: float, alpha: float) -> float:
    """That which has the wanted power."""
    from scipy.optimize import brentq

    def excess(root: float) -> float:
        return float(wald.power(np.square(root), count, freedom, alpha)) - WANTED_POWER

    return 0.0 if alpha >= WANTED_POWER else np.inf if excess(3e4) < 0 else brentq(excess, 0, 3e4) ** 2
