"""The list of a region's smooth pieces, found by holding one switch at a time."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ..intervals.contraction import contracted
from ..intervals.enclosure import Enclosure
from ..intervals.interval import Interval
from ..intervals.taylor import Taylor, joined, where
from .box import Box, Constraints
from .switches import FREE

MOST_PIECES = 2**13
_SLIVER = 1e-12  # A strict comparison that holds by less than this share of its variation counts as false.


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Pieces:
    """The smooth pieces of a region, each a combination of levels with a state for every switch.

    Some may be empty, although interval arithmetic could not show it.

    Attributes:
        points: a row for each piece, with its levels and then its states. The continuous coordinates in it
            mean nothing.
        boxes: a box around each piece.
        complete: whether these are all the pieces, and not a sample.
    """

    points: Float[np.ndarray, "pieces factors+switches"]
    boxes: Interval
    complete: bool

    def __len__(self) -> int:
        return len(self.points)

    def empty_states(self, size: int) -> Bool[np.ndarray, "2 switches"]:
        """Return, for the states -1 and 1 of each switch, whether it is known that no piece has that state.

        `size` is the number of a point's coordinates.
        """
        return np.array([self.complete & (self.points[:, size:] != sign).all(axis=0) for sign in (-1, 1)])

    def take(self, index: np.ndarray) -> "Pieces":
        """Return the pieces that an index or a mask selects."""
        return Pieces(self.points[index], self.boxes.map(lambda ends: ends[index]), self.complete)


class Limits:
    """Enclosures of the pieces' constraints over boxes, as rows that must be 0 or less.

    An equality gives two rows, one of each sign.
    """

    def __init__(
        self, constraints: Constraints, columns: tuple[int, ...], order: int, free: bool = False
    ) -> None:
        size, self._constraints = constraints.size, constraints
        levels = np.setdiff1d(np.arange(size), columns)

        def parts(row: jax.Array) -> list[jax.Array]:
            """Return the rounding allowed for each value, the values, and the conditions for the states."""
            point, states = row[:size], row[size:]
            values, conditions, _ = constraints.held(point, states, free=free, guarded=False)
            # Levels are taken as exact, and 0.1 + 0.2 must keep a limit of 0.3 here as it does in the search.
            rounding = jnp.zeros(len(values))
            if len(levels):
                at = jnp.stack([point[j] if j in levels else 1.0 for j in range(size)])
                reverse = any(function.needs_reverse for function in constraints.functions)
                derivatives = (jax.jacrev if reverse else jax.jacfwd)(constraints)(at)[:, levels]
                rounding = (
                    2e-13 * jnp.abs(jnp.nan_to_num(derivatives, posinf=0.0, neginf=0.0)) @ jnp.abs(at[levels])
                )
            return [rounding, values, *conditions]

        self.enclosure = Enclosure(parts, size + len(constraints.each_switch), columns, order)

    @np.errstate(all="ignore")
    def __call__(self, boxes: Interval, points: np.ndarray, columns: np.ndarray | None = None) -> Taylor:
        """Return the enclosures over each box, for the levels and states in its row of `points`."""
        (rounding, _), (values, _), *conditions = self.enclosure.with_gaps(boxes, points, columns)
        constraints, states = self._constraints, points[:, self._constraints.size :]
        switches, slack = constraints.each_switch, rounding.range.high
        if conditions:
            # A state that NaN leads to holds wherever its condition is NaN, whatever its values elsewhere.
            by_nan = np.array([not switch.strict for switch in switches]) | (
                states == [switch.at_nan for switch in switches]
            )
            may_be_nan = np.vstack(
                [np.broadcast_to(nan_boxes, condition.range.low.shape) for condition, nan_boxes in conditions]
            )
            waived = may_be_nan & by_nan.T[constraints.owners]
            rows = joined([condition for condition, _ in conditions])
            values = joined([values, where(waived, rows.lifted(np.full(waived.shape, np.nan)), rows)])
            slack = np.pad(slack, ((0, len(waived)), (0, 0)))
        equal = constraints.equalities(states).T
        if len(twice := np.flatnonzero(equal.any(axis=1))):
            values = joined([values, values.map(lambda x: x[:, twice]) * (-1.0 * equal[twice])])
            slack = np.vstack([slack, slack[twice]])
        return values - slack if slack.any() else values


def list_pieces(box: Box, points: np.ndarray, complete: bool) -> Pieces:
    """Return the pieces at the levels of `points`. `complete` is whether those are all the combinations.

    A piece is dropped once interval arithmetic shows that it is empty. Past `MOST_PIECES`, a sample is kept.
    """
    assert box.constraints is not None
    switches, size, rng = box.constraints.each_switch, points.shape[1], np.random.default_rng(0)
    boxes = Interval(*(np.tile(end, (len(points), 1)) for end in (box.low, box.high)))
    pieces = Pieces(np.hstack([points, np.full((len(points), len(switches)), FREE)]), boxes, complete)
    possible = functools.partial(
        _possible, Limits(box.constraints, box.columns, 1, free=True), box.constraints, box.high - box.low
    )
    for i, switch in enumerate(switches):
        pieces = pieces.take(np.arange(len(pieces)).repeat(len(switch.states)))
        pieces.points[:, size + i] = np.resize(switch.states, len(pieces))
        boxes = pieces.boxes.within(*box.ends(pieces.points))
        pieces = possible(
            dataclasses.replace(pieces, boxes=boxes).take((boxes.low <= boxes.high).all(axis=1))
        )
        if len(pieces) > MOST_PIECES or not pieces.complete:
            kept = np.sort(rng.permutation(len(pieces))[: MOST_PIECES // 8])
            pieces = dataclasses.replace(pieces.take(kept), complete=False)
    return possible(possible(pieces))


def _possible(limits: Limits, constraints: Constraints, widths: np.ndarray, pieces: Pieces) -> Pieces:
    """Return the pieces that may hold a point, with their boxes contracted."""
    if not len(pieces):
        return pieces
    owners, batches = constraints.owners, []
    count = constraints.equalities(pieces.points[0, constraints.size :]).size
    below, above = (
        np.array([sign in switch.strict for switch in constraints.each_switch]) for sign in (-1, 1)
    )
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
        batches.append((boxes.low, boxes.high, possible & ~(strict & empty).any(axis=0)))
    low, high, possible = map(np.concatenate, zip(*batches, strict=True))
    return Pieces(pieces.points, Interval(low, high), pieces.complete).take(possible)
