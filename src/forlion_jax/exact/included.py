"""Exact designs that must have certain runs, such as centre points.

The other runs are chosen beside them, as they would be beside runs already made. In blocks, that search takes
the included runs as a block of their own. They are then dealt out, and the whole is judged as it is.
"""

import numpy as np

from ..base.errors import DesignError
from ..solver.drivers.python_driver import Settings
from ..study.blocking import study_in_blocks
from ..study.runs import Runs
from ..study.solving import bounded_optimum, solved
from ..study.study import Study
from .budget import Budget
from .driver import Search, best_runs, sorted_by_block
from .layout import Layout
from .rules import Rules


def best_runs_including(
    study: Study, points: np.ndarray, rules: Rules, layout: Layout, search: Search, budget: Budget | None
) -> Runs:
    """Return the best runs found that have one at each of `points`, counted in units.

    Args:
        rules: the rules for the other runs.
        layout: that of all the runs.
    """
    blocks = _dealt(len(points), layout.sizes)
    included = Runs.of(
        points, np.full(len(points), layout.trials), layout.blocks[blocks] if layout.groupings else None
    )
    if budget is not None:
        budget = _what_is_left(budget, points, layout.n)
    if len(points) == layout.n:
        return included.pooled()
    sizes = layout.sizes - np.bincount(blocks, minlength=len(layout.sizes))
    if not sizes.all():
        raise DesignError("`include` fills a whole block. Include fewer runs, or make the blocks larger.")
    earlier = study.conditions.with_earlier(included.without_blocks().pooled())
    conditions = study.conditions._replace(n=layout.trials * int(sizes.sum()), earlier=earlier)
    if budget is not None:
        conditions = conditions._replace(n=None, budget=layout.trials * budget.amount)
    beside = study.under(conditions)
    best = bounded_optimum(beside, *solved(beside, Settings(), None)).judged
    aimed = study_in_blocks(beside, layout.groupings, np.vstack([points, best.support.points]))
    others = layout._replace(sizes=sizes, most=int(sizes.sum()))
    chosen = best_runs(aimed, best, rules, others, search, budget)
    return sorted_by_block(Runs(*map(np.concatenate, zip(included, chosen, strict=True))))


def _what_is_left(budget: Budget, points: np.ndarray, n: int) -> Budget:
    """Return the budget for the other runs among `n`, or raise if the included ones leave none."""
    taken = float(budget.cost(points).sum())
    if not budget.is_limit:
        raise DesignError("Under a `cost`, `include` needs a `budget`. Give one.")
    if budget.is_exceeded(points, np.ones(len(points))) or (taken >= budget.amount and n > len(points)):
        raise DesignError(f"`include` costs {taken:g}, and the budget is {budget.amount:g}. Raise it.")
    return budget._replace(amount=budget.amount - taken)


def _dealt(count: int, sizes: np.ndarray) -> np.ndarray:
    """Return a block for each of so many runs, so that the blocks get them in turn, in proportion to size."""
    turns = sorted(
        ((turn + 0.5) / size, block) for block, size in enumerate(sizes) for turn in range(min(size, count))
    )
    return np.array([block for _, block in turns[:count]])
