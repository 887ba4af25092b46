"""A time limit that can end any step, as Ctrl-C does. It is by the wall clock, so compiling counts."""

import contextlib
import contextvars
import math
import time
from collections.abc import Iterator
from typing import NamedTuple


class Stage(NamedTuple):
    """A moment: a `share` of the way through the limit, but no sooner than some `seconds` from its start."""

    share: float
    seconds: float = 0.0


PATIENCE = Stage(0.3, 0.1)  # work that only prepares for the rounds gives way after this
NEW_ROUNDS = Stage(0.8)
ROUNDS = Stage(0.9, 0.3)  # the rest is for the search that gives the bound
EVERYTHING = Stage(1.0, 0.7)


class OutOfTime(Exception):
    pass


class _Clock(NamedTuple):
    began: float
    limit: float


_CLOCK: contextvars.ContextVar[_Clock | None] = contextvars.ContextVar("clock", default=None)
_STAGE: contextvars.ContextVar[Stage | None] = contextvars.ContextVar("stage", default=None)


@contextlib.contextmanager
def time_limit(seconds: float) -> Iterator[None]:
    """Start the clock. Work is ended only inside `until`."""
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
    return _CLOCK.get() is not None


def passed(stage: Stage) -> bool:
    if (clock := _CLOCK.get()) is None:
        return False
    return time.monotonic() - clock.began > max(stage.share * clock.limit, stage.seconds)


def check() -> None:
    if (stage := _STAGE.get()) is not None and passed(stage):
        raise OutOfTime
