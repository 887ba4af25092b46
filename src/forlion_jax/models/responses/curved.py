"""The counts of a model whose probability or rate is not linear on any link's scale."""

import dataclasses
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...backend.arrays import Array
from ...backend.traces.tracing import values_at
from .base import BETTER_START, COSTLY, Measures, padded_along, with_each_point
from .counts import Tallies, in_predictors

_SETTLED = 1e-5  # A setting whose count has a variance below this is fitted as all but certain.


class CurvedCounts(Tallies):
    """Successes and failures, or a sum of counts and its number of units. A set has the shape (2, points).

    Attributes:
        local: the model, which is a `Counted`.
    """

    least_curvature: ClassVar[float] = 1e-4

    points: Float[Array, "points factors"]
    local: Any

    @property
    def advice(self) -> str:
        return f"The data may be separated, or fit best with a mean at the end of its range. {BETTER_START}"

    @property
    def work(self) -> int:
        return 4 * len(self.points) * len(self.basis) if self.local.smooth else COSTLY

    @property
    def size(self) -> int:
        return 8 * len(self.points)

    def measure(self, at: jax.Array, start: jax.Array, responses: jax.Array) -> Measures:
        """Return the log-likelihood, its gradient, and the Fisher information."""
        value, _, rows, gradients, weights = self.by_row(at, start, responses, jnp.zeros(()))
        rows = rows[:, 0]
        return value, gradients[:, 0] @ rows, rows.T @ (weights[:, 0] * rows)

    def by_row(self, at: jax.Array, start: jax.Array, responses: jax.Array, shifts: jax.Array) -> Any:
        means, rows = jax.vmap(self.local.with_rows, (0, None))(self.points, self.basis @ at)
        predictors = self.local.predictor(means) + shifts
        value, gradients, weights = in_predictors(self.link, predictors, responses, observed=False)
        contrary = jnp.where(means[:, 0] < 0.5, responses[0], responses[1])
        is_impossible = (self.local.is_certain(means[:, 0]) & (contrary > 0)).any()
        value = jnp.where(is_impossible, -jnp.inf, value)
        return value, jnp.arange(len(rows)), rows @ self.basis, gradients, weights

    def predictors(self, thetas: np.ndarray) -> np.ndarray:
        return self._at(thetas)[..., :1]

    def roots(self, thetas: np.ndarray) -> np.ndarray:
        values = self._at(thetas)
        return (np.sqrt(self.totals[:, None] * values[..., 1:2]) * values[..., 2:])[:, :, None]

    def with_fallback(self) -> Self:
        return dataclasses.replace(self, local=self.local.with_fallback())

    def with_padding(self, responses: np.ndarray) -> tuple[Self, np.ndarray]:
        """Add copies of the last point, with no units at them. A costly model gets none."""
        if not self.local.smooth:
            return self, responses
        points, totals = padded_along(self.points, 0), padded_along(self.totals, 0)
        return dataclasses.replace(self, points=points, totals=totals), padded_along(responses, 2, 0.0)

    def is_peak(self, responses: np.ndarray, theta: np.ndarray, covariance: np.ndarray) -> bool:
        """Return whether the settings whose outcome is in doubt determine theta, unlike in separated data."""
        in_doubt = self.totals * self._at(theta[None])[0, :, 1] > _SETTLED
        rows = self.roots(theta[None])[0, in_doubt, 0] @ self.basis
        return bool(np.linalg.eigvalsh(rows.T @ rows)[0] > 0.01)

    def _at(self, thetas: np.ndarray) -> Float[np.ndarray, "draws points columns"]:
        """Return the predictor, its weight and its gradient at each point, under each of `thetas`."""
        values = values_at(_Linearised(self.local), with_each_point(self.points, thetas), 64)
        return values.reshape(len(thetas), len(self.points), -1)


@dataclasses.dataclass(frozen=True)
class _Linearised:
    """A function of a point joined to theta, which gives the predictor, its weight and its gradient."""

    local: Any

    def __call__(self, point_and_theta: jax.Array) -> jax.Array:
        point, theta = jnp.split(point_and_theta, [len(point_and_theta) - self.local.shape[1]])
        mean, rows = self.local.with_rows(point, theta)
        predictor = self.local.predictor(mean)
        return jnp.concatenate([predictor, self.local.link.weight(predictor), rows[0]])
