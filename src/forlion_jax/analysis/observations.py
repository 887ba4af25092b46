"""A pilot's table as settings and responses."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..base.checks import distinct_names, sequence, whole
from ..base.errors import DesignError, listing, warn
from ..files.cells import as_text, loosely
from ..files.table import Table
from ..space.factors import Continuous, Discrete, as_coordinates
from ..space.rows import row_keys
from ..space.space import Space, with_levels_of

_BINARY = [("yes", "no"), ("y", "n"), ("true", "false"), ("success", "failure"), ("pass", "fail")]
_BINARY += [("passed", "failed"), ("success", "fail"), ("positive", "negative"), ("present", "absent")]
_TOTAL = re.compile(r"n|m|size|num(ber)?|.*(total|trial|tested|exposed|treated).*")


class Settings(NamedTuple):
    """The distinct settings among a pilot's rows.

    Attributes:
        rows: which of `points` each row of the table is at.
        space: a space that has all the levels in `points`.
    """

    points: Float[np.ndarray, "points factors"]
    rows: Int[np.ndarray, " rows"]
    space: Space

    def summed(self, values: Float[np.ndarray, "rows columns"]) -> Float[np.ndarray, "points columns"]:
        """Return the sums of `values` over the rows at each point."""
        return np.column_stack([np.bincount(self.rows, column, len(self.points)) for column in values.T])

    def by_block(self, blocks: np.ndarray | None) -> tuple["Settings", np.ndarray]:
        """Return the settings with each once in every block that it is in, and the blocks of each."""
        if blocks is None:
            return self, np.zeros(len(self.points), int)
        pairs, rows = np.unique(np.column_stack([self.rows, blocks]), axis=0, return_inverse=True)
        return Settings(self.points[pairs[:, 0]], rows.ravel(), self.space), pairs[:, 1:]


def response_names(responses: Any, space: Space) -> tuple[str, ...]:
    """Return `responses` as a tuple of names, or raise if it is empty, repeats one or names a factor."""
    listed = [responses] if isinstance(responses, str) else sequence("`responses`", responses)
    if not (names := distinct_names("The names in `responses`", listed)):
        raise DesignError("`responses` is empty. Name the column that holds the response.")
    if both := [name for name in names if name in space.names]:
        raise DesignError(f"{listing(both)} is a factor, and so cannot be a response. Correct `responses`.")
    return names


def settings(table: Table, space: Space, what: str = "The pilot") -> Settings:
    """Return the distinct settings in a pilot's table.

    A pilot may lie outside the region. If that looks like other units or another coding, this warns.
    """
    columns = []
    for name, factor in space.factors.items():
        columns.append(column := table.coordinates(name, factor))
        low, high, odd = column.min(), column.max(), False
        if isinstance(factor, Continuous):
            odd = low > factor.high or high < factor.low
        else:
            try:
                columns[-1] = as_coordinates(factor, name, column)
            except DesignError:
                odd = len(factor.codes) == 2 or low > factor.codes.max() or high < factor.codes.min()
        if odd:
            warn(
                f"{what} has {name} from {low:g} to {high:g}, which is not among the settings of "
                f"{Space({name: factor})}. Check that both have the same units and coding."
            )
    points = np.column_stack(columns)
    # The points are sorted, so that the order of the rows changes neither the fit nor its bootstrap.
    _, first, rows = np.unique(row_keys(points), return_index=True, return_inverse=True)
    return Settings(points[first], rows, with_levels_of(Space(space.factors), points))


def counts_in(table: Table, name: str) -> np.ndarray:
    """Return a column of counts, or raise at the first cell that is not a whole number, 0 or more."""
    values = table.numbers(name)
    if len(bad := np.flatnonzero((values < 0) | (values % 1 != 0) | (values > 2**53))):
        raise table.fault(bad[0], name, "Give a count: a whole number, 0 or more, and not a share.")
    return values


def outcomes_in(table: Table, name: str, outcomes: Any) -> np.ndarray:
    """Return a column of responses, or raise at the first cell that is not a possible outcome.

    `outcomes` is "counts", an open interval (low, high), or a tuple that holds a tuple of values.
    """
    if outcomes == "counts":
        return counts_in(table, name)
    values = table.numbers(name)
    if len(outcomes) == 1:
        possible, remedy = np.isin(values, outcomes[0]), f"Give one of {listing(outcomes[0])}."
    else:
        possible = (values > outcomes[0]) & (values < outcomes[1])
        remedy = (
            f"Give a number above {outcomes[0]:g}"
            + f" and below {outcomes[1]:g}" * (outcomes[1] < np.inf)
            + "."
        )
    if not possible.all():
        raise table.fault(int(possible.argmin()), name, remedy)
    return values


def category_counts(
    table: Table, names: Sequence[str], count: int, trials: Any, categories: Any, binary: bool
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return each row's count in each of `count` categories, and the categories' names.

    `names` is one column of successes out of `trials`, a column of counts for each category, or one column
    with each unit's category. A `binary` model's first category is success.
    """
    if categories is not None and (len(names) > 1 or trials is not None):
        raise DesignError("`categories` goes with one column that holds each unit's category. Leave it out.")
    if trials is not None:
        if len(names) > 1 or count != 2:
            raise DesignError("`trials` goes with one column of successes, in a binary model. Leave it out.")
        successes = counts_in(table, names[0])
        totals = counts_in(table, trials) if isinstance(trials, str) else whole("`trials`", trials, 1)
        if len(bad := np.flatnonzero(successes > totals)):
            raise table.fault(bad[0], names[0], "That is more than the row's trials. Correct one of them.")
        return np.column_stack([successes, totals - successes]), (names[0], f"not {names[0]}")
    if len(names) == count:
        return np.column_stack([counts_in(table, name) for name in names]), tuple(names)
    if len(names) > 1:
        raise DesignError(
            f"The model has {count} categories, and `responses` names {len(names)} columns. Give a column "
            "of counts for each category, or one column with each unit's category."
        )
    labels = _labels(table, names[0], count, categories, binary)
    if all(isinstance(label, str) for label in labels):
        return np.eye(count)[table.positions(names[0], labels)], tuple(labels)
    matches = table.numbers(names[0])[:, None] == np.array(labels, float)
    if len(bad := np.flatnonzero(~matches.any(axis=1))):
        remedy = "Give 0 or 1; for counts of successes, give `trials` their total, or the column of totals."
        raise table.fault(
            bad[0], names[0], remedy if categories is None else f"Give one of {listing(labels)}."
        )
    return matches.astype(float), tuple(map(as_text, labels))


def check_totals(counts: np.ndarray, names: Sequence[str]) -> None:
    """Warn if a column that is read as a category's counts looks like the rows' totals."""
    if len(names) == 1:
        return
    alike = len(counts) > 2 and (counts[:, -1] == counts.max()).all() and counts.max() > 1
    for j, name in enumerate(names):
        named = _TOTAL.fullmatch(loosely(name)) and (2 * counts[:, j] >= counts.sum(axis=1)).all()
        if named or (alike and name == names[-1]):
            sign = "is never less than the others" if named else f"is {counts.max():g} in every row"
            warn(f"{name!r} {sign}, like a total, but is read as a category. Name totals with `trials`.")


def _labels(table: Table, name: str, count: int, categories: Any, binary: bool) -> list[Any]:
    """Return the labels of a column's `count` categories in the model's order, or raise if it is unknown."""
    if categories is not None:
        labels = list(Discrete(categories).levels)
        if len(labels) != count:
            raise DesignError(
                f"The model has {count} categories, and `categories` has {len(labels)}. Correct one."
            )
        return labels
    seen = sorted(set(table.text(name)))
    if table.is_numeric(name):
        if binary:
            return [1, 0]
        if len(values := np.unique(table.numbers(name))) == count:
            return values.tolist()
        raise DesignError(
            f"The model has {count} categories, and column {name!r} has {len(values)}: "
            f"{listing(map(as_text, values))}. Give the model one logit fewer than there are categories."
        )
    for pair in _BINARY * binary:
        if set(map(loosely, seen)) <= set(pair):
            return list(pair)
    raise DesignError(
        f"Column {name!r} holds {listing(seen)}, whose order is not known. List the {count} in `categories`, "
        f"{'with success first' if binary else 'in the order of the logits'}."
    )
