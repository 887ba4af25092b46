"""A first design that estimates every parameter, or the reason why there is none."""

import contextlib
from typing import Any

import numpy as np
from jaxtyping import Float

from ...backend import deadline
from ...backend.arrays import highest
from ...backend.linalg import triangular
from ...base.errors import DesignError
from ...criteria.determinant import Determinant
from ...criteria.evaluation import Evaluation
from ...parameters.names import shown_values
from ..problem import Problem
from ..proof.prover import Prover
from ..rank import SINGULAR, SOUND, conditioning, decompose, shortfall, spanning, whole_rows
from ..search.peaks import Peaks, peaks_at
from ..search.screen import Pools
from ..search.search import find_peaks, nothing_found
from ..steps.add import add
from ..support import Support, pooled
from ..weights.best import best_weights
from ..weights.capacities import within
from ..weights.newton import newton
from .kernels import prepare_search
from .stopgap import stopgaps

_PRIOR = "If something is already known of these parameters, give that as `prior_information`."
_ROUGH_TOL = 1e-2
_TURNS_ON_THE_POOL, _CAPACITIES_IN_A_TURN, _ACCURACY_ON_THE_POOL = 3, 4, 1e-2


class NotEstimable(DesignError):
    """The error when no design on the region estimates every parameter. `design` estimates as much as any."""

    design: Support


def first_design(
    problem: Problem, pools: Pools, start: Support | None = None, prover: Prover | None = None
) -> Support:
    """Return `start` if it can estimate the model, and otherwise a design that can.

    That is usually a few points that span the information. Under capacities, points are added if they are
    needed to keep every weight within its cap.
    """
    design = _sound_design(problem, pools, start, prover)
    if problem.runs is None:
        return design
    design = pooled(design)
    if not problem.fits(design):
        peaks = _peaks(problem, pools, design, problem.evaluate(design), wide=True)
        design = pooled(design.extended(peaks.points, peaks.roots), empty=True)
    return design.reweighted(within(design.weights, problem.caps(design.points)))


def needs_the_pool(problem: Problem, start: Support | None) -> bool:
    """Return whether the first design is to be picked from the pool, so that a stopgap could stand for it."""
    sound = start is not None and _conditioning(problem, start) > SINGULAR * 100
    return not sound and problem.rough_design is None and problem.runs is None


def first_design_in_time(
    problem: Problem, pools: Pools, start: Support | None, prover: Prover | None, stopgap: Support | None
) -> Support:
    """Return the first design, or the stopgap if there is one and the time limit presses."""
    if stopgap is None:
        return first_design(problem, pools, start, prover)
    with contextlib.suppress(deadline.OutOfTime), deadline.until(deadline.PATIENCE):
        deadline.check()
        return first_design(problem, pools, start, prover)
    return stopgap


def weighted_on_the_pool(problem: Problem, pools: Pools, design: Support) -> Support:
    """Return the design with the narrow pool's best points added, and with good weights.

    The pool's roots are known, so this costs less than a round, and it saves one or two.
    """
    for _ in range(_TURNS_ON_THE_POOL):
        evaluation = problem.evaluate(design)
        best = highest(pools.narrow.ratios(problem, evaluation), _CAPACITIES_IN_A_TURN * problem.capacity)
        peaks = peaks_at(problem, evaluation, pools.narrow.pool.points(best))
        design = best_weights(problem, add(problem, design, peaks), _ACCURACY_ON_THE_POOL)
    return design


def rough_design(problem: Problem, prover: Prover | None = None) -> tuple[Support, np.ndarray]:
    """Return a rough D-optimal design that is the same each time, and the triangular root of its information.

    Any design that estimates the model will serve, so a time limit may leave it rougher.
    """
    problem = problem.to_tolerance(_ROUGH_TOL)
    pools, stopgap = Pools(problem, 0), None
    if not deadline.limited():
        prepare_search(problem)
    elif needs_the_pool(problem, None):
        stopgap = next(stopgaps(problem, pools), None)
    design = first_design_in_time(problem, pools, None, prover, stopgap)
    found = nothing_found(problem, design)
    with contextlib.suppress(deadline.OutOfTime), deadline.until(deadline.PATIENCE):
        for _ in range(20):
            found = find_peaks(problem, pools, design, problem.evaluate(design), found, None, wide=False)
            if found.excess < 3:
                break
            wider = add(problem, design, found.peaks)
            wider = wider.take(np.arange(min(len(wider.points), 4 * problem.capacity)))
            design = newton(problem, wider, 1e-2)
    return design, triangular(whole_rows(problem, design))


def filled_design(problem: Problem, prover: Prover | None = None) -> tuple[Problem, Support, np.ndarray, Any]:
    """Return the problem, its rough design and that design's root, with a filler if the region needs one.

    The filler is made-up information on what no design on the region can estimate. The fourth result is the
    `NotEstimable` error that it averts, or None if no filler was needed.
    """
    try:
        return problem, *rough_design(problem, prover), None
    except NotEstimable as error:
        if not (rows := whole_rows(problem, error.design)).any():
            raise
        roots = np.zeros((problem.size, problem.groups, problem.rank, problem.size))
        roots[:, :, 0] = lacking_rows(rows).swapaxes(0, 1)
        points, weights = error.design.points[:1].repeat(problem.size, axis=0), np.ones(problem.size)
        problem = problem.beside(
            problem.existing, Support(points, weights, roots.reshape(problem.size, -1, problem.size))
        )
        return problem, *rough_design(problem, prover), error


def lacking_rows(
    rows: Float[np.ndarray, "groups rows parameters"],
) -> Float[np.ndarray, "groups parameters parameters"]:
    """Return p more rows for each group that give these a full rank. Those that are not needed are 0."""
    values, axes, scales = decompose(rows)
    return (values[:, :1] * (values <= 100 * SINGULAR * values[:, :1]))[:, :, None] * axes * scales


def _sound_design(problem: Problem, pools: Pools, start: Support | None, prover: Prover | None) -> Support:
    """Return a design that estimates every parameter, `start` if possible, or raise `NotEstimable`."""
    if start is not None and _conditioning(problem, start) > SINGULAR * 100:
        return start
    if problem.rough_design is not None:
        return problem.rough_design if start is None else start.mixed(problem.rough_design, 0.1)
    design = spanning(problem, *pools.narrow.sample(problem.coarse or problem))
    design = problem.support(*design[:2]) if problem.coarse else design
    # The pool may have all but missed a small informative part of the region. Go toward what is lacking.
    for wide in (False,) * 6 + (True,) * 3:
        if _conditioning(problem, design) > SOUND:
            return design
        wider = design.extended(*_peaks(problem, pools, design, _lacking(problem, design), wide=wide)[:2])
        design = spanning(problem, wider.points, wider.roots)
    # What is lacking may lie in a peak too narrow for any search. Its sensitivity is then about 1e20.
    for _ in range(problem.size):
        if not prover or _conditioning(problem, design) > SINGULAR:
            break
        if (peaks := prover.peaks(problem, _lacking(problem, design), 1e10)) is None:
            break
        wider = design.extended(*peaks[:2])
        design = spanning(problem, wider.points, wider.roots)
    if _conditioning(problem, design) <= SINGULAR:
        error = NotEstimable(str(_not_estimable(problem, design)))
        error.design = design
        raise error
    return design


def _peaks(problem: Problem, pools: Pools, design: Support, evaluation: Evaluation, *, wide: bool) -> Peaks:
    """Return the peaks of the sensitivity under `evaluation`, from a fresh search without L-BFGS-B."""
    return find_peaks(
        problem, pools, design, evaluation, nothing_found(problem, design), None, wide=wide
    ).peaks


def _conditioning(problem: Problem, design: Support) -> float:
    """Return the ratio of the design's least singular value to its greatest, in the worst group."""
    return float(conditioning(whole_rows(problem, design)).min())


def _lacking(problem: Problem, design: Support) -> Evaluation:
    """Return a D evaluation whose sensitivity is highest where a point tells what the design does not.

    A tiny ridge makes the design's singular information invertible.
    """
    values, axes, scales = decompose(whole_rows(problem, design))
    return Determinant(-np.inf, axes.mT / np.hypot(values, 1e-10)[:, None] / scales.mT)


def _not_estimable(problem: Problem, design: Support) -> DesignError:
    """Return the error that says what no design on the region can estimate, and what to do about it."""
    rows = whole_rows(problem, design)
    worst = conditioning(rows).argmin()
    which = ""
    if problem.groups > 1:
        which = f" for theta = {shown_values(problem.information.draws[0, :, worst])}"
    if not rows[worst].any():
        return DesignError(
            f"No design on this region can estimate the model{which}: the information is 0 at every point "
            "tried. Check theta and its units, and narrow the ranges to where the response varies."
        )
    cause = shortfall(problem, design)
    if advice := problem.information.local.advice:
        return DesignError(
            f"No design on this region can estimate the model{which}: {cause}. {advice} {_PRIOR}"
        )
    mixture = (
        " A mixture's parts have a fixed sum, so its formula has no intercept and no squares: write '0 + .' "
        "or '0 + .^2'."
    ) * bool(problem.region.space.mixture)
    return DesignError(
        f"No design on this region can estimate the model{which}: {cause}.{mixture} Drop a term, or add "
        "levels or range. If the terms are high powers of a factor far from 0, centre it; if the response "
        f"hardly varies on the region, check theta. {_PRIOR}"
    )
