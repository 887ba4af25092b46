"""One parameter's prior: its quantiles and its Gauss rules."""

from typing import Any

import numpy as np
from jaxtyping import Float

from ..base.checks import number
from ..base.errors import DesignError
from .distributions import each_entry, from_numpyro, from_scipys_newer_kind

# A rule is its nodes, and their weights, which sum to 1.
Rule = tuple[np.ndarray, np.ndarray]

# The quantiles 7.5 and 1 normal scores out lie at most this many times as far from the median.
_LIGHT_TAIL = 12
_MOST_ATOMS = 20_000  # A discrete distribution with more is integrated as a continuous one.


def checked(what: str, marginal: Any) -> Any:
    """Return a frozen univariate distribution, or a constant as a float. Raise for anything else."""
    if from_numpyro(marginal) and len(entries := each_entry(marginal)) == 1:
        marginal = entries[0]
    elif hasattr(marginal, "icdf") and not from_numpyro(marginal) and not isinstance(marginal, type):
        marginal = from_scipys_newer_kind(marginal)
    if not hasattr(marginal, "ppf"):
        if hasattr(marginal, "rvs") or hasattr(marginal, "icdf") or isinstance(marginal, list | tuple):
            raise DesignError(
                f"{what} must be a constant or a frozen univariate distribution, such as "
                "scipy.stats.uniform(0, 2). For a joint prior, use Prior.from_density or Draws."
            )
        return number(what, marginal)
    if hasattr(marginal, "freeze") and not hasattr(marginal, "_histogram"):
        raise DesignError(f"{what} is not frozen. Call it with its arguments, as in scipy.stats.norm(0, 1).")
    with np.errstate(all="ignore"):
        median = marginal.ppf(0.5)
    if np.ndim(median) or not np.isfinite(median):
        raise DesignError(f"{what} has invalid arguments. Give single numbers, and a scale above 0.")
    return marginal


def at_scores(marginal: Any, scores: Float[np.ndarray, " draws"]) -> Float[np.ndarray, " draws"]:
    """Return F^-1(Phi(z)) for each standard normal score z, where F is the marginal's CDF."""
    from scipy.special import ndtr

    if isinstance(marginal, float):
        return np.full(len(scores), marginal)
    tail = ndtr(-np.abs(np.clip(scores, -8, 8)))
    values = np.empty(len(scores))
    values[scores <= 0] = marginal.ppf(tail[scores <= 0])
    values[scores > 0] = marginal.isf(tail[scores > 0])
    return values


def hermite(order: int) -> Rule:
    """Return the Gauss-Hermite rule for a standard normal, without the far nodes of negligible weight."""
    from scipy.special import roots_hermitenorm

    scores, weights = roots_hermitenorm(order)
    kept = np.abs(scores) < 7.5
    return scores[kept], weights[kept] / weights[kept].sum()


def gauss_rule(marginal: Any, order: int) -> Rule:
    """Return a Gauss rule for the marginal, with at most `order` nodes, all of positive weight."""
    if isinstance(marginal, float):
        return np.array([marginal]), np.ones(1)
    if hasattr(marginal, "pmf") and (atoms := _atoms(marginal)) is not None:
        return _reduce(*atoms, order)
    if _is_all_but_bounded(marginal):
        # The trapezoid rule in the normal score copes with a density that is infinite at an end.
        scores = np.linspace(-7.5, 7.5, max(1501, 12 * order))
        return _reduce(at_scores(marginal, scores), np.exp(-(scores**2) / 2), order)
    # High moments may not exist, so work in the normal score.
    scores, weights = hermite(order)
    return at_scores(marginal, scores), weights


def _is_all_but_bounded(marginal: Any) -> bool:
    """Return whether a distribution has two ends, or one end and a tail about as light as a half-normal's."""
    if (ends := np.isfinite(marginal.support())).all() or not ends.any():
        return bool(ends.all())
    median, near, far = at_scores(marginal, np.array([0.0, 1.0, 7.5]) * (1 if ends[0] else -1))
    return bool((far - median) / (near - median) < _LIGHT_TAIL)


def _atoms(marginal: Any) -> Rule | None:
    """Return a discrete distribution's values and their masses, or None if they are too many to list.

    They are counted up from the lowest, since SciPy cannot find the far quantiles of some, such as Zipf's.
    """
    listed = getattr(getattr(marginal, "dist", None), "xk", None)
    if listed is not None:
        values = listed + (marginal.support()[0] - listed[0])
        return (values, marginal.pmf(values)) if len(values) <= _MOST_ATOMS else None
    values = marginal.ppf(1e-13) + np.arange(_MOST_ATOMS)
    masses = marginal.pmf(values)
    kept = np.cumsum(masses[::-1])[::-1] > 1e-13
    return (values[kept], masses[kept]) if masses.sum() > 1 - 1e-6 else None


def _reduce(values: np.ndarray, masses: np.ndarray, order: int) -> Rule:
    """Return the Gauss rule of `order` nodes for a discrete measure, or the measure if it has no more atoms.

    The Lanczos recurrence gives the Jacobi matrix. Its eigenvalues are the nodes, and the squared first
    entries of its eigenvectors are the weights (Golub and Welsch, 1969).
    """
    from scipy.linalg import eigh_tridiagonal

    values, masses = values[masses > 0].astype(float), masses[masses > 0] / masses.sum()
    if len(values) <= order:
        return values, masses
    centre = masses @ values
    basis = np.zeros((order + 1, len(values)))
    basis[0] = np.sqrt(masses)
    diagonal, off_diagonal = np.zeros(order), np.zeros(order)
    for j in range(order):
        vector = (values - centre) * basis[j]
        diagonal[j] = vector @ basis[j]
        for _ in range(2):
            vector -= (basis[: j + 1] @ vector) @ basis[: j + 1]
        off_diagonal[j] = np.linalg.norm(vector)
        basis[j + 1] = vector / off_diagonal[j]
    nodes, vectors = eigh_tridiagonal(diagonal, off_diagonal[:-1])
    return centre + nodes, vectors[0] ** 2
