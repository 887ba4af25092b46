"""Tables as files."""

import os
from typing import Any

from ..base.checks import file_path
from ..base.errors import DesignError
from ..files.table import Table
from ..files.writing import table_bytes, write_together


def read_table(path: str | os.PathLike[str], *, sheet: str | None = None) -> Any:
    """A CSV, TSV or xlsx file as a pandas data frame, however it was saved.

    Empty cells are missing values. A cell that cannot be read with certainty raises `DesignError`.

    Args:
        sheet: which of a workbook's, if several hold a table.
    """
    import pandas as pd

    table = Table(file_path(path), sheet=sheet, doubts="keep")
    names = range(table.width) if table.names is None else table.header()
    return pd.DataFrame({name: table.values(j) for j, name in enumerate(names)})


def write_table(table: Any, path: str | os.PathLike[str]) -> None:
    """Save a data frame as CSV, TSV or xlsx, by the path's ending. Text stays text in a spreadsheet."""
    path = file_path(path)
    if not hasattr(table, "itertuples"):
        raise DesignError("The table must be a data frame, such as `run_sheet()` and `to_frame()` give.")
    write_together({path: table_bytes(table, path.suffix.lower())})
