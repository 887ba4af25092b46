"""Functions to read files, and to write them so that a failure leaves the earlier versions as they were."""

import contextlib
import numbers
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
from .cells import is_ambiguous, needs_guard
from .workbooks import workbook_bytes


def read_bytes(path: Path, limit: limits.Limit = limits.FILE_BYTES) -> bytes:
    """Return a file's bytes. Raise if it cannot be read, or is larger than `limit`."""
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
    """Write each file under a temporary name, and move them into place only once all are on the disk."""
    drafts: dict[Path, Path] = {}
    try:
        for path, content in contents.items():
            place = path.resolve()  # a symbolic link stays a link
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
    """Return a data frame as the bytes of a CSV, TSV or xlsx file.

    Text that a spreadsheet would run or misread gets a leading apostrophe.
    """
    if any(name is not None for name in table.index.names):
        table = table.reset_index()
    plain = table.astype(object).where(table.notna(), None)
    rows = [list(table.columns), *plain.itertuples(index=False, name=None)]
    if choice("file ending", ending, [".csv", ".tsv", ".xlsx"]) == ".xlsx":
        return workbook_bytes(rows)
    delimiter = "\t" if ending == ".tsv" else ","
    return "".join((delimiter.join(map(_written, row)) or '""') + "\n" for row in rows).encode()


def _written(value: Any) -> str:
    """Return a value as a cell of a text file, guarded and quoted where necessary."""
    if not isinstance(value, str):
        text = "" if value is None else str(value)
        text += "0" * (isinstance(value, numbers.Real) and is_ambiguous(text))  # 1.125 could be thousands
    else:
        text = "'" * needs_guard(value) + value
    return '"' + text.replace('"', '""') + '"' if re.search(r'["\r\n\t,;]', text) else text
