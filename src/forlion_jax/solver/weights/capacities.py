"""The best weights when each has an upper limit, or when some runs are already made.

In neither case does the criterion grow in proportion to the weights, so a constraint keeps their sum at 1.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

# A step takes this many points to gain weight, as many to lose it, and 4 times as many between the limits.
_WORKING = 96


def filling(ratios: np.ndarray, caps: np.ndarray) -> np.ndarray:
    """Return the weights within `caps` whose mean ratio is greatest, by filling the highest points first.

    Under capacities, that mean stands for the highest peak in the efficiency bound.
    """
    order, weights = np.argsort(-ratios), np.zeros(len(caps))
    weights[order] = np.diff(np.minimum(np.cumsum(caps[order]), 1.0), prepend=0.0)
    return weights


def within(weights: np.ndarray, caps: np.ndarray) -> np.ndarray:
    """Return weights that sum to 1 and keep their proportions, as far as `caps` allow."""
    for _ in range(len(caps)):
        full = weights >= caps
        if not (weights > caps * (1 + 1e-13)).any() or full.all():
            break
        rest = np.where(full, 0.0, weights if weights[~full].any() else caps)
        weights = np.where(full, caps, rest * (1 - caps[full].sum()) / rest.sum())
    return weights


class Capped(NamedTuple):
    """The upper limits on the weights, with the methods that `newton_weights` needs to step within them."""

    caps: Float[np.ndarray, " points"]

    def residual(self, ratios: np.ndarray, weights: np.ndarray) -> float:
        """Return how far the weights are from the best: the most that their mean ratio could rise."""
        return ratios @ (filling(ratios, self.caps) - weights)

    def live(self, ratios: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the indices of the points that are furthest from their best weights."""
        order = np.argsort(-ratios)
        can_gain, can_lose = (weights < self.caps * (1 - 1e-12))[order], (weights > 0)[order]
        kinds = (
            order[can_gain][:_WORKING],
            order[can_lose][-_WORKING:],
            order[can_gain & can_lose][: 4 * _WORKING],
        )
        return np.unique(np.concatenate(kinds))

    def stepped(
        self, curvature: np.ndarray, ratios: np.ndarray, weights: np.ndarray, live: np.ndarray
    ) -> np.ndarray:
        """Return the weights after a Newton step on the `live` points, to which `curvature` belongs."""
        trial = weights.copy()
        trial[live] = _newton_step(curvature, ratios[live], weights[live], self.caps[live])
        return trial


def _newton_step(
    curvature: Float[np.ndarray, "points points"], gradient: np.ndarray, weights: np.ndarray, caps: np.ndarray
) -> np.ndarray:
    """Return the weights, within `caps` and of the same sum, that maximise the criterion's quadratic model.

    The model is g's - s'Cs / 2 for a step s, with the gradient g and the curvature C. It is maximised by a
    primal-dual interior point method.
    """
    from scipy.linalg import lapack

    total, count, gradient = weights.sum(), len(weights), gradient - np.median(gradient)
    if not 0 < total < caps.sum() * (1 - 1e-12):
        return weights
    # Rows are the distances to the lower and the upper limits, and their multipliers.
    room = np.outer([total, caps.sum() - total], caps / caps.sum())
    signs = np.array([[1.0], [-1.0]])
    prices = np.full_like(room, np.abs(gradient - curvature @ (room[0] - weights)).max() + 1e-12)
    shrink = 0.2
    for _ in range(80):
        if (gap := (room * prices).mean()) < 1e-19 / count:
            break
        target = gradient - curvature @ (room[0] - weights) + (signs * shrink * gap / room).sum(axis=0)
        system = curvature + np.diag((prices / room).sum(axis=0))
        _, solved, failed = lapack.dposv(system, np.column_stack([target, np.ones(count)]))
        if failed:
            break
        move = signs * (solved[:, 0] - solved[:, 1] * solved[:, 0].sum() / solved[:, 1].sum())
        repricing = (shrink * gap - prices * move) / room - prices
        stride = 1 / max(1.0, (-move / room).max() / 0.995, (-repricing / prices).max() / 0.995)
        room = room + stride * move
        prices = prices + stride * repricing
        shrink = 0.02 if stride > 0.8 else 0.3
    empty, full = (room < prices) & (room < 1e-9 * np.minimum(caps, total))
    stepped = np.where(empty, 0.0, np.where(full, caps, room[0]))
    slack = np.minimum(stepped, caps - stepped)
    return np.clip(stepped + (total - stepped.sum()) * slack / (slack.sum() + 1e-300), 0, caps)
