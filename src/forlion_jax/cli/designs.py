"""The user's own design, from a table."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from ..api.budget import EARLIER_BLOCKS, all_runs
from ..api.load import load
from ..api.results import ExactDesign
from ..base.errors import listing, warn
from ..files.amounts import AMOUNTS, amounts_column
from ..files.table import Table
from ..inference.structure import settings_by_row
from ..report.tables import counted
from ..space.rows import tallied
from ..space.space import Space, sheet_columns


def read_design(
    path: Path,
    space: Space,
    column: str | None,
    sheet: str | None,
    option: str,
    responses: Collection[str] = (),
    *,
    made: bool = False,
) -> tuple[Any, np.ndarray]:
    """The distinct settings and their weights or counts.

    Args:
        option: how the user names their `column`.
        responses: columns that are known to hold results.
        made: whether these are runs already made, which have counts and take in any earlier stages.
    """
    if path.suffix.lower() == ".json":
        saved = load(path)
        if getattr(saved, "blocks", None) is not None:
            _warn_of_blocks(path, made)
        if made and isinstance(saved, ExactDesign):
            return all_runs(saved)
        return saved._settings(), getattr(saved, "counts", saved._shares())
    table = settings_by_row(Table(path, sheet_columns(space), sheet), space)
    if table.has("block") and "block" not in space.names:
        _warn_of_blocks(path, made)
    points = np.column_stack([table.coordinates(name, factor) for name, factor in space.factors.items()])
    known = [table.index(name) for name in space.names]
    known += [table.index(name) for name in responses if table.has(name)]
    own = [name for name in (*AMOUNTS, "run") if table.has(name) and table.index(name) not in known]
    remedy = f"Rename a response, or name the column of runs with {option}."
    column = column or amounts_column(str(path), own, remedy, made=made)
    weights = table.numbers(column) if column else np.ones(len(table))
    if column and len(bad := np.flatnonzero(weights < 0)):
        raise table.fault(bad[0], column, "Give a weight or a count of 0 or more.")
    others = [name for j, name in enumerate(table.names or ()) if j not in known]
    if others and not column and not own:
        warn(
            f"Each of {counted(len(table), 'row')} of {path} counts as one run. To weigh them by one of "
            f"{listing(others)}, name it with {option}."
        )
    return tallied(points, weights)


def _warn_of_blocks(path: Path, made: bool) -> None:
    warn(EARLIER_BLOCKS if made else f"The runs of {path} are in blocks, and are taken as independent here.")
