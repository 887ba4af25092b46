"""What a run sheet can show: the power for each term, the prediction variance, and the correlations."""

import functools
import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..backend.linalg import triangular
from ..backend.settings import entry_point
from ..models.base import Local
from ..parameters.names import shown_names
from ..study.blocking import absorbed_by
from ..study.predictions import mean_model
from ..study.runs import Runs
from ..study.study import Study
from . import wald
from .effects import Effect, effects_of, spread_over
from .precision import Estimates, Precision
from .targets import Target

WANTED_POWER = 0.8
_MOST_PAIRS = 1000


class TermPower(NamedTuple):
    """The power of one term's test.

    Attributes:
        change: the term's range in the response.
        power: the chance that the test detects that change, or NaN if the term cannot be tested.
        least: the range that is detected with `WANTED_POWER`, or NaN if the term cannot be tested.
    """

    name: str
    change: float
    power: float
    least: float


class Correlations(NamedTuple):
    """The absolute correlations among a model's effects, and with the interactions that it leaves out.

    `matrix` has a row for each of `names`, and a column for each of `names` and then of `omitted`.
    """

    names: list[str]
    omitted: list[str]
    matrix: Float[np.ndarray, "rows columns"]


class Assessment:
    """What some runs and those already made can show, at theta or at the mean of its draws.

    Attributes:
        effects: the model's centred terms, or None if it has none.
        runs: the new runs, followed by those already made.
        rank: the most parameters that one setting can estimate.
        absorbed: how many parameters fixed blocks absorb.
    """

    @entry_point
    def __init__(self, study: Study, runs: Runs) -> None:
        self._study, self.theta, self.runs = study, study.mean_theta(), study.conditions.with_earlier(runs)
        self._precision, self._n = Precision(study, runs, theta=self.theta), int(runs.counts.sum())
        self.absorbed = 0 if (directions := absorbed_by(study, runs)) is None else directions.shape[1]
        self.effects = effects_of(study)
        self.rank = study.rank
        self.is_linear = not study.traits.needs_theta

    @property
    def freedom(self) -> int:
        """The residual degrees of freedom of a linear model, which estimate the errors' variance."""
        fixed_effects = self.runs.block_counts[0] * self._study.conditions.covariance.is_fixed
        return int(self.runs.counts.sum() - self._precision.rank[0] - fixed_effects)

    @property
    def estimates_all(self) -> bool:
        """Whether the runs and any prior information estimate all that fixed blocks do not absorb."""
        return self._estimates.root[0].any(axis=0).sum() + self.absorbed >= self._study.size

    @entry_point
    def term_power(self, changes: Mapping[str, float] | None, sigma: float, alpha: float) -> list[TermPower]:
        """Return the power of the exact F test of each term of a linear model, given all the others.

        Args:
            changes: each term's range in the response; or None for the effects in theta. A term with several
                parameters can have that range in many ways, and this takes the one that is hardest to detect.
        """
        assert self.effects is not None
        precision, n, contrasts, powers = self._precision, self._n, self.effects.contrasts(), []
        for name, columns, _, values in self.effects.each:
            target = Target(contrasts[name][None])
            coefficients = contrasts[name] @ self.theta[: self._study.size]
            change = float(np.ptp(values @ coefficients)) if changes is None else changes[name]
            if not precision.has_test(target, n):
                powers.append(TermPower(name, change, np.nan, np.nan))
                continue
            triangle = sigma * triangular(precision.estimates(target, n).root.mT)[0].T
            error = _diameter(values @ triangle)  # of the least precise difference between two settings
            coefficients = coefficients if changes is None else triangle[:, 0] * change / error
            power = precision.power(target, n, coefficients[None] / sigma, alpha)
            needed = _noncentrality(len(columns), precision.degrees_of_freedom(target, n)[0], alpha)
            powers.append(TermPower(name, change, power, error * needed**0.5))
        return powers

    @entry_point
    def prediction_variances(self) -> tuple[np.ndarray, np.ndarray]:
        """Return shares of the region, from 0 to 1, and the prediction variance that each stays under.

        This is the variance of the predicted mean, summed over a model's responses or categories. If the
        model leaves the errors' variance open, that is taken as 1.
        """
        study = self._study
        points, weights = spread_over(study.region, 8192)
        batches = []
        for part in np.array_split(points, -(-len(points) // 2048)):
            rows = self._roots(part, study.local if self.is_linear else mean_model(study.local))
            batches.append(np.square(rows @ self._estimates.root[0]).sum(axis=(1, 2)))
        variances, shares = np.concatenate(batches), np.linspace(0, 1, 201)
        curve = np.quantile(variances, shares, weights=weights, method="inverted_cdf")
        return shares, np.concatenate([[variances.min()], curve[1:-1], [variances.max()]])

    @entry_point
    def correlations(self) -> Correlations:
        """Return the absolute correlations among the terms, or among the estimates if there are no terms.

        Between two terms it is the first canonical correlation: the greatest that any two of their contrasts
        have over the runs, with each run weighted by its information.
        """
        if self.effects is None:
            root, estimable = (part[0] for part in self._estimates)  # fixed blocks may absorb some
            root = root[estimable] / np.linalg.norm(root[estimable], axis=1, keepdims=True)
            names = itertools.compress(shown_names(self._study.names, len(estimable)), estimable)
            return Correlations(list(names), [], np.abs(root @ root.T))
        blocks = {effect.name: self._rows[:, effect.columns] for effect in self.effects.each}
        omitted = self._omitted() if self.is_linear else {}
        level = _span(self._rows[:, self.effects.constant], 0.0)
        spans = [
            _span(block - level @ (level.T @ block), 1e-7 * np.linalg.norm(block))
            for block in (*blocks.values(), *omitted.values())
        ]
        matrix = [
            [_largest(row_span.T @ column_span) for column_span in spans] for row_span in spans[: len(blocks)]
        ]
        return Correlations(list(blocks), list(omitted), np.reshape(matrix, (len(blocks), len(spans))))

    def _omitted(self) -> dict[str, np.ndarray]:
        """Return, by name, the weighted columns of each two-factor interaction that the model lacks."""
        assert self.effects is not None
        mains: dict[frozenset[int], Effect] = {}
        for effect in sorted(self.effects.each, key=lambda effect: len(effect.name)):
            if len(effect.factors) == 1 and not effect.factors & self.effects.tied:
                mains.setdefault(effect.factors, effect)
        present = {effect.factors for effect in self.effects.each}
        pairs = list(itertools.combinations(sorted(mains.values(), key=lambda e: min(e.factors)), 2))
        rows = self._rows / np.sqrt(self.runs.counts)[:, None]
        return {
            f"{a.name}:{b.name}": (self._rows[:, a.columns, None] * rows[:, None, b.columns]).reshape(
                len(rows), -1
            )
            for a, b in pairs * (len(pairs) <= _MOST_PAIRS)
            if a.factors | b.factors not in present
        }

    def _roots(self, points: np.ndarray, local: Local) -> np.ndarray:
        """Return a model's roots at some points, with shape (m, r, p)."""
        return self._study.roots(local, self.theta[None], np.ones(1), points, None)

    @functools.cached_property
    @entry_point
    def _rows(self) -> np.ndarray:
        """A root of the information of all the runs, taken as independent, in the centred columns."""
        assert self.effects is not None
        roots = self._roots(self.runs.points, self._study.local) * np.sqrt(self.runs.counts)[:, None, None]
        return roots.reshape(-1, self._study.size) @ self.effects.basis

    @functools.cached_property
    def _estimates(self) -> Estimates:
        """The covariance of the parameters' estimates. Its root has a column of zeros for each lost axis."""
        return self._precision.estimates(Target(np.eye(self._study.size)[None]), self._n)


def _span(columns: np.ndarray, least: float) -> np.ndarray:
    """Return an orthonormal basis of the columns' span, from the singular values above `least`."""
    axes, values, _ = np.linalg.svd(columns, full_matrices=False)
    return axes[:, values > least]


def _largest(products: np.ndarray) -> float:
    """Return the greatest singular value of a matrix of correlations, capped at 1."""
    return min(float(np.linalg.norm(products, 2 if min(products.shape) > 1 else None)), 1.0)


def _diameter(points: np.ndarray) -> float:
    """Return the greatest distance between two points, among the 2,048 that are farthest from their mean."""
    from scipy.spatial.distance import pdist

    if points.shape[1] == 1:
        return float(np.ptp(points))
    points = np.unique(points, axis=0)
    outermost = np.argsort(-np.linalg.norm(points - points.mean(axis=0), axis=1))[:2048]
    return float(pdist(points[outermost]).max(initial=0))


@functools.lru_cache(64)
def _noncentrality(count: int, degrees_of_freedom: float, alpha: float) -> float:
    """Return the noncentrality at which the F test of `count` contrasts reaches `WANTED_POWER`."""
    from scipy.optimize import brentq

    def excess(root: float) -> float:
        return float(wald.power(np.square(root), count, degrees_of_freedom, alpha)) - WANTED_POWER

    return 0.0 if alpha >= WANTED_POWER else np.inf if excess(3e4) < 0 else brentq(excess, 0, 3e4) ** 2
