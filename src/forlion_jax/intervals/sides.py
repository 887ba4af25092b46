"""The splitting of boxes at the jumps that cross them, so that a function is enclosed one side at a time."""

import functools
from typing import Any

import numpy as np

from .interval import Interval
from .rules import alike
from .taylor import Taylor, joined, where

JUMPING = {"gt", "ge", "lt", "le", "sign", "floor", "ceil"}
_SLIVER = 1e-13  # jumps that are nearer to each other than this share of the coordinates count as one


class Sides:
    """The side of each box to enclose a function on, for each of the first few jumps that it meets there.

    Args:
        signs: shape (jumps, boxes). With 1, a jump's gap is taken to be above 0, and with -1, below.

    Attributes:
        crossed: whether each box has met a jump.
    """

    @np.errstate(all="ignore")
    def __init__(self, boxes: Interval, signs: np.ndarray) -> None:
        middles, radii = boxes.middle_and_radius()
        self._signs, self._met = signs, np.zeros(len(middles), int)
        self._slack = _SLIVER * np.where(boxes.low < boxes.high, np.abs(middles) / radii + 1, 1.0).max(axis=1)
        self._gaps: list[Taylor] = []
        self.crossed = np.zeros(len(middles), bool)

    def held(self, name: str, operands: list[Any], result: Taylor) -> Taylor:
        """Return a primitive's result, with a jump in it decided wherever a side is held for that jump."""
        low, high = result.range.low, result.range.high
        doubtful = (low < high) & ((high - low == 1) | (name == "sign"))
        if not doubtful.any():
            return result
        doubtful = doubtful.reshape(-1, len(self.crossed))
        self.crossed |= doubtful.any(axis=0)
        gaps = _gap(name, operands, result).map(
            lambda x: np.broadcast_to(x, (len(x), *low.shape)).reshape(len(x), *doubtful.shape)
        )
        sides = np.zeros(doubtful.shape)
        for i in np.flatnonzero(doubtful.any(axis=1)) if len(self._signs) else ():
            sides[i] = self._side_of(gaps.map(functools.partial(np.take, indices=[i], axis=1)), doubtful[i])
        sides = sides.reshape(low.shape)
        return where(sides == 0, result, result.lifted(np.where(sides > 0, high, low)))

    def limits(self) -> Taylor | None:
        """Return the constraints g <= 0 that describe the sides that were held, or None if none was held."""
        return (
            joined([gap * -sign for gap, sign in zip(self._gaps, self._signs, strict=True)])
            if self._gaps
            else None
        )

    def _side_of(self, gap: Taylor, doubtful: np.ndarray) -> np.ndarray:
        """Return the sign that a gap is held to, or 0. A multiple of an earlier gap follows that one."""
        sizes = np.abs(gap.terms[1:, 0]).sum(axis=0)
        left = doubtful & (sizes > 0) & np.isfinite(sizes + gap.errors.sum(axis=(0, 1)))
        gap, sides = gap / np.where(left, sizes, 1.0), np.zeros(len(left))
        for i, sign in enumerate(self._signs):
            if i == len(self._gaps):
                self._gaps.append(gap.lifted(sign[None]))
            earlier, new = self._gaps[i], left & (self._met == i)
            self._gaps[i], self._met = (earlier := where(new, gap, earlier)), self._met + new
            for way in (1, -1):
                distance = np.abs(gap.terms - way * earlier.terms).sum(axis=(0, 1))
                distance += np.abs(gap.errors - earlier.errors).sum(axis=(0, 1))
                same = left & (distance <= self._slack)
                sides[same], left = way * sign[same], left & ~same
        return sides


def _gap(name: str, operands: list[Any], result: Taylor) -> Taylor:
    """Return a value that is above 0 where a result takes the higher of its two values."""
    if name in ("gt", "ge", "lt", "le"):
        left, right = alike(*operands)
        return left - right if name in ("gt", "ge") else right - left
    edges = {"sign": np.zeros(1), "floor": result.range.high, "ceil": result.range.low}
    return operands[0] - edges[name]
