"""A first design that estimates every parameter, or the reason why there is none."""

import numpy as np

from ..criteria.determinant import Standing, stacked
from ..errors import DesignError
from .search import Search
from .task import Support, Task

_SOUND = 1e-7  # a ratio of singular values that is safe to begin from
_SINGULAR = 2e-14  # and one that cannot be told from 0


def first_design(task: Task, search: Search, given: Support | None = None) -> Support:
    """`given` if it can estimate the model, and otherwise p or fewer points that span the information."""
    if given is not None and conditioning(stacked(given.roots, given.weights)) > _SINGULAR * 100:
        return given
    pool = search.narrow.pool
    support = spanning(pool.points(np.arange(pool.size)), search.narrow.roots())
    # The pool may have all but missed a small informative part of the region. Climb toward what is lacking.
    widths = np.tile((task.region.high - task.region.low) / 8, (task.size, 1))
    for wide in (False,) * 6 + (True,) * 3:
        if conditioning(stacked(support.roots, support.weights)) > _SOUND:
            return support
        peaks = search.peaks(support, _lacking(support), widths[: len(support.points)], wide=wide)
        wider = support.extended(peaks.points, peaks.roots)
        support = spanning(wider.points, wider.roots)
    if conditioning(stacked(support.roots, support.weights)) <= _SINGULAR:
        raise _not_estimable(task, support)
    return support


def spanning(points: np.ndarray, roots: np.ndarray) -> Support:
    """Equal weights on the points that pivoted QR picks."""
    from scipy.linalg import lapack

    _, r, p = roots.shape
    pivots = lapack.dgeqp3(_balanced(roots.reshape(-1, p))[0].T)[1]
    chosen = np.unique((pivots[:p] - 1) // r)
    return Support(points[chosen], np.full(len(chosen), 1 / len(chosen)), roots[chosen])


def conditioning(rows: np.ndarray) -> float:
    """The least singular value over the greatest, whatever the parameters' units."""
    values = _decompose(rows)[0]
    return float(values[-1] / values[0]) if values[0] else 0.0


def estimates_all(support: Support) -> bool:
    """Whether the information has full rank, however little of it some points give."""
    rows = _balanced(support.roots[support.weights > 0].reshape(-1, support.roots.shape[-1]))[0]
    return conditioning(_balanced(rows.T)[0].T) > _SINGULAR


def _balanced(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    scales = np.abs(rows).max(axis=0)
    scales[scales == 0] = 1
    return rows / scales, scales


def _decompose(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    balanced, scales = _balanced(rows)
    square = np.pad(balanced, ((0, max(len(scales) - len(rows), 0)), (0, 0)))
    _, values, axes = np.linalg.svd(square, full_matrices=False)
    return values, axes, scales


def _lacking(support: Support) -> Standing:
    """A ridge makes the sensitivity highest where a point tells what the design does not."""
    values, axes, scales = _decompose(stacked(support.roots, support.weights))
    return Standing(-np.inf, axes.T / np.hypot(values, 1e-10) / scales[:, None])


def _not_estimable(task: Task, support: Support) -> DesignError:
    values, axes, _ = _decompose(stacked(support.roots, support.weights))
    if not values[0]:
        return DesignError(
            "No design on this region can estimate the model: the information is 0 at every point tried. "
            "Check theta and its units, and narrow the ranges to where the response varies."
        )
    involved = np.abs(axes[values <= _SINGULAR * values[0]]).max(axis=0) > 1e-6
    names = ", ".join(name for name, lost in zip(task.names, involved, strict=True) if lost)
    cause = (
        f"{names} cannot be told apart" if involved.sum() > 1 else f"no point gives information on {names}"
    )
    return DesignError(
        f"No design on this region can estimate the model: {cause}. Drop a term, or add levels or range. "
        "If the terms are high powers of a factor far from 0, centre it; if the response hardly varies "
        "on the region, check theta."
    )
