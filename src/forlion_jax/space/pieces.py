"""The list of a region's smooth pieces, found by holding one switch at a time."""

import dataclasses
import functools

import jax
import numpy as np

from ..intervals.contraction import contracted
from ..intervals.enclosure import Enclosure
from ..intervals.interval import Interval
from ..intervals.taylor import Taylor, joined
from .box import Box, Constraints
from .switches import FREE

MOST_PIECES = 2**13
_SLIVER = 1e-12  # a strict comparison that holds by less than this share of its variation does not hold


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Pieces:
    """Each is a combination of levels and a state for every switch. Some may yet be empty.

    Attributes:
        points: a row for each, with its levels and then its states. Its continuous coordinates mean nothing.
        boxes: one around each.
        complete: whether these are all, and not a sample.
    """

    points: np.ndarray
    boxes: Interval
    complete: bool

    def __len__(self) -> int:
        return len(self.points)

    def empty_states(self, size: int) -> np.ndarray:
        """For the states -1 and 1 of each switch, whether no piece has it. A point has `size` coordinates."""
        return np.array([self.complete & (self.points[:, size:] != sign).all(axis=0) for sign in (-1, 1)])

    def take(self, index: np.ndarray) -> "Pieces":
        return Pieces(self.points[index], self.boxes.map(lambda ends: ends[index]), self.complete)


class Limits:
    """The constraints of pieces, on boxes: as rows that must be 0 or less, with an equality twice."""

    def __init__(
        self, constraints: Constraints, columns: tuple[int, ...], order: int, free: bool = False
    ) -> None:
        size, self._constraints = constraints.size, constraints
        self.enclosure = Enclosure(
            lambda point: constraints.in_piece(point[:size], point[size:], free=free, guarded=False),
            size + len(constraints.each_switch),
            columns,
            order,
        )

    @np.errstate(all="ignore")
    def __call__(self, boxes: Interval, points: np.ndarray, columns: np.ndarray | None = None) -> Taylor:
        values = self.enclosure(boxes, points, columns)[0]
        equal = self._constraints.equalities(points[:, self._constraints.size :]).T
        if not len(twice := np.flatnonzero(equal.any(axis=1))):
            return values
        return joined([values, values.map(lambda x: x[:, twice]) * (-1.0 * equal[twice])])


def list_pieces(box: Box, points: np.ndarray, complete: bool) -> Pieces:
    """At the levels of some points. A state is dropped once intervals show that nothing is left of it."""
    assert box.constraints is not None
    each, size, rng = box.constraints.each_switch, points.shape[1], np.random.default_rng(0)
    boxes = Interval(*(np.tile(end, (len(points), 1)) for end in (box.low, box.high)))
    pieces = Pieces(np.hstack([points, np.full((len(points), len(each)), FREE)]), boxes, complete)
    possible = functools.partial(
        _possible, Limits(box.constraints, box.columns, 1, free=True), box.constraints, box.high - box.low
    )
    for i, switch in enumerate(each):
        pieces = pieces.take(np.arange(len(pieces)).repeat(len(switch.states)))
        pieces.points[:, size + i] = np.resize(switch.states, len(pieces))
        boxes = pieces.boxes.within(*box.ends(pieces.points))
        pieces = possible(
            dataclasses.replace(pieces, boxes=boxes).take((boxes.low <= boxes.high).all(axis=1))
        )
        if len(pieces) > MOST_PIECES:
            kept = np.sort(rng.permutation(len(pieces))[: MOST_PIECES // 8])
            pieces = dataclasses.replace(pieces.take(kept), complete=False)
        elif not pieces.complete:
            pieces = pieces.take(np.sort(rng.permutation(len(pieces))[: MOST_PIECES // 8]))
    return possible(possible(pieces))


def _possible(limits: Limits, constraints: Constraints, widths: np.ndarray, pieces: Pieces) -> Pieces:
    """Those that may hold a point, in smaller boxes."""
    if not len(pieces):
        return pieces
    owners, found = constraints.owners, []
    count = constraints.equalities(pieces.points[0, constraints.size :]).size
    below, above = (np.array([sign in own.strict for own in constraints.each_switch]) for sign in (-1, 1))
    rows = max(2**21 // (limits.enclosure.largest * (pieces.boxes.low.shape[1] + 1)), 1)
    for first in range(0, len(pieces), rows):
        part = pieces.take(np.arange(first, min(first + rows, len(pieces))))
        values, states = limits(part.boxes, part.points), part.points[:, constraints.size :]
        boxes, possible = contracted(part.boxes, values)
        strict = (below & (states == -1) | above & (states == 1))[:, owners].T
        conditions = values.map(lambda x: x[:, count - len(owners) : count])
        with np.errstate(all="ignore"):
            extents = np.abs(conditions.linear) * (widths / (part.boxes.high - part.boxes.low)).T[:, None]
            empty = conditions.range.low >= -_SLIVER * np.nan_to_num(extents, posinf=0.0).sum(axis=0)
        found.append((boxes.low, boxes.high, possible & ~(strict & empty).any(axis=0)))
    low, high, possible = map(np.concatenate, zip(*found, strict=True))
    return Pieces(pieces.points, Interval(low, high), pieces.complete).take(possible)
