"""What a model must say of its responses, so that it can be fitted and simulated."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int

from ...backend.arrays import Array, bucket, padded
from ...base.errors import DesignError

COSTLY = 2**30  # This is the `work` of a model with an adaptive solver, which gains nothing from a batch.
BETTER_START = "Give a better `start`, drop a parameter, or add runs at other settings."
_LEAST_ROWS = 64

Measures = tuple[jax.Array, jax.Array, jax.Array]  # a log-likelihood, its gradient and its curvature
# This takes some draws and the index of a point, and says why they give no responses there.
Explain = Callable[[np.ndarray, int], DesignError]


class Units(NamedTuple):
    """The units of an experiment, in rows of one or more at the same point.

    Attributes:
        rows: which of the distinct `points` each row is at.
        counts: the number of units in each row.
    """

    points: Float[np.ndarray, "points factors"]
    rows: Int[np.ndarray, " rows"]
    counts: Int[np.ndarray, " rows"]

    @property
    def totals(self) -> Float[np.ndarray, " points"]:
        """The number of units at each point."""
        return np.bincount(self.rows, self.counts, len(self.points))


class Observed(NamedTuple):
    """Runs with their responses, and the number of units that each row stands for. They may be traced."""

    points: Float[jax.Array, "rows factors"]
    responses: Float[jax.Array, "rows ..."]
    weights: Float[jax.Array, " rows"]


class Truth(NamedTuple):
    """The values under which sets of responses are drawn.

    Attributes:
        which: the row of `thetas` for each set.
        sigma: the factor that multiplies a normal model's errors.
        shifts: what blocks add at each point: to its linear predictors, or to its errors before `sigma`.
    """

    thetas: Float[np.ndarray, "draws parameters"]
    which: Int[np.ndarray, " sets"]
    sigma: float = 1.0
    shifts: Float[np.ndarray, "sets points effects"] | None = None


class Responses(eqx.Module):
    """The responses of some units: their log-likelihood, in coordinates `at` for which theta is `basis @ at`.

    A *set* of responses is one filled run sheet, in a shape that each kind chooses.

    Attributes:
        is_linear: whether the roots are the same for every theta, so that one basis whitens them all.
        is_curved: whether each fit is to end in a basis of its own, since the information changes so much.
        least_curvature: in a whitened basis, the curvature below which a fit has run off to infinity.
    """

    is_linear: ClassVar[bool] = False
    is_curved: ClassVar[bool] = False
    least_curvature: ClassVar[float] = 0.0

    basis: Float[Array, "parameters parameters"]

    @property
    def advice(self) -> str:
        """What to do if a pilot's fit does not converge."""
        return BETTER_START

    @property
    def holds_variance(self) -> bool:
        """Whether `measure` keeps the variance as it is at `start`, so that a fit must be repeated."""
        return False

    @property
    @abc.abstractmethod
    def work(self) -> int:
        """The rough count of numbers that one evaluation holds, which sets the size of a batch."""

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The rough count of numbers that it takes to draw and fit one set."""

    @abc.abstractmethod
    def measure(self, at: jax.Array, start: jax.Array, responses: jax.Array) -> Measures:
        """Return the log-likelihood at `at`, its gradient, and its curvature.

        The curvature is minus the Hessian, or its expectation. `start` is where the climb began.
        """

    @abc.abstractmethod
    def sample(self, truth: Truth, rng: np.random.Generator, explain: Explain) -> np.ndarray:
        """Draw sets of responses, along a new first axis."""

    @abc.abstractmethod
    def roots(self, thetas: np.ndarray) -> Float[np.ndarray, "draws points rows parameters"]:
        """Return a root of what all the units at each point tell about theta, under each of `thetas`."""

    @abc.abstractmethod
    def with_padding(self, responses: np.ndarray) -> tuple[Self, np.ndarray]:
        """Return the same likelihood on `padded_length` rows, and these sets of responses to match."""

    def with_basis(self, basis: np.ndarray) -> Self:
        """Return the same likelihood in other coordinates."""
        return dataclasses.replace(self, basis=basis)

    def with_fallback(self) -> Self:
        """Return the likelihood of the model's slower form, which is finite at more points."""
        return self

    def first_guess(self, responses: np.ndarray) -> np.ndarray | None:
        """Return a theta to fit one set from, or None if only fits from many guesses can tell."""
        return None

    def plainly_separated(self, responses: np.ndarray) -> np.ndarray:
        """Return whether each set can be seen to have no estimate, without a fit."""
        return np.zeros(len(responses), bool)

    def escapes(self, responses: np.ndarray, flattest: np.ndarray) -> Float[np.ndarray, "sets parameters"]:
        """Return for each set a direction along which the likelihood rises for ever, or else zeros.

        Args:
            flattest: the least curvature where each set's fit ended, or 0 if it did not converge.
        """
        return np.zeros((len(responses), len(self.basis)))

    def is_peak(self, responses: np.ndarray, theta: np.ndarray, covariance: np.ndarray) -> bool:
        """Return whether the likelihood of one set falls all around a fit that has converged."""
        return True

    def by_row(self, at: jax.Array, start: jax.Array, responses: jax.Array, shifts: jax.Array) -> Any:
        """Return the log-likelihood with its linear predictors or errors shifted, and its parts by row.

        The parts are each row's point, the derivatives X of its predictors in `at`, and the gradient and the
        expected curvature in those predictors.
        """
        raise NotImplementedError


def padded_length(rows: int) -> int:
    """Return the rows that data are padded to, so that pilots of about one size share compiled code."""
    return max(bucket(rows), _LEAST_ROWS)


def padded_along(array: np.ndarray, axis: int, fill: float | None = None) -> np.ndarray:
    """Return `array` with its `padded_length` along an axis, filled with `fill` or else its last entry."""
    rows = np.asarray(array).swapaxes(0, axis)
    return padded(rows, padded_length(len(rows)), fill).swapaxes(0, axis)


def with_each_point(points: np.ndarray, thetas: np.ndarray) -> Float[np.ndarray, "pairs columns"]:
    """Return a row for each theta and point, with the point first."""
    return np.hstack([np.tile(points, (len(thetas), 1)), thetas.repeat(len(points), axis=0)])
