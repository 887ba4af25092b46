"""The digits that a design is printed with. Typed back in, they give a design that is within 0.1% of it."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..backend import deadline
from ..backend.traces.jaxprs import constants
from ..solver.problem import Problem
from ..solver.rank import criterion_value
from ..solver.search.clearance import surroundings
from ..solver.search.doubts import doubted
from ..solver.support import Support
from ..space.factors import Continuous
from ..space.skips import has_skips
from ..space.space import Space, times_of
from . import tables

_LOSS = 3e-4  # the efficiency that may be lost. It leaves room for blocks, which the check does not count.
_HAIR = 1e-13  # relative to a setting, how far two programs may disagree on where a jump is
_MOST_NAMED, _FEW_CELLS = 4, 128

Cells = dict[tuple[int, float], str]  # the text for each number of each column


class Printing(NamedTuple):
    """The parts of a result's table that only its model can tell.

    Attributes:
        cells: the column, the number and the text of each cell that needs more digits than usual. The
            weights are the last column.
        notes: sentences on jumps and on finite differences.
    """

    cells: tuple[tuple[int, float, str], ...] = ()
    notes: tuple[str, ...] = ()

    def column(self, j: int, numbers: np.ndarray, usual: list[str]) -> list[str]:
        """Return the cells of column `j`. Numbers that are as they were printed keep their text."""
        longer = {
            key: text for column, number, text in self.cells if column == j for key in (number, float(text))
        }
        return [longer.get(number, text) for number, text in zip(numbers.tolist(), usual, strict=True)]


def usual_cells(space: Space, j: int, column: np.ndarray) -> list[str]:
    """Return a continuous factor's settings, to four or five digits."""
    factor = space.factors[space.names[j]]
    assert isinstance(factor, Continuous)
    if any(j in columns for _, columns in times_of(space)):  # such a column may have no spread to go by
        return [tables.significant(value, 4).replace(",", "") for value in column]
    return tables.rounded_cells(column, factor.high - factor.low)


@np.errstate(all="ignore")
def printing(problem: Problem, design: Support, hurried: bool = False) -> Printing:
    """Return the longer cells and the notes that a design needs. If `hurried`, the model is not evaluated."""
    if hurried or has_skips(design.points):
        return Printing(_cautious_cells(problem, design))
    notes = ["Some gradients in theta come from differences."] * bool(doubted(problem, design.points))
    if problem.simulator and deadline.passed(deadline.ROUNDS):
        return Printing(_cautious_cells(problem, design), tuple(notes))
    if not np.isfinite(value := criterion_value(problem, design)):
        return Printing((), tuple(notes))
    cells = _longer_cells(problem, design, value)
    return Printing(cells, (*notes, *_jump_notes(problem, design, Printing(cells))))


def _cautious_cells(problem: Problem, design: Support) -> tuple[tuple[int, float, str], ...]:
    """Return each setting with digits to spare, for a model that there is no time left to evaluate."""
    digits, columns = 15 if problem.switch_count else 7, problem.region.continuous
    return tuple((j, x, f"{x:.{digits}g}") for j in columns for x in design.points[:, j].tolist())


def _longer_cells(problem: Problem, design: Support, value: float) -> tuple[tuple[int, float, str], ...]:
    """Lengthen the cells whose rounding matters most, until the whole table is close enough."""
    region, exact = problem.region, np.column_stack([design.points, design.weights])
    columns = {j: usual_cells(region.space, j, exact[:, j]) for j in region.continuous}
    columns[exact.shape[1] - 1] = tables.weight_cells(design.weights)
    loss_of_table, typed = _loss_against(problem, design, value), exact.copy()
    typed[:, list(columns)] = np.array(list(columns.values()), float).T
    if loss_of_table(typed) <= _LOSS:
        return ()
    # Equal numbers in a column are printed alike.
    usual = {
        (j, number): text
        for j in columns
        for number, text in zip(exact[:, j].tolist(), columns[j], strict=True)
    }

    def loss(cells: Cells) -> float:
        """Return the efficiency lost when these cells are typed back in, and all others are exact."""
        table = exact.copy()
        for j in {j for j, _ in cells}:
            table[:, j] = [float(cells.get((j, number), number)) for number in exact[:, j].tolist()]
        return loss_of_table(table)

    for allowed in _LOSS * np.array([0.5, 0.05, 1e-3, 0]):
        shown: Cells = {}
        for choices in _choices(usual):
            shown |= next((cells for cells in choices[:-1] if loss(cells) < allowed), choices[-1])
        if loss(shown) <= _LOSS:
            break
    return tuple((*cell, text) for cell, text in shown.items() if text != usual[cell])


def _choices(usual: Cells) -> Iterator[list[Cells]]:
    """Yield the ways to print each cell, from the usual to the exact. A large table goes by columns."""
    inexact = {cell: text for cell, text in usual.items() if float(text) != cell[1]}
    if len(inexact) <= _FEW_CELLS:
        for cell, text in inexact.items():
            yield [{cell: longer} for longer in [*_ever_longer(cell[1], text), repr(cell[1])]]
        return
    for j in {j for j, _ in inexact}:
        column = {cell: text for cell, text in inexact.items() if cell[0] == j}
        yield [column, *({cell: f"{cell[1]:.{digits}g}" for cell in column} for digits in (6, 8, 10, 13, 17))]


def _loss_against(problem: Problem, design: Support, value: float) -> Callable[[np.ndarray], float]:
    """Return a function that gives the gap in efficiency between the design and a printed table of it."""
    region, written = problem.region, _written_numbers(problem)
    sites = design.points[:, region.continuous]

    def loss_at(points: np.ndarray, weights: np.ndarray) -> float:
        """Return the absolute log efficiency of these points and weights against the design."""
        roots, changed = design.roots.copy(), (points != design.points).any(axis=1)
        roots[changed] = problem.unchecked_roots(points[changed])
        if not np.isfinite(roots).all():
            return np.inf
        typed_value = criterion_value(problem, Support(points, weights / weights.sum(), roots))
        return abs(typed_value - value) / problem.size

    def loss(table: np.ndarray) -> float:
        """Return the loss for a table, which is infinite if a setting lies outside its range."""
        points, typed = table[:, :-1], table[:, region.continuous]
        if (np.abs(typed - typed.clip(region.low, region.high)) > 1e-9 * (region.high - region.low)).any():
            return np.inf
        if not problem.switch_count:
            return loss_at(region.clipped(points, typed), table[:, -1])
        # A setting's side of a jump must not hang on rounding, unless the model spells out that number.
        hairs = _HAIR * np.abs(typed) * ((typed != sites) & ~np.isin(typed, written))
        return max(loss_at(region.clipped(points, typed + way * hairs), table[:, -1]) for way in (-1, 1))

    return loss


def _written_numbers(problem: Problem) -> np.ndarray:
    """Return the numbers in a model with switches, and in its theta."""
    if not problem.switch_count:
        return np.zeros(0)
    draws = [problem.information.draws] if problem.information.mesh is None else []
    arrays = [*constants([f.program for f in problem.information.functions]), *draws]
    floats = (array for array in arrays if getattr(array, "dtype", float) in (float, int))
    return np.concatenate([[], *map(np.ravel, floats)])


def _ever_longer(number: float, usual: str) -> Iterator[str]:
    """Yield the usual text, and for ever more digits, the nearest number and the one on its other side."""
    yield usual
    size = math.floor(math.log10(abs(number) or 1.0))
    least = 2 - size if "e" in usual else max(len(usual.partition(".")[2]), 2 - size)
    for places in range(least, 15 - size):
        nearest = round(number, places)
        for near in (nearest, round(nearest + math.copysign(10.0**-places, number - nearest), places)):
            yield f"{near:.15g}"


def _jump_notes(problem: Problem, design: Support, printed: Printing) -> list[str]:
    """Return a sentence on the settings that lie beside a jump, if there are any."""
    if not problem.switch_count:
        return []
    region, named = problem.region, []
    texts = {
        j: printed.column(j, design.points[:, j], usual_cells(region.space, j, design.points[:, j]))
        for j in region.continuous
    }
    for i, j, side in np.argwhere(surroundings(problem, design).jumps[..., -1]):
        column = region.continuous[j]
        named.append(f"{region.space.names[column]} = {texts[column][i]} (go no {('lower', 'higher')[side]})")
    named = list(dict.fromkeys(named))
    more = f", and {len(named) - _MOST_NAMED} more" * (len(named) > _MOST_NAMED)
    return [f"The model jumps just beside {', '.join(named[:_MOST_NAMED])}{more}."] * bool(named)
