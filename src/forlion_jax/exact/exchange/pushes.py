"""Moves of several settings at once, since those that are a gap apart hold each other in place."""

import itertools
from collections.abc import Iterator

import numpy as np

from ..rules import Rules
from .scoring import Arrangement, Scoring

_MOST_SETTINGS = 48  # past this, moving several at once costs too much


def pushed(scoring: Scoring, design: Arrangement) -> Iterator[Arrangement]:
    """Yield the distinct designs that joint moves lead to, which are in the region and keep the layout."""
    rules, easy, points = scoring.rules, scoring.layout.easy, design.points
    if len(points) > _MOST_SETTINGS or not (trials := list(_rearranged(rules, points, easy))):
        return
    moved, feasible = rules.admitted(rules.grid.rounded(np.concatenate(trials), easy), easy)
    moved = np.where(feasible[:, None], moved, np.tile(points, (len(trials), 1))).reshape(len(trials), -1)
    moved = np.unique(moved[(moved != points.ravel()).any(axis=1)], axis=0).reshape(-1, *points.shape)
    scoring.work += 3e5 * len(moved)
    if not len(moved):
        return
    for trial, roots in zip(moved, scoring.roots(moved), strict=True):
        yield design._replace(points=trial, roots=roots).pooled()


def _rearranged(rules: Rules, points: np.ndarray, movable: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the points after each joint move along a `movable` factor that has a gap.

    Either one setting pushes those beyond it along the factor, or two settings trade their values of it.
    """
    region, strides = rules.region, rules.strides
    for j in np.flatnonzero(strides * movable[region.continuous]):
        column, stride, ladder = region.continuous[j], strides[j], strides[j] * np.arange(len(points))
        finest = rules.grid.steps[j] or stride / 256
        for sign in (1, -1):
            order = np.argsort(sign * points[:, column])
            values, end = sign * points[order, column], sign * (region.high if sign > 0 else region.low)[j]
            for i in np.flatnonzero(np.diff(values) < 2 * stride):
                for distance in np.geomspace(finest, stride, 1 + int(np.log2(stride / finest) / 2 + 0.9)):
                    least = np.maximum.accumulate(values + distance * (ladder == ladder[i]) - ladder) + ladder
                    moved = points.copy()
                    moved[order, column] = sign * np.minimum(least, end - ladder[::-1])
                    yield moved
        for pair in itertools.combinations(range(len(points) * (points.shape[1] > 1)), 2):
            moved = points.copy()
            moved[list(pair), column] = points[list(pair[::-1]), column]
            yield moved
