"""The points beside a point: along a factor, at other levels, and in other pieces."""

import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from ..backend.arrays import Array, namespace, put
from .region import Region
from .space import times_of

_MOST_REPEATS = 256
_SIMILAR = 32


def neighbour_count(region: Region) -> int:
    """Return about how many starts a search puts beside a point."""
    if has_products(region):
        return 1 + 6 * len(region.continuous) + _SIMILAR * region.set_size
    return 1 + 6 * len(region.continuous) + sum(len(_offsets(len(levels))) for levels in region.levels)


def shifts(
    region: Region, points: Array, steps: Float[Array, "points steps continuous"]
) -> Float[Array, "points moves factors"]:
    """Return each point moved along one continuous factor at a time, and kept in the region.

    Each step gives one move for each continuous factor.
    """
    count, _, k = steps.shape
    sites = points[:, None, None, region.continuous] + steps[..., None] * np.eye(k)
    origins = points.repeat(steps[0].size, axis=0)
    return region.moved(origins, sites.reshape(len(origins), k)).reshape(count, -1, points.shape[1])


def repeats(region: Region, points: Array) -> Float[Array, "points moves factors"]:
    """Return each point with one sample moved to the time of another, for pairs of its samples.

    These are good starts because optimal times come in clusters.
    """
    pairs = [
        (sample, target)
        for _, columns in times_of(region.space)
        for sample, target in itertools.permutations([j for j in columns if j in region.continuous], 2)
    ]
    if not pairs:
        return points[:, None][:, :0]
    moved, source = np.array(pairs[:: len(pairs) // _MOST_REPEATS + 1]).T
    changed = put(
        points[:, None].repeat(len(moved), axis=1), (..., np.arange(len(moved)), moved), points[:, source]
    )
    sites = region.standard(changed.reshape(-1, points.shape[1]))[:, region.continuous]
    return region.moved(points.repeat(len(moved), axis=0), sites).reshape(changed.shape)


def exchanges(
    region: Region, points: np.ndarray, most: int, rng: np.random.Generator
) -> Float[np.ndarray, "points moves factors"]:
    """Return points that may lie in other pieces than these points do.

    In each, one continuous factor is at an end, or two have exchanged their relative places in their ranges.
    At most `most` pairs are exchanged.
    """
    k, shares = len(region.low), (points[:, region.continuous] - region.low) / (region.high - region.low)
    pairs = rng.permutation(np.column_stack(np.triu_indices(k, 1)))[:most]
    orders = np.tile(np.arange(k), (len(pairs), 1))
    np.put_along_axis(orders, pairs, pairs[:, ::-1], axis=1)
    ends = [np.where(np.eye(k, dtype=bool), end, shares[:, None]) for end in (0.0, 1.0)]
    sites = region.low + np.hstack([*ends, shares[:, orders]]) * (region.high - region.low)
    moved = region.moved(points.repeat(sites.shape[1], axis=0), sites.reshape(-1, k))
    return moved.reshape(len(points), -1, points.shape[1])


def swaps(region: Region, points: Array) -> Float[Array, "points moves factors"]:
    """Return each point with one level changed at a time. A forbidden change leaves the point as it is.

    An alternative from a long table is instead replaced by each of the products that are most like it.
    """
    if has_products(region):
        return replaced(region, points, _most_similar(region, points))
    if not region.continuous and region.table is not None:
        return np.empty((len(points), 0, points.shape[1]))
    columns, values = _other_levels(region, points)
    return _changed(region, points, columns, values, np.arange(len(columns))[:, None])


def double_swaps(
    region: Region, points: np.ndarray, most: int, rng: np.random.Generator
) -> Float[np.ndarray, "points moves factors"]:
    """Return each point with two factors changed at once, for at most `most` random pairs of changes.

    A change sets another level, as in `swaps`, or mirrors a continuous factor in its range. An alternative
    from a long table is instead replaced by other products at random.
    """
    if has_products(region):
        count = max(most // region.set_size, 1)
        return replaced(
            region, points, rng.integers(len(region.table), size=(len(points), region.set_size, count))
        )
    columns, values = _other_levels(region, points)
    columns = np.append(columns, np.array(region.continuous, int))
    mirrored = np.clip(region.high - (points[:, region.continuous] - region.low), region.low, region.high)
    pairs = np.argwhere(columns[:, None] < columns)
    return _changed(region, points, columns, np.hstack([values, mirrored]), rng.permutation(pairs)[:most])


def has_products(region: Region) -> bool:
    """Return whether the points are choice sets from a table of products, and too many to list."""
    return region.table is not None and not region.is_listed


def replaced(
    region: Region, points: np.ndarray, products: np.ndarray
) -> Float[np.ndarray, "points moves factors"]:
    """Return each set with one alternative at a time replaced by a row of the table.

    Args:
        products: the rows to try, with shape (points, alternatives, rows).
    """
    rows, size = region.table[products], region.set_size
    changed = np.tile(points[:, None, None], (1, size, rows.shape[2], 1))
    for j, columns in enumerate(np.reshape(region.discrete, (size, -1))):
        changed[:, j][..., columns] = rows[:, j]
    return region.kept_in(changed.reshape(len(points), -1, points.shape[1]), points[:, None])


def _most_similar(region: Region, points: np.ndarray) -> Int[np.ndarray, "points alternatives rows"]:
    """Return the rows of the table that differ from each alternative in the fewest attributes."""
    alternatives = points[:, region.discrete].reshape(len(points), region.set_size, -1)
    differences = np.zeros((*alternatives.shape[:2], len(region.table)), np.int8)
    for levels, column in zip(alternatives.T, region.table.T, strict=True):
        differences += levels.T[..., None] != column
    return np.argsort(differences, axis=2, stable=True)[..., 1 : 1 + _SIMILAR]


def _other_levels(
    region: Region, points: Array
) -> tuple[Int[np.ndarray, " moves"], Float[Array, "points moves"]]:
    """Return the column of each possible change of level, and each point's new value in that column."""
    xp, columns, values = namespace(points), [], [np.empty((len(points), 0))]
    for column, levels in zip(region.discrete, map(np.sort, region.levels), strict=True):
        offsets = np.array(_offsets(len(levels)), int)
        columns += [column] * len(offsets)
        places = xp.searchsorted((levels[1:] + levels[:-1]) / 2, points[:, [column]]) + offsets
        values.append(xp.asarray(levels)[places % len(levels)])
    return np.array(columns, int), xp.hstack(values)


def _changed(region: Region, points: Array, columns: np.ndarray, values: Array, sets: np.ndarray) -> Array:
    """Return each point with each set of changes made, or as it was where the result is not allowed.

    A row of `sets` holds indices into `columns` and into the columns of `values`.
    """
    changed = points[:, None].repeat(len(sets), axis=1)
    if not len(sets):
        return changed
    for changes in sets.T:
        changed = put(changed, (slice(None), np.arange(len(sets)), columns[changes]), values[:, changes])
    if region.table is not None:
        allowed = region.allows(changed.reshape(-1, points.shape[1])).reshape(len(points), -1, 1)
        changed = namespace(points).where(allowed, changed, points[:, None])
    return region.kept_in(changed, points[:, None])


def _offsets(count: int) -> Sequence[int]:
    """Return how many places away the levels to try are, in a sorted list of `count`.

    A short list gives all the other levels, and a long one those 1, 2, 4, ... places away on either side.
    """
    if count <= 16:
        return range(1, count)
    return [sign * 2**power for power in range((count - 1).bit_length()) for sign in (1, -1)]
