"""Copies of objects that cannot be changed."""

from typing import Any, TypeVar

Frozen = TypeVar("Frozen")


def with_fields(original: Frozen, **fields: Any) -> Frozen:
    """Return a shallow copy with these fields changed. Equinox would keep a `copy.copy` alive for ever."""
    changed = object.__new__(type(original))
    vars(changed).update(vars(original), **fields)
    return changed
