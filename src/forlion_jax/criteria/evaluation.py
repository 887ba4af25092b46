"""A criterion at one design: its value, its gradient and its curvature.

Here every value is scaled like a log determinant: multiplying the information by c adds p log c. A root is
*whitened* once it is multiplied by the design's `basis`, which makes the design's information the identity.
Whitened roots are the same in any units.
"""

import abc
from typing import Self

import numpy as np

from ..backend.arrays import Array
from .form import Form
from .matrices import times, total, traces


class Evaluation(abc.ABC):
    """
    Attributes:
        value: what the solver raises.
        limit: the sensitivity's weighted mean over the design. At the optimum, no point is above it.
        existing: the part of p that is due to runs already made. It adds to every design's sensitivity.
        basis, metric: of shape (G, p, p). A point's sensitivity is |Z @ metric|^2.
    """

    value: Array
    basis: Array

    @property
    @abc.abstractmethod
    def metric(self) -> Array: ...

    @property
    def limit(self) -> Array:
        return self.basis.shape[-1]

    @property
    def existing(self) -> Array:
        return 0.0

    @property
    def scaled_metric(self) -> Array:
        """`metric`, scaled so that the limit is p even beside runs already made."""
        return self.metric * (1 + self.existing / self.limit) ** 0.5

    def whiten(self, roots: Array) -> Array:
        return times(roots, self.basis)

    def sensitivity(self, roots: Array) -> Array:
        return traces(times(roots, self.metric))

    def ratios(self, roots: Array) -> Array:
        """Of the sensitivity to its limit."""
        return self.sensitivity(roots) / self.limit

    def reweighted(self, whitened: Array, weights: Array) -> Self:
        """Other weights on whitened roots. The result takes whitened roots, and its value is the change."""
        return self.at(total(whitened, weights, len(self.basis)))

    @abc.abstractmethod
    def at(self, matrices: Array) -> Self:
        """As `reweighted`, for whitened information."""

    @abc.abstractmethod
    def comparable(self, roots: Array) -> Array:
        """Roots in a basis fit for telling points apart, even where the design is singular."""

    @abc.abstractmethod
    def gradient(self, whitened: Array) -> Array:
        """In the weights, which is the sensitivity."""

    @abc.abstractmethod
    def curvature(self, whitened: Array) -> Array:
        """Minus the Hessian in the weights."""

    @abc.abstractmethod
    def with_each(self, roots: np.ndarray, weight: float) -> np.ndarray:
        """The value, if `weight` were added at each point by itself."""

    @property
    @abc.abstractmethod
    def form(self) -> Form:
        """The change of the value, as a JAX function of whitened information."""
