"""Branch and bound: the sensitivity is enclosed on boxes, and a box is divided until it is low enough."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from ...criteria.evaluation import Evaluation
from ...intervals.contraction import contracted
from ...intervals.enclosure import Enclosure
from ...intervals.interval import Interval
from ...intervals.sides import Sides
from ...intervals.taylor import Taylor
from ...models.information import trace_of
from ...space.pieces import Limits
from ..problem import Problem
from ..search.ascent import FULL
from ..search.peaks import Peaks, peaks_above
from .relaxation import constrained_bounds

_MOST_FACTORS = 12  # that vary in one piece. Each value has a term for every pair of them.
_MOST_JUMPS = 3  # that one box is split at
MOST_COMBINATIONS = 2**16
_NUMBERS = 2**20  # in the largest array of one batch
_MOST_BOXES, _FEW_BOXES = 4096, 48  # in a batch. With few, a batch takes as long as it would with more.
_NEAREST_TO_ZERO = 1e-100
_URGENCIES = 1.001, 1.01, 1.1, 1.5, 3, 10, 30, 1000  # bounds over the threshold, between the stacks


class Verdict(NamedTuple):
    """The result of a branch and bound.

    Attributes:
        ratio: the proved upper bound on the sensitivity over its limit; or with no proof, the most seen.
        obstacle: why there is no proof, or None.
        peaks: the peaks that were found on the way, if they are higher than was known.
    """

    ratio: float
    obstacle: str | None = None
    peaks: Peaks | None = None


class Boxes(NamedTuple):
    """Some boxes, each of which spans the factors at its `columns`, from `low` to `high`.

    A box's row of `points` has the other coordinates, and its piece's states.
    """

    low: Float[np.ndarray, "boxes coordinates"]
    high: Float[np.ndarray, "boxes coordinates"]
    columns: Int[np.ndarray, "boxes coordinates"]
    points: np.ndarray

    def take(self, index: np.ndarray | slice) -> "Boxes":
        """Return the boxes at `index`."""
        return Boxes(*(field[index] for field in self))


@np.errstate(all="ignore")
def branch_and_bound(
    problem: Problem,
    evaluation: Evaluation,
    known: float,
    aim: Callable[[float], float | None],
    out_of_time: Callable[[], bool],
) -> Verdict:
    """Prove an upper bound on the sensitivity over its limit in the whole region, or say why there is none.

    Args:
        known: the highest ratio that has been seen so far.
        aim: gives the ratio to prove, from the highest that is known. If it gives None, the work ends there.
        out_of_time: says whether to give up, before each batch of boxes.
    """
    region, metric, limit = problem.region, evaluation.metric, float(evaluation.limit)
    size, constraints, whole = len(region.space.names), region.box.constraints, _whole_region(problem)
    if (k := whole.low.shape[1]) > _MOST_FACTORS:
        return Verdict(known, f"more than {_MOST_FACTORS} continuous factors vary together")
    widths = np.zeros(size)
    widths[region.continuous] = region.high - region.low

    def ratio(point: jax.Array) -> jax.Array:
        return trace_of(*problem.information.in_basis(metric, point)) / limit

    ratios = Enclosure(ratio, size, region.continuous, 2)
    limits = Limits(constraints, region.box.columns, 2) if constraints else None
    if unknown := ratios.unknown + (limits.enclosure.unknown if limits else []):
        owner = "the model" if ratios.unknown else "a constraint"
        return Verdict(known, f"{owner} uses JAX's `{unknown[0]}`, which has no rule for intervals")

    largest = max(ratios.largest, limits.enclosure.largest if limits else 0)
    batch = int(np.clip(_NUMBERS // (largest * (k + 1) * (k + 2) // 2), 2, _MOST_BOXES))
    stacks, proved, new_peaks, threshold = [[whole], *([] for _ in _URGENCIES)], known, None, aim(known)
    while any(stacks) and threshold is not None:
        if out_of_time():
            return Verdict(known, "its time ran out", new_peaks)
        boxes, bounds, model, scores = _bound_batch(ratios, limits, size, _popped(stacks, batch), threshold)
        # The polynomial's value at the middle is nearly the sensitivity's, so this box may hold a peak.
        if (high := (bounds > threshold) & (model.terms[0] - model.errors.sum(axis=0) > threshold)).any():
            best = np.argsort(-np.where(high, model.terms[0], 0))[: min(high.sum(), 16)]
            peaks = _peaks_in(problem, evaluation, boxes.take(best))
            if peaks is not None and peaks.ratios.max() > known:
                known, new_peaks, threshold = (
                    float(peaks.ratios.max()),
                    peaks,
                    aim(float(peaks.ratios.max())),
                )
                if threshold is None:
                    break
        proved = max(proved, known, bounds[bounds <= threshold].max(initial=0.0))
        if (stuck := _divide_and_push(stacks, boxes, bounds, scores, threshold, widths, batch)) is not None:
            where = region.describe(_middles(stuck)[0, :size])
            return Verdict(known, f"intervals stay too wide near {where}", new_peaks)
    if threshold is None:
        return Verdict(known, "a higher peak was found", new_peaks)
    return Verdict(proved, None, new_peaks)


def _bound_batch(
    ratios: Enclosure, limits: Limits | None, size: int, boxes: Boxes, threshold: float
) -> tuple[Boxes, np.ndarray, Taylor, np.ndarray]:
    """Bound the ratio on each box. One that a jump crosses is bounded again by sides, if it is too high.

    Args:
        size: the number of factors.

    Returns:
        The boxes, shrunk by the constraints; their upper bounds; the Taylor model before any split at a
        jump; and scores of shape (coordinates, boxes), which are highest where dividing would help most.
    """

    def enclosed(boxes: Boxes, signs: np.ndarray) -> tuple[Taylor, Sides]:
        """Return the ratio's Taylor model on the sides that `signs` picks, and the jumps that it met."""
        sides = Sides(spans := Interval(boxes.low, boxes.high), signs)
        return ratios(spans, boxes.points[:, :size], boxes.columns, sides)[0], sides

    unsplit, sides = enclosed(boxes, np.zeros((0, len(boxes.low))))
    shrunk, bounds, model, loose = _bounded(unsplit, limits, boxes, threshold)
    scores = _looseness(model, bounds - threshold) + loose
    if len(split := np.flatnonzero(sides.crossed & ~(bounds <= threshold))):
        lower, scores[:, split] = _side_by_side(enclosed, limits, boxes.take(split), threshold)
        bounds[split] = np.fmin(bounds[split], lower)
    return shrunk, bounds, model, scores


def _divide_and_push(
    stacks: list[list[Boxes]],
    boxes: Boxes,
    bounds: Float[np.ndarray, " boxes"],
    scores: Float[np.ndarray, "coordinates boxes"],
    threshold: float,
    widths: Float[np.ndarray, " factors"],
    batch: int,
) -> Boxes | None:
    """Divide each box whose bound is too high or NaN, and push its parts onto the stack for that bound.

    Return None; or, with nothing pushed, a box that floats cannot usefully divide.
    """
    if not len(left := np.flatnonzero(~(bounds <= threshold))):
        return None
    left = left[np.argsort(bounds[left])]
    parts = 2 if any(stacks) or len(left) > min(_FEW_BOXES, batch // 4) else 4
    smaller = _divided(boxes.take(left), scores.T[left], widths[boxes.columns[left]], parts)
    if isinstance(smaller, int):
        return boxes.take(left[[smaller]])
    urgencies = np.searchsorted(_URGENCIES, bounds[left] / threshold).repeat(parts)
    for urgency in np.unique(urgencies):
        stacks[urgency].append(smaller.take(urgencies == urgency))
    return None


def _whole_region(problem: Problem) -> Boxes:
    """Return the boxes that cover the region: one for each combination of levels, or for each piece."""
    region = problem.region
    if (pieces := region.pieces) is None:
        levels = region.combinations(MOST_COMBINATIONS, np.random.default_rng(0))
        low, high = (np.tile(end, (len(levels), 1)) for end in (region.low, region.high))
        points = region.join(low, levels)
    else:
        low, high, points = pieces.boxes.low, pieces.boxes.high, pieces.points.copy()
        points[:, region.continuous] = low
    varying = np.argsort(low == high, axis=1, kind="stable")[:, : (low < high).sum(axis=1).max(initial=1)]
    ends = (np.take_along_axis(end, varying, axis=1) for end in (low, high))
    return Boxes(next(ends), next(ends), np.array(region.continuous)[varying], points)


def _popped(stacks: list[list[Boxes]], count: int) -> Boxes:
    """Remove up to `count` boxes from the stacks, and return them.

    Those with the highest bounds go first, since a missed peak would be there. Among them the newest go
    first, so that few boxes wait.
    """
    parts = []
    while count and (stack := next(filter(None, stacks[::-1]), None)):
        top = stack.pop()
        parts.append(top.take(slice(-count, None)))
        stack += [top.take(slice(-count))] * (len(top.low) > count)
        count -= len(parts[-1].low)
    return Boxes(*map(np.concatenate, zip(*parts, strict=True)))


def _bounded(
    ratios: Taylor, limits: Limits | None, boxes: Boxes, enough: float
) -> tuple[Boxes, np.ndarray, Taylor, np.ndarray]:
    """Bound the ratio on the part of each box that satisfies the constraints.

    Returns:
        The boxes, shrunk toward that part; their upper bounds; the Taylor model that these rest on; and how
        loose the constraints' own models are along each coordinate.
    """
    bounds = ratios.highest()
    if limits is None:
        return boxes, bounds, ratios, np.zeros(ratios.errors.shape)
    values = limits(spans := Interval(boxes.low, boxes.high), boxes.points, boxes.columns)
    (smaller, possible), (lower, model) = (
        contracted(spans, values),
        constrained_bounds(ratios, values, enough),
    )
    bounds = np.where(possible, np.minimum(bounds, lower), 0.0)
    doubts, sizes = np.fmin(values.bending() + values.errors, 1e300), np.fmin(values.variation(), 1e300)
    loose = np.where(
        values.range.high > 0, doubts / (sizes.sum(axis=0) + 1e-9 * np.abs(values.terms[0]) + 1e-280), 0.0
    )
    varies = values.range.high - values.range.low > 1e-9 * values.range.magnitude + 1e-280
    return boxes._replace(low=smaller.low, high=smaller.high), bounds, model, (loose * varies).max(axis=1) / 2


def _side_by_side(
    enclosed: Callable[[Boxes, np.ndarray], tuple[Taylor, Sides]],
    limits: Limits | None,
    boxes: Boxes,
    enough: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the bounds of boxes that jumps cross, one side at a time, and the worst side's looseness."""
    (count, k), by_side = boxes.low.shape, []
    for signs in itertools.product([-1.0, 1.0], repeat=min(k, _MOST_JUMPS)):
        ratios, sides = enclosed(boxes, np.outer(signs, np.ones(count)))
        _, bounds, model, loose = _bounded(ratios, limits, boxes, enough)
        scores = _looseness(model, bounds - enough) + loose
        if (walls := sides.limits()) is not None:
            lower, model = constrained_bounds(ratios, walls, enough)
            scores = np.where(lower < bounds, _looseness(model, lower - enough) + loose, scores)
            bounds = np.fmin(bounds, lower)
        by_side.append((np.nan_to_num(bounds, nan=np.inf, posinf=np.inf), scores))
    bounds, scores = map(np.array, zip(*by_side, strict=True))
    return bounds.max(axis=0), scores[bounds.argmax(axis=0), :, np.arange(count)].T


def _looseness(model: Taylor, excess: np.ndarray) -> np.ndarray:
    """Return each coordinate's part in what a bound overstates, as a share of that or of the `excess`."""
    parts = np.fmin(2 * model.errors + model.bending() / 2 + np.abs(model.linear) / 50, 1e300)
    return parts / np.maximum(parts.sum(axis=0), np.fmin(excess, 1e300))


def _divided(boxes: Boxes, scores: np.ndarray, widths: np.ndarray, parts: int) -> Boxes | int:
    """Return each box cut into `parts` along the coordinate that scores most.

    If floats cannot usefully divide some box, return its index instead.
    """
    sizes = boxes.high - boxes.low
    divisible = sizes > 4e-15 * np.maximum(np.abs(boxes.low), np.abs(boxes.high)) + _NEAREST_TO_ZERO
    scores = np.nan_to_num(scores) * (1 + sizes / widths / 8) + 1e-9 * sizes / widths
    rows, axes = np.arange(len(sizes)), np.where(divisible, scores, -1.0).argmax(axis=1)
    if not (enough := divisible.any(axis=1) & (scores[rows, axes] > 1e-3 * scores.max(axis=1))).all():
        return int(enough.argmin())
    low, high, shares = (
        boxes.low[rows, axes, None],
        boxes.high[rows, axes, None],
        np.linspace(0, 1, parts + 1),
    )
    # A power or a logarithm changes on every scale near 0. There 0 is set apart, and the rest cut by ratios.
    by_ratios = (low >= 0) & (high < 1e-9 * widths[rows, axes, None]) & (high > 16 * low)
    least = np.maximum(low, _NEAREST_TO_ZERO)
    apart = np.where(low == 0, (shares * parts - 1).clip(0) / (parts - 1), shares)
    cuts = np.where(by_ratios, least * (high / least) ** apart, low + shares * (high - low)).clip(low, high)
    cuts[:, :1], cuts[:, -1:] = low, high
    starts, ends = cuts[:, :-1], cuts[:, 1:].copy()
    ends[:, :1] *= ~(by_ratios & (low == 0))
    smaller, index = boxes.take(rows.repeat(parts)), (np.arange(parts * len(rows)), axes.repeat(parts))
    smaller.low[index], smaller.high[index] = starts.ravel(), ends.ravel()
    return smaller


def _middles(boxes: Boxes) -> np.ndarray:
    """Return the point at the middle of each box."""
    points = boxes.points.copy()
    np.put_along_axis(points, boxes.columns, boxes.low / 2 + boxes.high / 2, axis=1)
    return points


def _peaks_in(problem: Problem, evaluation: Evaluation, boxes: Boxes) -> Peaks | None:
    """Return the peaks that an ascent reaches from the middle of each box, in steps of the box's size.

    The result is None if no middle can be brought into the region.
    """
    region = problem.region
    starts, inside = region.restored(_middles(boxes))
    if not inside.any():
        return None
    sizes = np.zeros(boxes.points.shape)
    np.put_along_axis(sizes, boxes.columns, boxes.high - boxes.low, axis=1)
    scales = np.maximum(sizes[inside][:, region.continuous], 1e-9 * (region.high - region.low))
    return peaks_above(problem, evaluation, starts[inside], scales, FULL)
