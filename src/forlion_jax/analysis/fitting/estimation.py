"""What fitting counts and fitting measurements share."""

import abc
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...base.errors import DesignError
from ...solver.rank import SINGULAR, decompose
from .scoring import Maxima

CLOSE = 4e-6  # a resample takes its last step from this squared distance, in standard errors
_SETTLED = 1e-5  # and any fit counts as converged within this one
HELD = 2**22  # numbers of resamples or simulated sheets in memory at once


class Refits(NamedTuple):
    """The estimates from the resamples that have one, and how many have none."""

    estimates: np.ndarray
    separated: int
    failed: int


class Pilot(abc.ABC):
    """A model fitted to data.

    Attributes:
        responses: as the likelihood takes them.
        totals: the units at each setting.
        sigma: the errors' standard deviation, if the fit estimates it.
        ratio: the blocks' variance over the errors', if the fit estimates that.
        dispersion: what the data suggest for a gamma or a negative binomial model's.
        resampling: in words.
    """

    theta: np.ndarray
    covariance: np.ndarray
    responses: np.ndarray
    totals: np.ndarray
    resampling: str
    sigma: float | None = None
    ratio: float | None = None
    dispersion: float | None = None

    def bootstrap(self, count: int, seed: int) -> Refits:
        rng, step = np.random.default_rng(seed), max(HELD // self.responses.size, 1)
        parts = [self.refit(self.resample(min(step, count - done), rng)) for done in range(0, count, step)]
        estimates, separated, failed = zip(*parts, strict=True)
        return Refits(np.concatenate(estimates), sum(separated), sum(failed))

    @abc.abstractmethod
    def resample(self, count: int, rng: np.random.Generator) -> np.ndarray: ...

    @abc.abstractmethod
    def refit(self, responses: np.ndarray) -> Refits: ...


def finished(found: Maxima, variance: float | np.ndarray = 1.0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The maxima after one last full step, whether each converged, and its least curvature."""
    usable = np.isfinite(found.value) & (found.curvature.diagonal(0, 1, 2) > 0).all(axis=1)
    values, axes = np.linalg.eigh(np.where(usable[:, None, None], found.curvature, np.eye(found.at.shape[1])))
    usable &= values[:, 0] > 1e-13 * values[:, -1]
    along = np.einsum("bp,bpq->bq", np.where(usable[:, None], found.slope, 0.0), axes)
    steps = along / np.where(usable[:, None], values, 1.0)
    converged = usable & ((steps * along).sum(axis=1) <= _SETTLED * variance)
    return found.at + np.einsum("bpq,bq->bp", axes, steps), converged, np.where(usable, values[:, 0], 0.0)


def whitening(
    rows: np.ndarray, names: Sequence[str], remedy: str = "Drop a term, or add runs at other settings."
) -> np.ndarray:
    """The basis in which `rows` have orthonormal columns, so that units do not matter."""
    (basis,), (lost,) = whitenings(rows[None])
    if lost.any():
        raise DesignError(f"The data cannot estimate {involved(lost, names)}. {remedy}")
    return basis


def whitenings(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """That basis for each matrix, and the directions that it cannot estimate, among rows of zeros."""
    values, axes, scales = decompose(rows)
    lost = values <= 10 * SINGULAR * values[:, :1]
    return axes.mT / np.where(lost, 1.0, values)[:, None] / scales.mT, axes * lost[..., None]


def residual_freedom(responses: int, parameters: int) -> int:
    if responses <= parameters:
        raise DesignError(
            f"{responses} responses cannot estimate {parameters} parameters and the errors' size. "
            f"Give at least {parameters + 1}."
        )
    return responses - parameters


def involved(directions: np.ndarray, names: Sequence[str]) -> str:
    sizes = np.abs(np.atleast_2d(directions)).max(axis=0)
    return ", ".join(name for name, size in zip(names, sizes, strict=True) if size > 1e-5 * sizes.max())
