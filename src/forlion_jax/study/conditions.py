"""What a design's information rests on beside its own settings."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from .covariance import Covariance
from .runs import Runs


class Conditions(NamedTuple):
    """The runs already made, what else is known, and how runs in blocks are correlated.

    Attributes:
        n: the number of new runs. It is None unless the best design depends on it, as it does beside earlier
            runs, with prior information and under capacities.
        earlier: the runs already made.
        covariance: the covariance of all the runs that are in blocks, whether earlier or new.
        prior_information: the precision matrix of what is already known about the estimated parameters.
    """

    n: int | None = None
    earlier: Runs | None = None
    covariance: Covariance = Covariance()
    prior_information: Any = None

    @property
    def adds_information(self) -> bool:
        """Whether there is any information beside that of the new runs."""
        return self.earlier is not None or self.prior_information is not None

    @property
    def dilution(self) -> float:
        """The log of all the runs over the new ones. The solver's information is for each new run."""
        return 0.0 if self.earlier is None else float(np.log1p(self.earlier.counts.sum() / self.n))

    def in_blocks(self, ratio: float) -> "Conditions":
        """Return the conditions for new runs in blocks. Earlier runs that were in none become one block."""
        return self._replace(
            earlier=self.earlier and self.earlier.all_in_blocks(), covariance=Covariance(ratio)
        )

    def with_earlier(self, runs: Runs) -> Runs:
        """Return these new runs, followed by those already made."""
        return runs if self.earlier is None else Runs.joined([runs, self.earlier])

    def has_the_runs_of(self, other: "Conditions") -> bool:
        """Return whether both have the same earlier settings and counts, and no two different `n`."""
        both = [conditions.earlier and conditions.earlier[:2] for conditions in (self, other)]
        return bool(eqx.tree_equal(*both)) and (self.n == other.n or None in (self.n, other.n))
