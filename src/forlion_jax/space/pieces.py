"""The list of a region's smooth pieces, found by holding one switch at a time."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

from ..intervals.contraction import contracted
from ..intervals.enclosure import Enclosure
from ..intervals.interval import Interval
from ..intervals.taylor import Taylor, joined, where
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
        levels = np.setdiff1d(np.arange(size), columns)

        def parts(given: jax.Array) -> list[jax.Array]:
            point, states = given[:size], given[size:]
            values, conditions, _ = constraints.held(point, states, free=free, guarded=False)
            # Levels are taken as exact, and 0.1 + 0.2 must keep a limit of 0.3 here as it does in the search.
            rounding = jnp.zeros(len(values))
            if len(levels):
                at = jnp.stack([point[j] if j in levels else 1.0 for j in range(size)])
                reverse = any(own.needs_reverse for own in constraints.functions)
                slopes = (jax.jacrev if reverse else jax.jacfwd)(constraints)(at)[:, levels]
                rounding = (
                    2e-13 * jnp.abs(jnp.nan_to_num(slopes, posinf=0.0, neginf=0.0)) @ jnp.abs(at[levels])
                )
            return [rounding, values, *conditions]

        self.enclosure = Enclosure(parts, size + len(constraints.each_switch), columns, order)

    @np.errstate(all="ignore")
    def __call__(self, boxes: Interval, points: np.ndarray, columns: np.ndarray | None = None) -> Taylor:
        (rounding, _), (values, _), *conditions = self.enclosure.with_gaps(boxes, points, columns)
        constraints, states = self._constraints, points[:, self._constraints.size :]
        each, slack = constraints.each_switch, rounding.range.high
        if conditions:
            # A state that NaN leads to holds wherever its condition is NaN, whatever its values elsewhere.
            by_nan = np.array([not own.strict for own in each]) | (states == [own.at_nan for own in each])
            gaps = np.vstack([np.broadcast_to(gap, own.range.low.shape) for own, gap in conditions])
            waived, rows = gaps & by_nan.T[constraints.owners], joined([own for own, _ in conditions])
            values = joined([values, where(waived, rows.lifted(np.full(waived.shape, np.nan)), rows)])
            slack = np.pad(slack, ((0, len(waived)), (0, 0)))
        equal = constraints.equalities(states).T
        if len(twice := np.flatnonzero(equal.any(axis=1))):
            values = joined([values, values.map(lambda x: x[:, twice]) * (-1.0 * equal[twice])])
            slack = np.vstack([slack, slack[twice]])
        return values - slack if slack.any() else values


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
