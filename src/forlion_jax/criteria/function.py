"""A criterion that is any concave function of the information, and not a norm of some targets' covariance."""

import abc
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import numpy as np

from ..backend.arrays import Array

# Each group's value, from whitened information W and the basis B that whitened it: M^-1 = B W^-1 B'.
# It is a pytree, and only its first derivative need be right.
Values = Callable[[jax.Array, jax.Array], jax.Array]


class GroupValues(NamedTuple):
    """Each group's value, and the greatest share of a target that the design cannot estimate."""

    each: np.ndarray
    miss: float


class Concave(abc.ABC):
    """Values are scaled like a log determinant. One that is not `smooth` has a surrogate, like `Objective`.

    Attributes:
        sign: 1 if the user's value is to be high, and -1 if it is a variance.
        relative: whether it is against other designs, as an efficiency is.
    """

    smooth = True
    sign = 1
    relative = False

    @property
    @abc.abstractmethod
    def values(self) -> Values:
        """Those of the surrogate."""

    @abc.abstractmethod
    def exact(self, rows: np.ndarray, basis: np.ndarray) -> GroupValues:
        """The criterion's own, from a root of the information and the basis that whitens it."""

    def singular(self, rows: np.ndarray) -> GroupValues:
        """The same, where no basis whitens it."""
        return GroupValues(np.full(len(rows), -np.inf), 0.0)

    def reported(self, value: Array) -> Array:
        """From the value over p."""
        return np.exp(self.sign * value)

    def with_new_multipliers(self, basis: np.ndarray, penalty: float) -> Self:
        return self

    def sharpened(self, penalty: float) -> Self:
        """With a surrogate that is within 1 / penalty of the criterion, for any design."""
        return self

    def tightened(self, basis: np.ndarray, points: np.ndarray, wide: bool) -> Self:
        """For a worst case over a region: with the places that are worst for this design."""
        return self
