"""The meaning of a pilot's rows: how often each occurred, its choice set, and whether it has a result."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..base import limits
from ..base.checks import distinct_names, instance, sequence
from ..base.errors import DesignError, warn
from ..files.cells import loosely, plain_values
from ..files.table import Table
from ..space.factors import as_settings
from ..space.space import OPT_OUT, Space, attributes, has_opt_out, set_size_of, sheet_columns
from ..study.blocks import block_columns
from .observations import counts_in

_FREQUENCY = re.compile(r"freq(s|uency|uencies)?")
_MAYBE_FREQUENCY = re.compile(r"n|n_?obs|counts?|num(ber)?|cases|weights?|wts?|w|reps?|times")
_OPT_OUT_COLUMNS = OPT_OUT, "no_choice", "no.choice.cte"  # The others are those of cbcTools and idefix.
_AS_THEY_ARE = "To take the rows in their order, pass sets=False."


class Rows(NamedTuple):
    """A table with a whole setting in each row, its response columns, and how often each row occurred.

    Attributes:
        is_kept: whether each row or choice set of the data as they were given is among these.
    """

    table: Table
    responses: Sequence[str]
    frequencies: np.ndarray
    is_kept: np.ndarray

    def repeated(self) -> Table:
        """Return the table with each row as many times as it occurred."""
        if (self.frequencies == 1).all():
            return self.table
        limits.SHEET.check("The data, with each row repeated by its count,", self.frequencies.sum())
        return self.table.subset(np.arange(len(self.table)).repeat(self.frequencies.astype(int)))


def usable_rows(
    table: Table,
    space: Space,
    responses: Sequence[str],
    *,
    counts: Any = None,
    sets: Any = None,
    categories: Any = None,
    partial: bool = False,
) -> Rows:
    """Return the rows that have a response and a count above 0, and warn of those that have no response.

    Args:
        counts, sets, categories: as `fit` takes them.
        partial: whether a row is of use with only some of its responses.
    """
    instance("`counts`", counts or "", str, "the name of a column")
    if counts and loosely(counts) in map(loosely, [*sheet_columns(space), *responses]):
        raise DesignError(f"`counts` names {counts!r}, which is a factor or a response. Name another column.")
    size = _rows_in_a_setting(table, space)
    if size > 1:
        table = _opt_out_last(_set_by_set(table, space, responses, sets), space)
    elif sets:
        raise DesignError("`sets` is for a questionnaire, with a row for each alternative. Leave it out.")
    empty = np.column_stack(
        [table.empty(name, () if categories is None else categories) for name in responses]
    )
    unusable = (empty.all(axis=1) if partial else empty.any(axis=1)).reshape(-1, size).max(axis=1)
    _report_empty(table, responses, empty, unusable)
    table = table.subset(np.flatnonzero(~unusable.repeat(size)))
    frequencies = counts_in(table, counts) if counts else np.ones(len(table))
    if len(unequal := np.flatnonzero(np.ptp(frequencies.reshape(-1, size), axis=1))):
        raise table.fault(size * unequal[0], counts, "Give every row of a choice set the same count.")
    if not frequencies.any():
        raise DesignError(f"Every count in {counts!r} is 0, so there is nothing to fit. Check `counts`.")
    table = table.subset(np.flatnonzero(frequencies))
    is_kept = ~unusable
    is_kept[~unusable] = frequencies[::size] > 0
    return Rows(*_side_by_side(table, space, responses), frequencies[frequencies > 0][::size], is_kept)


def settings_by_row(table: Table, space: Space) -> Table:
    """Return a design's table with a row for each setting. A questionnaire gets a row for each choice set."""
    if _rows_in_a_setting(table, space) == 1:
        return table
    return _side_by_side(_opt_out_last(_set_by_set(table, space, (), None), space), space, ())[0]


def _rows_in_a_setting(table: Table, space: Space) -> int:
    """Return the size of a choice set if the table has a row for each alternative, and otherwise 1."""
    return 1 if table.has(space.names[0]) else set_size_of(space) + has_opt_out(space)


def _report_empty(table: Table, responses: Sequence[str], empty: np.ndarray, unusable: np.ndarray) -> None:
    """Warn of the empty responses, or raise if they leave nothing."""
    if not empty.any():
        return
    row, column = np.argwhere(empty)[0]
    place = table.place(int(row), responses[column])
    if unusable.all():
        raise DesignError(
            f"{place} is empty, and no row is complete. Fill in the responses, with 0 where a count is none."
        )
    lost = (
        f"{unusable.sum():,} of {len(unusable):,} {'choice sets' if len(unusable) < len(empty) else 'rows'}"
    )
    warn(
        f"{place} is empty. The fit leaves out every empty response ({empty.sum():,} in all)"
        + f", and with them {lost}" * bool(unusable.any())
        + ". If an empty cell means 0, write that."
    )


def _set_by_set(table: Table, space: Space, responses: Sequence[str], sets: Any) -> Table:
    """Return a questionnaire with the alternatives of each set in rows that follow each other."""
    size = _rows_in_a_setting(table, space)
    if len(responses) > 1 or (len(table) % size and not sets):
        raise DesignError(
            f"{table.what} must have a row for each of the {size} alternatives of each set, and one "
            "column of responses: 1 for the chosen one and 0 for the others, or how many chose each."
        )
    if not sets:
        if sets is None:
            _check_order_of_rows(table, space, responses)
        return table
    names = distinct_names(
        "The names in `sets`", [sets] if isinstance(sets, str) else sequence("`sets`", sets)
    )
    labels = np.column_stack([table.groups(name) for name in names])
    _, groups, sizes = np.unique(labels, axis=0, return_inverse=True, return_counts=True)
    if len(odd := np.flatnonzero(sizes[groups.ravel()] != size)):
        raise table.fault(
            odd[0],
            names[0],
            f"That set has {sizes[groups.ravel()[odd[0]]]} rows, and the space's sets have {size}. If each "
            "respondent's sets are numbered afresh, give `sets` a list with the respondent's column too.",
        )
    return table.subset(np.argsort(groups.ravel(), stable=True))


def _opt_out_last(table: Table, space: Space) -> Table:
    """Return a questionnaire whose sets are in order with any opt-out as the last row of each.

    That row is the one that a column `none` marks, or else the one with no attributes.
    """
    if not has_opt_out(space):
        return table
    marker = next(filter(table.has, _OPT_OUT_COLUMNS), None)
    is_blank = np.all([table.empty(name) for name in sheet_columns(space)], axis=0)
    size = set_size_of(space) + 1
    is_opt_out = (is_blank if marker is None else counts_in(table, marker) > 0).reshape(-1, size)
    if len(odd := np.flatnonzero(is_opt_out.sum(axis=1) != 1)):
        raise DesignError(
            f"{table.place(odd[0] * size, marker or sheet_columns(space)[0])} begins a set that does not "
            f"have exactly one opt-out. Mark that row of each set with a 1 in a column {OPT_OUT!r}."
        )
    firsts = size * np.arange(len(is_opt_out))
    return table.subset((firsts[:, None] + np.argsort(is_opt_out, stable=True)).ravel())


def _check_order_of_rows(table: Table, space: Space, responses: Sequence[str]) -> None:
    """Raise if a questionnaire shows signs that its sets are not in rows that follow each other."""
    size = _rows_in_a_setting(table, space)
    remedy = (
        "Name the column that numbers the sets with `sets`, or put each set in rows that follow each other."
    )

    def follow(labels: Sequence[Any]) -> bool:
        """Return whether each run of `size` rows has a single label."""
        return all(len(set(labels[first : first + size])) == 1 for first in range(0, len(labels), size))

    if table.has("set"):
        if not follow(table.groups("set").tolist()):
            raise DesignError(
                f"In {table.described}, the {size} rows of a 'set' do not follow each other. {remedy}"
            )
        return
    unused_columns = {name: table.cells(name) for name in _unused(table, [*sheet_columns(space), *responses])}
    numberings = [name for name, cells in unused_columns.items() if set(Counter(cells).values()) == {size}]
    if any(follow(unused_columns[name]) for name in numberings):
        return
    if numberings and len(table) > size**2:  # With fewer rows, it may number the alternatives.
        raise DesignError(
            f"In {table.described}, {numberings[0]!r} seems to number the choice sets, and a set's rows do "
            f"not follow each other. {remedy} {_AS_THEY_ARE}"
        )
    chosen = plain_values(table.cells(responses[0])) if responses else None
    one_each = chosen is not None and set(chosen) == {0, 1} and size * chosen.sum() == len(table)
    if (
        chosen is not None
        and one_each
        and len(odd := np.flatnonzero(chosen.reshape(-1, size).sum(axis=1) != 1))
    ):
        raise DesignError(
            f"{table.place(size * odd[0], responses[0])} begins {size} rows that do not have exactly one "
            f"choice, so they seem not to be one set. {remedy} {_AS_THEY_ARE}"
        )


def _side_by_side(table: Table, space: Space, responses: Sequence[str]) -> tuple[Table, Sequence[str]]:
    """Return a table with a row for each setting, and its responses, from rows that are in order."""
    if (size := _rows_in_a_setting(table, space)) == 1:
        return table, responses
    wide: dict[str, Any] = {
        f"{name}@{j + 1}": counts_in(table, name)[j::size] for name in responses for j in range(size)
    }
    products = table.subset(np.flatnonzero(np.arange(len(table)) % size < (count := set_size_of(space))))
    for name, factor in attributes(space).items():
        column = products.coordinates(name, factor)
        column = as_settings(factor, column) if getattr(factor, "labels", None) else column
        wide |= {f"{name}@{j + 1}": column[j::count] for j in range(count)}
    wide |= {
        name: table.cells(name)[::size]
        for name in block_columns(table.has, sheet_columns(space))
        if not responses
    }
    return Table(wide), [f"{name}@{j + 1}" for name in responses for j in range(size)]


def check_no_frequencies(
    table: Table, space: Space, responses: Sequence[str], used: Sequence[str], units: bool
) -> None:
    """Raise if a column that was not named seems to say how often each row occurred, or warn if one may.

    Args:
        used: the other columns that were named, such as that of the trials.
        units: whether each row is read as one unit and its category.
    """
    read = [name for name in (*sheet_columns(space), *responses) if table.has(name)]
    for name in _unused(table, [*read, *used]):
        values = plain_values([cell for cell in table.cells(name) if cell])
        if values is None or (values % 1).any() or values.min() < 0 or values.max() < 2:
            continue
        # A table of frequencies lists each combination once, where units would repeat some.
        rows = list(zip(*map(table.cells, read), strict=True))
        settings, categories = {row[:-1] for row in rows}, {row[-1] for row in rows}
        distinct = len(set(rows)) == len(rows) and len(responses) == 1
        tabulated = distinct and units and len(settings) < len(rows)
        crossed = tabulated and len(rows) == len(settings) * len(categories) and np.ptp(np.diff(values)) > 0
        remedy = f"If it does, pass counts={name!r}. If not, pass counts=False."
        if (
            _FREQUENCY.fullmatch(key := loosely(name))
            or crossed
            or (tabulated and _MAYBE_FREQUENCY.fullmatch(key))
        ):
            raise DesignError(
                f"In {table.described}, {name!r} seems to say how many times each row occurred. {remedy}"
            )
        if distinct and (key == "n" or (key in ("count", "counts") and len(settings) < len(rows))):
            warn(
                f"In {table.described}, {name!r} is not used, and may say how often each row occurred. "
                f"{remedy}"
            )


def _unused(table: Table, used: Sequence[str]) -> list[str]:
    """Return the names of the other columns, but for any that two columns share."""
    taken, names = set(map(loosely, used)), Counter(table.names or ())
    return [name for name, count in names.items() if count == 1 and loosely(name) not in taken]
