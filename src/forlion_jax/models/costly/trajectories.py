"""All the times of a trajectory from one integration.

A *condition* is a point without its times, together with theta. If each response depends only on the
condition and on its own time, then points that share a condition can share one call of the mean.
"""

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
    """A source of a function's values and jets, for rows that are each a point followed by theta."""

    def prepare(self) -> None:
        """Begin to compile whatever `jets` will need."""

    def values(self, rows: np.ndarray) -> np.ndarray:
        """Return the flattened responses for each row."""

    def jets(self, rows: np.ndarray) -> np.ndarray:
        """Return for each row and each response its value, followed by its gradient in theta."""


class Schedule(NamedTuple):
    """The place of the sampling times in a point: `samples` columns, starting at column `first`.

    The times lie from `low` to `high`.
    """

    first: int
    samples: int
    low: float
    high: float

    @property
    def columns(self) -> slice:
        """The columns of a point that hold the times."""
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
        """Return the row with its times replaced by these, of which there may be more."""
        return np.concatenate([row[: self.first], times, row[self.first + self.samples :]])


class Trajectories:
    """A source of a function's jets that shares one call, with `count` times, among many points.

    Args:
        integrate: the function that gives the jets for rows with `count` times.
        blocks: the number of blocks in the flattened responses, each of which runs through the times.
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
    """Return a function's trajectories, or None unless they agree with the function at the rows `probes`."""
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
                from_trajectories = Trajectories(schedule, integrate, count, blocks)(probes)[..., 0]
                if _agree(from_trajectories, truth, (len(probes), blocks, schedule.samples, -1)):
                    return Trajectories(schedule, candidate.jets, count, blocks)
        except DesignError:
            continue
    return None


def _agree(values: np.ndarray, truth: np.ndarray, shape: tuple[int, ...]) -> bool:
    """Return whether the values match the truth, with each response of each trajectory on its own scale."""
    values, truth = values.reshape(shape), truth.reshape(shape)
    scales = np.abs(truth).max(axis=2, keepdims=True) + 1e-3 * np.abs(truth).max(axis=(0, 2), keepdims=True)
    return bool(np.isfinite(truth).all() and (np.abs(values - truth) <= _AGREEMENT * scales).all())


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
        forms = LongForm(source.forms[0], count), *source.forms[1:]
        longer = source._replace(sizes=sizes, forms=forms).traced()
    except DesignError:
        return None
    cheap = longer.cost.total < allowance * function.cost.total
    if not cheap or math.prod(longer.shape) != size:
        return None
    compiled = cast(Compiled, evaluator)
    return Compiled(longer, compiled.thetas, compiled.differences)


def _longer_box(box: BlackBox, schedule: Schedule, count: int, probe: np.ndarray) -> BlackBox:
    """Return the black box for points that have `count` times."""
    form, *other_forms = box.forms or [None]
    forms = LongForm(form, count) if isinstance(form, PointForm) else None, *other_forms
    probes = np.array([schedule.with_times(point, schedule.grid(count)) for point in box.probes])
    longer = BlackBox(box.name, box.function, forms, probes, stretch=box.stretch)
    return longer.tried_at(probe[box.probes.shape[1] :])


def _seconds(box: BlackBox, row: np.ndarray) -> float:
    """Return the least time of a few calls. Only a clock can tell if a black box loops over its times."""
    readings = [time.perf_counter()]
    for _ in range(3):
        box.values(row[None])
        readings.append(time.perf_counter())
    return float(np.diff(readings).min()) + 1e-4
