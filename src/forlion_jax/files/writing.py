"""Reading files, and writing them so that a failure leaves the earlier ones as they were."""

import contextlib
import csv
import io
import itertools
import os
import re
import shutil
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..base import limits
from ..base.checks import choice
from ..base.errors import DesignError

# A spreadsheet runs a cell that begins like this, unless it is a plain number or a lone sign.
_FORMULA = re.compile(r"'*(?![+-]([\d.]*)\Z)[=+\-@\t\r]")


def read_bytes(path: Path, limit: limits.Limit = limits.FILE_BYTES) -> bytes:
    try:
        with path.open("rb") as file:
            limit.check(str(path), size := os.fstat(file.fileno()).st_size)
            data = file.read(size or limit.most + 1)  # a pipe has no size
    except DesignError:
        raise
    except (OSError, ValueError) as error:
        raise DesignError(
            f"Cannot read {path}: {getattr(error, 'strerror', error)}. Check the path."
        ) from None
    limit.check(str(path), len(data))
    return data


def write_together(contents: Mapping[Path, str | bytes]) -> None:
    """Write every file beside its place first, and move them in only once all are on the disk."""
    drafts: dict[Path, Path] = {}
    try:
        for path, content in contents.items():
            place = path.resolve()  # a link stays one
            if place.exists() and not place.is_file():
                raise OSError(0, "it is a folder" if place.is_dir() else "it is not a plain file")
            place.parent.mkdir(parents=True, exist_ok=True)
            drafts[place] = place.parent / f".{uuid.uuid4().hex}.part"
            with drafts[place].open("wb") as file:
                if place.exists():
                    shutil.copymode(place, drafts[place])
                file.write(content.encode(errors="replace") if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
        for path, draft in drafts.items():
            os.replace(draft, path)
    except (OSError, ValueError, RuntimeError) as error:
        cause = getattr(error, "strerror", error)
        raise DesignError(f"Cannot write {path}: {cause}. Choose another place.") from None
    finally:
        for draft in drafts.values():
            with contextlib.suppress(OSError):
                draft.unlink()


def table_bytes(table: Any, ending: str = ".csv") -> bytes:
    """A data frame as a file. In a text file, text that a spreadsheet would run gets a leading apostrophe."""
    if any(name is not None for name in table.index.names):
        table = table.reset_index()
    rows = [
        table.columns,
        *table.astype(object).where(table.notna(), None).itertuples(index=False, name=None),
    ]
    if choice("file ending", ending, [".csv", ".tsv", ".xlsx"]) == ".xlsx":
        return _workbook(rows)
    out = io.StringIO()
    writer = csv.writer(out, delimiter="\t" if ending == ".tsv" else ",", lineterminator="\n")
    writer.writerows(
        [f"'{c}" if isinstance(c, str) and _FORMULA.match(c) else c for c in row] for row in rows
    )
    return out.getvalue().encode()


def _workbook(rows: list[Any]) -> bytes:
    from openpyxl import Workbook
    from openpyxl.utils.exceptions import IllegalCharacterError

    book, out = Workbook(), io.BytesIO()
    try:
        for row in rows:
            book.active.append(list(row))
    except (ValueError, IllegalCharacterError) as error:
        raise DesignError(f"A workbook cannot hold this table ({error}). Save it as CSV.") from None
    for cell in itertools.chain.from_iterable(book.active.iter_rows()):
        if isinstance(cell.value, str):
            cell.data_type, cell.quotePrefix = "s", bool(_FORMULA.match(cell.value))
    book.save(out)
    return out.getvalue()


def unguarded(cell: str) -> str:
    """A cell of `table_bytes`, as it was."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell
