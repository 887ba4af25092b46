"""The reader of a config's [factors] and [space]."""

from typing import Any

from ..base import limits
from ..base.checks import instance, whole
from ..base.errors import DesignError
from ..files.table import Table
from ..space.factors import Continuous, Discrete, Times
from ..space.space import Space
from .entries import Folder, checked_table, one_of, pair

OUTPUT_COLUMNS = ("weight", "run")


def read_space(factors: Any, region: Any, folder: Folder) -> tuple[Space, dict[str, float]]:
    """Return the space that [factors] and [space] describe, and the `step` of each factor that has one."""
    beside_factors, beside_table = ["allowed", "constraints", "mixture", "total"], ["table", "capacity"]
    checked_table("[space]", region, [*beside_factors, *beside_table, "sets", "opt_out"])
    if "sets" in region:
        space, grid = read_space(
            factors, {key: region[key] for key in region if key not in ("sets", "opt_out")}, folder
        )
        return space.sets(region["sets"], region.get("opt_out", False)), grid
    if "opt_out" in region:
        raise DesignError(
            "`opt_out` goes with `sets` in [space], such as sets = 2. Add that, or leave it out."
        )
    if ("table" in region) == (factors is not None):
        raise DesignError("Give either [factors], or `table` in [space].")
    if factors is None:
        checked_table("[space], beside `table`,", region, beside_table)
        space, grid = _candidates(folder.table("`table`", region["table"]), region.get("capacity")), {}
    else:
        checked_table("[space], beside [factors],", region, beside_factors)
        instance("[factors]", factors, dict, "a table")
        space = Space({name: read_factor(name, entry) for name, entry in factors.items()}, **region)
        grid = {name: entry["step"] for name, entry in factors.items() if "step" in entry}
    for name in space.names:
        if name.strip().lower() in OUTPUT_COLUMNS:
            raise DesignError(f"The factor {name!r} is named like a column of the output. Rename it.")
    return space, grid


def _candidates(table: Table, capacity: Any) -> Space:
    """Return the space whose settings are a table's rows. `capacity` may name a column of capacities."""
    names = table.header()
    try:
        columns = {name: table.levels(j) for j, name in enumerate(names)}
    except DesignError as error:
        raise DesignError(
            f"{error} Each column of a candidate table is a factor: delete any that is not."
        ) from None
    instance("`capacity`", capacity, (str, type(None)), "the name of a column")
    return Space.from_table(columns, capacity and names[table.index(capacity)])


def read_factor(name: str, entry: Any) -> Any:
    """Return the factor that an entry with `range`, `levels` or `times` describes."""
    where, kinds = f"factor {name!r}", ["range", "levels", "times"]
    kind = one_of(where, checked_table(where, entry, [*kinds, "step", "samples"]), kinds)
    try:
        if "samples" in entry and kind != "range":
            raise DesignError("`samples` goes with `range`, which is then the window of each. Leave it out.")
        if kind == "times":
            return Times(entry["times"])
        if kind == "range":
            ends = pair("`range`", entry["range"], "[low, high]")
            if "samples" not in entry:
                return Continuous(*ends)
            limits.FACTORS.check("`samples`", count := whole("`samples`", entry["samples"], 1))
            return Times([ends] * count)
        if "step" in entry:
            raise DesignError("`step` goes with `range`, not with `levels`. Leave it out.")
        return Discrete(entry["levels"])
    except DesignError as error:
        raise DesignError(f"Factor {name!r}: {error}") from None
