"""A criterion of the user's own code, as a saved design brings it back."""

from typing import NoReturn

import numpy as np

from ...base.errors import DesignError
from ..base import Context, Criterion
from ..traits import CriterionTraits
from .quantity import COptimality


class Recorded(Criterion):
    """A criterion kept as its targets' gradients at the saved values of theta, which serve for most work."""

    def __init__(self, name: str, power: int, draws: np.ndarray, gradients: np.ndarray) -> None:
        self.name, self.power, self.draws, self.gradients = name, power, draws, gradients
        self._traits = CriterionTraits("variance" if name == COptimality.name else "value")
        self._at = {draw.tobytes(): gradient for draw, gradient in zip(draws, gradients, strict=True)}

    def __repr__(self) -> str:
        return f"<saved {self.name} criterion>"

    def _gradients(self, context: Context) -> np.ndarray:
        """Return the saved gradients at these draws, or raise if any draw was not saved."""
        if isinstance(context.draws, np.ndarray) and all(d.tobytes() in self._at for d in context.draws):
            return np.array([self._at[draw.tobytes()] for draw in context.draws])
        return unsaved_function(context)


def unsaved_function(_: object) -> NoReturn:
    """Raise the error for a criterion's function, which a saved design does not hold."""
    raise DesignError(
        "A saved design holds no code, and this needs the criterion's function. "
        "Open it with load(path, criterion=...)."
    )
