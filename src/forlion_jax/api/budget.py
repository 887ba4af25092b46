"""Runs already made, and the number of new ones."""

from typing import Any, NamedTuple

import numpy as np

from ..errors import DesignError, finite_array, instance, shares, whole
from ..models.base import Model, traced_on
from ..space.factors import Discrete
from ..space.region import Region
from ..space.rows import columns_for
from ..space.space import Space


class Budget(NamedTuple):
    """`n` is kept only where the design depends on it: beside `existing` runs, or under capacities."""

    existing: tuple[np.ndarray, np.ndarray] | None
    n: int | None


NO_BUDGET = Budget(None, None)


def read_budget(space: Space, existing: Any, n: Any) -> Budget:
    instance("The space", space, Space, "a Space, such as Space({'dose': Continuous(0, 200)})")
    n = None if n is None else whole("`n`, the number of runs,", n, 1)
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
    if budget.existing is None:
        return
    wider = {
        name: Discrete(np.union1d(factor.codes, column))
        for (name, factor), column in zip(space.factors.items(), budget.existing[0].T, strict=True)
        if isinstance(factor, Discrete) and not np.isin(column, factor.codes).all()
    }
    try:
        if wider:
            model._bind(Space(space.factors | wider), size)
    except DesignError:
        raise DesignError(
            f"`existing` has levels of {', '.join(wider)} that the model lacks. Add them to the space."
        ) from None


def _read_existing(space: Space, existing: Any) -> tuple[np.ndarray, np.ndarray]:
    """They may lie outside the region, which a second stage often narrows."""
    if hasattr(existing, "_settings") and hasattr(existing, "counts"):
        existing = existing._settings(), existing.counts
    if not isinstance(existing, tuple | list) or len(existing) != 2:
        raise DesignError("`existing` must be a pair (points, counts), an exact design, or a fit's `runs`.")
    columns = columns_for("`existing`", existing[0], space.names)
    points = Region(space).coordinates(dict(zip(space.names, columns, strict=True)))
    counts = finite_array("The counts of `existing`", existing[1])
    shares("The counts of `existing`", counts, len(points), "point")
    if (counts % 1).any():
        raise DesignError("The counts of `existing` must be whole numbers of runs, not shares.")
    return points[counts > 0], counts[counts > 0]
