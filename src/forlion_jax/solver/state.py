"""The state that the solver carries from one round to the next."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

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
        rounds, lbfgsb_iterations: the counts of each so far.
        best_value, least_excess: the best figures of the earlier rounds.
        idle: the number of rounds in a row that have not bettered those figures.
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
        """Return the state for a starting design, before any search."""
        xp, found = namespace(design.weights), nothing_found(problem, design)
        zero, count, wide = xp.zeros(()), xp.zeros((), int), xp.zeros((), bool)
        tols = zero + tol, xp.minimum(zero + tol, by_precision(1e-6, 1e-3))
        return cls(
            problem,
            pools,
            design,
            found,
            zero - np.inf,
            zero,
            zero,
            wide,
            *tols,
            count,
            count,
            zero - np.inf,
            zero + np.inf,
            count,
        )

    def replace(self, **changes: Any) -> "State":
        """Return a copy of the state with these fields changed."""
        return dataclasses.replace(self, **changes)

    @property
    def points(self) -> Float[Array, "points factors"]:
        """The design's points."""
        return self.design.points

    @property
    def weights(self) -> Float[Array, " points"]:
        """The design's weights."""
        return self.design.weights

    @property
    def value(self) -> Array:
        """The criterion's value, as a design reports it."""
        return self.problem.reported(self.log_value)

    @property
    def excess(self) -> Array:
        """The last search's excess, with the slack of any surrogate added.

        The design's efficiency is at least 1 / (1 + excess).
        """
        xp, excess = self.design.weights.__array_namespace__(), self.found.excess
        with np.errstate(over="ignore", invalid="ignore"):
            return xp.where(self.slack > 0, excess + (1 + excess) * xp.expm1(self.slack), excess)

    @property
    def efficiency_bound(self) -> Array:
        """The lower bound on the efficiency, by the last search. It is 0 where the model is not finite."""
        return self.design.weights.__array_namespace__().fmax(1 / (1 + self.excess), 0.0)

    @property
    def certified(self) -> Array:
        """Whether a wide search has found the excess to be within `tol`."""
        return self.wide & (self.excess <= self.tol)

    @property
    def first_accuracy(self) -> Array:
        """The accuracy of a round's first weights, which need not be much better than the design's."""
        return namespace(self.design.weights).maximum(self.found.excess / 1000, self.negligible / 300)

    def after_search(self, log_value: Array, found: Found, wide: bool) -> "State":
        """Return the state with a search's result and the design's value recorded."""
        wide, iterations = (
            namespace(self.design.weights).asarray(wide),
            self.lbfgsb_iterations + found.iterations,
        )
        return self.replace(log_value=log_value, found=found, wide=wide, lbfgsb_iterations=iterations)

    def next_round(self) -> "State":
        """Return the state at the start of the next round, with a note of whether the last one made progress.

        After a round without progress, the negligible loss shrinks, since on a flat peak merges can undo
        rounds.
        """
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
