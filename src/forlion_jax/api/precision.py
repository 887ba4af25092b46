"""How precise so many runs are: standard errors and the power of a Wald test, by large-sample theory."""

import bisect
import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from ..backend.linalg import triangular
from ..backend.tracing import values_at
from ..base import limits
from ..base.checks import finite_array, number
from ..base.errors import DesignError
from ..criteria.base import Criterion
from ..criteria.matrices import stacked
from ..criteria.parameters import AOptimality, DsOptimality
from ..criteria.quantity import COptimality
from ..parameters.names import matching
from ..solver.rank import SINGULAR, decompose
from .study import Study

_PRIOR_NODES = 4096


class Precision:
    """The covariance of the targets, under each value of theta by itself.

    Args:
        problem: with its draws kept apart.
        target: None for every parameter, names or indices of some, or what `COptimality` takes.
    """

    def __init__(self, study: Study, points: np.ndarray, shares: np.ndarray, target: Any, sigma: Any) -> None:
        sample = study.sample() if study.rules is None else study.rules.sobol(_PRIOR_NODES, 0)
        self.draws = study.in_order(sample)[sample.weights > 0]
        self.weights = sample.weights[sample.weights > 0]
        self.study, (self.criterion, self.single) = study, _read_target(target, study)
        self.gradients = self.criterion._gradients(study.context(self.draws, np.ones(len(self.draws))))
        if not np.isfinite(self.gradients).all():
            raise DesignError(
                "The target or its gradient is not finite at theta. Give one that is smooth there."
            )
        self._sigma, self._new = _sigma(study, sigma), self._rows(points, shares)
        self._old = None if study.budget.existing is None else self._rows(*study.budget.existing)
        self._for_one = self._solved(self._new)

    def standard_errors(self, n: float) -> np.ndarray:
        root, estimable = self._after(n)
        each = np.where(estimable, np.linalg.norm(root, axis=2), np.inf)
        return np.quantile(each, 0.5, axis=0, weights=self.weights, method="inverted_cdf")

    def effects(self, null: Any) -> np.ndarray:
        """How far the targets are from `null`, under each draw."""
        null = finite_array("`null`", null)
        if null.shape not in [(), self.gradients.shape[1:2]]:
            raise DesignError(f"`null` has shape {null.shape}. Give one number, or one for each target.")
        function = getattr(self.criterion, "_functions", {}).get(self.study.names)
        if function is None:
            values = np.einsum("gsp,gp->gs", self.gradients, self.draws)
        else:
            values = values_at(function.traced(self.study.size), self.draws).reshape(-1, 1)
        if not np.isfinite(values).all() or not self.gradients.any(axis=2).all():
            raise DesignError("The target is not finite at theta, or does not vary with it. Give another.")
        return values - null

    def power(self, n: float, effects: np.ndarray, alpha: float) -> float:
        from scipy.special import chdtri, chndtr

        self._check_estimable()
        count, triangle = effects.shape[1], triangular(self._after(n)[0].mT)
        noncentrality = np.square(np.linalg.solve(triangle.mT, effects[..., None])).sum(axis=(1, 2))
        return float(self.weights @ (1 - chndtr(chdtri(count, alpha), count, np.minimum(noncentrality, 1e5))))

    def runs_for_error(self, goal: Any) -> int:
        goals = finite_array("`standard_error`", goal)
        if goals.shape not in [(), self.gradients.shape[1:2]] or (goals <= 0).any():
            raise DesignError("`standard_error` must be above 0: one number, or one for each target.")
        self._check_estimable()
        failure = "No number of runs at these settings reaches that standard error. Allow a larger one."
        return _fewest(lambda n: bool((self.standard_errors(n) <= goals * (1 + 1e-12)).all()), failure)

    def runs_for_power(self, goal: float, effects: np.ndarray, alpha: float) -> int:
        failure = (
            f"No number of runs reaches a power of {goal:g}: at theta, the target is at its null value or "
            "too near it. Pass `theta=` with the smallest effect that matters."
        )
        return _fewest(lambda n: self.power(n, effects, alpha) >= goal, failure)

    def _check_estimable(self) -> None:
        if not self._after(1)[1].all():
            raise DesignError("This design cannot estimate the target. Add settings, or design for it.")

    def _rows(self, points: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        study, count = self.study, len(self.draws)
        roots = study.roots(study.local, self.draws, self.weights, points, min(count, 256))
        return stacked(roots, amounts, count)

    def _after(self, n: float) -> tuple[np.ndarray, np.ndarray]:
        """A root of the covariance after `n` runs and any already made, and which targets are estimable."""
        if self._old is None:
            return self._for_one[0] / math.sqrt(n), self._for_one[1]
        return self._solved(np.concatenate([math.sqrt(n) * self._new, self._old], axis=1))

    def _solved(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, axes, scales = decompose(rows)
        along, seen = (self.gradients / scales) @ axes.mT, (values > SINGULAR * values[:, :1])[:, None]
        estimable = np.linalg.norm(along * ~seen, axis=2) <= 1e-6 * np.linalg.norm(along, axis=2)
        return self._sigma * along * seen / np.where(seen, values[:, None], 1.0), estimable


def _fewest(suffice: Callable[[int], bool], failure: str) -> int:
    if not suffice(limits.RUNS.most - 1):
        raise DesignError(failure)
    return bisect.bisect_left(range(limits.RUNS.most), True, 1, key=suffice)


def needs_sigma(model: Any) -> bool:
    """Whether the model leaves the size of its errors open."""
    least_squares = getattr(model, "variance", 1) is None or getattr(model, "quasi", False)
    return least_squares or getattr(model, "link", None) == "identity"


def _sigma(study: Study, sigma: Any) -> float:
    if sigma is None and needs_sigma(study.model):
        raise DesignError(
            "This model leaves the errors' size open. Pass their standard deviation as `sigma=`."
        )
    if sigma is not None and not needs_sigma(study.model):
        raise DesignError("This model has a variance of its own. Leave out `sigma`.")
    return 1.0 if sigma is None else number("`sigma`", sigma, positive=True)


def _read_target(target: Any, study: Study) -> tuple[Criterion, bool]:
    """A criterion with the target's gradients, and whether that is one number."""
    if target is None:
        return AOptimality(), False
    if isinstance(target, COptimality | DsOptimality):
        return target, isinstance(target, COptimality)
    if isinstance(target, numbers.Integral) or (
        isinstance(target, str) and matching(target, study.names or ())
    ):
        return DsOptimality([target]), True  # type: ignore[list-item]
    if isinstance(target, list | tuple) and target and all(isinstance(item, str) for item in target):
        return DsOptimality(target), False
    return COptimality(target), True
