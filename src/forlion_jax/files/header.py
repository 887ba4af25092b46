"""The search for the table in a sheet: its header, and the rows of data below it."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence

from ..base.errors import DesignError, listing, unknown
from .cells import Row, is_number, loosely
from .margins import whole_header, without_footnotes
from .sheets import Sheet
from .summaries import without_summaries

_SEARCHED = 50  # rows in which to look for the header


def chosen(sheets: dict[str, Sheet], name: str | None, expected: Sequence[str], what: str) -> Sheet:
    """Return the named sheet, or else the only one that has the most of the expected columns."""
    if name is not None:
        if "" in sheets:
            raise DesignError(f"{what} is a text file, which has no sheets. Leave out `sheet`.")
        if not isinstance(name, str) or name not in sheets:
            raise unknown(f"sheet of {what}:", name, sheets)
        return sheets[name]
    filled = {name: sheet for name, sheet in sheets.items() if sheet.rows}
    if not filled:
        raise DesignError(f"{what} is empty. Give a header, and a row for each entry.")
    matches = {name: _best_row(sheet.rows, expected)[1] for name, sheet in filled.items()}
    if len(best := [name for name in filled if matches[name] == max(matches.values())]) > 1:
        raise DesignError(
            f"{what} has tables on the sheets {listing(best)}. Name one with `sheet`, or save it by itself."
        )
    return filled[best[0]]


def header_and_body(
    sheet: Sheet, expected: Sequence[str], what: str, doubts: str
) -> tuple[list[str] | None, list[Row]]:
    """Return a sheet's column names and its rows of data.

    Any title, units, summaries, footnotes, empty columns and R's row names are left out. The names are None
    if the first row is all numbers.
    """
    if not sheet.rows:
        raise DesignError(f"{what} is empty. Give a header, and a row for each entry.")
    first, matches = _best_row(sheet.rows, expected)
    top, *body = rows = sheet.rows[first:] if matches else _below_title(sheet.rows)
    if not matches and all(is_number(cell) for cell in top[1] if cell):
        rows = without_summaries([""] * len(top[1]), without_footnotes(rows, what), (), what, doubts)
        return None, _only(rows, [j for j in range(len(top[1])) if any(cells[j] for _, cells in rows)])
    if not body:
        raise DesignError(f"{what} has only a header. Add a row for each entry.")
    header, body = whole_header(sheet.rows[: -len(rows)], top, body, set(map(loosely, expected)))
    if not (body := without_summaries(header, without_footnotes(body, what), expected, what, doubts)):
        raise DesignError(f"{what} has only summaries. Add a row for each entry.")
    named = [j for j, name in enumerate(header) if name]
    if _lacks_a_name_for_row_names(sheet, header, body):
        header, named = ["", *header[:-1]], [j + 1 for j in named]
    row_names = named[0] - 1 if named[0] and _distinct(body, named[0] - 1) else None
    for j in sorted(set(range(len(header))) - {*named, row_names}):
        for number, cells in body:
            # Past the header, a number may be the rest of one that a decimal comma has cut in two.
            if cells[j] and (not matches or is_number(cells[j]) or sheet.delimiter == ","):
                raise DesignError(
                    f"{what}, row {number}, column {j + 1}, holds {cells[j]!r} and has no header. Name that "
                    "column, or look for a stray delimiter in the row."
                )
    return [header[j] for j in named], _only(body, named)


def _only(rows: list[Row], columns: list[int]) -> list[Row]:
    """Return the rows with only these columns."""
    if len(columns) == len(rows[0][1]):
        return rows
    return [(number, [cells[j] for j in columns]) for number, cells in rows]


def _best_row(rows: list[Row], expected: Sequence[str]) -> tuple[int, int]:
    """Return the index of the row that holds most of the expected names, and how many it holds.

    One name out of several counts as none, since a title may hold it.
    """
    wanted = set(map(loosely, expected))
    counts = [len(wanted & set(map(loosely, cells))) for _, cells in rows[:_SEARCHED]]
    most = max(counts)
    return counts.index(most), most if most >= min(len(wanted), 2) else 0


def _below_title(rows: list[Row]) -> list[Row]:
    """Return the rows from the header down, leaving out any title.

    A title fills one cell, or stands above a fuller row of names that has numbers under it.
    """
    filled = Counter(sum(map(bool, cells)) for _, cells in rows[len(rows) // 2 :]).most_common(1)[0][0]
    for first, ((_, cells), (_, below)) in enumerate(itertools.pairwise(rows[:_SEARCHED])):
        numbers = [is_number(cell) for cell in below if cell]
        fuller = first and all(sum(map(bool, above)) < sum(map(bool, cells)) for _, above in rows[:first])
        if fuller and not any(map(is_number, cells)) and any(numbers):
            return rows[first:]
    for first, (_, cells) in enumerate(rows):
        is_title = sum(map(bool, cells)) == 1 and not is_number("".join(cells))
        # The header of R's row names beside a single column fills one cell too.
        if filled == 1 or not is_title or (filled == 2 and _counts_rows(rows[first + 1 :])):
            return rows[first:]
    return rows


def _lacks_a_name_for_row_names(sheet: Sheet, header: list[str], body: list[Row]) -> bool:
    """Return whether the header is one cell short and the rows are numbered, as from R's `write.table`."""
    if header[-1] or not all(header[:-1]) or not all(cells[-1] for _, cells in body):
        return False
    short = re.search(re.escape(header[-2]) + '"? *$', sheet.text, re.M)
    return bool(short) and _counts_rows(body) and loosely(header[0]) != "run"


def _counts_rows(rows: list[Row]) -> bool:
    """Return whether the first column numbers the rows 1, 2, 3 and so on."""
    return all(cells[0] == str(i) for i, (_, cells) in enumerate(rows, 1))


def _distinct(rows: list[Row], column: int) -> bool:
    """Return whether a column's cells are all filled and all different."""
    return len({cells[column] for _, cells in rows} - {""}) == len(rows)
