"""Exceptions, and the wording that their messages share."""

import difflib
import sys
import warnings
from collections.abc import Collection, Iterable
from typing import Any


class DesignError(ValueError):
    """Bad input. The message names the cause and the remedy."""


class UnknownName(DesignError):
    """A name is not among those that could be given."""


class PrintedWarning(RuntimeWarning):
    """A warning that the result repeats when it is printed."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a solve. `design` is the best design so far, marked as not converged."""

    def __init__(self, design: Any) -> None:
        super().__init__("Interrupted. This exception's `design` is the best so far; pass it as `start=`.")
        self.design = design


def listing(items: Iterable[Any], most: int = 12) -> str:
    """Items for a message, cut short where there are many."""
    every = list(items)
    return ", ".join(map(repr, every[:most])) + (
        f" and {len(every) - most} more" if len(every) > most else ""
    )


def suggestion(given: Any, known: Iterable[str], question: str = "Did you mean", cutoff: float = 0.6) -> str:
    """A sentence with the nearest of `known`, if any is near."""
    by_case = {name.lower(): name for name in known}
    near = difflib.get_close_matches(str(given)[:200].lower(), by_case, 1, cutoff)
    return f" {question} {by_case[near[0]]!r}?" if near else ""


def unknown(kind: str, given: Any, known: Collection[str]) -> DesignError:
    """The error for a name that is not among `known`."""
    return UnknownName(f"Unknown {kind} {given!r}.{suggestion(given, known)} Choose from {listing(known)}.")


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """From the user's own line, however deep in the package this is."""
    frame, level = sys._getframe(), 1
    ours = "forlion_jax.", "equinox."  # which calls the constructors
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith(ours):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
