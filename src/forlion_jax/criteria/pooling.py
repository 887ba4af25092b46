"""One score from those of all the groups."""

from typing import NamedTuple

import numpy as np


class Pooling(NamedTuple):
    """-log(mean of exp(-sharpness * score)) / sharpness: the mean at 0, and near the least when it is large.

    With `worst`, it is a smooth stand-in for the least, and its weights are that problem's multipliers.
    """

    log_weights: np.ndarray
    sharpness: float = 0.0
    worst: bool = False

    def smooth(self, scores: np.ndarray) -> np.ndarray:
        """Groups run along the last axis."""
        if not self.sharpness or len(self.log_weights) == 1:
            return scores @ np.exp(self.log_weights)
        exponents = self.log_weights - self.sharpness * scores
        top = exponents.max(axis=-1)
        return -(top + np.log(np.exp(exponents - top[..., None]).sum(axis=-1))) / self.sharpness

    def exact(self, scores: np.ndarray) -> np.ndarray:
        return scores.min(axis=-1) if self.worst else self.smooth(scores)

    def about(self, scores: np.ndarray) -> "Pooling":
        """The pooling of changes from `scores`. Its weights are each group's share of the gradient."""
        return self._replace(log_weights=self.log_weights - self.sharpness * (scores - self.smooth(scores)))
