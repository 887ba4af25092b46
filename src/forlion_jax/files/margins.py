"""The rows around a table's data that are not data: further rows of names, units and footnotes."""

import re
from collections.abc import Collection

from ..base.errors import warn
from .cells import MISSING, Row, Text, is_number, loosely

_IN_BRACKETS = re.compile(r"[(\[].*[)\]]")
_UNIT = re.compile(
    r"(in )?(([kcmnµμuMGh]?(g|l|L|m|s|M|V|A|W|J|N|Pa|Hz|Gy|mol|bar|K)|°[CF]?|deg ?[CF]?"
    r"|%|ppm|ppb|rpm|psi|h|hr|min|sec|d|lb"
    r"|(day|hour|minute|second|week|month|year|count|unit|percent)s?|1)[²³23]?[/·* ]?)+"
    r"|.*[a-z]/[a-zµμ].*|.*[%°].*"
)
_NO_UNIT = re.compile(r"[-\u2010-\u2015\u2212]{1,3}|/")
# These may stand in for a result, and so are no unit or footnote. Only `MISSING` are read as missing values.
_PLACEHOLDER = re.compile(r"#.+|n/?a|n\.[ad]\.|nan|null|none|missing|\?+|\.", re.I)
_FOOTNOTE = re.compile(r"[*†‡§#¹²³]|\(?[a-z0-9]\)\s|(notes?|n\.?b\.?|legend)$|[^:]{1,30}:(\s|$)", re.I)


def numeric_columns(body: list[Row]) -> list[int]:
    """Return the columns in which at least half of the filled cells are numbers, in the first 200 rows."""
    columns = zip(*(cells for _, cells in body[:200]), strict=True)
    filled = ([cell for cell in column if cell and cell not in MISSING] for column in columns)
    return [j for j, cells in enumerate(filled) if 2 * sum(map(is_number, cells)) >= max(len(cells), 1)]


def whole_header(
    above: list[Row], header: Row, body: list[Row], wanted: Collection[str]
) -> tuple[list[str], list[Row]]:
    """Return the column names, and the body without any rows of units or further names.

    Names that merged cells have spread over two rows are joined into one row.
    """
    names = list(header[1])
    for _ in range(2):
        if len(body) < 2 or not _continues(names, body[0][1], body[1:], wanted):
            break
        names, body = _joined(names, body[0][1], wanted, body[1:]), body[1:]
    used = [any(cells[j] for _, cells in body[:200]) for j in range(len(names))]
    if above and above[-1][0] == header[0] - 1 and sum(map(bool, above[-1][1])) > 1:
        upper = [cell if used[j] and not is_number(cell) else "" for j, cell in enumerate(above[-1][1])]
        names = _joined(upper, names, wanted, None)
    for j in range(1, len(names)):  # a name that spans two columns, with its data in the second
        if names[j - 1] and not names[j] and used[j] and not used[j - 1] and loosely(names[j - 1]) in wanted:
            names[j - 1 : j + 1] = "", names[j - 1]
    return names, body


def _continues(names: list[str], cells: list[str], rest: list[Row], wanted: Collection[str]) -> bool:
    """Return whether a row continues the header with units or more names, and is not mistyped data."""
    numeric = numeric_columns(rest)
    words = [cells[j] for j in numeric if cells[j]]
    levels = any(
        cell and any(cell == row[j] for _, row in rest[:200])
        for j, cell in enumerate(cells)
        if j not in numeric and not _NO_UNIT.fullmatch(cell)
    )
    values = any(is_number(cell) or isinstance(cell, Text) or _PLACEHOLDER.fullmatch(cell) for cell in words)
    if not words or levels or values:
        return False
    if any(loosely(cell) in wanted for cell in words) or any(cells[j] and not names[j] for j in numeric):
        return True
    # A dash under a name says that it has no unit. Where dashes come again, they stand for missing values.
    dashes = {cell for cell in words if _NO_UNIT.fullmatch(cell)}
    if dashes and len(words) == len(numeric) > 1 and not any(cell[0].isdigit() for cell in words):
        return not any(row[j] in dashes for _, row in rest[:200] for j in numeric)
    alone = len(numeric) > 1 and sum(map(bool, cells)) == 1 and not words[0][0].isdigit()
    return alone or any(_is_unit(cell) and (not cell[0].isdigit() or "/" in cell) for cell in words)


def _is_unit(cell: str) -> bool:
    """Return whether a cell looks like a unit, such as "mg/L" or anything short in brackets."""
    return len(cell) < 40 and bool(_IN_BRACKETS.fullmatch(cell) or (len(cell) < 14 and _UNIT.fullmatch(cell)))


def _joined(upper: list[str], lower: list[str], wanted: Collection[str], body: list[Row] | None) -> list[str]:
    """Return one row of names from two. Names that repeat take their group's name in front.

    With a `body`, the upper row is the header and the lower one may hold units. Without one, the lower row is
    the header.
    """
    spans = [
        bool(name) and j + 1 < len(upper) and not upper[j + 1] and bool(lower[j + 1])
        for j, name in enumerate(upper)
    ]
    names, groups = list[str](), list[str]()
    for j, (top, bottom) in enumerate(zip(upper, lower, strict=True)):
        is_name = (
            loosely(bottom) in wanted or not top or body is None or (spans[j] and loosely(top) not in wanted)
        )
        names.append(bottom if bottom and is_name else top)
        groups.append(top or "".join(groups[-1:]))
    return [
        f"{group} {name}" if name and names.count(name) > 1 and group not in ("", name) else name
        for group, name in zip(groups, names, strict=True)
    ]


def without_footnotes(body: list[Row], what: str) -> list[Row]:
    """Return the body without its footnotes: lines of prose under the last row that looks like data."""
    numeric, first = numeric_columns(body), len(body)
    while first > 1 and not _is_record(body[first - 1][1], numeric):
        first -= 1
    for i in range(first, len(body)):
        j, text = next((j, cell) for j, cell in enumerate(body[i][1]) if cell)
        apart, words = body[i][0] > body[i - 1][0] + 1, len(text.split())
        if (
            isinstance(text, Text)
            or any(text == cells[j] for _, cells in body[:first])
            or (_PLACEHOLDER.fullmatch(text) and words == 1)
        ):
            continue
        wide = len(body[i][1]) > 1 or j in numeric
        if (_FOOTNOTE.match(text) and (wide or apart)) or (wide and apart and not is_number(text)):
            return body[:i]
        if words > 1 and j in numeric and not text[0].isdigit():
            return body[:i]
        if wide and words > 5:  # a level is seldom so long
            warn(f"{what}, row {body[i][0]}, is taken as a footnote, and left out with any rows below it.")
            return body[:i]
    return body


def _is_record(cells: list[str], numeric: list[int]) -> bool:
    """Return whether a row is data and not a footnote, mainly by its numbers in the `numeric` columns.

    Commas may have cut a footnote into cells, and one of those may be a year.
    """
    text = next(cell for cell in cells if cell)
    prose = not is_number(text) and (len(text.split()) > 3 or bool(_FOOTNOTE.match(text)))
    if not numeric:
        return all(cells) and not (prose and (len(cells) == 1 or text[0] in "*†‡§"))
    numbers = sum(is_number(cells[j]) for j in numeric)
    prose = prose and (bool(_FOOTNOTE.match(text)) or cells.index(text) in numeric)
    return numbers >= min(len(numeric), 2) or (numbers > 0 and not prose)
