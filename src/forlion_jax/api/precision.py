"""How precise so many runs are: standard errors, and the power of a Wald, t or F test."""

import bisect
import functools
import math
import numbers
import re
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np

from ..backend.tracing import values_at
from ..base import limits
from ..base.checks import finite_array, number
from ..base.errors import DesignError, listing, warn
from ..criteria.base import Criterion
from ..criteria.matrices import stacked
from ..criteria.parameters import AOptimality, DsOptimality
from ..criteria.quantity import COptimality
from ..exact.blocks import decorrelated
from ..inference import wald
from ..inference.estimation import whitenings
from ..inference.mixed import Strata
from ..models.blocked import WithBlockEffects
from ..parameters.names import matching, named_values
from ..solver.rank import SINGULAR, decompose
from .blocking import Blocking
from .linearity import check_linear
from .study import Study

_PRIOR_NODES = 4096


class _Solved(NamedTuple):
    """Under each draw: a root of the targets' covariance, which are estimable, and the design's rank."""

    root: np.ndarray
    estimable: np.ndarray
    rank: np.ndarray


class Precision:
    """The covariance of the targets, under each value of theta by itself.

    Args:
        study: with its draws kept apart.
        target: None for every parameter, names or indices of some, names of terms, or what `COptimality`
            takes.
        blocking: the design's blocks. Another number of runs then means more or fewer such blocks.
    """

    def __init__(
        self,
        study: Study,
        points: np.ndarray,
        shares: np.ndarray,
        target: Any,
        sigma: Any,
        blocking: Blocking | None,
    ) -> None:
        self._points, self._blocking = points, blocking
        self.study, (self.draws, self.weights) = study, values_of_theta(study)
        try:
            self.criterion, self.single = _read_target(target, study)
            self.gradients = self.criterion._gradients(study.context(self.draws, np.ones(len(self.draws))))
        except DesignError as error:
            if not str(error).startswith("Unknown parameter") or not (terms := _wider_terms(study)):
                raise
            raise DesignError(
                f"{error} Or name a term by itself, or several in a list: {listing(terms)}."
            ) from None
        if study.theta is None:
            check_linear(self.criterion, study.names, study.size)
        if not np.isfinite(self.gradients).all():
            raise DesignError(
                "The target or its gradient is not finite at theta. Give one that is smooth there."
            )
        self._sigma, self._old = read_sigma(study, sigma), None
        self._new = stacked(self._roots(points, blocking), shares, len(self.draws))
        if study.budget.existing is not None:
            made, counts = study.budget.existing
            one_block = blocking and Blocking(blocking.blocks, np.zeros(len(made)), counts)
            self._old = stacked(self._roots(made, one_block), counts, len(self.draws))
        self._for_one = self._solved(self._new)

    def standard_errors(self, n: float, sizes: Any = 1.0) -> np.ndarray:
        """As shares of `sizes`, which may differ by draw."""
        root, estimable, _ = self._after(n)
        with np.errstate(divide="ignore"):
            each = np.where(estimable, np.linalg.norm(root, axis=2), np.inf) / sizes
        return np.quantile(each, 0.5, axis=0, weights=self.weights, method="inverted_cdf")

    def effects(self, null: Any) -> np.ndarray:
        """How far the targets are from `null`, under each draw."""
        null = finite_array("`null`", null)
        if null.shape not in [(), self.gradients.shape[1:2]]:
            raise DesignError(f"`null` has shape {null.shape}. Give one number, or one for each target.")
        function = getattr(self.criterion, "_functions", {}).get(self.study.names)
        draws = self.draws[:, : self.study.size]
        if function is None:
            values = np.einsum("gsp,gp->gs", self.gradients, draws)
        else:
            values = values_at(function.traced(self.study.size), draws).reshape(-1, 1)
        if not np.isfinite(values).all() or not self.gradients.any(axis=2).all():
            raise DesignError("The target is not finite at theta, or does not vary with it. Give another.")
        return values - null

    def power(self, n: int, effects: np.ndarray, alpha: float) -> float:
        self._check_estimable()
        if self._blocking and self._freedom(n).min() < 0.5:
            raise DesignError(
                f"With {n:,} runs in such blocks, no degrees of freedom are left to estimate the target's "
                "variance, so there is no test. Use more blocks, or drop a term."
            )
        if not self._blocking and n < (least := self._fewest_to_test()):
            new = "" if self._old is None else " new"
            raise DesignError(
                f"With {n:,}{new} run{'s' * (n != 1)}, no degrees of freedom are left to estimate sigma, so "
                f"there is no test. Use at least {least:,}{new} runs, or drop a term."
            )
        noncentrality, freedom = wald.statistic(self._after(n).root, effects), self._freedom(n)
        each = np.empty(len(effects))
        for own in np.unique(freedom):
            each[freedom == own] = wald.power(noncentrality[freedom == own], effects.shape[1], own, alpha)
        return min(float(self.weights @ each), 1.0)

    def runs_for_error(self, goal: Any) -> int:
        goals = finite_array("`standard_error`", goal)
        if goals.shape not in [(), self.gradients.shape[1:2]] or (goals <= 0).any():
            raise DesignError("`standard_error` must be above 0: one number, or one for each target.")
        self._check_estimable()
        failure = "No number of runs at these settings reaches that standard error. Allow a larger one."
        return self._fewest(lambda n: bool((self.standard_errors(n) <= goals * (1 + 1e-12)).all()), failure)

    def runs_for_power(self, goal: float, effects: np.ndarray, alpha: float) -> int:
        failure = (
            f"No number of runs reaches a power of {goal:g}: at theta, the target is at its null value or "
            "too near it. Pass `theta=` with the smallest effect that matters."
        )
        return self._fewest(lambda n: self.power(n, effects, alpha) >= goal, failure, self._fewest_to_test())

    def _freedom(self, n: int) -> np.ndarray:
        """The residual degrees of freedom under each draw: infinite, except in a normal linear model."""
        if self.study.model._needs_theta:
            return np.full(len(self.draws), np.inf)
        if self._blocking:
            new, old, basis = self._strata
            strata = new.times(n / self._blocking.counts.sum())
            freedom = (strata if old is None else strata.joined(old)).freedom(
                np.array([self._blocking.blocks.ratio])
            )
            tests, which = np.unique(self.gradients, axis=0, return_inverse=True)
            return np.concatenate([freedom(test @ basis) for test in tests])[which.ravel()]
        made = 0 if self.study.budget.existing is None else self.study.budget.existing[1].sum()
        return n + made - self._rank

    @functools.cached_property
    def _rank(self) -> np.ndarray:
        return self._after(1).rank

    @functools.cached_property
    def _strata(self) -> tuple[Strata, Strata | None, np.ndarray]:
        """Those of a linear model's new runs and of any earlier ones, and the basis that they are in."""
        study, blocking = self.study, cast(Blocking, self._blocking)
        points, counts, labels = blocking.with_existing(self._points, study.budget.existing)
        rows, m = study.roots(study.local, self.draws[:1], np.ones(1), points, None)[:, 0], len(self._points)
        basis = whitenings((np.sqrt(counts)[:, None] * rows)[None])[0][0]
        old = Strata.of(rows[m:] @ basis, counts[m:], labels[m:]) if len(points) > m else None
        return Strata.of(rows[:m] @ basis, counts[:m], labels[:m]), old, basis

    def _fewest(self, suffice: Callable[[int], bool], failure: str, least: int = 1) -> int:
        """Blocks of one size are counted whole."""
        size = self._blocking.blocks.size if self._blocking else 1
        step = size if isinstance(size, int) else 1
        every = range(0, limits.RUNS.most, step)
        if not suffice(every[-1]):
            raise DesignError(failure)
        return step * bisect.bisect_left(every, True, -(-least // step), key=suffice)

    def _fewest_to_test(self) -> int:
        if self._blocking:  # a part of the design may estimate more than so few whole blocks could
            return bisect.bisect_left(range(10**9), True, 1, key=lambda n: self._freedom(n).min() > 1 - 1e-6)
        return math.ceil(max(1 - self._freedom(0).min(), 1))

    def _check_estimable(self) -> None:
        if not self._after(1).estimable.all():
            raise DesignError("This design cannot estimate the target. Add settings, or design for it.")

    def _roots(self, points: np.ndarray, blocking: Blocking | None) -> np.ndarray:
        study, count, p = self.study, len(self.draws), self.study.size
        local = WithBlockEffects.of(study.local) if blocking else study.local
        roots = study.roots(local, self.draws, self.weights, points, min(count, 256))
        if not blocking:
            return roots
        each, q = roots.reshape(len(points), count, -1, local.shape[1]), local.shape[1] - p
        return decorrelated(each, blocking.counts, blocking.labels, q, blocking.blocks.ratio).reshape(
            len(points), -1, p
        )

    def _after(self, n: float) -> _Solved:
        """After `n` runs and any already made."""
        if self._old is None:
            return self._for_one._replace(root=self._for_one.root / math.sqrt(n))
        return self._solved(np.concatenate([math.sqrt(n) * self._new, self._old], axis=1))

    def _solved(self, rows: np.ndarray) -> _Solved:
        values, axes, scales = decompose(rows)
        along, seen = (self.gradients / scales) @ axes.mT, (values > SINGULAR * values[:, :1])[:, None]
        estimable = np.linalg.norm(along * ~seen, axis=2) <= 1e-6 * np.linalg.norm(along, axis=2)
        root = self._sigma * along * seen / np.where(seen, values[:, None], 1.0)
        return _Solved(root, estimable, seen.sum(axis=(1, 2)))


def values_of_theta(study: Study) -> tuple[np.ndarray, np.ndarray]:
    """Draws in the model's order, and their weights."""
    sample = study.sample() if study.rules is None else study.rules.sobol(_PRIOR_NODES, 0)
    return study.in_order(sample)[sample.weights > 0], sample.weights[sample.weights > 0]


def needs_sigma(model: Any) -> bool:
    """Whether the model leaves the size of its errors open."""
    least_squares = getattr(model, "variance", 1) is None or getattr(model, "quasi", False)
    return least_squares or not model._needs_theta


def read_sigma(study: Study, sigma: Any) -> float:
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
    if isinstance(target, str) and (term := _term(target, study)):
        return DsOptimality(term), False
    if isinstance(target, numbers.Integral) or (
        isinstance(target, str) and matching(target, study.names or ())
    ):
        return DsOptimality([target]), True  # type: ignore[list-item]
    if not isinstance(target, list | tuple | dict) and np.ndim(target) == 1 and not named_values(target):
        target = list(target)
    if isinstance(target, list | tuple) and target and all(isinstance(item, str) for item in target):
        names = (own for name in target for own in _term(name, study) or [name])
        return DsOptimality(list(dict.fromkeys(names))), False
    if isinstance(target, str):
        _warn_if_like_a_term(target, study)
    return COptimality(target), True


def _warn_if_like_a_term(text: str, study: Study) -> None:
    """Other programs write a term as a*b or x^2, which here is arithmetic on the coefficients."""
    for spelling in (f"I({text})", text.replace("*", ":")):
        if term := matching(spelling, list(study.model._terms)):
            warn(
                f"The target {text!r} is taken as arithmetic on the coefficients. For the model's term, "
                f"write {term!r}. If you meant the arithmetic, write COptimality({text!r})."
            )


def _term(name: str, study: Study) -> list[str]:
    """The parameters of the term of that name. There are none if it is more like a parameter's name."""
    names, terms = study.names or (), _wider_terms(study)
    if (found := matching(name, [*names, *terms])) is None and not matching(name, names):
        terms = {_unquoted(own): indices for own, indices in terms.items()}
        found = matching(_unquoted(name), list(terms))
    return [names[j] for j in terms.get(found or "", ())]


def _unquoted(term: str) -> str:
    return re.sub(r"\b(?:C|factor)\(`([^`]*)`\)", r"\1", term).replace("`", "")


def _wider_terms(study: Study) -> dict[str, tuple[int, ...]]:
    """A formula's terms, but for those that have a parameter's name."""
    names = study.names or ()
    return {name: own for name, own in study.model._terms.items() if names and name not in names}
