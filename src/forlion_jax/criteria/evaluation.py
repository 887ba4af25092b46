"""A criterion at one design: its value, its gradient and its curvature.

Here every value is scaled like a log determinant: multiplying the information by c adds p log c. A root is
*whitened* once it is multiplied by the design's `basis`, which makes the design's information the identity.
Whitened roots are the same in any units.
"""

import abc
from typing import Self

import numpy as np
from jaxtyping import Float

from ..backend.arrays import Array
from .form import Form
from .matrices import times, total, traces


class Evaluation(abc.ABC):
    """A criterion's value and derivatives at one design.

    Attributes:
        value: the number that the solver maximises.
        basis: in each group, the matrix B that whitens the design's information M, so that B' M B = I.
    """

    value: Array
    basis: Float[Array, "groups parameters parameters"]

    @property
    @abc.abstractmethod
    def metric(self) -> Float[Array, "groups parameters parameters"]:
        """The matrix that gives the sensitivity of a point with root Z, as |Z @ metric|^2."""

    @property
    def limit(self) -> Array:
        """The sensitivity's weighted mean over the design. At the optimum, no point is above it."""
        return self.basis.shape[-1]

    @property
    def existing(self) -> Array:
        """The part of p that is due to runs already made. It adds to every design's sensitivity."""
        return 0.0

    @property
    def scaled_metric(self) -> Array:
        """The `metric`, scaled so that the limit is p even beside runs already made."""
        return self.metric * (1 + self.existing / self.limit) ** 0.5

    def whiten(self, roots: Array) -> Array:
        """Return the roots in the basis that makes the design's information the identity."""
        return times(roots, self.basis)

    def sensitivity(self, roots: Float[Array, "points rows parameters"]) -> Float[Array, " points"]:
        """Return each point's sensitivity tr(K F), where K is the criterion's gradient in M."""
        return traces(times(roots, self.metric))

    def ratios(self, roots: Array) -> Array:
        """Return each point's sensitivity divided by the limit."""
        return self.sensitivity(roots) / self.limit

    def reweighted(self, whitened: Array, weights: Array) -> Self:
        """Evaluate the design that puts these weights on these whitened roots.

        The result takes whitened roots, and its value is the change from this design's.
        """
        return self.at(total(whitened, weights, len(self.basis)))

    @abc.abstractmethod
    def at(self, matrices: Float[Array, "groups parameters parameters"]) -> Self:
        """Evaluate the design that has this whitened information. The result is as `reweighted` gives."""

    @abc.abstractmethod
    def comparable(self, roots: Array) -> Array:
        """Return the roots in a basis fit for telling points apart, even where the design is singular."""

    @abc.abstractmethod
    def gradient(self, whitened: Float[Array, "points rows parameters"]) -> Float[Array, " points"]:
        """Return the value's gradient in the points' weights, which is their sensitivity."""

    @abc.abstractmethod
    def curvature(self, whitened: Float[Array, "points rows parameters"]) -> Float[Array, "points points"]:
        """Return minus the value's Hessian in the points' weights."""

    @abc.abstractmethod
    def with_each(self, roots: np.ndarray, weight: float) -> np.ndarray:
        """Return, for each point, the value that the design would have with `weight` added there."""

    @property
    @abc.abstractmethod
    def form(self) -> Form:
        """The change of the value, as a JAX function of whitened information."""
