"""The command's handling of Ctrl-C, which no library may swallow and which cuts no write short."""

import _thread
import signal
import sys
import threading
from typing import Any

_pressed = threading.Event()


def watch() -> None:
    """Note each Ctrl-C from now on, and raise it again if Python could only ignore it."""
    if signal.getsignal(signal.SIGINT) is not signal.SIG_IGN:
        sys.unraisablehook = _raise_again
        signal.signal(signal.SIGINT, _note_and_raise)


def last_chance() -> None:
    """Raise any Ctrl-C that was swallowed. After this, the command goes on to its end."""
    if signal.getsignal(signal.SIGINT) is _note_and_raise:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
    if _pressed.is_set():
        raise KeyboardInterrupt


def _note_and_raise(*_: object) -> None:
    """Handle SIGINT by recording it for `last_chance` and raising KeyboardInterrupt."""
    _pressed.set()
    raise KeyboardInterrupt


def _raise_again(unraisable: Any) -> None:
    """Interrupt the main thread again, once it has left the finaliser or the collector's callback."""
    if issubclass(unraisable.exc_type, KeyboardInterrupt):
        threading.Timer(0.01, _thread.interrupt_main).start()
    else:
        sys.__unraisablehook__(unraisable)
