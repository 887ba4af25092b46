"""Exceptions, and the wording that their messages share."""

import difflib
import sys
import warnings
from collections.abc import Collection, Iterable
from typing import Any


class DesignError(ValueError):
    """The error for bad input. Its message names the cause and the remedy."""


class UnknownName(DesignError):
    """The error for a name that is not among those that could be given."""


class PrintedWarning(RuntimeWarning):
    """A warning that the result repeats when it is printed."""


class Interrupted(KeyboardInterrupt):
    """The exception for Ctrl-C during a solve. `design` is the best so far, marked as not converged."""

    def __init__(self, design: Any) -> None:
        super().__init__("Interrupted. This exception's `design` is the best so far; pass it as `start=`.")
        self.design = design


def listing(items: Iterable[Any], most: int = 12) -> str:
    """Return the items as text for a message, cut short after `most` of them."""
    listed = list(items)
    return ", ".join(map(repr, listed[:most])) + (
        f" and {len(listed) - most} more" if len(listed) > most else ""
    )


def suggestion(
    wrong_name: Any, known: Iterable[str], question: str = "Did you mean", cutoff: float = 0.6
) -> str:
    """Return a question that offers the nearest of the `known` names, or "" if none is near."""
    by_case = {name.lower(): name for name in known}
    near = difflib.get_close_matches(str(wrong_name)[:200].lower(), by_case, 1, cutoff)
    return f" {question} {by_case[near[0]]!r}?" if near else ""


def unknown(kind: str, name: Any, known: Collection[str]) -> DesignError:
    """Return the error for a name that is not among `known`."""
    return UnknownName(f"Unknown {kind} {name!r}.{suggestion(name, known)} Choose from {listing(known)}.")


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning that points at the user's own line, however deep in the package this is called."""
    frame, level = sys._getframe(), 1
    ours = "forlion_jax.", "equinox."  # Equinox calls the constructors.
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith(ours):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
