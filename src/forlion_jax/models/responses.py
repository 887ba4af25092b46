"""What kind of response a model has, as far as that is known before its parameters are."""

from .base import Model
from .glm import GLM
from .mlm import MLM
from .nonlinear import Nonlinear


def has_categories(model: Model) -> bool:
    """Return whether each of a model's units falls into one of some categories."""
    if isinstance(model, GLM):
        return model.family is None and model.link not in ("identity", "log")
    return isinstance(model, MLM)


def has_separate_responses(model: Model) -> bool:
    """Return whether a run can be fitted from some of its responses, when others are missing."""
    return isinstance(model, Nonlinear)
