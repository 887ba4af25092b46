"""The reader of the user's own design, from a table or a saved design."""

from collections.abc import Collection
from pathlib import Path

import numpy as np

from ..analysis.observations import counts_in
from ..analysis.structure import settings_by_row
from ..api.conditions import stage_of
from ..api.results.base import runs_of, settings_of, sheet_runs_of
from ..api.results.exact import ExactDesign
from ..api.results.load import load
from ..base.errors import listing, warn
from ..files.amounts import AMOUNTS, amounts_column
from ..files.cells import loosely
from ..files.table import Table
from ..report.tables import counted
from ..space.rows import tallied
from ..space.space import Space, sheet_columns
from ..study.blocks import block_columns
from ..study.runs import Stage


def read_design(
    path: Path,
    space: Space,
    column: str | None,
    sheet: str | None,
    option: str,
    responses: Collection[str] = (),
    *,
    made: bool = False,
    trials: int = 1,
    as_units: bool = True,
) -> Stage:
    """Return the distinct settings of a saved design or a table, with their weights or counts and any blocks.

    Args:
        option: the flag or key with which the user names `column`, for use in messages.
        responses: columns that are known to hold results.
        made: whether these are runs already made, which have counts and take in any earlier stages.
        trials: the units in each run of a table that has whole runs and no column `trials`.
        as_units: whether a run of several trials counts as that many.
    """
    if path.suffix.lower() == ".json":
        design = load(path)
        if made and as_units and isinstance(design, ExactDesign):
            return stage_of(design)
        return Stage(settings_of(design), *(runs_of if as_units else sheet_runs_of)(design)[1:])
    table = settings_by_row(Table(path, sheet_columns(space), sheet), space)
    points = np.column_stack([table.settings(name, space) for name in space.names])
    known = [table.index(name) for name in space.names]
    known += [
        table.index(name) for name in (*responses, *block_columns(table.has, ()), "trials") if table.has(name)
    ]
    count_columns = [name for name in (*AMOUNTS, "run") if table.has(name) and table.index(name) not in known]
    remedy = f"Rename a response, or name the column of runs with {option}."
    column = column or amounts_column(str(path), count_columns, remedy, made=made)
    weights = table.numbers(column) if column else np.ones(len(table))
    if column and len(bad := np.flatnonzero(weights < 0)):
        raise table.fault(bad[0], column, "Give a weight or a count of 0 or more.")
    has_trials = table.has("trials") and "trials" not in (*space.names, *responses)
    if has_trials and loosely(column or "") != "trials":
        weights = weights * counts_in(table, "trials") if as_units else weights
    elif trials > 1 and not has_trials and not (weights % 1).any():
        weights = weights * trials
        if made:
            warn(f"{path} has no column 'trials', so each of its runs counts as the config's {trials} units.")
    other_columns = [name for j, name in enumerate(table.names or ()) if j not in known]
    if other_columns and not column and not count_columns:
        warn(
            f"Each of {counted(len(table), 'row')} of {path} counts as one run. To weigh them by one of "
            f"{listing(other_columns)}, name it with {option}."
        )
    return stage_in(table, space, points, weights)


def stage_in(table: Table, space: Space, points: np.ndarray, counts: np.ndarray) -> Stage:
    """Return a table's rows with each setting once, or once in each block if it has a column `block`."""
    if not (names := block_columns(table.has, space.names)):
        return Stage(*tallied(points, counts))
    return tallied_stage(points, counts, np.column_stack(list(map(table.groups, names))))


def tallied_stage(points: np.ndarray, counts: np.ndarray, blocks: np.ndarray) -> Stage:
    """Return some rows with each setting once in the same blocks, in order."""
    rows, counts = tallied(np.column_stack([blocks, points]), counts)
    return Stage(rows[:, blocks.shape[1] :], counts, rows[:, : blocks.shape[1]].astype(int))
