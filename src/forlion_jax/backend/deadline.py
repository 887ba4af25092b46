"""A time limit that can end any step, as Ctrl-C does. The clock stands still while code is compiled."""

import contextlib
import contextvars
import math
import time
from collections.abc import Iterator

# Each is a share of the limit, and some seconds more.
NEW_ROUNDS, ROUNDS, EVERYTHING = (0.8, 0.0), (1.0, 0.3), (1.1, 0.7)


class OutOfTime(Exception):
    pass


class _Clock:
    def __init__(self, limit: float) -> None:
        self.limit, self.began, self.stands = limit, time.monotonic(), False
        self.stage: tuple[float, float] | None = None


_CLOCK: contextvars.ContextVar[_Clock | None] = contextvars.ContextVar("clock", default=None)


@contextlib.contextmanager
def time_limit(seconds: float) -> Iterator[None]:
    """It only starts the clock. Work is ended inside `until`."""
    token = _CLOCK.set(_Clock(seconds) if seconds < math.inf else None)
    try:
        yield
    finally:
        _CLOCK.reset(token)


@contextlib.contextmanager
def until(stage: tuple[float, float] | None) -> Iterator[None]:
    """`check` raises OutOfTime once this stage has passed. With None, it never does."""
    clock = _CLOCK.get() or _Clock(math.inf)
    before, clock.stage = clock.stage, stage
    try:
        yield
    finally:
        clock.stage = before


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    if (clock := _CLOCK.get()) is None or clock.stands:
        yield
        return
    began, clock.stands = time.monotonic(), True
    try:
        yield
    finally:
        clock.began, clock.stands = clock.began + time.monotonic() - began, False


def limited() -> bool:
    return _CLOCK.get() is not None


def passed(stage: tuple[float, float]) -> bool:
    if (clock := _CLOCK.get()) is None or clock.stands:
        return False
    return time.monotonic() - clock.began > stage[0] * clock.limit + stage[1]


def check() -> None:
    if (clock := _CLOCK.get()) is not None and clock.stage is not None and passed(clock.stage):
        raise OutOfTime
