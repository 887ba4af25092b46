"""The detection of rows of totals, means and the like, which are not data."""

import functools
import itertools
import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..base.errors import DesignError, warn
from .cells import MISSING, Response, Row, Text, is_number, is_plain, loosely, plain_values, readings
from .margins import numeric_columns

_SURE = (
    r"(sub-?|grand |overall )?(totals?|totale|totaal|totaux|totales)|sums?|std\.? ?dev(iation)?"
    r"|stdev(\.[sp])?|standard (deviation|error)|st\.? ?dev|summe|gesamt(summe)?|mittelwert|somme|suma"
    r"|moyenne|promedio|[合小总總][計计]|平均[值値]?|итого|всего|среднее"
)
# These words are less sure, since they also occur as levels, names and notes.
_LIKELY = (
    r"averages?|avg|means?|media|median|min(imum)?|max(imum)?|count|n(?![/.]a)|std|s\.?d|s\.?e\.?m?"
    r"|var(iance)?|cv|rsd|range|ci|iqr|quartile|all|overall"
)
_SURE_LABEL = re.compile(rf"\W*({_SURE})\W*", re.I)
_LABEL = re.compile(rf"(?<!\w)({_SURE}|{_LIKELY})(?!\w)|\u03a3", re.I)
_SEARCHED = 20_000  # in a longer table, a summary is known only by its label
_MOST_REPEATS = 100  # in a column of text, a label that comes more often than this is a level

Statistic = Callable[[np.ndarray], Any]
_SPREADS: list[Statistic] = [np.std, functools.partial(np.std, ddof=1)]
_SUM: list[Statistic] = [np.sum]
_MEAN: list[Statistic] = [np.mean]
_COMMON = _SUM + _MEAN + _SPREADS
_RARE: list[Statistic] = [np.median, np.min, np.max, np.ptp, len, np.var, functools.partial(np.var, ddof=1)]
_RARE.append(lambda values: np.std(values, ddof=1) / len(values) ** 0.5)


class _Verdict(NamedTuple):
    """Whether a row is surely or only likely a summary, with the evidence (`sign`) in words for a message."""

    sure: bool = False
    likely: bool = False
    sign: str = ""


def without_summaries(
    header: Sequence[str], body: list[Row], expected: Sequence[str], what: str, doubts: str
) -> list[Row]:
    """Return the rows without those that are surely summaries, with a warning for each that is left out.

    Args:
        doubts: what to do with a row that may be a summary: "keep" it, or "refuse" it. "responses" refuses
            even one that looks like a centre point, since a measurement is seldom just the others' mean.
    """
    table = _Body(header, body, expected, doubts == "responses")
    for i in table.suspects():
        sure, likely, sign = table.by_label(i) if i in table.labels else table.by_numbers(i)
        if sure:
            warn(f"{what}, row {body[i][0]}, is a summary and not data: {sign}. It is left out.")
            table.gone.add(i)
        elif likely and doubts != "keep":
            remedy = "change that label" if i in table.labels else "move it to the top"
            raise DesignError(
                f"{what}, row {body[i][0]}, looks like a summary: {sign}. Delete it; or if it is data, "
                f"{remedy}."
            )
    return [row for i, row in enumerate(body) if i not in table.gone] if table.gone else body


class _Body:
    """The rows below a table's header, with the tests for a summary among them.

    Attributes:
        measured: whether the table holds measured responses.
        numeric: the columns that hold mostly numbers.
        needed: the columns that the caller expects.
        responses: the expected columns that hold results.
        labels: the column and the text of the label, for each row that has one such as "Total".
        gone: the rows that have been found to be summaries so far.
    """

    def __init__(
        self, header: Sequence[str], body: list[Row], expected: Sequence[str], measured: bool
    ) -> None:
        self.rows, self.measured, self.gone = [cells for _, cells in body], measured, set[int]()
        self.columns, self.numeric = list(zip(*self.rows, strict=True)), numeric_columns(body)
        self.needed = [j for j, name in enumerate(header) if loosely(name) in set(map(loosely, expected))]
        results = {loosely(name) for name in expected if isinstance(name, Response)}
        self.responses = [j for j, name in enumerate(header) if loosely(name) in results]
        self.labels: dict[int, tuple[int, str]] = {}
        for j, column in enumerate(self.columns):
            if is_plain(column):
                continue
            if j in self.numeric or j not in self.needed:  # a factor's levels are checked against the space
                words = Counter(c for c in column if c[:1] not in "0123456789+-." and not isinstance(c, Text))
                rare = (word for word, count in words.items() if j in self.numeric or count <= _MOST_REPEATS)
                if label_words := {word for word in rare if len(word) < 40 and _LABEL.search(word)}:
                    self.labels |= {i: (j, cell) for i, cell in enumerate(column) if cell in label_words}

    def suspects(self) -> list[int]:
        """Return the rows that are worth testing: those with a label, with an empty cell, or near the end."""
        count, suspects = len(self.rows), set(self.labels)
        if count <= _SEARCHED:
            full = [column for column in self.columns if 0 < 2 * column.count("") < count]
            gaps = (i for i in range(2, count) if not all(column[i] for column in full))
            suspects.update(itertools.islice(gaps, 200 * bool(full)))
            suspects.update(range(max(count - 4, 2), count))
        return sorted(suspects)

    def by_label(self, i: int) -> _Verdict:
        """Judge a row with a label such as "Total", by its label, its place and its numbers."""
        (j, label), (filled, numbered), follows = self.labels[i], self._filled(i), i - 1 in self.gone
        plain = bool(_SURE_LABEL.fullmatch(label))
        if j in self.numeric or plain or follows:
            agrees = bool(filled) and any(
                all(self._is(i, k, rows, _COMMON + _RARE) for k in filled)
                for rows in self._blocks(i)
                if len(rows) > 1 or j in self.numeric
            )
        else:  # a level may agree by chance, so more is asked
            agrees = len(filled) > 1 and any(
                len(rows) > 2 and all(self._is(i, k, rows, [statistic]) for k in filled)
                for rows in self._blocks(i)
                for statistic in _COMMON
            )
        column = self.columns[j]
        last = len(column) > 4 and all(row in self.labels for row in range(i, len(column)))
        apart = len(set(column)) == len(column) or (j == 0 and not any(column[: min(self.labels)]))
        likely = (plain and (self.measured or last)) or (last and (follows or apart))
        return _Verdict(
            agrees or (j in self.numeric and (plain or j not in self.needed)),
            likely and column.count(label) == 1 and not numbered,
            f"it holds {label!r}",
        )

    def by_numbers(self, i: int) -> _Verdict:
        """Judge a row with no label, by whether it holds the sums, means or spreads of the rows above."""
        (filled, numbered), cells, follows = self._filled(i), self.rows[i], i - 1 in self.gone
        if not all(cells[j] and cells[j] not in MISSING for j in self.responses):  # a run that gave no result
            return _Verdict()
        for rows in (block for block in self._blocks(i) if len(block) > 1 and filled):
            lacking = (
                j for j, cell in enumerate(cells) if not (is_number(cell) if j in self.numeric else cell)
            )
            gap = any(all(self.columns[j][row] for row in rows) for j in lacking)
            if len(filled) < 2 and not gap and not (len(cells) == 1 and len(rows) > 3):
                continue
            sums, means, spreads = (
                all(self._is(i, j, rows, statistics) for j in filled)
                for statistics in (_SUM, _MEAN, _SPREADS)
            )
            if not (sums or means or spreads):
                continue
            row_values, above = self._values[0, filled, i], self._values[0, filled][:, rows]
            varied = any(len(np.unique(column)) > 2 for column in above)
            large = (np.abs(row_values) > np.abs(above).max(axis=1)).sum() >= min(len(filled), 2)
            if large and (gap or varied) and sums:
                sure = gap and len(filled) > 1 and len(rows) > 2
                # Among a few settings, one may be the sum of the others by design.
                likely = len(rows) > (2 if self.measured else 5) and (len(filled) > 1 or self.measured)
                return _Verdict(sure, likely, "its numbers are the sums of those above")
            if numbered or len(rows) < 3:
                continue
            extra_decimals = max(_decimals(cells[j]) - self._most_decimals(j, rows) for j in filled)
            if means:
                # A centre point is the mean of a design too, but has no more decimals than it needs.
                exact = self.measured and varied and np.allclose(row_values, above.mean(axis=1), rtol=1e-12)
                telling = extra_decimals > (not self.measured) or exact or follows
                return _Verdict(
                    gap and telling,
                    telling or (gap and self.measured),
                    "its numbers are the means of those above",
                )
            if (gap or follows or extra_decimals > 0) and len(filled) > 1 and spreads:
                return _Verdict(follows, True, "its numbers are the spreads of those above")
        return _Verdict()

    def _blocks(self, i: int) -> list[np.ndarray]:
        """Return the sets of rows that row i may sum up: the data since the last summary, and all above."""
        earlier = np.delete(np.arange(i), np.array([row for row in self.gone if row < i], int))
        if not len(earlier):
            return []
        run = earlier[earlier > max((row for row in self.gone if row < earlier[-1]), default=-1)]
        return [run, earlier] if len(run) < len(earlier) else [run]

    def _most_decimals(self, j: int, rows: np.ndarray) -> int:
        """Return the most decimals that a column shows in the last few hundred of some rows."""
        return max(map(_decimals, {self.columns[j][row] for row in rows[-200:].tolist()}))

    def _filled(self, i: int) -> tuple[list[int], bool]:
        """Return the columns where row i has a number, less any that numbers the rows, and if one does."""
        filled = [j for j in self.numeric if is_number(self.rows[i][j])]
        counting = [
            j for j in filled if i > 1 and (np.diff(self._values[0, j, max(i - 3, 0) : i + 1]) == 1).all()
        ]
        return [j for j in filled if j not in counting], bool(counting)

    @functools.cached_property
    def _values(self) -> Float[np.ndarray, "2 columns rows"]:
        """The cells as numbers under each of the two decimal marks, with NaN for what is no number."""
        values = np.full((2, len(self.columns), len(self.rows)), np.nan)
        for j in self.numeric:
            # A long column of bare numbers has one decimal mark. A short one may be like 400, 700, 1.000.
            plain = plain_values(self.columns[j], "," if "," in "".join(self.columns[j]) else ".")
            if plain is not None and len(plain) > 1000:
                values[:, j] = plain
                continue
            column_readings = list(map(readings, self.columns[j]))
            values[:, j] = [[by_mark.get(mark, np.nan) for by_mark in column_readings] for mark in ".,"]
        return values

    @np.errstate(all="ignore")
    def _is(self, i: int, j: int, rows: np.ndarray, statistics: list[Statistic]) -> bool:
        """Return whether cell (i, j) is one of these statistics of some rows, to the digits that it shows."""
        slack = 0.51 * 10.0 ** -_decimals(self.rows[i][j])
        for column in self._values[:, j]:
            above = column[rows][np.isfinite(column[rows])]
            usable = statistics if len(above) > 1 else [np.sum] * len(above)
            if any(
                abs(statistic(above) - column[i]) <= slack + 1e-9 * abs(column[i]) for statistic in usable
            ):
                return True
        return False


def _decimals(cell: str) -> int:
    """Return the number of decimal places that a cell shows, allowing for an exponent."""
    match = re.fullmatch(r"[^.,eE]*(?:[.,](\d*))?(?:[eE]([+-]?\d{1,3}))?\D*", cell)
    return min(max(len(match[1] or "") - int(match[2] or 0), -300), 300) if match else 0
