"""The readers of the runs already made, the number of new ones and the prior information."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..analysis.structure import settings_by_row
from ..base import limits
from ..base.checks import finite_array, number, shares, whole
from ..base.errors import DesignError
from ..files.amounts import amounts_column
from ..files.table import Table
from ..space.region import Region
from ..space.rows import columns_for, named_columns, tallied
from ..space.skips import SKIPPED, with_stand_ins
from ..space.space import Space, check_is_space, set_size_of, sheet_columns
from ..study.blocks import NO_FIXED_AMONG_SEVERAL, block_columns, numbered, read_labels
from ..study.conditions import Conditions
from ..study.cost import Cost
from ..study.covariance import USUAL_RATIO, Covariance
from ..study.runs import BlockedPair, Runs, Stage
from .results.base import Result, details_of, runs_of


def read_conditions(
    space: Space, existing: Any, n: Any, prior_information: Any = None, cost: Any = None, budget: Any = None
) -> Conditions:
    """Return the conditions that these arguments of `optimal_design` describe."""
    check_is_space(space)
    n = None if n is None else whole("`n`, the number of runs,", n, 1)
    limits.RUNS.check("The budget", n or 0)
    cost = cost if cost is None or isinstance(cost, Cost) else Cost(cost, space)
    budget = read_budget(budget, cost)
    causes = {
        "The best next runs depend on": existing,
        "Capacities limit each share by": space.capacity,
        "What prior information counts for depends on": prior_information,
    }
    if not (cause := next((text for text, argument in causes.items() if argument is not None), None)):
        return Conditions(cost=cost)
    if cost is not None and space.capacity is not None:
        raise DesignError("`cost` does not go with capacities. For one limit on all, use `max_replicates`.")
    if cost is not None and budget is None:
        raise DesignError(f"{cause} the money for the new runs. Give that as `budget`.")
    if cost is None and n is None:
        raise DesignError(f"{cause} the number of new runs. Give that as `n`.")
    if space.capacity is not None and n > space.capacity.sum():
        raise DesignError(
            f"The capacities sum to {space.capacity.sum():g} runs, fewer than {n}. Use no more than that."
        )
    conditions = Conditions(
        None if cost else n, prior_information=prior_information, cost=cost, budget=budget
    )
    if existing is None:
        return conditions
    stages = _stages_in(space, existing)
    earlier = Runs.joined([as_runs(space, "`existing`", stage) for stage in stages])
    ratios = latest_ratios([Stage(None, None, None, (USUAL_RATIO,) * earlier.blocks.shape[1]), *stages])
    conditions = conditions._replace(
        earlier=earlier, covariance=Covariance(ratios[: earlier.blocks.shape[1]])
    )
    if conditions.covariance.is_fixed and len(conditions.covariance.ratios) > 1:
        raise DesignError(NO_FIXED_AMONG_SEVERAL)
    return conditions


def latest_ratios(stages: Sequence[Stage]) -> tuple[float, ...]:
    """Return for each grouping the variance ratio of the last stage that has one."""
    ratios: tuple[float, ...] = ()
    for stage in stages:
        ratios = (*stage.ratios, *ratios[len(stage.ratios) :])
    return ratios


def read_budget(budget: Any, cost: Cost | None) -> float | None:
    """Return the money for the new runs, or None if no sum is given."""
    if budget is not None and cost is None:
        raise DesignError(
            "`budget` is in money, and the runs have no cost. Give optimal_design a `cost`, or give the "
            "number of runs as `n`."
        )
    return None if budget is None else number("`budget`", budget, positive=True)


def stage_of(exact: Result) -> Stage:
    """Return an exact design's runs, followed by those that it was made beside."""
    conditions = details_of(exact).conditions
    runs = conditions.with_earlier(runs_of(exact))
    ratios = conditions.covariance.ratios if runs.is_blocked else ()
    return Stage(Region(exact.space).decode(runs.points), runs.counts, runs.blocks, ratios)


def coordinates_in(space: Space, what: str, settings: Any, *, skips: bool = False) -> np.ndarray:
    """Return some settings as points of a space, which may lie outside it. `skips` allows missing times."""
    settings, is_skipped = with_stand_ins(space, what, settings) if skips else (settings, False)
    columns = columns_for(what, settings, space.names)
    return np.where(
        is_skipped, SKIPPED, Region(space).coordinates(dict(zip(space.names, columns, strict=True)))
    )


def as_runs(space: Space, what: str, stage: Stage) -> Runs:
    """Return a stage's runs. They may lie outside the region, which a second stage often narrows."""
    points = coordinates_in(space, what, stage.settings, skips=True)
    counts = finite_array(f"The counts of {what}", stage.counts)
    shares(f"The counts of {what}", counts, len(points), "point")
    if (counts % 1).any() and set_size_of(space) == 1:  # a share of the respondents may have answered a set
        raise DesignError(f"The counts of {what} must be whole numbers of runs, not shares.")
    return Runs.of(points, counts, stage.blocks).take(counts > 0)


def read_table_of_runs(space: Space, what: str, source: Any) -> dict[str, Any] | None:
    """Return the columns of a file, a data frame or a dict, with a row for each setting; or None for rows."""
    named = named_columns(what, source)
    is_questionnaire = set_size_of(space) > 1 and "alternative" in (named or ())
    if not (isinstance(source, str | os.PathLike) or is_questionnaire):
        return named
    table = settings_by_row(Table(source, sheet_columns(space)), space)
    columns: dict[str, Any] = {name: table.settings(name, space) for name in space.names}
    readers: dict[str, Any] = {"count": table.numbers, "run": table.text, "trials": table.numbers}
    readers |= dict.fromkeys(block_columns(table.has, space.names), table.levels)
    columns |= {name: read(name) for name, read in readers.items() if table.has(name) and name not in columns}
    if set_size_of(space) > 1 and "count" not in columns:
        columns["run"] = np.arange(len(table))
    return columns


def counts_in_table(space: Space, what: str, columns: dict[str, Any]) -> Any:
    """Return a table's column of counts, or None if each of its rows is one run."""
    remedy = "Drop it if each row is one run, and otherwise drop `run`."
    name = amounts_column(what, {"count", "run"} & set(columns) - set(space.names), remedy, made=True)
    return None if name is None else columns[name]


def trials_in(space: Space, what: str, columns: dict[str, Any]) -> np.ndarray:
    """Return the units in each run of a table: its column `trials` if it has one, and otherwise 1."""
    has_trials = "trials" in columns and "trials" not in space.names
    return finite_array(f"The column 'trials' of {what}", columns["trials"]) if has_trials else np.ones(1)


def _stages_in(space: Space, existing: Any) -> list[Stage]:
    """Return each stage once, from one stage or a list of them."""
    is_list = isinstance(existing, tuple | list) and not isinstance(existing, Stage)
    if not (is_list and existing and all(map(_is_stage, existing))):
        return [_read_stage(space, existing)]
    paths = [os.path.realpath(source) for source in existing if isinstance(source, str | os.PathLike)]
    if twice := [path for path in paths if paths.count(path) > 1]:
        raise DesignError(
            f"{twice[0]} is in `existing` twice, so its runs would be counted twice. List it once."
        )
    listed, stages = [_read_stage(space, source) for source in existing], list[Stage]()
    for index, source in enumerate(existing):
        if isinstance(source, Result) and source.existing is not None:
            # It brings its own earlier stages, which the list may have too.
            brought = Stage(Region(source.space).decode(source.existing[0]), source.existing[1])
            repeated_later = any(_same_runs(space, brought, [later]) for later in listed[1:])
            if not _same_runs(space, brought, stages) if index else repeated_later:
                raise DesignError(
                    f"Stage {index + 1} of `existing` has earlier runs, which might be counted twice. "
                    "List the stages in the order they were run, or give its own runs alone, by `to_frame()`."
                )
            stages.clear()
        stages.append(listed[index])
    return stages


def _is_stage(item: Any) -> bool:
    """Return whether an item of a list is a stage by itself, and not half of a pair (points, counts)."""
    if isinstance(item, tuple | list):
        return len(item) == 2 and (hasattr(item[0], "__len__") and hasattr(item[1], "__len__"))
    return isinstance(item, str | os.PathLike | dict | Result) or hasattr(item, "columns")


def _same_runs(space: Space, stage: Stage, other_stages: list[Stage]) -> bool:
    """Return whether a stage has the runs of all the others together, to the digits that a table keeps."""
    first, *rest = (as_runs(space, "`existing`", part) for part in [stage, *other_stages])
    points, counts, _ = Runs.joined([first._replace(counts=-first.counts), *rest])
    rounded = np.round(points / (np.abs(points).max(axis=0) + 1e-300), 5) + 0.0
    return not tallied(rounded, counts)[1].any()


def _read_stage(space: Space, source: Any) -> Stage:
    """Return the runs of an exact design, a pair or a table, with any blocks that they were in."""
    if isinstance(source, Stage | BlockedPair):
        return source if isinstance(source, Stage) else source.stage
    if isinstance(source, Result) and hasattr(source, "counts"):
        return stage_of(source)
    columns = read_table_of_runs(space, "`existing`", source) or {}
    if {"count", "run"} & set(columns) - set(space.names):
        counts = counts_in_table(space, "`existing`", columns)
        counts = (
            np.ones(len(columns["run"]))
            if counts is None
            else finite_array("The counts of `existing`", counts)
        )
        source = columns, counts * trials_in(space, "`existing`", columns)
    if not isinstance(source, tuple | list) or len(source) != 2:
        raise DesignError(
            "`existing` must be a pair (points, counts), an exact design, a fit's `runs`, a data frame or a "
            "file with a column `count` or `run`, or a list of those."
        )
    columns = named_columns("`existing`", source[0]) or {}
    if not (names := block_columns(columns.__contains__, space.names)):
        return Stage(*source)
    labels = [numbered(read_labels(f"the column {name!r} of `existing`", columns[name])) for name in names]
    return Stage(source[0], source[1], np.column_stack(labels))
