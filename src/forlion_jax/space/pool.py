"""Pools: many points spread over the region, thickest where optima tend to sit."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..backend import deadline
from ..backend.arrays import Array, by_precision, namespace, put, rows_of
from ..base.errors import DesignError
from .region import Region, product, with_constraints
from .rows import first_of_each
from .space import constraints_of, interchangeable_in

LEAST_IN_A_PIECE = 8
_SITES_AT_ONCE = 2**16  # The time limit is checked between batches of this many sites.

Random = Any  # This is a NumPy generator, or a JAX key if the region is traced.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Pool:
    """Candidate points, held as `share` consecutive sites at each combination of levels.

    Point i has combination i // share and site i % len(sites). Points are made when asked for, never stored.
    """

    region: Region
    combinations: Float[Array, "combinations discrete"]
    sites: Float[Array, "sites continuous"]
    share: int = dataclasses.field(metadata={"static": True})

    @property
    def size(self) -> int:
        """The number of points."""
        return len(self.combinations) * self.share

    def points(self, index: Array = None) -> Float[Array, "points factors"]:
        """Return the points at `index`, or by default all of them."""
        index = np.arange(self.size) if index is None else index
        if namespace(index, self.sites, self.combinations) is np:  # `take` is several times as fast.
            sites = np.take(self.sites, index % len(self.sites), axis=0)
            return self.region.join(sites, np.take(self.combinations, index // self.share, axis=0))
        return self.region.join(self.sites[index % len(self.sites)], self.combinations[index // self.share])


def make_pool(region: Region, size: int, random: Random, least_share: int = 1) -> Pool:
    """Return a pool of about `size` points in the region.

    The combinations are sampled if there are too many for each to have `least_share` sites. A traced region
    that turns out to be empty gives points that are NaN.
    """
    if not region.constrained:
        return _each_once(_in_the_box(region, size, random, least_share))
    for attempt in (size, max(size, 2**16 if region.continuous else 2**21)):
        pool = _in_the_box(region, attempt, random, least_share)
        if len(points := _in_the_region(region, *_candidates(pool, attempt, random))):
            return _each_once(_listed(region, points))
    raise DesignError(
        f"The region is empty: no setting was found that keeps {_conflict(region, pool)}. Loosen a "
        "constraint or widen a range. A function g allows the settings where g(x) <= 0."
    )


def _listed(region: Region, points: Array) -> Pool:
    """Return the pool that holds exactly these points."""
    return Pool(region, points[:, region.discrete], points[:, region.continuous], 1)


def _each_once(pool: Pool) -> Pool:
    """Return the pool without the points that repeat another with its times or alternatives reordered."""
    region = pool.region
    if not (interchangeable_in(region.space) and region.continuous) or namespace(region.low) is not np:
        return pool
    points = pool.points()
    return _listed(region, points[first_of_each(region.standard(points))])


def sample_points(region: Region, size: int) -> Float[np.ndarray, "points factors"]:
    """Return `size` points from all over the region, the same each time."""
    pool = make_pool(region, size, np.random.default_rng(0))
    return pool.points(np.linspace(0, max(pool.size, size) - 1, size).astype(int) % pool.size)


def _candidates(pool: Pool, size: int, random: Random) -> tuple[Array, int]:
    """Return points for each combination of levels, or for each piece, and how many each has.

    They may break the constraints. A piece's points are followed by its states.
    """
    region, pieces = pool.region, pool.region.pieces
    if pieces is None or not (len(pieces) or pieces.complete):
        return pool.points(), pool.share
    if not len(pieces):
        return np.empty((0, len(region.space.names))), 1
    xp, k = namespace(region.low), len(region.low)
    rng = random if xp is np else np.random.default_rng(0)
    pieces = pieces.take(np.sort(rng.permutation(len(pieces))[: size // LEAST_IN_A_PIECE]))
    share = size // len(pieces)
    # Each piece has sites of its own, spread over its box as they would be over the whole.
    corners = product([np.arange(2.0)] * k) if 2**k <= share // 2 else np.zeros((0, k))
    scattered = _scatter(region, len(pieces) * (share - len(corners)), random)
    shares = (scattered - region.low) / (region.high - region.low)
    shares = xp.hstack([np.tile(corners, (len(pieces), 1, 1)), shares.reshape(len(pieces), -1, k)])
    low, high = pieces.boxes.low[:, None], pieces.boxes.high[:, None]
    sites = xp.where(shares == 1, high, low + shares * (high - low))
    piece_rows = pieces.points.repeat(share, axis=0)
    points = region.join(sites.reshape(-1, k), piece_rows[:, region.discrete])
    return xp.hstack([points, piece_rows[:, points.shape[1] :]]), share


def _in_the_region(region: Region, candidates: Array, share: int) -> Array:
    """Return the candidates with those outside the region moved to its boundary, and points between pairs.

    The points between fill a region that is small in its box. A candidate that reaches no place in the region
    is dropped. Under a trace, where shapes are fixed, it is replaced by one that did, or else by NaN.
    """
    xp, size = namespace(candidates), len(region.space.names)
    points, inside = region.restored(candidates)
    if share > 1:
        rng, first = np.random.default_rng(0), np.arange(0, len(candidates), 2)
        second = first - first % share + rng.integers(share, size=len(first))
        wanted = (points != candidates[:, :size]).any(axis=1)[first] & inside[first] & inside[second]
        first, second, wanted = (array[rows_of(wanted)] for array in (first, second, wanted))
        start, end = (points[side][:, region.continuous] for side in (first, second))
        between = region.moved(points[first], start + rng.random((len(first), 1)) * (end - start))
        points, inside = xp.concatenate([points, between]), xp.concatenate([inside, wanted])
    if xp is np:
        return points[inside][first_of_each(points[inside])]
    return xp.where(inside[:, None], points, xp.where(inside.any(), points[inside.argmax()], np.nan))


def _conflict(region: Region, pool: Pool) -> str:
    """Name constraints that together leave the region empty, and of which none can be left out."""
    space, points = region.space, pool.points(np.arange(0, pool.size, pool.size // 4096 + 1))
    needed = list(constraints_of(space))
    for constraint in constraints_of(space):
        rest = tuple(kept for kept in needed if kept is not constraint)
        looser = Region(with_constraints(space, rest))
        if not looser.restored(points)[1].any():
            needed.remove(constraint)
    names = [
        f"constraint {constraints_of(space).index(constraint) + 1} ({constraint})" for constraint in needed
    ]
    return " and ".join(names + ["the mixture's sum"] * bool(space.mixture))


def _in_the_box(region: Region, size: int, random: Random, least_share: int) -> Pool:
    """Return a pool of lattice points and random sites within the ranges, ignoring the constraints."""
    k, xp = len(region.continuous), namespace(region.low)
    rng = random if xp is np else np.random.default_rng(0)
    combinations = xp.asarray(region.combinations(max(size // least_share, 1) if k else size, rng))
    if k == 0:
        return Pool(region, combinations, xp.zeros((1, 0)), 1)
    share = size // len(combinations)
    # At most three quarters go to a lattice. An odd number of levels takes in the centres of edges and faces.
    levels = int((0.75 * share) ** (1 / k) + 1e-9)
    levels -= levels > 2 and levels % 2 == 0
    if levels < 2:
        # Too few sites for the corners, so each combination gets different ones.
        return Pool(region, combinations, _scatter(region, min(size, 2**16), random), min(share, 2**16))
    shares = product([np.linspace(0, 1, levels)] * k)
    lattice = xp.where(shares == 1, region.high, region.low + (region.high - region.low) * shares)
    sites = xp.vstack([lattice, _scatter(region, share - len(lattice), random)])
    return Pool(region, combinations, xp.sort(sites, axis=0) if k == 1 else sites, share)


def _scatter(region: Region, count: int, random: Random) -> Float[Array, "sites continuous"]:
    """Return `count` random sites on the box's edges, on its faces and inside it.

    Some lie at log-spaced distances from the ends of the ranges and from 0.
    """
    low, high, k, xp = region.low, region.high, len(region.low), namespace(region.low)
    if xp is np and count > _SITES_AT_ONCE:
        sites = np.empty((count, k))
        for part in np.array_split(sites, -(-count // _SITES_AT_ONCE)):
            deadline.check()
            part[:] = _scatter(region, len(part), random)
        return sites

    def uniform(purpose: int, *shape: int) -> Array:
        """Return uniform numbers in [0, 1). With a JAX key, each `purpose` has a stream of its own."""
        if xp is np:
            return random.random(shape, np.float64 if purpose else np.float32)
        return _hashed_uniform(random, purpose, shape)

    # Each site has one free coordinate, which puts it on an edge. Half of them may have any number more.
    edge, chance, first = xp.split(uniform(0, count, k + 2), [1, 2], axis=1)
    free = ((first < 2 * chance - 1) | ((k * edge).astype(int) % k == np.arange(k))).ravel()
    upward = ((1024 * first).astype(np.int32) & 1) == 0
    ends, places = xp.where(upward, low, high).ravel(), rows_of(free)
    low, high = (xp.tile(end, count)[places] for end in (low, high))
    kind, place = uniform(1, 2, len(low))
    origins = xp.where((kind < 0.15) & (low < 0) & (high > 0), 0.0, ends[places])
    distances = xp.exp(np.log(by_precision(1e-12, 1e-6)) * place**2) * (2.0 * upward.ravel()[places] - 1)
    inside = xp.where(kind < 0.3, origins + (high - low) * distances, low + (high - low) * place)
    inside = xp.where(free[places], xp.clip(inside, low, high), ends[places])
    return put(ends, places, inside).reshape(count, k)


def _hashed_uniform(key: jax.Array, purpose: int, shape: tuple[int, ...]) -> jax.Array:
    """Return numbers in [0, 1) by hashing a count with the key. `jax.random` takes far longer to compile."""
    bits = jnp.arange(math.prod(shape), dtype=np.uint32) * np.uint32(2) + np.uint32(purpose)
    for word in jnp.unstack(jax.random.key_data(key)):
        bits += word
        for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1)):  # MurmurHash3's finaliser
            bits = (bits ^ (bits >> shift)) * np.uint32(factor)
    return ((bits >> 8).astype(float) * 2.0**-24).reshape(shape)
