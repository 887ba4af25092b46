"""A time limit that can interrupt any step, as Ctrl-C does. It uses the wall clock, so compiling counts."""

import contextlib
import contextvars
import math
import time
from collections.abc import Iterator
from typing import NamedTuple


class Stage(NamedTuple):
    """A moment in a timed solve: a `share` of the time limit, but at least `seconds` after the start."""

    share: float
    seconds: float = 0.0


PATIENCE = Stage(0.3, 0.1)  # work that only prepares for the rounds gives way after this
NEW_ROUNDS = Stage(0.8)
ROUNDS = Stage(0.9, 0.3)  # the rest is for the search that gives the bound
EVERYTHING = Stage(1.0, 0.7)


class OutOfTime(Exception):
    """The signal that the current stage of the time limit has passed."""

    pass


class _Clock(NamedTuple):
    """The start of a timed solve by `time.monotonic`, and its limit in seconds."""

    began: float
    limit: float


_CLOCK: contextvars.ContextVar[_Clock | None] = contextvars.ContextVar("clock", default=None)
_STAGE: contextvars.ContextVar[Stage | None] = contextvars.ContextVar("stage", default=None)


@contextlib.contextmanager
def time_limit(seconds: float) -> Iterator[None]:
    """Start the clock for a block. Work is interrupted only inside `until`."""
    token = _CLOCK.set(_Clock(time.monotonic(), seconds) if seconds < math.inf else None)
    try:
        with until(None):
            yield
    finally:
        _CLOCK.reset(token)


@contextlib.contextmanager
def until(stage: Stage | None) -> Iterator[None]:
    """Make `check` raise OutOfTime once this stage has passed. With None, it never does."""
    token = _STAGE.set(stage)
    try:
        yield
    finally:
        _STAGE.reset(token)


def limited() -> bool:
    """Return whether a time limit is in force."""
    return _CLOCK.get() is not None


def passed(stage: Stage) -> bool:
    """Return whether this stage of the time limit has passed. Without a limit, it never has."""
    if (clock := _CLOCK.get()) is None:
        return False
    return time.monotonic() - clock.began > max(stage.share * clock.limit, stage.seconds)


def check() -> None:
    """Raise OutOfTime if the stage that the innermost `until` set has passed."""
    if (stage := _STAGE.get()) is not None and passed(stage):
        raise OutOfTime
