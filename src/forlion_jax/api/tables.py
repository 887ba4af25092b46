"""The calls that read and write tables as files."""

import os
from typing import Any

from ..base.checks import file_path
from ..base.errors import DesignError
from ..files.table import Table
from ..files.writing import table_bytes, write_together


def read_table(path: str | os.PathLike[str], *, sheet: str | None = None) -> Any:
    """Read a CSV, TSV or xlsx file as a pandas data frame, however it was saved.

    Args:
        path: the file.
        sheet: which sheet of a workbook to read, if several hold a table.

    Returns:
        A data frame, in which empty cells are missing values.

    Raises:
        DesignError: for a cell that cannot be read with certainty.

    Example:
        This file has semicolons between its cells, and decimal commas.

        >>> with open("pilot.csv", "w") as file:
        ...     for line in ["dose;response", "0,5;3", "1,5;7"]:
        ...         print(line, file=file)
        >>> fl.read_table("pilot.csv")["dose"].tolist()
        [0.5, 1.5]
    """
    import pandas as pd

    table = Table(file_path(path), sheet=sheet, doubts="keep")
    names = range(table.width) if table.names is None else table.header()
    return pd.DataFrame({name: table.values(j) for j, name in enumerate(names)})


def write_table(table: Any, path: str | os.PathLike[str]) -> None:
    """Save a data frame as CSV, TSV or xlsx. Text stays text in a spreadsheet.

    Args:
        table: a data frame, such as `run_sheet` and `to_frame` give.
        path: the file, whose ending sets the format.

    Example:
        >>> space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
        >>> design = fl.optimal_design(fl.Linear.from_formula("x", space), space)
        >>> fl.write_table(design.to_frame(), "design.csv")
        >>> fl.read_table("design.csv")["weight"].round(2).tolist()
        [0.5, 0.5]
    """
    path = file_path(path)
    if not hasattr(table, "itertuples"):
        raise DesignError("The table must be a data frame, such as `run_sheet()` and `to_frame()` give.")
    write_together({path: table_bytes(table, path.suffix.lower())})
