"""The rounds of many local designs at once: the solver's kernels, under `vmap` over the draws.

Each draw's design has a fixed number of slots. There is no merging and no Newton step, so a draw that does
not reach its bound here is left to the full loop.
"""

import functools
from typing import Any

import jax
import numpy as np

from ..backend.arrays import bucket, padded
from ..backend.kernels import Batching, BusyKernel, Kernel
from ..criteria.spectral import Spectral
from ..criteria.standing import by_group
from ..models.information import PointInformation
from ..space.box import Box
from ..space.rows import row_keys
from .climb import climb_kernel
from .ledges import on_ledge
from .lengths import lengths
from .refine import refine_kernel, rows_and_units, shortest_stride
from .search import Search, promising, wide_starts
from .start import first_design
from .task import Task

_ROUNDS = 16
_NARROW_STARTS = 24


@Kernel
def own_roots_kernel(information: PointInformation, points: jax.Array) -> jax.Array:
    return information.each(lambda alone, points: jax.vmap(alone.root)(points), points)


@BusyKernel
def own_climb_kernel(
    information: PointInformation,
    box: Box,
    metrics: jax.Array,
    batching: Batching,
    count: jax.Array,
    *starts: jax.Array,
) -> jax.Array:
    """Starts come first and draws second, as `Batching` cuts along the first axis."""

    def climb(alone: PointInformation, metric: jax.Array, *starts: jax.Array) -> jax.Array:
        return climb_kernel.function(alone, box, metric[None], 70, batching, count, *starts)

    return information.each(climb, metrics, *(array.swapaxes(0, 1) for array in starts)).swapaxes(0, 1)


@Kernel
def own_refine_kernel(information: PointInformation, box: Box, shortest: jax.Array, *own: Any) -> jax.Array:
    def refine(alone: PointInformation, form: Any, *arrays: jax.Array) -> jax.Array:
        return refine_kernel.function(alone, box, form, *arrays, 1e-15, shortest, 150)

    return information.each(refine, *own)


class Lockstep:
    """For a task whose draws are kept apart. `points` has shape (G, slots, d)."""

    def __init__(self, task: Task) -> None:
        self.task, self.search = task, Search(task, seed=0)
        first = first_design(task, self.search)
        self.frame = task.judge(first)
        self.unit = np.median(lengths(task, first, self.frame), axis=0)
        slots = bucket(max(task.size * (task.size + 1) / 2 + 3, len(first.points) + 2))
        self.points = np.tile(padded(first.points, slots), (task.groups, 1, 1))
        self.weights = np.tile(padded(first.weights, slots, 0.0), (task.groups, 1))

    @np.errstate(all="ignore")  # a draw whose design goes astray only fails to reach its bound
    def solve(self, tol: float) -> tuple[np.ndarray, np.ndarray]:
        """Each draw's score and gap. The gap is infinite unless a wide search stands behind it."""
        task = self.task
        scores = np.zeros(self.task.groups)
        gaps = np.full(self.task.groups, np.inf)
        for turn in range(_ROUNDS):
            roots, ones = self._weighted_roots(), np.ones(self.weights.shape[1])
            standing = task.objective.judge(roots, ones)
            if not isinstance(standing, Spectral) or not np.isfinite(standing.value):
                break
            true = task.objective.scores(roots, ones).each
            peaks, logs = self._peaks(standing, wide=False)
            close = logs.max(axis=0) + (standing.scores - true) / task.size <= tol
            if (close | (gaps <= tol)).mean() >= (1 if turn < _ROUNDS // 2 else 0.9) or turn == _ROUNDS - 1:
                peaks, logs = self._peaks(standing, wide=True)
                found = np.expm1(logs.max(axis=0) + (standing.scores - true) / task.size).clip(0)
                scores = np.where(found < gaps, true, scores)
                gaps = np.fmin(found, gaps)
                if (gaps <= tol).mean() >= 0.97:
                    break
            if not task.objective.smooth:
                task.objective = task.objective.tightened(standing, firmer=turn % 3 == 2)
            self._take_in(peaks, logs)
            self._refine()
        return scores, gaps

    def _weighted_roots(self) -> np.ndarray:
        """A slot's root holds each draw's own point, with that draw's weight."""
        roots = own_roots_kernel(self.task.information, self.points) * np.sqrt(self.weights)[:, :, None, None]
        return roots.swapaxes(0, 1).reshape(roots.shape[1], -1, self.task.size)

    def _peaks(self, standing: Spectral, *, wide: bool) -> tuple[np.ndarray, np.ndarray]:
        """Points, (n, G, d), and their log heights, which are infinite where a climb did not finish."""
        task = self.task
        screen = self.search.wide if wide else self.search.narrow
        metrics = standing.own_metric
        squares = [np.square(by_group(roots, task.groups) @ metrics) for roots in screen.blocks()]
        heights = np.hstack(
            [part.reshape(task.groups, -1, task.rank * task.size).sum(axis=2) for part in squares]
        )
        most = _NARROW_STARTS + 2 * self.weights.shape[1]
        chosen = [wide_starts(row) if wide else promising(row, most // 4, most) for row in heights]
        index = np.column_stack([padded(own, max(map(len, chosen))) for own in chosen])
        starts = screen.pool.points(index.ravel()).reshape(*index.shape, -1)
        if not (k := len(self.unit)):
            return starts, np.log(np.take_along_axis(heights.T, index, 0) / task.size)
        starts = np.concatenate([self.points.swapaxes(0, 1), starts])
        run = functools.partial(own_climb_kernel, task.information, task.region.box, metrics)
        units = np.broadcast_to(self.unit, (*starts.shape[:2], k))
        rows = Batching(64, 4, task.batching.threads).call(run, starts, units, share=16)
        if rows[..., -1].any() and task.information.local.smooth:
            task.information = task.information.differenced()
            return self._peaks(standing, wide=wide)
        starts[..., task.region.continuous], logs = rows[..., :k], rows[..., -2]
        stuck = wide & (logs > -0.1) & on_ledge(task.region, rows[..., :k], logs, rows[..., k:-2])
        return starts, np.where(stuck, np.inf, logs)

    def _take_in(self, peaks: np.ndarray, logs: np.ndarray) -> None:
        """Pool the weights of twins, and give the empty slots to the highest new peaks."""
        for g, (points, weights) in enumerate(zip(self.points, self.weights, strict=True)):
            high = np.flatnonzero(np.isfinite(logs[:, g]) & (logs[:, g] > 0))
            both = np.vstack([points, peaks[high[np.argsort(-logs[high, g])], g]])
            cells = both.copy()
            cells[:, self.task.region.continuous] = np.rint(
                300 * both[:, self.task.region.continuous] / self.unit
            )
            _, first, twin = np.unique(row_keys(cells), return_index=True, return_inverse=True)
            weights[:] = np.bincount(first[twin[: len(points)]], weights, len(points))
            new = np.sort(first[first >= len(points)])
            empty = np.flatnonzero(weights == 0)
            count = min(len(new), len(empty))
            points[empty[:count]] = both[new[:count]]

    def _refine(self) -> None:
        task, region = self.task, self.task.region
        standing = task.objective.judge(self._weighted_roots(), np.ones(self.weights.shape[1]))
        assert isinstance(standing, Spectral)
        every = task.support(self.points.reshape(self.weights.size, -1), self.weights.ravel())
        reach = lengths(task, every, self.frame).reshape(*self.weights.shape, len(self.unit))
        # An empty slot is scaled as if it had some weight, which it is about to get.
        units = rows_and_units(task, self.points, np.where(self.weights > 0, self.weights, 0.05), reach)[1]
        rows = rows_and_units(task, self.points, self.weights, reach)[0]
        own = standing.own_forms, standing.basis[:, None], self.points, reach, rows, units
        rows = own_refine_kernel(task.information, region.box, shortest_stride(task), *own)
        self.points[..., region.continuous] = rows[..., :-1]
        self.weights = rows[..., -1] / rows[..., -1].sum(axis=1, keepdims=True)
