"""A model that is read from a table of piecewise polynomials, in place of one that is slow to compute."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .base import Fault, Local, Parts

NODES = 12  # along each factor, in a cell
# Chebyshev points in [-1, 1], and the matrices from the values there to Chebyshev coefficients and to those
# of the powers. Powers of so low a degree lose only three digits, and are far quicker to trace.
PLACES = -np.cos(np.pi * np.arange(NODES) / (NODES - 1))
TO_CHEBYSHEV = np.linalg.inv(np.polynomial.chebyshev.chebvander(PLACES, NODES - 1))
TO_POWERS = np.linalg.inv(np.vander(PLACES, increasing=True))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Interpolant(Local):
    """Its X is a root of the model's information, and its theta is the index of a draw.

    Attributes:
        edges: for each continuous factor, the ends of its intervals, and then infinities. A *cell* is an
            interval of each factor.
        strides: from the intervals' indices to the cell's.
        combinations: those of the levels, a row each.
        table: the coefficients of the powers, of shape (draws, combinations, cells, NODES ** factors, r * p).
        continuous, discrete: those factors' columns in a point.
    """

    edges: Any
    strides: Any
    combinations: Any
    table: Any
    continuous: tuple[int, ...] = eqx.field(static=True)
    discrete: tuple[int, ...] = eqx.field(static=True)
    shape: tuple[int, int] = eqx.field(static=True)
    smooth: bool = eqx.field(static=True, default=True)

    @property
    def evaluations(self) -> int:
        return NODES ** (len(self.continuous) - 1)

    def parts(self, point: jax.Array, theta: jax.Array) -> Parts:
        site, each = point[np.array(self.continuous)], np.arange(len(self.continuous))
        # The last edge that is finite ends the last interval, and begins none.
        index = ((self.edges[:, 1:-1] <= site[:, None]) & (self.edges[:, 2:] < np.inf)).sum(axis=1)
        low, high = self.edges[each, index], self.edges[each, index + 1]
        combination = (self.combinations == point[np.array(self.discrete, int)]).all(axis=1).argmax()
        block = self.table[theta[0].astype(int), combination, index @ self.strides]
        places = (2 * site - low - high) / (high - low)
        terms = functools.reduce(jnp.kron, places[:, None] ** np.arange(NODES)[None])
        return (terms @ block).reshape(self.shape), None

    def fault(self, point: np.ndarray, draws: np.ndarray) -> Fault:
        raise AssertionError("A table is made only of finite values.")
