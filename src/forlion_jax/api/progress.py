"""The progress bar."""

import contextlib
import functools
import math
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

from ..backend.settings import Arguments, Result
from ..base import activity
from ..base.errors import DesignError
from ..report.tables import percent_at_least

Show = Callable[[int, float], None]  # takes a round's number of settings and its excess

_QUIET_SECONDS = 1.0  # a call that is over sooner shows nothing, unless a bar was asked for
_SECONDS_BETWEEN_DRAWINGS = 0.25


@contextlib.contextmanager
def progress_bar(wanted: Any, task: str, tol: float | None = None) -> Iterator[Show]:
    """Show the task, its time so far and what it is busy with. Yield the function to call each round.

    With a `tol`, a bar counts the digits of the bound that are won.
    """
    if not _shown(wanted):
        yield lambda points, excess: None
        return
    from tqdm import tqdm

    digits = max(-math.log10(tol or 1.0), 1.0)
    layout = task + (" {percentage:3.0f}%|{bar:20}|" if tol else "") + " {elapsed}{postfix}"
    delay, last_round = 0 if wanted else _QUIET_SECONDS, ("", 0.0)

    def show(points: int, excess: float) -> None:
        """Record a round's number of settings and its excess, for the next drawing."""
        nonlocal last_round
        won = min(-math.log10(max(excess, tol or 1.0)), digits * 0.999)
        last_round = f"{points} settings, efficiency about {percent_at_least(1 / (1 + excess))}", won

    def draw(bar: Any, busy: activity.Activity) -> None:
        """Redraw the bar with the last round and what the call is busy with."""
        standing, won = last_round
        evaluations = f"{busy.evaluations:,} evaluations" if busy.evaluations else ""
        parts = standing, evaluations, "compiling" if busy.compiling else ""
        bar.set_postfix_str(", ".join(filter(None, parts)), refresh=False)
        bar.update(max(won - bar.n, 0))

    with (
        tqdm(total=digits, bar_format=layout, leave=False, miniters=0, mininterval=0, delay=delay) as bar,
        activity.watching() as busy,
        _repeating(lambda: draw(bar, busy)),
    ):
        yield show


def shows_progress(task: str) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Return a decorator that runs a call with no rounds under `progress_bar`, as its `progress=` asks."""

    def decorated(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @functools.wraps(function)
        def shown(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            with progress_bar(kwargs.get("progress"), task):
                return function(*args, **kwargs)

        return shown

    return decorated


def _shown(wanted: Any) -> bool:
    """Return whether to show a bar, given the user's `progress`.

    By default, a bar shows on a terminal or in a notebook, unless an enclosing call has one.
    """
    if wanted not in (None, True, False):
        raise DesignError(f"`progress` must be True, False or None, not {wanted!r}.")
    if wanted is not None:
        return wanted
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    attended = hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())
    return attended and not activity.watched()


@contextlib.contextmanager
def _repeating(draw: Callable[[], None]) -> Iterator[None]:
    """Call `draw` from another thread, since this one may spend many seconds in the compiler or the model."""
    finished = threading.Event()

    def repeat() -> None:
        while not finished.wait(_SECONDS_BETWEEN_DRAWINGS):
            draw()

    thread = threading.Thread(target=repeat, name="forlion-jax progress", daemon=True)
    thread.start()
    try:
        yield
    finally:
        finished.set()
        thread.join()
