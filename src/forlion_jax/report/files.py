"""Writing files so that a failure leaves the earlier ones as they were."""

import contextlib
import csv
import io
import os
import re
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..errors import DesignError

# A spreadsheet runs a cell that begins like this, unless it is a plain number or a lone sign.
_FORMULA = re.compile(r"'*(?![+-]([\d.]*)\Z)[=+\-@\t\r]")


def write_together(texts: Mapping[Path, str]) -> None:
    """Write every file beside its place first, and move them in only once all are complete."""
    drafts = {path: path.parent / f".{uuid.uuid4().hex}.part" for path in texts}
    try:
        for path, text in texts.items():
            if path.is_dir():
                raise IsADirectoryError(0, "it is a folder")
            path.parent.mkdir(parents=True, exist_ok=True)
            drafts[path].write_text(text, encoding="utf-8", newline="")
        for path, draft in drafts.items():
            os.replace(draft, path)
    except OSError as error:
        raise DesignError(f"Cannot write {path}: {error.strerror}. Choose another place.") from None
    finally:
        for draft in drafts.values():
            with contextlib.suppress(OSError):
                draft.unlink()


def csv_text(table: Any) -> str:
    """A data frame as CSV. Text that a spreadsheet would run gets a leading apostrophe."""
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    for row in [table.columns, *table.itertuples(index=False, name=None)]:
        writer.writerow(
            [f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell for cell in row]
        )
    return out.getvalue()


def unguarded(cell: str) -> str:
    """A cell of `csv_text`, as it was."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell
