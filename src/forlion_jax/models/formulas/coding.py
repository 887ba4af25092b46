"""The columns that a formula's terms give, in statsmodels' order and with its treatment coding."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence

from ...base import limits
from .wilkinson import Term

# An expression, with the index of the level that it indicates or of its basis function (None for a plain
# number), and whether that is a contrast with the first level.
Part = tuple[str, int | None, bool]
Column = tuple[Part, ...]


def columns(
    terms: Sequence[Term], level_counts: Mapping[str, int], widths: Mapping[str, int]
) -> list[tuple[Term, Column]]:
    """Return the columns of the model matrix, each with its term.

    Terms are grouped by their numeric expressions. `level_counts` has the number of levels of each
    categorical expression, and `widths` the number of columns of each numeric one that has a basis.
    """
    groups: dict[frozenset[str], list[Term]] = {frozenset(): []}
    for term in terms:
        groups.setdefault(frozenset(term) - set(level_counts), []).append(term)
    coded: list[tuple[Term, Column]] = []
    for group in groups.values():
        spanned: set[frozenset[str]] = set()
        for term in sorted(group, key=len):
            categorical = [part for part in term if part in level_counts]
            limits.PARAMETERS.check(
                "The formula", math.prod(max(level_counts[p], 2) for p in categorical) - 1
            )
            limits.PARAMETERS.check("The formula", math.prod(widths.get(part, 1) for part in term))
            for coding in _codings(categorical, spanned):
                coded.extend((term, column) for column in _expand(term, coding, level_counts, widths))
            limits.PARAMETERS.check("The formula", len(coded))
    return coded


def _codings(categorical: list[str], spanned: set[frozenset[str]]) -> list[dict[str, bool]]:
    """Return the codings of a term that span what earlier terms do not, and add them to `spanned`.

    A coding says, for each factor, whether it uses contrasts. Every subset of the factors is one block of
    pure contrasts. A block without some factor, and the same block with that factor's contrasts, are together
    the block with all of that factor's levels.
    """
    subsets = [s for size in range(len(categorical) + 1) for s in itertools.combinations(categorical, size)]
    blocks = [dict.fromkeys(subset, True) for subset in subsets if frozenset(subset) not in spanned]
    spanned.update(map(frozenset, subsets))
    while pair := next((p for p in itertools.combinations(blocks, 2) if _joins(*p)), None):
        without, within = pair
        within[(within.keys() - without.keys()).pop()] = False
        blocks.remove(without)
    return blocks


def _joins(without: dict[str, bool], within: dict[str, bool]) -> bool:
    """Return whether the block `within` is the block `without` and one more factor, so the two can merge."""
    return len(within) == len(without) + 1 and without.items() <= within.items()


def _expand(
    term: Term, coding: dict[str, bool], level_counts: Mapping[str, int], widths: Mapping[str, int]
) -> Iterator[Column]:
    """Return the columns of a term under one coding: every product of its expressions' columns."""
    choices: list[list[Part]] = []
    for part in term:
        if part in coding:
            choices.append([(part, i, coding[part]) for i in range(coding[part], level_counts[part])])
        elif part in widths:
            choices.append([(part, i, False) for i in range(widths[part])])
        elif part not in level_counts:
            choices.append([(part, None, False)])
    return (column[::-1] for column in itertools.product(*choices[::-1]))  # the first factor runs fastest
