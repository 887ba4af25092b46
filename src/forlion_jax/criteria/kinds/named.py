"""The criteria that need no arguments, by name."""

from typing import Any

from ...base.checks import choice, whole
from ...base.errors import DesignError
from ..base import Criterion
from .greatest import EOptimality, GOptimality
from .parameters import AOptimality, DOptimality
from .prediction import IOptimality

NAMED: dict[str, type[Criterion]] = {
    "D": DOptimality,
    "A": AOptimality,
    "I": IOptimality,
    "E": EOptimality,
    "G": GOptimality,
}
_WITH_ARGUMENTS = {"c": "COptimality(vector or function of theta)", "ds": "DsOptimality(names or indices)"}


def read_criterion(given: Any) -> Criterion:
    if isinstance(given, Criterion):
        whole("A criterion's `power`", given.power, 0)
        return given
    if isinstance(given, type) and issubclass(given, Criterion):
        raise DesignError(f"The criterion is a class. Call it, as in {given.__name__}(...).")
    if isinstance(given, str) and given.lower() in _WITH_ARGUMENTS:
        raise DesignError(
            f"The criterion {given!r} needs a target. Pass {_WITH_ARGUMENTS[given.lower()]}; "
            f"in a config, write criterion = {{ {given.lower().replace('d', 'D')} = ... }}."
        )
    return NAMED[choice("criterion", given, NAMED)]()
