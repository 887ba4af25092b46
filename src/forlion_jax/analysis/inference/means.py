"""A model's mean response at one value of theta."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...backend.traces.tracing import values_at
from ...models.base import Local
from ...models.responses.base import with_each_point
from ...models.traits import ResponseKind

Means = Float[np.ndarray, "points responses"]
Gradients = Float[np.ndarray, "points responses parameters"]


class MeanResponse(NamedTuple):
    """The mean of each response, or the probability of each category, as a function of the point.

    Attributes:
        local: the model, with any known parameters written into it.
    """

    local: Local
    theta: Float[np.ndarray, " parameters"]
    kind: ResponseKind

    @property
    def uncensored(self) -> Local:
        """The model whose X is the gradient of the mean."""
        return cast(Local, self.local.predictions())

    @property
    def size(self) -> int:
        """The number of means at a point. A binary response has one."""
        return self.uncensored.shape[0]

    def at(self, points: Float[np.ndarray, "points factors"]) -> Means:
        """Return the means, as they would be with no censoring and no block effect."""
        return self._replace(local=self.uncensored).moments(points, np.zeros(len(points)))[0]

    def moments(self, points: np.ndarray, effects: np.ndarray) -> tuple[Means, Means]:
        """Return the means and the variances of what is observed, given the effect of each point's block."""
        rows = with_each_point(np.column_stack([effects, points]), self.theta[None])
        return tuple(self._finite(_Moments, self.local, rows).swapaxes(0, 1))

    def gradients(self, points: np.ndarray) -> Gradients:
        """Return the gradient of each mean in theta."""
        return self._finite(_Gradients, self.uncensored, with_each_point(points, self.theta[None]))

    @staticmethod
    def _finite(function_of: Callable[[Local], Any], local: Local, rows: np.ndarray) -> np.ndarray:
        """Return a function of the model at each row, from the model's slower form if that is needed."""
        batch = 256 if local.smooth and local.evaluations == 1 else 16
        values = values_at(function_of(local), rows, batch)
        return (
            values
            if np.isfinite(values).all()
            else values_at(function_of(local.with_fallback()), rows, batch)
        )

    @property
    def scale(self) -> "Scale":
        """The scale on which the mean can be any number."""
        if self.kind.is_category:
            return _LOGIT
        is_positive = self.kind in (ResponseKind.COUNT, ResponseKind.POSITIVE)
        return _LOG if is_positive else _PLAIN


class Scale(NamedTuple):
    """A rising function of a mean, with its inverse and its derivative. Each takes NumPy or JAX first."""

    of: Callable[[Any, Any], Any]
    inverse: Callable[[Any, Any], Any]
    derivative: Callable[[Any, Any], Any]


_PLAIN = Scale(lambda xp, mean: mean, lambda xp, value: value, lambda xp, mean: xp.ones_like(mean))
_LOG = Scale(
    lambda xp, mean: xp.log(mean + 1e-300),
    lambda xp, value: xp.exp(xp.minimum(value, 700)),
    lambda xp, mean: 1 / (mean + 1e-300),
)
_LOGIT = Scale(
    lambda xp, mean: xp.log(mean + 1e-300) - xp.log(1 - mean + 1e-300),
    lambda xp, value: xp.exp(-xp.logaddexp(0, -value)),
    lambda xp, mean: 1 / (mean * (1 - mean) + 1e-300),
)


@dataclasses.dataclass(frozen=True)
class _Moments:
    """A function of a block's effect, a point and theta in one vector. It gives the means and variances."""

    local: Local

    def __call__(self, row: jax.Array) -> jax.Array:
        point, theta = jnp.split(row[1:], [len(row) - 1 - self.local.shape[1]])
        return jnp.stack(self.local.moments(point, theta, row[0]))


@dataclasses.dataclass(frozen=True)
class _Gradients:
    """A function of a point joined to theta, which gives the model's X."""

    local: Local

    def __call__(self, row: jax.Array) -> jax.Array:
        return self.local.parts(*jnp.split(row, [len(row) - self.local.shape[1]]))[0]
