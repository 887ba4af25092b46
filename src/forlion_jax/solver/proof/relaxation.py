"""The Lagrangian relaxation that bounds a function on the part of a box that satisfies some constraints.

Where g <= 0, f is at most f - m'g for any multipliers m >= 0. So the multipliers need not be exact. They come
from the linear program that the Taylor models' first terms give.
"""

import numpy as np
from jaxtyping import Float

from ...intervals.interval import Interval
from ...intervals.taylor import Taylor, where


def constrained_bounds(function: Taylor, limits: Taylor, enough: float) -> tuple[np.ndarray, Taylor]:
    """Return an upper bound on f where g <= 0 in each box, and the Taylor model of f - m'g that it rests on.

    Args:
        function: the Taylor model of f.
        limits: the Taylor models of g, with shape (constraints, boxes).
        enough: a box whose bound is above this is tried again, with multipliers that vary across it.
    """
    model, bounds, pressed = _lagrangian(function, limits)
    if not len(
        again := np.flatnonzero((bounds > enough) & pressed.any(axis=0) & np.isfinite(model.errors[0]))
    ):
        return bounds, model
    rows = np.flatnonzero(pressed[:, again].any(axis=1))
    function, limits, first = (taylor.map(lambda x: x[..., again]) for taylor in (function, limits, model))
    binding = limits.map(lambda x: x[:, rows])
    flatter = function - (
        _varying_multipliers(first, binding.linear * pressed[rows][:, again]) * binding
    ).sum((0,))
    second, lower, _ = _lagrangian(flatter, limits)
    better, index = np.zeros(len(bounds), bool), np.zeros(len(bounds), int)
    better[again], index[again] = lower < bounds[again], np.arange(len(again))
    return np.where(better, lower[index], bounds), where(better, second.map(lambda x: x[..., index]), model)


def _lagrangian(function: Taylor, limits: Taylor) -> tuple[Taylor, np.ndarray, np.ndarray]:
    """Return the Taylor model of f - m'g, its upper bound, and which multipliers are above 0.

    The bound is 0 on a box that is shown to have no point with g <= 0.
    """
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


def _varying_multipliers(model: Taylor, normals: np.ndarray) -> Taylor:
    """Return multipliers that take away the model's curvature across the constraints.

    They are linear in the place t within the box, and never below 0. Across a thin region that curvature is
    great, and a box would otherwise have to be as thin.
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
    gradients = (inverse.mT @ curvature @ (2 * np.eye(k) - inverse @ units)).T / lengths
    terms = np.zeros((len(model.terms), *lengths.shape))
    terms[0], terms[1 : 1 + k] = np.abs(gradients).sum(axis=0) * (1 + 1e-9), gradients
    return Taylor(terms, np.zeros(gradients.shape), Interval(0 * terms[0], 2 * terms[0]))


def _dual_simplex(
    gradients: Float[np.ndarray, "boxes continuous"],
    normals: Float[np.ndarray, "boxes constraints continuous"],
    room: Float[np.ndarray, "boxes constraints"],
) -> tuple[np.ndarray, np.ndarray]:
    """Return the multipliers of a linear program on each box, and whether that program is infeasible.

    The program is to maximise `gradients @ t`, with `normals @ t <= room` and t from -1 to 1. Where there is
    no such t, the multipliers are a ray along which the dual is unbounded.
    """
    (count, rows, k), boxes = normals.shape, np.arange(len(gradients))
    sides = np.broadcast_to(np.vstack([np.eye(k), -np.eye(k)]), (count, 2 * k, k))
    normals, room = np.hstack([normals, sides]), np.hstack([room, np.ones((count, 2 * k))])
    basis, duals = rows + np.arange(k) + k * (gradients < 0), np.abs(gradients)
    inverse = np.eye(k) * np.where(gradients < 0, -1.0, 1.0)[:, None]
    multipliers, unbounded, going = np.zeros(room.shape), np.zeros(count, bool), boxes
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
        entering, parts, index = entering[~stuck], parts[~stuck], np.arange(len(going))
        ratios = np.where(parts > 1e-9, duals[going] / parts, np.inf)
        leaving = ratios.argmin(axis=1)
        column = inverse[going, :, leaving] / parts[index, leaving][:, None]
        inverse[going] -= column[..., None] * parts[:, None]
        duals[going] -= ratios[index, leaving][:, None] * parts
        inverse[going, :, leaving], duals[going, leaving], basis[going, leaving] = (
            column,
            ratios[index, leaving],
            entering,
        )
    multipliers[boxes[~unbounded, None], basis[~unbounded]] = duals[~unbounded]
    return multipliers[:, :rows], unbounded
