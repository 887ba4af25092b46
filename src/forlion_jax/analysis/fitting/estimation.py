"""The parts that all fits share: the test of convergence, and whitening."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from ...base.errors import DesignError
from ...solver.rank import SINGULAR, decompose
from .scoring import Maxima

CLOSE = 4e-6  # A resample takes its last step from this squared distance, in standard errors.
_SETTLED = 1e-5  # Any fit counts as converged within this squared distance.
HELD = 2**22  # Resamples or simulated sheets hold about this many numbers in memory at once.
DROP_A_TERM = "Drop a term, or add runs at other settings."


def finished(maxima: Maxima, variance: float | np.ndarray = 1.0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the maxima after one last Newton step, whether each converged, and its least curvature.

    With gradient g and curvature H, a fit has converged if g' H^-1 g is small against `variance`, which is
    the errors' variance if the likelihood leaves that out. The least curvature is the least eigenvalue of H,
    or 0 if H is singular or the fit is not finite.
    """
    usable = np.isfinite(maxima.value) & (maxima.curvature.diagonal(0, 1, 2) > 0).all(axis=1)
    eigenvalues, axes = np.linalg.eigh(
        np.where(usable[:, None, None], maxima.curvature, np.eye(maxima.at.shape[1]))
    )
    usable &= eigenvalues[:, 0] > 1e-13 * eigenvalues[:, -1]
    along = np.einsum("bp,bpq->bq", np.where(usable[:, None], maxima.slope, 0.0), axes)
    steps = along / np.where(usable[:, None], eigenvalues, 1.0)
    converged = usable & ((steps * along).sum(axis=1) <= _SETTLED * variance)
    return (
        maxima.at + np.einsum("bpq,bq->bp", axes, steps),
        converged,
        np.where(usable, eigenvalues[:, 0], 0.0),
    )


def whitening(
    rows: Float[np.ndarray, "rows parameters"],
    names: Sequence[str],
    remedy: str = DROP_A_TERM,
) -> Float[np.ndarray, "parameters parameters"]:
    """Return a basis B for which `rows @ B` has orthonormal columns, so that units do not matter.

    Raises:
        DesignError: if the columns depend on each other. The message ends with `remedy`.
    """
    (basis,), (lost,) = whitenings(rows[None])
    if lost.any():
        raise DesignError(f"The data cannot estimate {involved(lost, names)}. {remedy}")
    return basis


def whitenings(rows: Float[np.ndarray, "sets rows parameters"]) -> tuple[np.ndarray, np.ndarray]:
    """Return the `whitening` basis of each matrix, and the directions that the matrix cannot estimate.

    The directions are the rows of a square matrix, whose other rows are zeros.
    """
    values, axes, scales = decompose(rows)
    lost = values <= 10 * SINGULAR * values[:, :1]
    return axes.mT / np.where(lost, 1.0, values)[:, None] / scales.mT, axes * lost[..., None]


def residual_freedom(responses: int, parameters: int) -> int:
    """Return the residual degrees of freedom, or raise if there are none."""
    if responses <= parameters:
        raise DesignError(
            f"{responses} responses cannot estimate {parameters} parameters and the errors' size. "
            f"Give at least {parameters + 1}."
        )
    return responses - parameters


def involved(directions: np.ndarray, names: Sequence[str]) -> str:
    """Return the names of the parameters that take part in these directions, joined by commas."""
    sizes = np.abs(np.atleast_2d(directions)).max(axis=0)
    return ", ".join(name for name, size in zip(names, sizes, strict=True) if size > 1e-5 * sizes.max())
