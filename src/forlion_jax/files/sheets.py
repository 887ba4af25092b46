"""A file's cells as text, however it was saved."""

import codecs
import io
import itertools
import re
from pathlib import Path
from typing import Any, NamedTuple

from ..base import limits
from ..base.errors import DesignError
from .cells import PLAIN, Row, unguarded
from .workbooks import read_workbook
from .writing import read_bytes

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_MOST_COLUMNS = 2**14


class Sheet(NamedTuple):
    """Rows of one length, none of them empty. A workbook's have no delimiter and no text."""

    rows: list[Row]
    delimiter: str = ""
    text: str = ""


def decoded(data: bytes, path: Path) -> str:
    """UTF-8 with or without a mark, UTF-16, or Windows-1252, with plain line ends."""
    encodings = ["utf-8-sig", "cp1252"]
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif (even := data[::2].count(0)) + (odd := data[1::2].count(0)) > len(data) / 4:
        encodings = ["utf-16-le" if odd > even else "utf-16-be"]
    for encoding in encodings:
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            # Where lines end plainly, a carriage return in quotation marks is part of a cell.
            ends = "\r" in re.sub(r'"[^"]*"', "", text)
            return (re.sub(r"\r+\n|\r", "\n", text) if ends else text).rstrip("\x1a")
    raise DesignError(f"{path} is not a text file. Save it as text, in UTF-8.")


def read_sheets(path: Path) -> dict[str, Sheet]:
    """By name. A text file is one sheet, with no name."""
    data = read_bytes(path)
    if data.startswith(_OLD_EXCEL):
        raise DesignError(
            f"{path} is an old or a locked Excel file. Save it as xlsx or CSV, with no password."
        )
    if data.startswith(_ZIP):
        return {name: Sheet(rows) for name, rows in read_workbook(data, path).items()}
    return {"": _delimited(decoded(data, path), path)}


def _delimited(text: str, path: Path) -> Sheet:
    """The delimiter is the first of tab, semicolon and comma that divides most rows."""
    import pandas as pd

    limits.CELLS.check(str(path), text.count("\n"))
    text = re.sub(r'(?i)\A"?sep=."?$', "", text, flags=re.M)  # Excel's hint
    lines = [line for line in text.split("\n") if line.strip()]
    records = [
        line.strip(" ")
        for line in re.sub(r'(?<![^\n\t;,])("[^"]*")+(?![^\n\t;,])', "q", text).split("\n")
        if line.strip()
    ]
    delimiters = [d for d in "\t;" if 2 * sum(d in line for line in records) > len(records)] + [","]
    body = list(itertools.dropwhile(lambda line: not PLAIN.fullmatch(line.strip()), lines))
    header = "".join(lines[: len(lines) - len(body)][-1:])
    if (
        header
        and "," not in header
        and "," in "".join(body)
        and all(PLAIN.fullmatch(line.strip()) for line in body)
    ):
        delimiters = [";"]  # one column, with decimal commas
    options = {"header": None, "dtype": object, "na_filter": False, "skip_blank_lines": False}
    unquoted = re.sub(r'"[^"]*"', "", text).split("\n")
    for delimiter in delimiters:
        width = max(line.count(delimiter) for line in lines + unquoted) + 1
        if width > _MOST_COLUMNS:
            raise DesignError(f"{path} has more than {_MOST_COLUMNS:,} columns. Give a row for each entry.")
        limits.CELLS.check(str(path), width * len(unquoted))
        try:
            # A full first line tells pandas the width, which it would otherwise take from a title.
            source = io.StringIO(f"{delimiter.join(['-'] * width)}\n{text}")
            frame = pd.read_csv(source, sep=delimiter, skipinitialspace=True, **options)[1:]
        except pd.errors.ParserError as error:
            where = re.search(r"(?:row|line) \d+", str(error))
            raise DesignError(
                f"{path} has a quotation mark that is never closed{f', near {where[0]}' if where else ''}. "
                "Close it, or remove it."
            ) from None
        rows = _rows(frame)
        if 2 * sum(any(cells[1:]) for _, cells in rows) > len(rows):
            break
    return Sheet(rows, delimiter, text)


def _rows(frame: Any) -> list[Row]:
    rows = ([unguarded(cell) for cell in row] for row in frame.to_numpy(object).tolist())
    return [(number, cells) for number, cells in enumerate(rows, 1) if any(cells)]
