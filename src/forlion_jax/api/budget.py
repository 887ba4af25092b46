"""Runs already made, and the number of new ones."""

import os
from typing import Any, NamedTuple

import numpy as np

from ..base import limits
from ..base.checks import finite_array, shares, whole
from ..base.errors import DesignError, warn
from ..files.amounts import amounts_column
from ..files.table import Table
from ..inference.structure import settings_by_row
from ..models.base import Model, check_levels, traced_on
from ..space.region import Region
from ..space.rows import columns_for, named_columns, tallied
from ..space.space import Space, check_is_space, sheet_columns

Runs = tuple[np.ndarray, np.ndarray]  # points and their counts

EARLIER_BLOCKS = (
    "The runs already made were in blocks, which `existing` does not keep. They count as independent runs, "
    "or beside new blocks as one block more, so their information may be overstated."
)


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


def runs_of(exact: Any) -> Runs:
    """An exact design's points and counts, with those that it was made beside."""
    return _joined([(exact.points, exact.counts), *filter(None, [exact.existing])])


def all_runs(exact: Any) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """As `runs_of`, with the settings by factor."""
    points, counts = runs_of(exact)
    return Region(exact.space).decode(points), counts


def _read_existing(space: Space, existing: Any) -> Runs:
    """One stage, or a list of them."""
    if not (isinstance(existing, tuple | list) and existing and all(map(_is_stage, existing))):
        return _read_stage(space, existing)
    paths = [os.path.realpath(given) for given in existing if isinstance(given, str | os.PathLike)]
    if twice := [path for path in paths if paths.count(path) > 1]:
        raise DesignError(
            f"{twice[0]} is in `existing` twice, so its runs would be counted twice. List it once."
        )
    stages: list[Runs] = []
    for number, given in enumerate(existing, 1):
        if hasattr(given, "counts") and getattr(given, "existing", None) is not None:
            # It brings its own earlier stages, which the list may have too.
            earlier = _read_stage(space, (Region(given.space).decode(given.existing[0]), given.existing[1]))
            if number > 1:
                in_doubt = not _same(earlier, _joined(stages))
            else:
                in_doubt = any(_same(earlier, _read_stage(space, later)) for later in existing[1:])
            if in_doubt:
                raise DesignError(
                    f"Stage {number} of `existing` has earlier runs, which might be counted twice. "
                    "List the stages in the order they were run, or give its own runs alone, by `to_frame()`."
                )
            stages.clear()
        stages.append(_read_stage(space, given))
    return _joined(stages)


def _is_stage(given: Any) -> bool:
    """The counts of a pair (points, counts) are none."""
    if isinstance(given, tuple | list):
        return len(given) == 2 and (hasattr(given[0], "__len__") and hasattr(given[1], "__len__"))
    return (
        isinstance(given, str | os.PathLike | dict)
        or hasattr(given, "columns")
        or hasattr(given, "_settings")
    )


def _joined(stages: list[Runs]) -> Runs:
    points, counts = map(np.concatenate, zip(*stages, strict=True))
    return points, counts


def _same(one: Runs, other: Runs) -> bool:
    """To the digits that a table keeps."""
    points, counts = _joined([one, (other[0], -other[1])])
    rounded = np.round(points / (np.abs(points).max(axis=0) + 1e-300), 5) + 0.0
    return not tallied(rounded, counts)[1].any()


def _read_stage(space: Space, existing: Any) -> Runs:
    """Its runs may lie outside the region, which a second stage often narrows."""
    in_blocks = getattr(existing, "blocks", None) is not None and hasattr(existing, "_settings")
    in_blocks |= "block" in (named_columns("`existing`", existing) or ())
    questionnaire = space._set_size > 1 and "alternative" in (named_columns("`existing`", existing) or ())
    if isinstance(existing, str | os.PathLike) or questionnaire:
        table = settings_by_row(Table(existing, sheet_columns(space)), space)
        in_blocks = table.has("block")
        own = [name for name in ("count", "run") if table.has(name) and name not in space.names]
        existing = {name: table.coordinates(name, factor) for name, factor in space.factors.items()}
        existing |= {name: (table.numbers if name == "count" else table.text)(name) for name in own}
        existing |= {"run": np.arange(len(table))} if space._set_size > 1 and not own else {}
    if in_blocks and "block" not in space.names:
        warn(EARLIER_BLOCKS)
    if hasattr(existing, "_settings") and hasattr(existing, "counts"):
        existing = all_runs(existing)
    elif amounts := {"count", "run"} & (set(named_columns("`existing`", existing) or ()) - set(space.names)):
        remedy = "Drop it if each row is one run, and otherwise drop `run`."
        column = amounts_column("`existing`", amounts, remedy, made=True)
        existing = existing, np.ones(len(existing["run"])) if column is None else existing[column]
    if not isinstance(existing, tuple | list) or len(existing) != 2:
        raise DesignError(
            "`existing` must be a pair (points, counts), an exact design, a fit's `runs`, a data frame or a "
            "file with a column `count` or `run`, or a list of those."
        )
    columns = columns_for("`existing`", existing[0], space.names)
    points = Region(space).coordinates(dict(zip(space.names, columns, strict=True)))
    counts = finite_array("The counts of `existing`", existing[1])
    shares("The counts of `existing`", counts, len(points), "point")
    if (counts % 1).any():
        raise DesignError("The counts of `existing` must be whole numbers of runs, not shares.")
    return points[counts > 0], counts[counts > 0]
