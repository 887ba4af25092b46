"""The description of a model family, by which a config or a saved design builds a model."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ...space.space import Space
from ..base import Model


class Family(NamedTuple):
    """A kind of model that can be written as text.

    Attributes:
        build: a function of the model's keys and its space, which returns the model. The keys are those of
            a config's [model], or those of the model's `definition` with its `parameters` and `known`.
        required: the keys that a config must give, beside `family`.
        optional: the other keys that it may give, beside `response` and `known`.
        takes_sets: whether its points are choice sets.
    """

    build: Callable[[dict[str, Any], Space], Model]
    required: tuple[str, ...] = ("formula",)
    optional: tuple[str, ...] = ()
    takes_sets: bool = False


def options_in(keys: dict[str, Any], *names: str) -> dict[str, Any]:
    """Return the entries of `keys` that have these names, and any `parameters` and `known`."""
    return {name: keys[name] for name in (*names, "parameters", "known") if name in keys}
