"""A weighted map from the unit cube to a region, under which a uniform sample stays uniform."""

import functools
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from .region import Region
from .space import constraints_of

_NODES = 16

# It takes the indices of lines and a place on each, and is above 0 where that is outside the region.
Excess = Callable[[np.ndarray, np.ndarray], np.ndarray]


def uniform(
    region: Region,
    cube: Float[np.ndarray, "points continuous"],
    combinations: Float[np.ndarray, "points discrete"],
) -> tuple[Float[np.ndarray, "points factors"], Float[np.ndarray, " points"]]:
    """Map sites in the unit cube to points. Return them and their weights, which are 0 outside the region.

    The last coordinate is spread over the part of its line that is inside, whose length is the weight. That
    leaves no jump at the boundary, which would cost a Sobol sample most of its accuracy.
    """
    place = functools.partial(_placed, region)
    if not region.constrained:
        return place(cube, combinations)
    if not (free := cube.shape[1] - bool(region.mixed)):
        points = place(cube, combinations)[0]
        return points, 1.0 * region.feasible(points)

    def excess(lines: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Return the greatest violation of a constraint at one place on each of these lines."""
        moved = cube[lines]
        moved[:, free - 1] = places
        points = place(moved, combinations[lines])[0]
        sites, values = points[:, region.continuous], region.constraint_values(points)
        if region.space.mixture:
            values[:, -1] = np.abs(values[:, -1]) - 1e-12 if not region.mixed else -np.inf
        beyond = (sites - region.high)[:, region.mixed] / region.space.total
        return np.hstack([values, beyond]).max(axis=1)

    if any(constraint.equal for constraint in constraints_of(region.space)):
        return place(cube, combinations)[0], np.zeros(len(cube))
    cube = cube.copy()
    cube[:, free - 1], lengths = _spread(excess, cube[:, free - 1])
    points, volumes = place(cube, combinations)
    return region.clipped(points, points[:, region.continuous]), volumes * lengths


def _placed(region: Region, cube: np.ndarray, combinations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Map sites in the unit cube into the box, with a mixture on the simplex above its parts' low ends.

    Return the points, and the relative volume of that simplex at each one's levels, or 1 if there is none.
    """
    mixed, k = region.mixed, cube.shape[1]
    others = np.setdiff1d(np.arange(k), mixed)
    sites = np.tile(region.low, (len(cube), 1))
    sites[:, others] += cube[:, : len(others)] * (region.high - region.low)[others]
    if not mixed:
        return region.join(sites, combinations), np.ones(len(cube))
    columns = list(map(region.space.names.index, region.space.mixture))
    left = 1 - region.join(sites, combinations)[:, columns].sum(axis=1) / region.space.total
    volumes, left = (left > -1e-12) * left.clip(0) ** (len(mixed) - 1), left.clip(0) * region.space.total
    for i, j in enumerate(mixed[:-1]):
        share = left * (1 - cube[:, len(others) + i] ** (1 / (len(mixed) - 1 - i)))
        sites[:, j], left = sites[:, j] + share, left - share
    sites[:, mixed[-1]] += left
    return region.join(sites, combinations), volumes


def _spread(excess: Excess, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each line, the place with this share of the inside before it, and the inside's length."""
    lines = np.arange(len(shares))
    nodes = np.tile(np.linspace(0, 1, _NODES + 1), (len(lines), 1))
    values = np.column_stack([excess(lines, column) for column in nodes.T])
    # A thin part may lie between two nodes. If so, it is where the excess is least.
    if len(missed := np.flatnonzero(values.min(axis=1) > 0)):
        least = values[missed].argmin(axis=1)
        low, high = ((least + side).clip(0, _NODES) / _NODES for side in (-1, 1))
        for _ in range(18):
            middle, nudge = (low + high) / 2, (high - low) / 64
            falling = excess(missed, middle + nudge) < excess(missed, middle - nudge)
            low = np.where(falling, middle - nudge, low)
            high = np.where(falling, high, middle + nudge)
        least = least.clip(1, _NODES - 1)
        nodes[missed, least], values[missed, least] = low, excess(missed, low)
    inside = values <= 0
    starts, ends = nodes[:, :-1].copy(), nodes[:, 1:].copy()
    line, cell = np.nonzero(inside[:, :-1] != inside[:, 1:])
    low, high, leaving = starts[line, cell], ends[line, cell], inside[line, cell]
    for _ in range(28 * bool(len(line))):
        before = (excess(line, middle := (low + high) / 2) <= 0) == leaving
        low, high = np.where(before, middle, low), np.where(before, high, middle)
    ends[line[leaving], cell[leaving]], starts[line[~leaving], cell[~leaving]] = low[leaving], high[~leaving]
    totals = np.cumsum((ends - starts) * (inside[:, :-1] | inside[:, 1:]), axis=1)
    wanted = shares * totals[:, -1]
    cell = (totals > wanted[:, None]).argmax(axis=1)
    return ends[lines, cell] - (totals[lines, cell] - wanted), totals[:, -1]
