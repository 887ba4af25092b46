"""What a design's information rests on beside its own settings."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from ..base.errors import DesignError
from ..solver.support import Support
from .blocks import NO_FIXED_AMONG_SEVERAL
from .cost import Cost
from .covariance import Covariance
from .runs import Runs


class Conditions(NamedTuple):
    """The runs already made, what else is known, how runs in blocks are correlated, and what they cost.

    Attributes:
        n: the number of new runs. It is None unless the best design depends on it, as it does beside earlier
            runs, with prior information and under capacities.
        earlier: the runs already made.
        covariance: the covariance of all the runs that are in blocks, whether earlier or new.
        prior_information: the precision matrix of what is already known about the estimated parameters.
        cost: the cost of a run, if information is to be per unit of that.
        budget: the money for the new runs, which under a cost takes the place of `n`.
    """

    n: int | None = None
    earlier: Runs | None = None
    covariance: Covariance = Covariance()
    prior_information: Any = None
    cost: Cost | None = None
    budget: float | None = None

    @property
    def amount(self) -> float | None:
        """The number of new runs or the money for them, if the best design depends on it."""
        return self.n if self.cost is None else self.budget

    @property
    def adds_information(self) -> bool:
        """Whether there is any information beside that of the new runs."""
        return self.earlier is not None or self.prior_information is not None

    @property
    def dilution(self) -> float:
        """The log of all the runs over the new ones. The solver's information is for each new run."""
        if self.earlier is None:
            return 0.0
        return float(np.log1p(self.spending(self.earlier).counts.sum() / self.amount))

    def spending(self, runs: Runs) -> Runs:
        """Return the runs as the solver weighs them: under a cost, by the money that each row takes."""
        return runs if self.cost is None else runs._replace(counts=runs.counts * self.cost(runs.points))

    def weights(self, runs: Runs) -> np.ndarray:
        """Return the solver's weights for some new runs. Whole runs may leave part of a budget unspent."""
        spending = self.spending(runs)
        if not (self.budget and runs.is_whole):
            return spending.shares
        return spending.counts / max(self.budget, spending.counts.sum())

    def runs_in(self, support: Support) -> Runs:
        """Return a design of the solver's with the share of the runs that each point has."""
        if self.cost is None:
            return Runs.of(support.points, support.weights)
        counts = support.weights / self.cost(support.points)
        return Runs.of(support.points, counts / counts.sum())

    def in_blocks(self, ratios: Sequence[float]) -> "Conditions":
        """Return the conditions for new runs in blocks. Earlier runs that were in none become one block."""
        covariance = Covariance((*ratios, *self.covariance.ratios[len(ratios) :]))
        if covariance.is_fixed and len(covariance.ratios) > 1:
            raise DesignError(NO_FIXED_AMONG_SEVERAL)
        return self._replace(
            earlier=self.earlier and self.earlier.all_in_blocks(len(ratios)), covariance=covariance
        )

    def with_earlier(self, runs: Runs) -> Runs:
        """Return these new runs, followed by those already made."""
        return runs if self.earlier is None else Runs.joined([runs, self.earlier])

    def has_the_runs_of(self, other: "Conditions") -> bool:
        """Return whether both have the same earlier runs and the same cost, and no two different amounts."""
        both = [conditions.earlier and conditions.earlier[:2] for conditions in (self, other)]
        agree = self.amount == other.amount or None in (self.amount, other.amount)
        return bool(eqx.tree_equal(*both)) and agree and self.cost == other.cost
