"""The reading and writing of Excel workbooks (xlsx)."""

import io
import math
import numbers
import re
import warnings
from pathlib import Path
from typing import Any

from ..base import limits
from ..base.errors import DesignError
from .cells import Row, Share, Text, Uncomputed, as_text, needs_guard

_HAS_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")
_ESCAPE = re.compile(r"_x(00[0-9A-Fa-f]{2})_")  # a character by its code. 005F is the underscore itself.


def read_workbook(data: bytes, path: Path) -> dict[str, list[Row]]:
    """Return the non-empty rows of each sheet in a workbook's bytes, by name. `path` is for messages."""
    import zipfile

    from openpyxl import load_workbook

    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        limits.FILE_BYTES.check(f"Unpacked, {path}", sum(member.file_size for member in archive.infolist()))
        data = _with_escapes_kept(archive) or data
        parts = [name for name in archive.namelist() if name.endswith(".xml") and "worksheets/" in name]
        with warnings.catch_warnings(action="ignore"):  # openpyxl warns of features that do not matter here

            def sheets(values: bool) -> Any:
                """Return the worksheets, whose cells hold the saved `values` or else the formulas."""
                return load_workbook(
                    io.BytesIO(data), read_only=True, data_only=values, keep_links=False
                ).worksheets

            has_formulas = any(_HAS_FORMULA.search(archive.read(name)) for name in parts)
            formulas = (
                {sheet.title: _formulas(sheet, path) for sheet in sheets(False)} if has_formulas else {}
            )
            # Some programs save a 0 for every formula, and ask Excel to compute them all.
            zeros = has_formulas and any(
                b'fullCalcOnLoad="1"' in archive.read(name)
                for name in archive.namelist()
                if name.endswith("workbook.xml")
            )
            return {
                sheet.title: _rows(sheet, formulas.get(sheet.title, {}), zeros, path)
                for sheet in sheets(True)
            }
    except DesignError:
        raise
    except Exception:  # a damaged archive can fail in any of several libraries
        raise DesignError(f"{path} is not an xlsx workbook, or is damaged. Save it as xlsx or CSV.") from None


def _with_escapes_kept(archive: Any) -> bytes | None:
    """Return a copy of a workbook with its escaped underscores in lower case, or None if it has none.

    openpyxl would drop the escape in upper case.
    """
    import zipfile

    strings = [name for name in archive.namelist() if name.endswith("sharedStrings.xml")]
    if not any(b"_x005F_" in archive.read(name) for name in strings):
        return None
    with zipfile.ZipFile(out := io.BytesIO(), "w") as copy:
        for name in archive.namelist():
            part = archive.read(name)
            copy.writestr(name, part.replace(b"_x005F_", b"_x005f_") if name in strings else part)
    return out.getvalue()


def _formulas(sheet: Any, path: Path) -> dict[tuple[int, int], str]:
    """Return the text of each formula in a sheet, by its row (from 1) and its column (from 0)."""
    sheet.reset_dimensions()  # other programs record them wrongly
    formulas = dict[tuple[int, int], str]()
    for number, row in enumerate(sheet.iter_rows(), 1):
        limits.CELLS.check(str(path), number)
        formulas |= {
            (number, j): str(getattr(cell.value, "text", cell.value))
            for j, cell in enumerate(row)
            if cell.data_type == "f"
        }
    return formulas


def _rows(sheet: Any, formulas: dict[tuple[int, int], str], zeros: bool, path: Path) -> list[Row]:
    """Return a sheet's non-empty rows, all of one length, with `Uncomputed` for a formula with no value.

    `zeros` says that the workbook asks to be recalculated. Saved values that are all 0 then count as none.
    """
    sheet.reset_dimensions()
    rows, width, unsure = list[Row](), 1, {}
    for number, row in enumerate(sheet.iter_rows(), 1):
        cells = list(map(_cell, row))
        for j, raw in enumerate(row if formulas else ()):
            if (number, j) in formulas and raw.value is None and raw.data_type != "str":
                cells[j] = Uncomputed(formulas[number, j])
            elif (number, j) in formulas:
                unsure[len(rows), j] = formulas[number, j], raw.value
        if any(cells):
            rows.append((number, cells))
            width = max(width, *(j for j, cell in enumerate(cells, 1) if cell))
        limits.CELLS.check(str(path), max(len(rows) * width, number))
    if zeros and all(value == 0 for _, value in unsure.values()):
        for (i, j), (formula, _) in unsure.items():
            rows[i][1][j] = Uncomputed(formula)
    return [(number, cells[:width] + [""] * (width - len(cells))) for number, cells in rows]


def _cell(cell: Any) -> str:
    """Return a workbook's cell as text, noting whether it was marked as text or shown as a percentage."""
    if isinstance(value := cell.value, str):
        value = _ESCAPE.sub(lambda match: chr(int(match[1], 16)), value)
        return Text(value) if value.strip() and cell.style_array.quotePrefix else as_text(value)
    if (
        isinstance(value, int | float)
        and not isinstance(value, bool)
        and "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format)
    ):
        return Share(as_text(value))
    return as_text(value)


def workbook_bytes(rows: list[Any]) -> bytes:
    """Return the bytes of a workbook with these rows on its one sheet."""
    from openpyxl import Workbook
    from openpyxl.utils.exceptions import IllegalCharacterError

    book, out = Workbook(), io.BytesIO()
    try:
        for i, row in enumerate(rows, 1):
            for j, value in enumerate(row, 1):
                _fill(book.active.cell(i, j), value)
    except (ValueError, IllegalCharacterError) as error:
        raise DesignError(f"A workbook cannot hold this table ({error}). Save it as CSV.") from None
    book.save(out)
    return out.getvalue()


def _fill(cell: Any, value: Any) -> None:
    """Write a value into a cell so that it reads back unchanged, and so that text is never a formula."""
    if isinstance(value, str):  # XML would turn a carriage return into a line feed
        cell.value = re.sub(r"_(?=x[0-9A-Fa-f]{4}[_\r])", "_x005F_", value).replace("\r", "_x000D_")
        cell.data_type, cell.quotePrefix = "s", needs_guard(value)
    elif isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral):
        # Excel has no infinity, and openpyxl would drop a float's last digit.
        cell.value = repr(float(value))
        cell.data_type = "n" if math.isfinite(value) else "s"
    else:
        cell.value = value
