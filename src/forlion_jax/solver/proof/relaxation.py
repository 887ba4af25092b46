"""Bounding a function on the part of a box that keeps some constraints.

Where g <= 0, f is at most f - m'g for any multipliers m >= 0. So the multipliers need not be exact. They come
from the linear program that the Taylor models' first terms give.
"""

import numpy as np

from ...intervals.interval import Interval
from ...intervals.taylor import Taylor, where


def constrained_bounds(function: Taylor, limits: Taylor, enough: float) -> tuple[np.ndarray, Taylor]:
    """An upper bound on each box, and the model of f - m'g that it rests on. `limits` are (rows, boxes)."""
    model, bounds, pressed = _lagrangian(function, limits)
    if not len(
        again := np.flatnonzero((bounds > enough) & pressed.any(axis=0) & np.isfinite(model.errors[0]))
    ):
        return bounds, model
    rows = np.flatnonzero(pressed[:, again].any(axis=1))
    function, limits, first = (own.map(lambda x: x[..., again]) for own in (function, limits, model))
    binding = limits.map(lambda x: x[:, rows])
    flatter = function - (_sloping(first, binding.linear * pressed[rows][:, again]) * binding).sum((0,))
    second, lower, _ = _lagrangian(flatter, limits)
    better, index = np.zeros(len(bounds), bool), np.zeros(len(bounds), int)
    better[again], index[again] = lower < bounds[again], np.arange(len(again))
    return np.where(better, lower[index], bounds), where(better, second.map(lambda x: x[..., index]), model)


def _lagrangian(function: Taylor, limits: Taylor) -> tuple[Taylor, np.ndarray, np.ndarray]:
    """f - m'g; its upper bound, which is 0 on a box with no point; and which multipliers are above 0."""
    lengths = np.abs(limits.linear).sum(axis=0)
    room = np.abs(limits.terms[1 + limits.k :]).sum(axis=0) + limits.errors.sum(axis=0) - limits.terms[0]
    useful = (limits.range.high > 0) & (lengths > 1e-280) & np.isfinite(room)
    rows, scales = np.flatnonzero(useful.any(axis=1)), np.where(useful, 1 / lengths, 0.0)
    if not len(rows):
        return function, function.highest(), useful
    normals, room = (limits.linear * scales)[:, rows].T, np.where(useful, room * scales, 1.0)[rows].T
    multipliers, unbounded = _dual_simplex(function.linear.T, normals, room)
    multipliers = np.fmax(multipliers.T * scales[rows], 0.0)
    pushed = (limits.map(lambda x: x[:, rows]) * multipliers).sum((0,))
    model, useful[rows] = function - pushed, multipliers > 0
    return model, np.where(unbounded & ((-pushed).highest() < 0), 0.0, model.highest()), useful


def _sloping(model: Taylor, normals: np.ndarray) -> Taylor:
    """Multipliers, linear in t and never below 0, that take away the curvature across the constraints.

    Across a thin region that curvature is great, and a box would otherwise have to be as thin.
    """
    k, lengths = model.k, np.linalg.norm(normals, axis=0) + 1e-280
    curvature, (i, j), units = (
        np.zeros((model.terms.shape[-1], k, k)),
        np.triu_indices(k, 1),
        (normals / lengths).T,
    )
    curvature[:, np.arange(k), np.arange(k)] = model.terms[1 + k : 1 + 2 * k].T
    curvature[:, i, j] = curvature[:, j, i] = model.terms[1 + 2 * k :].T / 2
    inverse = np.linalg.solve(units.mT @ units + 1e-6 * np.eye(k), units.mT)
    slopes = (inverse.mT @ curvature @ (2 * np.eye(k) - inverse @ units)).T / lengths
    terms = np.zeros((len(model.terms), *lengths.shape))
    terms[0], terms[1 : 1 + k] = np.abs(slopes).sum(axis=0) * (1 + 1e-9), slopes
    return Taylor(terms, np.zeros(slopes.shape), Interval(0 * terms[0], 2 * terms[0]))


def _dual_simplex(slopes: np.ndarray, normals: np.ndarray, room: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The multipliers for the most `slopes @ t`, with `normals @ t <= room` and t from -1 to 1, on each box.

    Where there is no such t, they are a ray along which the dual is unbounded, and the second result says so.
    """
    (count, rows, k), each = normals.shape, np.arange(len(slopes))
    sides = np.broadcast_to(np.vstack([np.eye(k), -np.eye(k)]), (count, 2 * k, k))
    normals, room = np.hstack([normals, sides]), np.hstack([room, np.ones((count, 2 * k))])
    basis, duals = rows + np.arange(k) + k * (slopes < 0), np.abs(slopes)
    inverse = np.eye(k) * np.where(slopes < 0, -1.0, 1.0)[:, None]
    multipliers, unbounded, going = np.zeros(room.shape), np.zeros(count, bool), each
    for _ in range(2 * k + 4):
        corners = inverse[going] @ np.take_along_axis(room[going], basis[going], axis=1)[..., None]
        broken = (normals[going] @ corners)[..., 0] - room[going]
        entering, going = broken.argmax(axis=1)[(still := broken.max(axis=1) > 1e-9)], going[still]
        parts = (normals[going, entering][:, None] @ inverse[going])[:, 0]
        stuck = parts.max(axis=1) <= 1e-9
        unbounded[going[stuck]] = True
        multipliers[going[stuck, None], basis[going[stuck]]] = -parts[stuck]
        multipliers[going[stuck], entering[stuck]] = 1.0
        if not len(going := going[~stuck]):
            break
        entering, parts, own = entering[~stuck], parts[~stuck], np.arange(len(going))
        ratios = np.where(parts > 1e-9, duals[going] / parts, np.inf)
        leaving = ratios.argmin(axis=1)
        column = inverse[going, :, leaving] / parts[own, leaving][:, None]
        inverse[going] -= column[..., None] * parts[:, None]
        duals[going] -= ratios[own, leaving][:, None] * parts
        inverse[going, :, leaving], duals[going, leaving], basis[going, leaving] = (
            column,
            ratios[own, leaving],
            entering,
        )
    multipliers[each[~unbounded, None], basis[~unbounded]] = duals[~unbounded]
    return multipliers[:, :rows], unbounded
