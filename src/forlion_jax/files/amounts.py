"""Which column of a table of settings says how many runs each has."""

from collections.abc import Collection

from ..base.errors import DesignError, listing

AMOUNTS = ("weight", "weights", "count", "counts")


def amounts_column(what: str, columns: Collection[str], remedy: str, *, made: bool) -> str | None:
    """One of `columns`, which leave out the factors; or None if each row is one run.

    Beside a column `run`, it may be a response. So may a weight, for runs that have been `made`.
    """
    found = [name for name in AMOUNTS if name in columns]
    if len(found) > 1:
        raise DesignError(f"{what} has the columns {listing(found)}, and only one can count. {remedy}")
    if found and ("run" in columns or (made and found[0].startswith("weight"))):
        raise DesignError(f"In {what}, {found[0]!r} may be a response, or the number of runs. {remedy}")
    return found[0] if found else None
