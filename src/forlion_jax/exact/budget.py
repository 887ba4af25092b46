"""A budget in money, and the approximate design that a number of runs under it is best rounded from.

If n runs are to cost at most B, they also cost at most B at the prices (1 - t) B / n + t c, for any t of 0 or
more. The best design per unit of such prices is the best under both limits, once its mean cost is B / n.
"""

from typing import NamedTuple

import numpy as np

from ..backend.arrays import Array, namespace
from ..base.errors import DesignError
from ..models.local.wrapped import repriced
from ..solver.drivers.python_driver import Settings, optimum
from ..solver.problem import Problem
from ..space.pool import sample_points
from ..study.cost import Cost
from ..study.runs import Runs

_ROUNDING = 1e-14  # a sum of costs may exceed the budget by this share, as 3 times 0.1 exceeds 0.3
_HALVINGS = 7


class Budget(NamedTuple):
    """What the runs of an exact design may cost.

    Attributes:
        amount: the money for all the runs.
        is_limit: whether the runs must stay within it. If not, they are to give the most for what they cost,
            and `amount` is only what they are expected to.
        any_number: whether the number of runs is open.
        tightness: the t of the module's docstring. It is 0 where the money is more than the runs need, and 1
            where their number is open.
    """

    cost: Cost
    amount: float
    is_limit: bool
    any_number: bool
    tightness: float = 1.0

    def share(self, points: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Return the share of the money that these runs take. `points` may have leading axes for trials."""
        costs = self.cost(points.reshape(-1, points.shape[-1])).reshape(points.shape[:-1])
        return np.asarray(costs @ counts / self.amount)

    def is_exceeded(self, points: np.ndarray, counts: np.ndarray) -> bool:
        """Return whether these runs overspend."""
        return bool(self.is_limit and self.share(points, counts) > 1 + _ROUNDING)

    def prices(self, points: np.ndarray, n: int) -> np.ndarray:
        """Return what a run at each point takes from the money and from the `n` runs, against the mean."""
        return np.maximum(1 + self.tightness * (self.cost(points) * n / self.amount - 1), 1e-3)


def charge(share: Array, under: Array, over: Array, fine: Array) -> Array:
    """Return what a search takes off a design's value for spending this `share` of the money.

    Args:
        under, over: the value of a unit of log spending, below the budget and above it.
        fine: what any overspending costs beside that.
    """
    xp = namespace(share)
    return xp.where(share > 1 + _ROUNDING, fine + over * xp.log(share), under * xp.log(share + 1e-300))


def per_run(problem: Problem, budget: Budget, n: int) -> Problem:
    """Return a problem per unit of cost as one for `n` runs that each take the same share of the money."""
    return problem.replace(information=repriced(problem.information, 0.0, budget.amount / n))


def best_counts(problem: Problem, design: Runs, budget: Budget, n: int) -> tuple[Runs, Budget]:
    """Return the best runs for the budget if they need not be whole, and the budget with its `tightness`.

    Args:
        problem, design: the problem per unit of cost, and its best design.
        n: the number of runs, which holds only if that is not open.
    """
    if budget.any_number or not budget.is_limit:
        return design._replace(counts=design.counts / budget.share(design.points, design.counts)), budget
    mean = budget.amount / n
    cheapest = budget.cost(np.vstack([design.points, sample_points(problem.region, 4096)])).min()

    def counts_at(tightness: float, start: Runs) -> Runs:
        """Return the `n` runs that are best at the prices of this tightness."""
        priced = problem.replace(information=repriced(problem.information, tightness, (1 - tightness) * mean))
        points, spending, _ = optimum(priced, Settings(1e-4), (start.points, start.shares)).design
        counts = spending / budget._replace(tightness=tightness).prices(points, n)
        return Runs.of(points, n * counts / counts.sum())

    best, low, high = counts_at(0.0, design), 0.0, 1 / (1 - cheapest / mean) if cheapest < mean else 0.0
    for _ in range(_HALVINGS * budget.is_exceeded(*best[:2])):
        try:
            trial = counts_at((low + high) / 2, best)
        except DesignError:  # Some setting is so cheap that it would have no price.
            trial = None
        if trial is not None and budget.is_exceeded(*trial[:2]):
            best, low = trial, (low + high) / 2
        else:
            high = (low + high) / 2
    return best, budget._replace(tightness=low)
