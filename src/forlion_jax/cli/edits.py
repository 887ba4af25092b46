"""The check that tells the tables that the command wrote from those that a person has typed into.

`design.json` records a digest of each table that was written with it. Where there is none, a table counts as
untouched if it still has the shape in which it is written.
"""

import hashlib
import json
from collections.abc import Collection, Sequence
from pathlib import Path

from ..base.errors import DesignError
from ..files import saved
from ..files.cells import readings
from ..files.sheets import Sheet, sheets_in
from ..files.writing import read_bytes
from ..pages.plan import Plan
from ..space.space import OPT_OUT, has_opt_out, set_size_of, sheet_columns
from ..study.blocks import block_columns

TABLES = ("runs.csv", "design.csv")
DIGESTS = "tables"  # the key in design.json


def digest(data: bytes, path: Path) -> str:
    """Return a hash of a table's values, which saving it again from a spreadsheet does not change."""
    try:
        [sheet] = sheets_in(data, path).values()
    except ValueError:  # it is too large to read as a table, or is no single table
        return hashlib.sha256(data).hexdigest()
    mark = "," if sheet.delimiter == ";" else "."

    def value(cell: str) -> str:
        """Return a number in a standard form with 9 digits, and any other cell unchanged."""
        number = readings(cell).get(mark)
        return cell if number is None else f"{number:.9g}"

    rows = ["\t".join(map(value, cells)).rstrip("\t") for _, cells in sheet.rows]
    return hashlib.sha256(json.dumps(rows).encode()).hexdigest()


def check_is_folder(out: Path | None) -> None:
    """Raise if the folder to write into is a file."""
    if out is not None and out.exists() and not out.is_dir():
        raise DesignError(f"{out} is a file. Give --out a folder.")


def typed_into(out: Path, plan: Plan) -> list[Path]:
    """Return the tables in `out` that this run would replace, and that are not as they were written."""
    try:
        record = saved.read(out / "design.json")
    except DesignError:
        record = {}
    paths = [out / name for name in TABLES if name != "runs.csv" or plan.runs is not None]
    return [
        path
        for path in paths
        if path.is_file() and path.resolve() != plan.start and not _untouched(path, record, plan)
    ]


def _untouched(path: Path, record: saved.Record, plan: Plan) -> bool:
    """Return whether a table is as it was written, by its digest in `record` or else by its shape."""
    try:
        data = read_bytes(path)
        if path.name in record.get(DIGESTS, ()):
            return bool(digest(data, path) == record[DIGESTS][path.name])
        [sheet] = sheets_in(data, path).values()
        if path.name == "design.csv":
            return _is_whole_design(sheet, record["points"])
        factors = [factor["name"] for factor in record.get("space", {}).get("factors", ())]
        return _is_blank_run_sheet(sheet, {*factors, *plan.space.names}, plan)
    except (ValueError, LookupError, TypeError):  # it is no table at all, or the record is damaged
        return False


def _is_whole_design(sheet: Sheet, points: Sequence[Sequence[float]]) -> bool:
    """Return whether a table has a header, and a setting and a weight for each of `points`, and no more."""
    filled = [sum(map(bool, cells)) for _, cells in sheet.rows]
    return filled == [len(points[0]) + 1] * (len(points) + 1)


def _is_blank_run_sheet(sheet: Sheet, factors: Collection[str], plan: Plan) -> bool:
    """Return whether each row is numbered and has every cell that is written for it, and no other."""
    (_, header), *body = sheet.rows
    written = {*factors, "run", *plan.trial_columns}
    written |= {*block_columns(header.__contains__, ())} if header[:2] == ["run", "block"] else set()
    written |= {"set", "alternative", *sheet_columns(plan.space)} if set_size_of(plan.space) > 1 else set()
    kinds_of_row = [written]
    if has_opt_out(plan.space):  # Its row has no attributes.
        kinds_of_row = [written | {OPT_OUT}, written - {*sheet_columns(plan.space)} | {OPT_OUT}]
    patterns = [[name in filled for name in header] for filled in kinds_of_row]
    return all(cells[0].isdigit() and list(map(bool, cells)) in patterns for _, cells in body)
