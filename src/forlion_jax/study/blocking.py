"""What blocks take from a study: the parameters that fixed blocks absorb, and the tests of whole plots."""

import math

import numpy as np

from ..base.errors import DesignError
from ..solver.drivers.python_driver import Settings, optimum
from ..solver.rank import criterion_value, decompose
from ..space.pool import sample_points
from .aims import Aims
from .blocks import Groupings, ratios_of
from .conditions import Conditions
from .runs import Runs
from .setup import Setup
from .study import Judged, Study


def study_in_blocks(study: Study, groupings: Groupings, points: np.ndarray) -> Study:
    """Return the study for new runs in these blocks, if there are any. `points` must be informative ones."""
    if not groupings:
        return study
    study.problem.information.with_block_effects()  # a model that takes no blocks says why
    study = study.under(study.conditions.in_blocks(ratios_of(groupings)))
    return study.absorbing(absorbed_by(study, Runs.of(points, np.ones(len(points))).all_in_blocks()))


def absorbed_by(study: Study, runs: Runs) -> np.ndarray | None:
    """Return the directions in theta that the runs' blocks absorb, as orthonormal columns, or None."""
    if not (runs.is_blocked and study.conditions.covariance.is_fixed):
        return None
    if isinstance(study, Aims):
        raise DesignError(
            "Fixed block effects absorb each model's intercept, which the aims' own designs estimate, so the "
            "efficiencies against those have no meaning. Give the blocks a finite `ratio`, however large."
        )
    points = np.vstack([runs.points, sample_points(study.region, 256 + 2 * study.size)])
    absorbed = constant_within(study, Runs.of(points, np.ones(len(points))).all_in_blocks())
    if absorbed.shape[1] == study.size:
        raise DesignError("Fixed block effects absorb the whole model. Add a term, or give a finite `ratio`.")
    return np.linalg.qr(absorbed)[0] if absorbed.size else None


def constant_within(study: Study, runs: Runs) -> np.ndarray:
    """Return as columns the directions in theta that move each block's runs just as its effect does.

    Directions on which there is prior information are left out, since the runs need not estimate them.
    """
    fixed = Setup(
        study.bound, study.region, study.robust, Conditions().in_blocks([math.inf]), study.simulator
    )
    sample = study.sample()
    draws = study.in_order(sample)[sample.weights > 0][:8]
    rows = fixed.roots(study.local, draws, np.ones(len(draws)), runs, len(draws)).reshape(-1, study.size)
    values, axes, scales = (part[0] for part in decompose(rows[None]))
    lost = axes[values <= 1e-11 * values[0]]
    directions = (lost * (np.abs(lost) > 1e-9) / scales).T
    if not (directions.size and len(prior := study.prior_rows)):
        return directions
    informed = prior @ directions / (np.abs(prior) @ np.abs(directions)).max(initial=1e-300)
    _, sizes, combinations = np.linalg.svd(informed)
    return directions @ combinations[(sizes > 1e-9).sum() :].T


def best_independent_value(study: Study, aimed: Study, best: Judged) -> float:
    """Return the value that exact designs are measured against: that of the `best` approximate design.

    Where fixed blocks leave the criterion of the `aimed` study, it is that of the best independent runs for
    this criterion. Only for a linear model under D is that still the approximate design.
    """
    if aimed.absorbed is None:
        return best.value
    judged = aimed.at(study.conditions.runs_in(best.support))
    if not study.traits.needs_theta and study.aim.is_determinant and not study.conditions.adds_information:
        return judged.value
    found = optimum(judged.problem, Settings(), judged.support[:2])
    return criterion_value(found.problem, found.design) + study.size * math.log1p(found.excess)
