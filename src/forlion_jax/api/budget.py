"""Runs already made, and the number of new ones."""

from typing import Any, NamedTuple

import numpy as np

from ..base import limits
from ..base.checks import finite_array, shares, whole
from ..base.errors import DesignError
from ..files.amounts import amounts_column
from ..models.base import Model, check_levels, traced_on
from ..space.region import Region
from ..space.rows import columns_for
from ..space.space import Space, check_is_space


class Budget(NamedTuple):
    """`n` is kept only where the design depends on it: beside `existing` runs, or under capacities."""

    existing: tuple[np.ndarray, np.ndarray] | None
    n: int | None

    @property
    def dilution(self) -> float:
        """The log of all the runs over the new ones, which are all that the solver's scores count."""
        return 0.0 if self.existing is None else float(np.log1p(self.existing[1].sum() / self.n))


NO_BUDGET = Budget(None, None)


def read_budget(space: Space, existing: Any, n: Any) -> Budget:
    check_is_space(space)
    n = None if n is None else whole("`n`, the number of runs,", n, 1)
    limits.RUNS.check("The budget", n or 0)
    if existing is None and space.capacity is None:
        return NO_BUDGET
    if n is None:
        cause = "Capacities limit each share by" if existing is None else "The best next runs depend on"
        raise DesignError(f"{cause} the number of new runs. Give that as `n`.")
    if space.capacity is not None and n > space.capacity.sum():
        raise DesignError(
            f"The capacities sum to {space.capacity.sum():g} runs, fewer than {n}. Use no more than that."
        )
    return Budget(None if existing is None else _read_existing(space, existing), n)


def check_settings(model: Model, space: Space, size: int, budget: Budget) -> None:
    """That no constraint looks past a table's end, and that the model knows the existing runs' levels."""
    for constraint in space._constraints:
        traced_on(constraint.function, Space(space.factors, allowed=space.allowed))
    if budget.existing is not None:
        check_levels(model, space, size, budget.existing[0], "`existing`")


def all_runs(exact: Any) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """An exact design's settings and counts, with those that it was made beside."""
    stages = [(exact.points, exact.counts), *filter(None, [exact.existing])]
    points, counts = map(np.concatenate, zip(*stages, strict=True))
    return Region(exact.space).decode(points), counts


def _read_existing(space: Space, existing: Any) -> tuple[np.ndarray, np.ndarray]:
    """They may lie outside the region, which a second stage often narrows."""
    if hasattr(existing, "_settings") and hasattr(existing, "counts"):
        existing = all_runs(existing)
    elif own := {"count", "run"} & (set(getattr(existing, "columns", ())) - set(space.names)):
        remedy = "Drop it if each row is one run, and otherwise drop `run`."
        column = amounts_column("`existing`", own, remedy, made=True)
        existing = existing, np.ones(len(existing)) if column is None else existing[column]
    if not isinstance(existing, tuple | list) or len(existing) != 2:
        raise DesignError(
            "`existing` must be a pair (points, counts), an exact design, a fit's `runs`, or a data frame "
            "with a column `count` or `run`."
        )
    columns = columns_for("`existing`", existing[0], space.names)
    points = Region(space).coordinates(dict(zip(space.names, columns, strict=True)))
    counts = finite_array("The counts of `existing`", existing[1])
    shares("The counts of `existing`", counts, len(points), "point")
    if (counts % 1).any():
        raise DesignError("The counts of `existing` must be whole numbers of runs, not shares.")
    return points[counts > 0], counts[counts > 0]
