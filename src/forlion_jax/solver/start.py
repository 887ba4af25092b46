"""A first design that estimates every parameter, or the reason why there is none."""

import numpy as np

from ..base.errors import DesignError
from ..criteria.determinant import Determinant
from ..criteria.standing import Standing, stacked, triangular
from ..parameters.names import shown_values
from .capped import within
from .lengths import lengths
from .rank import SINGULAR, SOUND, conditioning, decompose, spanning
from .rounds import take_in
from .search import Search
from .task import Support, Task, pooled


def first_design(task: Task, search: Search, given: Support | None = None) -> Support:
    """`given` if it can estimate the model, and otherwise a few points that span the information."""
    support = _sound_design(task, search, given)
    if task.runs is None:
        return support
    support = pooled(support)
    if not task.fits(support):
        support = pooled(
            support.extended(*search.peaks(support, task.judge(support), np.empty(0), wide=True)[:2]),
            empty=True,
        )
    return support.reweighted(within(support.weights, task.caps(support.points)))


def _sound_design(task: Task, search: Search, given: Support | None) -> Support:
    if given is not None and _conditioning(task, given) > SINGULAR * 100:
        return given
    if task.anchor is not None:
        return task.anchor if given is None else given.mixed(task.anchor, 0.1)
    support = spanning(task, *search.narrow.sample())
    # The pool may have all but missed a small informative part of the region. Climb toward what is lacking.
    width = (task.region.high - task.region.low) / 8
    for wide in (False,) * 6 + (True,) * 3:
        if _conditioning(task, support) > SOUND:
            return support
        peaks = search.peaks(
            support, _lacking(task, support), np.tile(width, (len(support.points), 1)), wide=wide
        )
        wider = support.extended(peaks.points, peaks.roots)
        support = spanning(task, wider.points, wider.roots)
    if _conditioning(task, support) <= SINGULAR:
        raise _not_estimable(task, support)
    return support


def anchor(task: Task) -> tuple[Support, np.ndarray]:
    """For a task of determinants: a rough optimum that is the same each time, and its information's root."""
    search = Search(task, seed=0)
    support = first_design(task, search)
    for _ in range(20):
        standing = task.judge(support)
        peaks = search.peaks(support, standing, lengths(task, support, standing), wide=False)
        if peaks.gap < 3:
            break
        support = take_in(task, support, peaks, 0.1)
    return support, triangular(_rows(task, support))


def _rows(task: Task, support: Support) -> np.ndarray:
    whole = task.whole(support)
    return stacked(whole.roots, whole.weights, task.groups)


def _conditioning(task: Task, support: Support) -> float:
    return float(conditioning(_rows(task, support)).min())


def _lacking(task: Task, support: Support) -> Standing:
    """A ridge makes the sensitivity highest where a point tells what the design does not."""
    values, axes, scales = decompose(_rows(task, support))
    return Determinant(-np.inf, axes.mT / np.hypot(values, 1e-10)[:, None] / scales.mT)


def _not_estimable(task: Task, support: Support) -> DesignError:
    rows = _rows(task, support)
    worst = conditioning(rows).argmin()
    values, axes, _ = (part[worst] for part in decompose(rows))
    which = ""
    if task.groups > 1:
        which = f" for theta = {shown_values(task.information.draws[0, :, worst])}"
    if not values[0]:
        return DesignError(
            f"No design on this region can estimate the model{which}: the information is 0 at every point "
            "tried. Check theta and its units, and narrow the ranges to where the response varies."
        )
    involved = np.abs(axes[values <= SINGULAR * values[0]]).max(axis=0) > 1e-6
    names = ", ".join(name for name, lost in zip(task.names, involved, strict=True) if lost)
    cause = (
        f"{names} cannot be told apart" if involved.sum() > 1 else f"no point gives information on {names}"
    )
    return DesignError(
        f"No design on this region can estimate the model{which}: {cause}. Drop a term, or add levels or "
        "range. If the terms are high powers of a factor far from 0, centre it; if the response hardly "
        "varies on the region, check theta."
    )
