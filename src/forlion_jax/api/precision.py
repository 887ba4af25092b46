"""How precise so many runs are: standard errors and the power of a Wald test, by large-sample theory."""

import math
import numbers
from typing import Any

import numpy as np

from ..criteria.base import Criterion
from ..criteria.parameters import AOptimality, DsOptimality
from ..criteria.quantity import COptimality
from ..criteria.standing import triangular
from ..errors import DesignError, finite_array, number
from ..models.tracing import values_at
from ..parameters.names import matching
from ..solver.rank import SINGULAR, decompose
from .problem import Problem

_PRIOR_NODES = 4096
_MOST_RUNS = 10**12


class Precision:
    """The covariance that one run gives the targets, under each value of theta by itself.

    Args:
        problem: with its draws kept apart.
        target: None for every parameter, names or indices of some, or what `COptimality` takes.
    """

    def __init__(
        self, problem: Problem, points: np.ndarray, shares: np.ndarray, target: Any, sigma: Any
    ) -> None:
        sample = problem.sample() if problem.rules is None else problem.rules.sobol(_PRIOR_NODES, 0)
        self.draws, self.weights = (
            problem.in_order(sample)[sample.weights > 0],
            sample.weights[sample.weights > 0],
        )
        self.problem, (self.criterion, self.single) = problem, _read_target(target, problem)
        self.gradients = self.criterion._gradients(problem.context(self.draws, np.ones(len(self.draws))))
        if not np.isfinite(self.gradients).all():
            raise DesignError("The target's gradient is not finite at theta. Give one that is smooth there.")
        count = len(self.draws)
        roots = problem.roots(problem.local, self.draws, self.weights, points, min(count, 256))
        roots = np.sqrt(shares)[:, None, None, None] * roots.reshape(len(points), count, -1, problem.size)
        values, axes, scales = decompose(roots.swapaxes(0, 1).reshape(count, -1, problem.size))
        along, seen = (self.gradients / scales) @ axes.mT, (values > SINGULAR * values[:, :1])[:, None]
        self.estimable = np.linalg.norm(along * ~seen, axis=2) <= 1e-6 * np.linalg.norm(along, axis=2)
        self.root = _sigma(problem, sigma) * along * seen / np.where(seen, values[:, None], 1.0)

    def standard_errors(self, n: float) -> np.ndarray:
        each = np.where(self.estimable, np.linalg.norm(self.root, axis=2), np.inf) / math.sqrt(n)
        return np.quantile(each, 0.5, axis=0, weights=self.weights, method="inverted_cdf")

    def effects(self, null: Any) -> np.ndarray:
        """For each draw, the Wald statistic's noncentrality with one run."""
        null, count = finite_array("`null`", null), self.root.shape[1]
        if null.shape not in [(), (count,)]:
            raise DesignError(f"`null` has shape {null.shape}. Give one number, or one for each target.")
        if not self.estimable.all():
            raise DesignError("This design cannot estimate the target. Add settings, or design for it.")
        function = getattr(self.criterion, "_functions", {}).get(self.problem.names)
        if function is None:
            values = np.einsum("gsp,gp->gs", self.gradients, self.draws)
        else:
            values = values_at(function.traced(self.problem.size), self.draws).reshape(-1, 1)
        triangle = triangular(self.root.mT)
        if not (np.abs(np.diagonal(triangle, 0, 1, 2)) > 0).all() or not np.isfinite(values).all():
            raise DesignError("The target is not finite at theta, or does not vary with it. Give another.")
        return np.square(np.linalg.solve(triangle.mT, (values - null)[..., None])).sum(axis=(1, 2))

    def power(self, n: float, effects: np.ndarray, alpha: float) -> float:
        from scipy.special import chdtri, chndtr

        count = self.root.shape[1]
        return float(self.weights @ (1 - chndtr(chdtri(count, alpha), count, np.minimum(n * effects, 1e5))))

    def runs_for_error(self, goal: Any) -> int:
        goals, errors = finite_array("`standard_error`", goal), self.standard_errors(1)
        if goals.shape not in [(), errors.shape] or (goals <= 0).any():
            raise DesignError("`standard_error` must be above 0: one number, or one for each target.")
        if np.isinf(errors).any():
            raise DesignError("This design cannot estimate the target. Add settings, or design for it.")
        return max(math.ceil(min(np.square(errors / goals).max(), 1e300) * (1 - 1e-12)), 1)

    def runs_for_power(self, goal: float, effects: np.ndarray, alpha: float) -> int:
        if self.power(_MOST_RUNS, effects, alpha) < goal:
            raise DesignError(
                f"No number of runs reaches a power of {goal:g}: at theta, the target is at its null value "
                "or too near it. Pass `theta=` with the smallest effect that matters."
            )
        too_few, enough = 0, _MOST_RUNS
        while enough - too_few > 1:
            middle = (too_few + enough) // 2
            too_few, enough = (
                (middle, enough) if self.power(middle, effects, alpha) < goal else (too_few, middle)
            )
        return enough


def chance(what: str, given: Any, example: float) -> float:
    if not 0 < (value := number(what, given)) < 1:
        raise DesignError(f"{what} is {given}. Give a share between 0 and 1, such as {example}.")
    return value


def needs_sigma(model: Any) -> bool:
    """Whether the model leaves the size of its errors open."""
    return getattr(model, "link", None) == "identity" or getattr(model, "variance", 1) is None


def _sigma(problem: Problem, sigma: Any) -> float:
    if sigma is None and needs_sigma(problem.model):
        raise DesignError(
            "This model leaves the errors' size open. Pass their standard deviation as `sigma=`."
        )
    if sigma is not None and not (needs_sigma(problem.model) or getattr(problem.model, "quasi", False)):
        raise DesignError("This model has a variance of its own. Leave out `sigma`.")
    return 1.0 if sigma is None else number("`sigma`", sigma, positive=True)


def _read_target(target: Any, problem: Problem) -> tuple[Criterion, bool]:
    """A criterion with the target's gradients, and whether that is one number."""
    if target is None:
        return AOptimality(), False
    if isinstance(target, COptimality | DsOptimality):
        return target, isinstance(target, COptimality)
    if isinstance(target, numbers.Integral) or (
        isinstance(target, str) and matching(target, problem.names or ())
    ):
        return DsOptimality([target]), True  # type: ignore[list-item]
    if isinstance(target, list | tuple) and target and all(isinstance(item, str) for item in target):
        return DsOptimality(target), False
    return COptimality(target), True
