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


def read_criterion(criterion: Any) -> Criterion:
    """Return the criterion that the user passed, as an instance or by its name."""
    if isinstance(criterion, Criterion):
        whole("A criterion's `power`", criterion.power, 0)
        return criterion
    if isinstance(criterion, type) and issubclass(criterion, Criterion):
        raise DesignError(f"The criterion is a class. Call it, as in {criterion.__name__}(...).")
    if isinstance(criterion, str) and criterion.lower() in _WITH_ARGUMENTS:
        raise DesignError(
            f"The criterion {criterion!r} needs a target. Pass {_WITH_ARGUMENTS[criterion.lower()]}; "
            f"in a config, write criterion = {{ {criterion.lower().replace('d', 'D')} = ... }}."
        )
    return NAMED[choice("criterion", criterion, NAMED)]()
