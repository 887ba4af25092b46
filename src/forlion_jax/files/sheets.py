"""The cells of a file as text, whether it is a workbook or delimited text in any common encoding."""

import codecs
import io
import itertools
import re
from pathlib import Path
from typing import Any, NamedTuple

from ..base import limits
from ..base.errors import DesignError
from .cells import MISSING, PLAIN, Row, is_number, unguarded
from .workbooks import read_workbook

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_MOST_COLUMNS = 2**14
_QUOTED_CELL = re.compile(r'(?<![^\n\t;,])("[^"]*")+(?![^\n\t;,])')
_WORD = re.compile(r'(?:"[^"]*")+(?![^ ])|[^ ]+')


class Sheet(NamedTuple):
    """The non-empty rows of one sheet, all of one length.

    A text file's sheet also has its `delimiter` and its whole `text`. A workbook's has neither.
    """

    rows: list[Row]
    delimiter: str = ""
    text: str = ""


def decoded(data: bytes, path: Path) -> str:
    """Return a file's text with plain line ends, from UTF-8 with or without a BOM, UTF-16 or Windows-1252."""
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


def sheets_in(data: bytes, path: Path) -> dict[str, Sheet]:
    """Return the sheets in a file's bytes, by name. `path` is for messages.

    A text file is one sheet, whose name is empty.
    """
    if data.startswith(_OLD_EXCEL):
        raise DesignError(
            f"{path} is an old or a locked Excel file. Save it as xlsx or CSV, with no password."
        )
    if data.startswith(_ZIP):
        return {name: Sheet(rows) for name, rows in read_workbook(data, path).items()}
    return {"": _delimited(decoded(data, path), path)}


def _delimited(text: str, path: Path) -> Sheet:
    """Split text into a sheet of cells.

    The delimiter is the first of tab, semicolon and comma that divides most rows, or else the space.
    """
    import pandas as pd

    limits.CELLS.check(str(path), text.count("\n"))
    if hint := re.match(r'(?im)"?sep=."?$', text):  # Excel may name the delimiter in a line
        text = text[hint.end() :]
    lines = [line for line in text.split("\n") if line.strip()]
    if _divided_by_spaces(lines):
        return _spaced(text, path)
    masked = _QUOTED_CELL.sub("q", text) if '"' in text else text
    records = [line.strip(" ") for line in masked.split("\n") if line.strip()]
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
        rows = _rows(frame, text, delimiter)
        if 2 * sum(any(cells[1:]) for _, cells in rows) > len(rows):
            break
    return Sheet(rows, delimiter, text)


def _rows(frame: Any, text: str, delimiter: str) -> list[Row]:
    """Return the rows that are not empty. Below the first, most files have nothing to strip from a cell."""
    body, rows = text.partition("\n")[2], frame.to_numpy(object).tolist()
    signs = set(" '\"\t\r\v\f\x1c\x1d\x1e\x1f") - {delimiter}
    tidy = body.isascii() and not any(sign in body for sign in signs)
    for cells in rows[:1] if tidy else rows:
        cells[:] = map(unguarded, cells)
    return [(number, cells) for number, cells in enumerate(rows, 1) if any(cells)]


def _divided_by_spaces(lines: list[str]) -> bool:
    """Return whether these are columns as R's `write.table` writes them, and not one column of phrases."""
    sample = [_WORD.findall(line) for line in lines[:200]]
    if len(sample) < 2 or len({len(words) for words in sample[1:]}) > 1:
        return False
    header, *body = sample
    if len(body[0]) < 2 or len(body[0]) - len(header) not in (0, 1):
        return False
    bare = [word for words in sample for word in words if not word[0] == word[-1] == '"']
    if any(set(word) & set("\t;,") and not PLAIN.fullmatch(word) for word in bare):
        return False
    if all(word[0] == word[-1] == '"' for word in header):
        return len(header) > 1 or body[0][0] == '"1"'
    columns = list(zip(*body, strict=True))
    numeric = [all(is_number(word) or word in MISSING for word in column) for column in columns]
    if all(is_number(line.strip()) for line in lines[1:200]):  # such as 1 000
        return False
    constant = any(len(set(column)) == 1 for column in columns)  # such as the unit in 10 mg
    return sum(numeric) > 1 or (any(numeric) and not constant)


def _spaced(text: str, path: Path) -> Sheet:
    """Return the sheet whose cells lie between runs of spaces."""
    limits.CELLS.check(str(path), len(text.split()))
    lines = [_WORD.findall(line) for line in text.split("\n")]
    width = max(map(len, lines))

    def cell(word: str) -> str:
        """Return a word as a cell, without its quotation marks."""
        is_quoted = len(word) > 1 and word[0] == word[-1] == '"'
        return unguarded(word[1:-1].replace('""', '"') if is_quoted else word)

    rows = [(number, words) for number, words in enumerate(lines, 1) if words]
    if len(rows[0][1]) == width - 1:  # R's row names have no header
        rows[0][1].insert(0, "")
    for number, words in rows:
        if len(words) != len(rows[0][1]):
            raise DesignError(
                f"{path} has its columns between spaces, and row {number} has {len(words)} cells where "
                f"the first has {len(rows[0][1])}. Write NA for a missing number, and put text in quotes."
            )
    return Sheet([(number, list(map(cell, words))) for number, words in rows], " ", text)
