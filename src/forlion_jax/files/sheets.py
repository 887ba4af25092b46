"""A file's cells as text, however it was saved."""

import codecs
import io
import itertools
import numbers
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..base import limits
from ..base.errors import DesignError
from .writing import read_bytes, unguarded

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
NUMBER = re.compile(r"[+\u2212-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+\u2212-]?[0-9]+)?")
_MOST_COLUMNS = 2**14

Row = tuple[int, list[str]]  # its number as a spreadsheet shows it, and its cells


class Number(str):
    """A cell that was stored as a number, so its decimal mark is in no doubt."""

    __slots__ = ()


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
            return re.sub(r"\r+\n|\r", "\n", text).rstrip("\x1a")
    raise DesignError(f"{path} is not a text file. Save it as text, in UTF-8.")


def read_sheets(path: Path) -> dict[str, Sheet]:
    """By name. A text file is one sheet, with no name."""
    data = read_bytes(path)
    if data.startswith(_OLD_EXCEL):
        raise DesignError(
            f"{path} is an old or a locked Excel file. Save it as xlsx or CSV, with no password."
        )
    return _workbook(data, path) if data.startswith(_ZIP) else {"": _delimited(decoded(data, path), path)}


def as_text(value: Any) -> str:
    """A cell of a workbook or of a data frame."""
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, bool | np.bool_):
        return str(value)
    # NaN and NaT differ from themselves, and comparing pandas' NA gives NA.
    if value is None or not isinstance(same := value == value, bool | np.bool_) or not same:
        return ""
    if isinstance(value, numbers.Integral):
        return Number(value)
    return Number(repr(float(value)).removesuffix(".0")) if isinstance(value, numbers.Real) else str(value)


def _workbook(data: bytes, path: Path) -> dict[str, Sheet]:
    import zipfile

    from openpyxl import load_workbook

    try:
        unpacked = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist())
        limits.FILE_BYTES.check(f"Unpacked, {path}", unpacked)
        with warnings.catch_warnings(action="ignore"):  # of styles and features that do not matter here
            book = load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
            return {sheet.title: _worksheet(sheet, path) for sheet in book.worksheets}
    except DesignError:
        raise
    except Exception:  # a damaged archive can fail in any of several libraries
        raise DesignError(f"{path} is not an xlsx workbook, or is damaged. Save it as xlsx or CSV.") from None


def _worksheet(sheet: Any, path: Path) -> Sheet:
    sheet.reset_dimensions()  # other programs record them wrongly
    rows, width = list[Row](), 1
    for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
        cells = list(map(as_text, row))
        if any(cells):
            rows.append((number, cells))
            width = max(width, *(j for j, cell in enumerate(cells, 1) if cell))
        limits.CELLS.check(str(path), max(len(rows) * width, number))
    return Sheet([(number, cells[:width] + [""] * (width - len(cells))) for number, cells in rows])


def _delimited(text: str, path: Path) -> Sheet:
    """The delimiter is the first of tab, semicolon and comma that divides most rows."""
    import pandas as pd

    limits.CELLS.check(str(path), text.count("\n"))
    text = re.sub(r'(?i)\A"?sep=."?$', "", text, flags=re.M)  # Excel's hint
    lines = [line for line in text.split("\n") if line.strip()]
    delimiters = [d for d in "\t;" if 2 * sum(d in line.strip() for line in lines) > len(lines)] + [","]
    body = list(itertools.dropwhile(lambda line: not NUMBER.fullmatch(line.strip()), lines))
    header = "".join(lines[: len(lines) - len(body)][-1:])
    if (
        header
        and "," not in header
        and "," in "".join(body)
        and all(NUMBER.fullmatch(line.strip()) for line in body)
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
    rows = ([unguarded(cell.strip()) for cell in row] for row in frame.to_numpy(object).tolist())
    return [(number, cells) for number, cells in enumerate(rows, 1) if any(cells)]
