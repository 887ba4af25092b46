"""A rival model, and the search for the parameters that bring it closest to the truth."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..analysis.fitting.scoring import maximise
from ..backend.traces.tracing import values_at
from ..base.errors import DesignError
from ..models.base import local_on
from ..models.families.nonlinear import Nonlinear
from ..models.response_model import ResponseModel
from ..models.responses.base import with_each_point
from ..models.responses.measurements import Measurements
from ..space.pool import sample_points
from ..space.region import Region
from ..study.runs import Runs
from .divergence import residuals

_GUESSES = 64
_SPREAD = 64  # points from all over the region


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
        return residuals(truth, self.model.distribution(point, self.whole(estimated)))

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
        if not np.isfinite(self._divergences(self._spread.points, start[None])).all():
            raise DesignError(
                f"The divergence from the model to {self.label} is not finite all over the region. Check "
                "theta and the rival's start, or narrow the region."
            )
        closest = self._best_of(self._spread, _around(start[None]))
        divergence = self._divergences(self._spread.points, closest[None]).mean()
        rounding = (1e-14 if self._regression.smooth else 1e-9) * (self.curvatures(closest) @ closest**2)
        if divergence <= rounding + 1e-17:
            raise DesignError(
                f"The model is a special case of {self.label}, which matches it all over the region at "
                f"{np.round(self.whole(closest), 8).tolist()}. No design can tell them apart. Swap their "
                "roles, or use DsOptimality for the parameters that only the larger one has."
            )
        return closest

    def curvatures(self, estimated: np.ndarray) -> Float[np.ndarray, " estimated"]:
        """Return the mean squared derivative of the residuals in each parameter, over the region."""
        roots = self._least_squares(self._spread).roots(estimated[None])
        return np.square(np.nan_to_num(roots)).sum(axis=(0, 1, 2))

    def closest(self, runs: Runs, latest: np.ndarray) -> Float[np.ndarray, " estimated"]:
        """Return the parameters with the least divergence on some runs, from `latest` and many guesses."""
        start = self.start[list(self.model.signature.estimated)]
        return self._best_of(runs, _around(np.stack([latest, self.overall, start])))

    def _least_squares(self, runs: Runs) -> Measurements:
        """Return the likelihood whose maximum is the least mean divergence on these runs."""
        local, rows = self._regression, np.arange(len(runs.points))
        return Measurements(np.eye(local.shape[1]), runs.points, rows, runs.shares, local, held=False)

    def _best_of(self, runs: Runs, starts: np.ndarray) -> np.ndarray:
        """Return the best end of the fits from these starts, of those that are finite all over the region.

        The first start's end is kept unless another is clearly better.
        """
        starts = starts if self._regression.smooth else starts[:8]
        zeros = np.zeros((len(starts), len(runs.points), self._regression.shape[0]))
        maxima = maximise(self._least_squares(runs), starts, zeros, 0.0)
        is_finite = np.isfinite(self._divergences(self._spread.points, maxima.at)).all(axis=1)
        values = np.where(is_finite & np.isfinite(maxima.value), maxima.value, -np.inf)
        return maxima.at[np.argmax(values >= values.max() * (1 + 1e-9))]

    def _divergences(self, points: np.ndarray, thetas: np.ndarray) -> Float[np.ndarray, "thetas points"]:
        """Return the divergence at each point, under each row of `thetas`."""
        values = values_at(_Divergence(self._regression.mean), with_each_point(points, thetas), _SPREAD)
        return values.reshape(len(thetas), len(points))


@dataclasses.dataclass(frozen=True)
class _Divergence:
    """The divergence, as a function of a point joined to the rival's parameters."""

    residuals: Any

    def __call__(self, joined: jax.Array) -> jax.Array:
        return jnp.square(self.residuals(*jnp.split(joined, self.residuals.sizes[:1]))).sum()


def _around(centres: Float[np.ndarray, "centres estimated"]) -> Float[np.ndarray, "guesses estimated"]:
    """Return the centres and random guesses about them, of other sizes and sometimes of the other sign."""
    rng, shape = np.random.default_rng(0), (_GUESSES - len(centres), centres.shape[1])
    chosen = centres[rng.integers(len(centres), size=shape[0])]
    guesses = np.where(chosen == 0, rng.normal(size=shape), chosen) * np.exp(rng.normal(size=shape))
    return np.vstack([centres, np.where(rng.random(shape) < 0.2, -guesses, guesses)])
