"""E and G: the greatest variance among all directions in theta, or among the predictions in a region.

That is not smooth where several are equal, as they mostly are at the optimum. With the variances v and
multipliers w that sum to 1, the surrogate is the t for which the positive part of w + b (v / t - 1) is as
long as w. It is convex, in proportion to v, and never above the greatest. That positive part is its gradient
and the next multipliers, as in an augmented Lagrangian. For E, v and w are matrices.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from ...backend.arrays import Array, bucket, loop, namespace
from ...backend.linalg import log_det_and_inverse
from ..base import Context, Criterion
from ..contrasts import centring, parameters_left
from ..function import Concave, GroupValues, Values
from ..traits import CriterionTraits

# A search takes each group's basis, some points to start from, and whether to search widely. It returns the
# roots of the predictions where their variance peaks, with shape (G, places, r, p).
Search = Callable[[np.ndarray, np.ndarray, bool], np.ndarray]


class EOptimality(Criterion):
    """The least eigenvalue of the information, or 1 over the greatest variance of a unit combination."""

    name = "E"
    _traits = CriterionTraits(
        "least eigenvalue",
        "estimating the combination of parameters that is hardest to estimate",
        covers_model=True,
        needs_full_rank=True,
        smooth=False,
        traceable=False,
    )

    def _concave(self, context: Context) -> "Greatest":
        contrasts = None if context.absorbed is None else parameters_left(context.absorbed)
        count = context.draws.shape[1] if contrasts is None else len(contrasts)
        multipliers = np.tile(np.eye(count) / count, (context.groups, 1, 1))
        return Greatest(_Surrogate(multipliers, 1.0, contrasts=contrasts))


class GOptimality(Criterion):
    """The greatest variance of the predicted mean in the region."""

    name = "G"
    _traits = CriterionTraits(
        "greatest prediction variance",
        "predicting the mean response where that is hardest",
        covers_model=True,
        smooth=False,
        traceable=False,
        obstacle="the greatest prediction variance rests on a search",
    )

    def _concave(self, context: Context) -> "Greatest":
        places, search = context.greatest()
        if context.absorbed is not None:
            matrices = centring(context.predictions(None), context.absorbed)
            places, search = places @ matrices[:, None], functools.partial(_centred, search, matrices)
        return Greatest(_Surrogate(np.full(places.shape[:2], 1 / places.shape[1]), 1.0, places), search)


def _centred(
    search: Search, matrices: np.ndarray, basis: np.ndarray, points: np.ndarray, wide: bool
) -> np.ndarray:
    """Search for the worst predictions as differences from the average, given their `centring` matrices."""
    return search(matrices @ basis, points, wide) @ matrices[:, None]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Surrogate:
    """The smooth stand-in for the greatest variance.

    Attributes:
        multipliers: w, which is a matrix in each group for E, and a number for each place for G.
        penalty: the size of b, relative to the length of w.
        places: the roots of the predictions, with zeros as padding. Without them, the variances are theta's.
        contrasts: beside fixed blocks, the rows that stand for theta.
    """

    multipliers: Array
    penalty: Array
    places: Array = None
    contrasts: Array = None

    def __call__(self, whitened: jax.Array, basis: jax.Array) -> jax.Array:
        variances = self.variances(basis, log_det_and_inverse(whitened)[1])
        positive = self.positive_part(jax.lax.stop_gradient(variances))
        return basis.shape[-1] * jnp.log(self._reciprocal(variances, positive))

    def variances(self, basis: Array, inverse: Array) -> Array:
        """Return the variances v, for the whitening basis B and the inverse of the whitened information W.

        For E they are each group's covariance matrix B W^-1 B', or that of the contrasts. For G they are the
        prediction variance at each place.
        """
        if self.places is None:
            rows = basis if self.contrasts is None else self.contrasts @ basis
            return rows @ inverse @ rows.mT
        rows = self.places.reshape(len(basis), -1, basis.shape[-1]) @ basis
        return (rows @ inverse * rows).reshape(*self.places.shape[:2], -1).sum(axis=2)

    def positive_part(self, variances: Array) -> Array:
        """Return the positive part of w + b (v / t - 1), where t is the surrogate's value.

        Newton's method finds 1 / t, which it approaches from above.
        """
        xp, identity = namespace(variances, self.multipliers), self.identity

        def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
            """Return the next 1 / t, the positive part at the last, whether 1 / t fell, and the count."""
            moved = self.multipliers + self._scaled_penalty * (self.by_group(state[0]) * variances - identity)
            if self.places is None:
                values, axes = xp.linalg.eigh(moved)
                positive = axes * xp.maximum(values, 0.0)[:, None] @ axes.mT
            else:
                positive = xp.maximum(moved, 0.0)
            reciprocal = self._reciprocal(variances, positive)
            return reciprocal, positive, (reciprocal < state[0] * (1 - 1e-15)).any(), state[3] + 1

        first = 1 / _inner(self.multipliers, variances), 0 * variances, True, 0
        return loop(lambda state: state[2] & (state[3] < 40), step, first)[1]

    def _reciprocal(self, variances: Array, positive: Array) -> Array:
        """Return Newton's next value of 1 / t from a positive part P.

        That is (<P, 1> + (|w| |P| - <P, w>) / b) / <P, v>.
        """
        lengths = (_inner(self.multipliers, self.multipliers) * _inner(positive, positive)) ** 0.5
        rest = (
            _inner(positive, self.identity + 0 * positive)
            + (lengths - _inner(positive, self.multipliers)) / self._scaled_penalty.ravel()
        )
        return rest / _inner(positive, variances)

    @property
    def identity(self) -> Array:
        """The 1 of the surrogate's formula: the identity matrix for E, and the number for G."""
        return np.eye(self.multipliers.shape[-1]) if self.places is None else 1.0

    @property
    def _scaled_penalty(self) -> Array:
        """The b of the surrogate's formula: the penalty times the length of each group's multipliers."""
        return self.by_group(self.penalty * _inner(self.multipliers, self.multipliers) ** 0.5)

    def by_group(self, numbers: Array) -> Array:
        """Return a number for each group in a shape that broadcasts against the multipliers."""
        return numbers.reshape(-1, *[1] * (self.multipliers.ndim - 1))


def _inner(left: Array, right: Array) -> Array:
    """Return the inner product of two arrays in each group, which is along the first axis."""
    return (left * right).reshape(len(left), -1).sum(axis=1)


@dataclasses.dataclass(frozen=True)
class Greatest(Concave):
    """The E or G criterion as a concave function: -p times the log of the greatest variance.

    Attributes:
        search: for G, the search for the places where the prediction variance peaks. It is None for E.
    """

    surrogate: _Surrogate
    search: Search | None = None

    smooth = False

    @property
    def sign(self) -> int:  # type: ignore[override]
        """The sign of the reported value: 1 for E's least eigenvalue, and -1 for G's variance."""
        return 1 if self.search is None else -1

    @property
    def values(self) -> Values:
        return self.surrogate

    def exact(self, rows: np.ndarray, basis: np.ndarray) -> GroupValues:
        variances = self._variances(basis)
        greatest = (np.linalg.eigvalsh(variances) if self.search is None else variances).max(axis=1)
        return GroupValues(-basis.shape[-1] * np.log(greatest), 0.0)

    def with_new_multipliers(self, basis: np.ndarray, penalty: float) -> Self:
        surrogate = self.surrogate
        positive = surrogate.positive_part(self._variances(basis))
        multipliers = positive / surrogate.by_group(_inner(positive, surrogate.identity + 0 * positive))
        return self._with(multipliers=multipliers, penalty=min(penalty, 1e4))

    def sharpened(self, penalty: float) -> Self:
        surrogate = self.surrogate
        even = (
            0 * surrogate.multipliers + surrogate.identity
            if surrogate.places is None
            else 1.0 * surrogate.places.any(axis=(2, 3))
        )
        return self._with(multipliers=even / surrogate.by_group(_inner(even, even)), penalty=penalty)

    def tightened(self, basis: np.ndarray, points: np.ndarray, wide: bool) -> Self:
        """Return G with the places added where this design predicts worst, or E unchanged.

        Once there is no room, the new places replace those of the lowest variance that have no multiplier.
        """
        if self.search is None:
            return self
        surrogate, peaks = self.surrogate, self.search(basis, points, wide)
        known, new = (
            self._variances(basis),
            dataclasses.replace(surrogate, places=peaks).variances(basis, np.eye(basis.shape[-1])),
        )
        if (new.max(axis=1) <= known.max(axis=1) * (1 + 1e-12)).all():
            return self
        kept = int((surrogate.multipliers > 0).sum(axis=1).max()) + peaks.shape[1]
        more = [(0, 0), (0, max(bucket(kept) - known.shape[1], 0))]
        places, multipliers = (
            np.pad(surrogate.places, [*more, (0, 0), (0, 0)]),
            np.pad(surrogate.multipliers, more),
        )
        lowest = np.lexsort([np.pad(known, more), multipliers > 0])[:, : peaks.shape[1]]
        places[np.arange(len(places))[:, None], lowest] = peaks
        return self._with(places=places, multipliers=multipliers)

    def _variances(self, basis: np.ndarray) -> np.ndarray:
        """Return the variances at the design whose information this `basis` whitens."""
        return self.surrogate.variances(basis, np.eye(basis.shape[-1]))

    def _with(self, **changes: Array) -> Self:
        """Return a copy with these fields of the surrogate changed."""
        return dataclasses.replace(self, surrogate=dataclasses.replace(self.surrogate, **changes))
