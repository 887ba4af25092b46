"""How precise so many runs are: standard errors, and the power of a Wald, t or F test."""

import bisect
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..base import limits
from ..base.checks import finite_array, number
from ..base.errors import DesignError
from ..criteria.matrices import stacked
from ..solver.rank import SINGULAR, decompose
from ..study.groupings import linked
from ..study.runs import Runs
from ..study.strata import Split, Strata
from ..study.study import Study
from . import wald
from .fitting.estimation import whitenings
from .targets import Target

_PRIOR_NODES = 4096
_LEAST_DEGREES = 0.5  # with fewer degrees of freedom, there is no test


class Estimates(NamedTuple):
    """A root R of some targets' covariance R R', and which of them can be estimated, under each draw."""

    root: Float[np.ndarray, "draws targets parameters"]
    estimable: Bool[np.ndarray, "draws targets"]


class Precision:
    """The precision of some runs and of any made before them, under each value of theta by itself.

    Another number `n` of new runs is shared out in the same proportions, in more or fewer such blocks. Prior
    information counts as that of earlier data would.

    Args:
        study: it must keep its draws apart, unless there is only one.
        sigma: the errors' standard deviation, or 1 for a model that has a variance of its own.
        theta: one value, in the order that the model takes, in place of the study's.
    """

    draws: Float[np.ndarray, "draws parameters"]
    weights: Float[np.ndarray, " draws"]

    def __init__(self, study: Study, runs: Runs, sigma: float = 1.0, theta: np.ndarray | None = None) -> None:
        self.study, self.runs, self.sigma = study, runs, sigma
        self.draws, self.weights = values_of_theta(study) if theta is None else (theta[None], np.ones(1))
        self._new = self._root(runs) / math.sqrt(runs.counts.sum())
        self._earlier = self._root(study.conditions.earlier)

    def estimates(self, target: Target, n: float) -> Estimates:
        """Return the covariance of the targets' estimates after `n` new runs."""
        if self.study.conditions.adds_information:
            prior = np.tile(self.study.prior_rows, (len(self.draws), 1, 1))
            values, axes, scales = decompose(
                np.concatenate([math.sqrt(n) * self._new, self._earlier, prior], axis=1)
            )
        else:
            values, axes, scales = self._decomposed
            values = values * math.sqrt(n)
        along, seen = (target.gradients / scales) @ axes.mT, (values > SINGULAR * values[:, :1])[:, None]
        estimable = np.linalg.norm(along * ~seen, axis=2) <= 1e-6 * np.linalg.norm(along, axis=2)
        return Estimates(self.sigma * along * seen / np.where(seen, values[:, None], 1.0), estimable)

    def standard_errors(self, target: Target, n: float, sizes: Any = 1.0) -> np.ndarray:
        """Return the median over the draws of each target's standard error, as a share of `sizes`."""
        root, estimable = self.estimates(target, n)
        with np.errstate(divide="ignore"):
            errors = np.where(estimable, np.linalg.norm(root, axis=2), np.inf) / sizes
        return np.quantile(errors, 0.5, axis=0, weights=self.weights, method="inverted_cdf")

    @functools.cached_property
    def rank(self) -> np.ndarray:
        """The rank of the runs' information under each draw, without any prior information."""
        values = decompose(np.concatenate([self._new, self._earlier], axis=1))[0]
        return (values > SINGULAR * values[:, :1]).sum(axis=1)

    def degrees_of_freedom(self, target: Target, n: float) -> np.ndarray:
        """Return the denominator degrees of freedom of the target's test, under each draw.

        They are infinite, except in a linear model.
        """
        if self.study.traits.needs_theta:
            return np.full(len(self.draws), np.inf)
        earlier = self.study.conditions.earlier
        if not self._is_blocked:
            return n + (0 if earlier is None else earlier.counts.sum()) - self.rank
        (new, *earlier_strata), basis = self._strata
        strata = functools.reduce(Strata.joined, earlier_strata, new.times(n / self.runs.counts.sum()))
        degrees_for = strata.freedom(np.array([self.study.conditions.covariance.ratios]))
        tests, which = np.unique(target.gradients, axis=0, return_inverse=True)
        return np.concatenate([degrees_for(test @ basis) for test in tests])[which.ravel()]

    def has_test(self, target: Target, n: float) -> bool:
        """Return whether `n` new runs estimate the target, and leave degrees of freedom to test it."""
        estimable = self.estimates(target, n).estimable.all()
        return bool(estimable and self.degrees_of_freedom(target, n).min() >= _LEAST_DEGREES)

    def power(self, target: Target, n: int, effects: np.ndarray, alpha: float) -> float:
        """Return the chance that a test at level `alpha` rejects, averaged over the draws.

        `effects` are the targets' differences from their null values, under each draw.
        """
        root, estimable = self.estimates(target, n)
        _check_estimable(estimable)
        if (degrees_by_draw := self.degrees_of_freedom(target, n)).min() < _LEAST_DEGREES:
            raise self._no_test(target, n)
        noncentrality, powers = wald.statistic(root, effects), np.empty(len(effects))
        for degrees in np.unique(degrees_by_draw):
            same = degrees_by_draw == degrees
            powers[same] = wald.power(noncentrality[same], effects.shape[1], degrees, alpha)
        return min(float(self.weights @ powers), 1.0)

    def runs_for_error(self, target: Target, goal: Any) -> int:
        """Return the fewest new runs that bring each target's standard error down to `goal`."""
        goals = finite_array("`standard_error`", goal)
        if goals.shape not in [(), target.gradients.shape[1:2]] or (goals <= 0).any():
            raise DesignError("`standard_error` must be above 0: one number, or one for each target.")
        _check_estimable(self.estimates(target, 1).estimable)
        failure = "No number of runs at these settings reaches that standard error. Allow a larger one."
        return self._fewest(
            lambda n: bool((self.standard_errors(target, n) <= goals * (1 + 1e-12)).all()), failure
        )

    def runs_for_power(self, target: Target, goal: float, effects: np.ndarray, alpha: float) -> int:
        """Return the fewest new runs whose test has the power `goal`."""
        failure = (
            f"No number of runs reaches a power of {goal:g}: at theta, the target is at its null value or "
            "too near it. Pass `theta=` with the smallest effect that matters."
        )
        least = self._fewest_to_test(target)
        return self._fewest(lambda n: self.power(target, n, effects, alpha) >= goal, failure, least)

    @property
    def _is_blocked(self) -> bool:
        """Whether any of the new or the earlier runs are in a block."""
        return self.study.conditions.with_earlier(self.runs).is_blocked

    def _root(self, runs: Runs | None) -> np.ndarray:
        """Return a root of the information of all these runs, under each draw."""
        study, count = self.study, len(self.draws)
        if runs is None:
            return np.zeros((count, 0, study.size))
        return stacked(
            study.roots(study.local, self.draws, self.weights, runs, min(count, 256)), runs.counts, count
        )

    @functools.cached_property
    def _decomposed(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The singular values, the axes and the columns' scales of one new run's root."""
        return decompose(self._new)

    @functools.cached_property
    def _strata(self) -> tuple[list[Strata], np.ndarray]:
        """The strata of a linear model's new runs and of any earlier ones, and the basis that they are in."""
        study = self.study
        stages = [*filter(None, [self.runs, study.conditions.earlier])]
        rows = [
            study.roots(study.local, self.draws[:1], np.ones(1), runs.points, None)[:, 0] for runs in stages
        ]
        weighted = np.sqrt(Runs.joined(stages).counts)[:, None] * np.vstack(rows)
        basis = whitenings(weighted[None])[0][0]
        return [
            Strata.of(Split(runs.counts, runs.blocks), x @ basis)
            for x, runs in zip(rows, stages, strict=True)
        ], basis

    def _fewest(self, suffice: Callable[[int], bool], failure: str, least: int = 1) -> int:
        """Return the fewest runs that suffice, from `least` up. Blocks of one size are counted whole."""
        sizes = (
            np.unique(np.bincount(linked(self.runs.blocks), self.runs.counts))
            if self.runs.is_blocked
            else [1]
        )
        step = int(sizes[0]) if len(sizes) == 1 else 1
        every = range(0, limits.RUNS.most, step)
        if not suffice(every[-1]):
            raise DesignError(failure)
        return step * bisect.bisect_left(every, True, -(-least // step), key=suffice)

    def _fewest_to_test(self, target: Target) -> int:
        """Return the fewest new runs that leave a degree of freedom for the target's test."""
        return bisect.bisect_left(
            range(10**9), True, 1, key=lambda n: self.degrees_of_freedom(target, n).min() > 1 - 1e-6
        )

    def _no_test(self, target: Target, n: int) -> DesignError:
        """Return the error for runs that leave no degrees of freedom."""
        if self._is_blocked:
            return DesignError(
                f"With {n:,} runs in such blocks, no degrees of freedom are left to estimate the target's "
                "variance, so there is no test. Use more blocks, or drop a term."
            )
        new = "" if self.study.conditions.earlier is None else " new"
        return DesignError(
            f"With {n:,}{new} run{'s' * (n != 1)}, no degrees of freedom are left to estimate sigma, so "
            f"there is no test. Use at least {self._fewest_to_test(target):,}{new} runs, or drop a term."
        )


def _check_estimable(estimable: np.ndarray) -> None:
    """Raise unless every target can be estimated under every draw."""
    if not estimable.all():
        raise DesignError("This design cannot estimate the target. Add settings, or design for it.")


def values_of_theta(study: Study) -> tuple[np.ndarray, np.ndarray]:
    """Return the draws of theta in the order that the model takes, and their weights."""
    sample = study.sample() if study.rules is None else study.rules.sobol(_PRIOR_NODES, 0)
    return study.in_order(sample)[sample.weights > 0], sample.weights[sample.weights > 0]


def read_sigma(study: Study, sigma: Any) -> float:
    """Return the errors' standard deviation, which is 1 for a model that has a variance of its own."""
    if sigma is None and study.traits.needs_sigma:
        raise DesignError(
            "This model leaves the errors' size open. Pass their standard deviation as `sigma=`."
        )
    if sigma is not None and not study.traits.needs_sigma:
        raise DesignError("This model has a variance of its own. Leave out `sigma`.")
    return 1.0 if sigma is None else number("`sigma`", sigma, positive=True)
