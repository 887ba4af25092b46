"""All the times of a trajectory from one integration.

A *condition* is a point without its times, together with theta. If each response depends only on the
condition and on its own time, then points that share a condition can share one call of the mean.
"""

import dataclasses
import math
import time
from typing import NamedTuple, Protocol, cast

import numpy as np

from ...backend.traces.tracing import Traced
from ...base.errors import DesignError
from ...space.rows import row_keys
from ..point_form import LongForm, PointForm
from .black_box import BlackBox
from .gradients import Compiled
from .memo import Memo, RowFunction

LONG = 64  # times in one call, at least
_FEWEST = 4  # with fewer times in a call, sharing gains nothing
_AGREEMENT = 1e-4  # an ODE solver is this far from itself, between the times that it steps to and the others


class Evaluator(Protocol):
    """Gives a function's values or its jets, for rows that are a point followed by theta."""

    def prepare(self) -> None: ...

    def values(self, rows: np.ndarray) -> np.ndarray: ...

    def jets(self, rows: np.ndarray) -> np.ndarray: ...


class Schedule(NamedTuple):
    """Where a point has its times: `samples` columns from column `first`. They lie from `low` to `high`."""

    first: int
    samples: int
    low: float
    high: float

    @property
    def columns(self) -> slice:
        return slice(self.first, self.first + self.samples)

    def grid(self, count: int = LONG) -> np.ndarray:
        """Return rising times, half of them evenly spread, and half of them crowded toward the start."""
        even = np.linspace(0, 1, count - count // 2)
        shares = np.sort(np.append(even, np.geomspace(1e-4, 0.2, count // 2)))
        return np.where(shares == 1, self.high, self.low + (self.high - self.low) * shares)

    def filled(self, times: np.ndarray, count: int) -> np.ndarray:
        """Return `count` distinct rising times that include these, and `high`.

        A solver that always runs to the same end takes the same steps, whichever times are asked for.
        """
        spare = np.setdiff1d(self.grid(count), times)
        return np.sort(np.append(times, spare[len(spare) - (count - len(times)) :]))

    def with_times(self, row: np.ndarray, times: np.ndarray) -> np.ndarray:
        return np.concatenate([row[: self.first], times, row[self.first + self.samples :]])


class Trajectories:
    """Gives a function's jets from those of a call with `count` times.

    Args:
        blocks: the responses, flattened, are so many blocks that each run through the times.
    """

    def __init__(self, schedule: Schedule, integrate: RowFunction, count: int, blocks: int) -> None:
        self._schedule, self._integrate, self._count, self._blocks = schedule, integrate, count, blocks
        self._at_one_time = Memo(self._integrated)

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        columns, samples = self._schedule.columns, self._schedule.samples
        conditions = np.delete(rows, columns, axis=1).repeat(samples, axis=0)
        jets = self._at_one_time(np.column_stack([conditions, np.sort(rows[:, columns]).ravel()]))
        jets = jets.reshape(len(rows), samples, *jets.shape[1:]).swapaxes(1, 2)
        return jets.reshape(len(rows), -1, jets.shape[-1])

    def _integrated(self, rows: np.ndarray) -> np.ndarray:
        """Return the jets for distinct rows that are each a condition and one time."""
        schedule, room = self._schedule, self._count - 1
        _, first, groups = np.unique(row_keys(rows[:, :-1]), return_index=True, return_inverse=True)
        order = np.lexsort([rows[:, -1], first[groups]])
        calls, call_of, place_of = list[np.ndarray](), np.empty(len(rows), int), np.empty(len(rows), int)
        for group in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1):
            for part in np.array_split(group, -(-len(group) // room)):
                times = schedule.filled(rows[part, -1], self._count)
                call_of[part], place_of[part] = len(calls), np.searchsorted(times, rows[part, -1])
                calls.append(np.insert(rows[part[0], :-1], schedule.first, times))
        jets = self._integrate(np.array(calls))
        jets = jets.reshape(len(calls), self._blocks, self._count, -1, jets.shape[-1])
        return jets[call_of, :, place_of]


def trajectories_of(
    function: Traced, evaluator: Evaluator, schedule: Schedule, probes: np.ndarray
) -> Trajectories | None:
    """Return None unless, at these rows, the trajectories give what the function itself does."""
    responses, remainder = divmod(math.prod(function.shape), schedule.samples)
    if remainder or schedule.low == schedule.high:
        return None
    count = max(LONG, 8 * schedule.samples)
    attempts = [(_lengthened(function, evaluator, schedule, count, probes[0]), count)]
    attempts.append((evaluator if schedule.samples >= _FEWEST else None, schedule.samples))
    for candidate, count in attempts:
        if candidate is None:
            continue
        candidate.prepare()
        try:
            truth = evaluator.jets(probes)[..., 0] if candidate is evaluator else evaluator.values(probes)
            integrate = Memo(candidate.jets)
            for blocks in (blocks for blocks in range(1, responses + 1) if responses % blocks == 0):
                found = Trajectories(schedule, integrate, count, blocks)(probes)[..., 0]
                if _agree(found, truth, (len(probes), blocks, schedule.samples, -1)):
                    return Trajectories(schedule, candidate.jets, count, blocks)
        except DesignError:
            continue
    return None


def _agree(found: np.ndarray, truth: np.ndarray, shape: tuple[int, ...]) -> bool:
    """Compare each kind of response on its own scale, in each trajectory."""
    found, truth = found.reshape(shape), truth.reshape(shape)
    scales = np.abs(truth).max(axis=2, keepdims=True) + 1e-3 * np.abs(truth).max(axis=(0, 2), keepdims=True)
    return bool(np.isfinite(truth).all() and (np.abs(found - truth) <= _AGREEMENT * scales).all())


def _lengthened(
    function: Traced, evaluator: Evaluator, schedule: Schedule, count: int, probe: np.ndarray
) -> Evaluator | None:
    """Return the function for `count` times, if it takes so many and they add little to its cost."""
    source, allowance = function.source, math.sqrt(count / schedule.samples)
    size = math.prod(function.shape) // schedule.samples * count
    try:
        if isinstance(evaluator, BlackBox):
            box = _longer_box(evaluator, schedule, count, probe)
            longer_probe = schedule.with_times(probe, schedule.grid(count))
            cheap = _seconds(box, longer_probe) < allowance * _seconds(evaluator, probe)
            return box if cheap and math.prod(box.shape or ()) == size else None
        # Reverse mode makes a pass for each response.
        if function.needs_reverse or not (source.forms and isinstance(source.forms[0], PointForm)):
            return None
        sizes = source.sizes[0] + count - schedule.samples, *source.sizes[1:]
        longer = source._replace(
            sizes=sizes, forms=(LongForm(source.forms[0], count), *source.forms[1:])
        ).traced()
    except DesignError:
        return None
    cheap = longer.cost.total < allowance * function.cost.total
    if not cheap or math.prod(longer.shape) != size:
        return None
    compiled = cast(Compiled, evaluator)
    return Compiled(longer, compiled.thetas, compiled.differences)


def _longer_box(box: BlackBox, schedule: Schedule, count: int, probe: np.ndarray) -> BlackBox:
    form, *others = box.forms or [None]
    forms = LongForm(form, count) if isinstance(form, PointForm) else None, *others
    probes = np.array([schedule.with_times(point, schedule.grid(count)) for point in box.probes])
    longer = BlackBox(box.name, box.function, forms, probes).tried_at(probe[box.probes.shape[1] :])
    return dataclasses.replace(longer, stretch=box.stretch)


def _seconds(box: BlackBox, row: np.ndarray) -> float:
    """Return the least time of a few calls. Only a clock can tell if a black box loops over its times."""
    readings = [time.perf_counter()]
    for _ in range(3):
        box.values(row[None])
        readings.append(time.perf_counter())
    return float(np.diff(readings).min()) + 1e-4
