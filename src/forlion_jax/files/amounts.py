"""The column of a table of settings that gives each row's weight or number of runs."""

from collections.abc import Collection

from ..base.errors import DesignError, listing

AMOUNTS = ("weight", "weights", "count", "counts")


def amounts_column(what: str, columns: Collection[str], remedy: str, *, made: bool) -> str | None:
    """Return the name of the column of weights or counts, or None if each row is one run.

    `columns` leave out the factors. A column that may instead be a response is refused: any such column
    beside one named `run`, and a weight if the runs have already been `made`.
    """
    present = [name for name in AMOUNTS if name in columns]
    if len(present) > 1:
        raise DesignError(f"{what} has the columns {listing(present)}, and only one can count. {remedy}")
    if present and ("run" in columns or (made and present[0].startswith("weight"))):
        raise DesignError(f"In {what}, {present[0]!r} may be a response, or the number of runs. {remedy}")
    return present[0] if present else None
