"""Where the solver stands between rounds."""

import dataclasses
from typing import Any

import jax
import numpy as np

from ..backend.arrays import Array, by_precision, namespace
from .problem import Problem
from .search.screen import Pools
from .search.search import Found, nothing_found
from .support import Support


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class State:
    """A design, and what the last search found under it.

    Attributes:
        log_value: the criterion's value, scaled like a log determinant.
        slack: the log of the efficiency that the bound loses where a surrogate stands for the criterion.
        residual: how far that surrogate's multipliers are from settled.
        wide: whether the last search was the wide one.
        tol: the excess of the sensitivity that is good enough.
        negligible: a loss that counts as none, in merging and pruning.
        best_value, least_excess, idle: the best of the earlier rounds, and how many have not bettered it.
    """

    problem: Problem
    pools: Pools
    design: Support
    found: Found
    log_value: Array
    slack: Array
    residual: Array
    wide: Array
    tol: Array
    negligible: Array
    rounds: Array
    lbfgsb_iterations: Array
    best_value: Array
    least_excess: Array
    idle: Array

    @classmethod
    def first(cls, problem: Problem, pools: Pools, design: Support, tol: Array) -> "State":
        """Before any search."""
        xp, found = namespace(design.weights), nothing_found(problem, design)
        zero, count, no = xp.zeros(()), xp.zeros((), int), xp.zeros((), bool)
        tols = zero + tol, xp.minimum(zero + tol, by_precision(1e-6, 1e-3))
        return cls(
            problem,
            pools,
            design,
            found,
            zero - np.inf,
            zero,
            zero,
            no,
            *tols,
            count,
            count,
            zero - np.inf,
            zero + np.inf,
            count,
        )

    def replace(self, **changes: Any) -> "State":
        return dataclasses.replace(self, **changes)

    @property
    def points(self) -> Array:
        return self.design.points

    @property
    def weights(self) -> Array:
        return self.design.weights

    @property
    def value(self) -> Array:
        """The criterion's, as a design reports it."""
        return self.problem.reported(self.log_value)

    @property
    def excess(self) -> Array:
        """The design's efficiency is at least 1 / (1 + excess)."""
        xp, own = self.design.weights.__array_namespace__(), self.found.excess
        with np.errstate(over="ignore", invalid="ignore"):
            return xp.where(self.slack > 0, own + (1 + own) * xp.expm1(self.slack), own)

    @property
    def efficiency_bound(self) -> Array:
        """By the last search. It is 0 where the model is not finite."""
        return self.design.weights.__array_namespace__().fmax(1 / (1 + self.excess), 0.0)

    @property
    def certified(self) -> Array:
        return self.wide & (self.excess <= self.tol)

    @property
    def first_accuracy(self) -> Array:
        """For a round's first weights, which need not be much closer to their best than the design is."""
        return namespace(self.design.weights).maximum(self.found.excess / 1000, self.negligible / 300)

    def after_search(self, log_value: Array, found: Found, wide: bool) -> "State":
        wide, iterations = (
            namespace(self.design.weights).asarray(wide),
            self.lbfgsb_iterations + found.iterations,
        )
        return self.replace(log_value=log_value, found=found, wide=wide, lbfgsb_iterations=iterations)

    def next_round(self) -> "State":
        """After a round without progress, less is negligible: on a flat peak, merges can undo rounds."""
        xp, excess = namespace(self.design.weights), self.found.excess + self.residual
        better = (self.log_value > self.best_value + by_precision(1e-9, 1e-4)) | (
            excess < 0.9 * self.least_excess
        )
        better |= self.rounds == 0
        return self.replace(
            rounds=self.rounds + 1,
            idle=xp.where(better, 0, self.idle + 1),
            negligible=xp.where(better, self.negligible, self.negligible / 100),
            best_value=xp.maximum(self.best_value, self.log_value),
            least_excess=xp.minimum(self.least_excess, excess),
        )

    def __repr__(self) -> str:
        return f"State(rounds={self.rounds}, value={self.value}, efficiency_bound={self.efficiency_bound})"
