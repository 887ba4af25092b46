"""A criterion that is any concave function of the information, and not a norm of some targets' covariance."""

import abc
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float

from ..backend.arrays import Array

# This gives each group's value, from whitened information W and the basis B that whitened it, for which
# M^-1 = B W^-1 B'. It is a pytree, and only its first derivative need be right.
Values = Callable[[jax.Array, jax.Array], jax.Array]


class GroupValues(NamedTuple):
    """Each group's value, and the greatest share of a target that the design cannot estimate."""

    each: Float[np.ndarray, " groups"]
    miss: float


class Concave(abc.ABC):
    """A concave function of the information, with values that are scaled like a log determinant.

    A function that is not `smooth` has a smooth surrogate, as `Objective` describes.

    Attributes:
        sign: 1 if the user's value is to be high, and -1 if it is a variance.
        relative: whether the value is measured against other designs, as an efficiency is.
    """

    smooth = True
    sign = 1
    relative = False

    @property
    @abc.abstractmethod
    def values(self) -> Values:
        """The JAX function that gives each group's value of the surrogate."""

    @abc.abstractmethod
    def exact(self, rows: Float[np.ndarray, "groups rows parameters"], basis: np.ndarray) -> GroupValues:
        """Return the criterion's true values, from a root of the information and its whitening basis."""

    def singular(self, rows: np.ndarray) -> GroupValues:
        """Return the true values where no basis whitens the information. By default they are -inf."""
        return GroupValues(np.full(len(rows), -np.inf), 0.0)

    def reported(self, value: Array) -> Array:
        """Return the value in the user's terms, from the solver's value divided by p."""
        return np.exp(self.sign * value)

    def with_new_multipliers(self, basis: np.ndarray, penalty: float) -> Self:
        """Return the function after a step of the method of multipliers, at the design of this `basis`."""
        return self

    def sharpened(self, penalty: float) -> Self:
        """Return the function with a surrogate that is within 1 / penalty of it, for any design."""
        return self

    def tightened(self, basis: np.ndarray, points: np.ndarray, wide: bool) -> Self:
        """Return a worst case over a region, with the places added that are worst for this design."""
        return self
