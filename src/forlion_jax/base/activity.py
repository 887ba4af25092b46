"""What a call is busy with, for a progress bar on another thread to report."""

import contextlib
import contextvars
import threading
from collections.abc import Iterator


class Activity:
    """The running counts of what one call is doing, which any thread may update.

    Attributes:
        compiling: how many threads are tracing or compiling code, or waiting for that.
        evaluations: how many times a costly model has been evaluated so far.
    """

    def __init__(self) -> None:
        self.compiling, self.evaluations, self._lock = 0, 0, threading.Lock()

    def add(self, *, compiling: int = 0, evaluations: int = 0) -> None:
        """Add to the counts, under a lock."""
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
    """Return whether the current work is inside `watching`."""
    return _ACTIVITY.get() is not None


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Count this thread as compiling for the length of the `with` block."""
    activity = _ACTIVITY.get() or Activity()
    activity.add(compiling=1)
    try:
        yield
    finally:
        activity.add(compiling=-1)


def count_evaluations(count: int) -> None:
    """Record `count` more evaluations of a costly model, if the work is being watched."""
    if (activity := _ACTIVITY.get()) is not None:
        activity.add(evaluations=count)
