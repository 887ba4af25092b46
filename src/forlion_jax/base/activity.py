"""What a call is busy with, for a progress bar on another thread to report."""

import contextlib
import contextvars
import threading
from collections.abc import Iterator


class Activity:
    """
    Attributes:
        compiling: how many threads are tracing or compiling code, or waiting for that.
        evaluations: those of a costly model, so far.
    """

    def __init__(self) -> None:
        self.compiling, self.evaluations, self._lock = 0, 0, threading.Lock()

    def add(self, *, compiling: int = 0, evaluations: int = 0) -> None:
        with self._lock:
            self.compiling += compiling
            self.evaluations += evaluations


_ACTIVITY: contextvars.ContextVar[Activity | None] = contextvars.ContextVar("activity", default=None)


@contextlib.contextmanager
def watching() -> Iterator[Activity]:
    """Yield the record that the work inside keeps up to date."""
    token = _ACTIVITY.set(activity := Activity())
    try:
        yield activity
    finally:
        _ACTIVITY.reset(token)


def watched() -> bool:
    return _ACTIVITY.get() is not None


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    activity = _ACTIVITY.get() or Activity()
    activity.add(compiling=1)
    try:
        yield
    finally:
        activity.add(compiling=-1)


def count_evaluations(count: int) -> None:
    if (activity := _ACTIVITY.get()) is not None:
        activity.add(evaluations=count)
