"""A rival model, and the search for the parameters that bring it closest to the truth."""

import dataclasses
import functools
import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..analysis.fitting.scoring import maximise
from ..backend.arrays import Array, bucket, padded
from ..backend.traces.tracing import values_at
from ..base.errors import DesignError
from ..models.base import local_on
from ..models.families.nonlinear import Nonlinear
from ..models.information import weighted_sum
from ..models.response_model import ResponseModel
from ..models.responses.base import COSTLY, Measures, with_each_point
from ..models.seamless import seamless
from ..space.pool import sample_points
from ..space.region import Region
from ..study.runs import Runs
from .divergence import residuals

_GUESSES = 64
_SPREAD = 64  # points from all over the region


class _LeastSquares(eqx.Module):
    """Minus half of the mean divergence on some runs, as a likelihood to climb. It takes no responses."""

    regression: Any
    points: Float[Array, "points factors"]
    shares: Float[Array, " points"]

    @property
    def work(self) -> int:
        """The rough count of numbers that one evaluation holds."""
        return len(self.points) * math.prod(self.regression.shape) if self.regression.smooth else COSTLY

    def measure(self, at: jax.Array, start: jax.Array, responses: jax.Array) -> Measures:
        """Return the value, its gradient and its Gauss-Newton curvature."""
        errors = jax.vmap(self.regression.mean, (0, None))(self.points, at)
        jacobians = jax.vmap(self.regression.parts, (0, None))(self.points, at)[0]
        weighted = self.shares[:, None] * errors
        curvature = weighted_sum(jacobians, None, self.shares)
        return -(weighted * errors).sum() / 2, -jnp.einsum("mr,mrp->p", weighted, jacobians), curvature

    def with_padding(self, responses: np.ndarray) -> tuple[Self, np.ndarray]:
        """Add copies of the last point with no share, so that designs of about one size share their code."""
        size = max(bucket(len(self.points)), 16)
        points, shares = padded(self.points, size), padded(self.shares, size, 0.0)
        return dataclasses.replace(self, points=points, shares=shares), responses


@dataclasses.dataclass(frozen=True, eq=False)
class Rival:
    """A rival to a true model on a region. Its methods take only its estimated parameters.

    Attributes:
        start: the user's guess, with the values of any `known` parameters.
        label: what messages call it.
    """

    truth: ResponseModel
    theta: Float[np.ndarray, " parameters"]
    model: ResponseModel
    start: Float[np.ndarray, " rival_parameters"]
    region: Region
    label: str

    def whole(self, estimated: Any) -> Any:
        """Return all the rival's parameters, in its own order."""
        entries = dict(enumerate(self.start)) | dict(
            zip(self.model.signature.estimated, estimated, strict=True)
        )
        return (np if isinstance(estimated, np.ndarray) else jnp).array(list(entries.values()))

    def residuals(self, point: jax.Array, estimated: jax.Array) -> Float[jax.Array, " residuals"]:
        """Return the numbers whose squares sum to the divergence at a point."""
        truth = self.truth.distribution(point, jnp.asarray(self.theta))
        return seamless(residuals)(truth, self.model.distribution(point, self.whole(estimated)))

    @functools.cached_property
    def _regression(self) -> Any:
        """The residuals as the mean of a nonlinear model, which is fitted to responses of 0."""
        size = len(self.model.signature.estimated)
        return local_on(
            Nonlinear(lambda x, theta: self.residuals(x, theta)), self.region.space, size
        ).with_fallback()

    @functools.cached_property
    def _spread(self) -> Runs:
        """Equal runs all over the region."""
        return Runs.of(sample_points(self.region, _SPREAD), np.ones(_SPREAD))

    @functools.cached_property
    def overall(self) -> Float[np.ndarray, " estimated"]:
        """The parameters that are closest over the whole region. It raises if those match the truth."""
        start = self.start[list(self.model.signature.estimated)]
        if not np.isfinite(self.profile(start[None])).all():
            raise DesignError(
                f"The divergence from the model to {self.label} is not finite all over the region. Check "
                "theta and the rival's start, or narrow the region."
            )
        closest = self._best_of(self._spread, _around(start[None]))
        divergence = self.profile(closest[None]).mean()
        rounding = (1e-14 if self._regression.smooth else 1e-9) * (
            self.curvature(closest).diagonal() @ closest**2
        )
        if divergence <= rounding + 1e-17:
            raise DesignError(
                f"The model is a special case of {self.label}, which matches it all over the region at "
                f"{np.round(self.whole(closest), 8).tolist()}. No design can tell them apart. Swap their "
                "roles, or use DsOptimality for the parameters that only the larger one has."
            )
        return closest

    def curvature(self, estimated: np.ndarray) -> Float[np.ndarray, "estimated estimated"]:
        """Return the mean over the region of J'J, where J is the Jacobian of the residuals."""
        return np.nan_to_num(self._products(self._spread.points, estimated[None])[0, :, 1:, 1:]).mean(axis=0)

    def closest(self, runs: Runs, latest: np.ndarray) -> Float[np.ndarray, " estimated"]:
        """Return the parameters with the least divergence on some runs, from `latest` and many guesses."""
        start = self.start[list(self.model.signature.estimated)]
        return self._best_of(runs, _around(np.stack([latest, self.overall, start])))

    def nearest(self, runs: Runs, starts: np.ndarray) -> Float[np.ndarray, "starts estimated"]:
        """Return the local minimum of the divergence on some runs that each start leads to."""
        return np.array([self._best_of(runs, start[None]) for start in starts])

    def divergence(self, runs: Runs, thetas: np.ndarray) -> Float[np.ndarray, " thetas"]:
        """Return the mean divergence on some runs, under each row of `thetas`."""
        return self._divergences(runs.points, thetas) @ runs.shares

    def profile(self, thetas: np.ndarray) -> Float[np.ndarray, "thetas points"]:
        """Return the divergence at points all over the region, under each row of `thetas`."""
        return self._divergences(self._spread.points, thetas)

    def _best_of(self, runs: Runs, starts: np.ndarray) -> np.ndarray:
        """Return the best end of the fits from these starts, of those that are finite all over the region.

        The first start's end is kept unless another is clearly better.
        """
        starts = starts if self._regression.smooth else starts[:8]
        likelihood = _LeastSquares(self._regression, runs.points, runs.shares)
        maxima = maximise(likelihood, starts, np.zeros((len(starts), 0)), 0.0)
        values = np.nan_to_num(maxima.value, nan=-np.inf, neginf=-np.inf)
        values[0] *= 1 - 1e-9
        ends = maxima.at[np.argsort(-values, stable=True)]
        finite = (end for end in ends if np.isfinite(self.profile(end[None])).all())
        return next(finite, starts[0])

    def _divergences(self, points: np.ndarray, thetas: np.ndarray) -> Float[np.ndarray, "thetas points"]:
        """Return the divergence at each point, under each row of `thetas`."""
        return self._products(points, thetas)[..., 0, 0]

    def _products(self, points: np.ndarray, thetas: np.ndarray) -> Float[np.ndarray, "thetas points n n"]:
        """Return the matrix of `_Products` at each point, under each row of `thetas`."""
        products = values_at(_Products(self._regression), with_each_point(points, thetas), _SPREAD)
        return products.reshape(len(thetas), len(points), *products.shape[1:])


@dataclasses.dataclass(frozen=True)
class _Products:
    """The inner products of the residuals and the columns of their Jacobian, at a point joined to theta."""

    regression: Any

    def __call__(self, joined: jax.Array) -> jax.Array:
        point, theta = jnp.split(joined, [len(joined) - self.regression.shape[1]])
        columns = jnp.column_stack(
            [self.regression.mean(point, theta), self.regression.parts(point, theta)[0]]
        )
        return columns.T @ columns


def _around(centres: Float[np.ndarray, "centres estimated"]) -> Float[np.ndarray, "guesses estimated"]:
    """Return the centres and random guesses about them, of other sizes and sometimes of the other sign."""
    rng, shape = np.random.default_rng(0), (_GUESSES - len(centres), centres.shape[1])
    chosen = centres[rng.integers(len(centres), size=shape[0])]
    guesses = np.where(chosen == 0, rng.normal(size=shape), chosen) * np.exp(rng.normal(size=shape))
    return np.vstack([centres, np.where(rng.random(shape) < 0.2, -guesses, guesses)])
