"""A study whose runs are in blocks."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..backend.linalg import triangular
from ..base.errors import DesignError, listing
from ..criteria.contrasts import Contrasts
from ..criteria.objective import Objective
from ..exact.blocks import Blocks, decorrelated
from ..exact.layouts.layout import marked
from ..exact.rules import Rules
from ..models.blocked import WithBlockEffects
from ..models.information import PointInformation
from ..solver.problem import Problem
from ..solver.python_driver import Settings, optimum
from ..solver.rank import criterion_value, decompose
from ..solver.support import Support
from ..space.pool import sample_points
from .study import Study


class Blocking(NamedTuple):
    """An exact design's blocks, with the block and the count of each of its rows.

    Runs that were already made are one block more.
    """

    blocks: Blocks
    labels: np.ndarray
    counts: np.ndarray

    def under(self, study: Study, problem: Problem, points: np.ndarray) -> tuple[Problem, Support]:
        """The problem and the design, with roots that allow for the blocks."""
        problem, ratio = beside_existing(study, problem, self.blocks.ratio), self.blocks.ratio
        roots = roots_in_blocks(problem, points, self.counts, self.labels, ratio)
        design = Support(points, self.counts / self.counts.sum(), roots)
        return problem.tightened(design), design

    def with_existing(self, points: np.ndarray, existing: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The points, counts and blocks of all the runs."""
        stages: list[Any] = [(points, self.counts, self.labels)]
        if existing is not None:
            stages.append((*existing, np.full(len(existing[1]), self.labels.max() + 1)))
        points, counts, labels = map(np.concatenate, zip(*stages, strict=True))
        return points, counts.astype(int), labels


def judged(
    study: Study, points: np.ndarray, shares: np.ndarray, blocking: Blocking | None
) -> tuple[Problem, Support]:
    """As `Study.at`, for a design that may be in blocks."""
    problem, support, _ = study.at(points, shares)
    return blocking.under(study, problem, points) if blocking else (problem, support)


def beside_existing(study: Study, problem: Problem, ratio: float) -> Problem:
    if problem.existing is None or study.budget.existing is None:
        return problem
    points, counts = study.budget.existing
    made = problem.existing._replace(
        roots=roots_in_blocks(problem, points, counts, np.zeros(len(points)), ratio)
    )
    return problem.beside(made)


def roots_in_blocks(
    problem: Problem, points: np.ndarray, counts: np.ndarray, labels: np.ndarray, ratio: float
) -> np.ndarray:
    """As `Problem.roots`. Draws that share a matrix get the mean of their own information in blocks."""
    information, m, p = problem.information, len(points), problem.size
    local, found = WithBlockEffects.of(information.local), np.empty((m, problem.groups, 0, p))
    for draws, weights in zip(np.asarray(information.draws), np.asarray(information.weights), strict=True):
        each = PointInformation(local, draws[None], weights[None], len(weights) > 1)
        roots = problem.replace(information=each, objective=Objective.mean(weights, p)).roots(points)
        roots = roots.reshape(m, len(weights), -1, local.shape[1])
        roots = decorrelated(roots, counts, labels, local.shape[1] - p, ratio)
        if not information.apart:
            roots = (roots * np.sqrt(weights)[:, None, None]).reshape(m, 1, -1, p)
        if (found := np.concatenate([found, roots], axis=2)).shape[2] > p:
            found = triangular(found.reshape(m * problem.groups, -1, p)).reshape(m, -1, p, p)
    return found.reshape(m, -1, p)


def absorbed_by(study: Study, ratio: float | None, points: np.ndarray) -> np.ndarray:
    """The directions in theta that fixed blocks absorb, as orthonormal columns. `points` are informative."""
    if ratio != math.inf:
        return np.zeros((study.size, 0))
    points = np.vstack([points, sample_points(study.region, 256 + 2 * study.size)])
    return np.linalg.qr(_constant_within(study, points, np.zeros(len(points))))[0]


def for_contrasts(study: Study, absorbed: np.ndarray) -> Study:
    """With the criterion on what is left."""
    if not absorbed.size:
        return study
    if absorbed.shape[1] == study.size:
        raise DesignError("Fixed block effects absorb the whole model. Add a term, or give a finite `ratio`.")
    aim = Contrasts(study.criterion, absorbed), study.robust
    return Study(study.model, study.space, study.theta, *aim, study.budget, study.names)


def best_contrasts(study: Study, aimed: Study, design: Support) -> float:
    """The value that a design in fixed blocks is measured against: that of the best independent runs.

    Only for a linear model under D is that the approximate design, which counted the intercept too.
    """
    problem, design, _ = aimed.at(*design[:2])
    if not study.model._needs_theta and study.criterion.name == "D" and study.budget.existing is None:
        return criterion_value(problem, design)
    best = optimum(problem, Settings(), design[:2])
    return criterion_value(best.problem, best.design) + problem.size * math.log1p(best.excess)


def check_whole_plots(study: Study, rules: Rules, blocks: Blocks, count: int, absorbed: np.ndarray) -> str:
    """That `count` of them can estimate the hard factors' terms. It returns a note if there is no test."""
    if not blocks.hard or study.criterion.name not in ("D", "A", "I"):
        return ""
    hard = marked(study.space, "`hard`", blocks.hard)
    rng, sample = np.random.default_rng(0), sample_points(study.region, 4096)
    labels = np.arange(32 + study.size).repeat(16)
    plots = rng.permutation(sample)[labels]
    points, inside = rules.admitted(
        np.where(hard, plots, sample[rng.integers(4096, size=len(labels))]), ~hard
    )
    if inside.mean() < 0.25:  # too few to tell by
        return ""
    needed = _constant_within(study, points[inside], labels[inside]).shape[1]
    each = study.local.block_effects().shape[1]
    if blocks.ratio == math.inf and needed > absorbed.shape[1]:
        raise DesignError(
            f"Fixed block effects absorb the terms in {listing(blocks.hard)}, which never vary within a "
            "block. Give a finite `ratio`, as a split plot has."
        )
    if blocks.ratio == math.inf or study.budget.existing is not None or count * each > needed:
        return ""
    if count * each < needed:
        raise DesignError(
            f"Too few whole plots: {count} cannot estimate the {needed} parameters of the intercept and the "
            f"terms in {listing(blocks.hard)} alone. Use at least {-(-needed // each)}, and more to test "
            "those terms: make the plots smaller, or add runs."
        )
    return "No whole plot is left to estimate their variance, so the hard factors' terms have no test."


def _constant_within(study: Study, points: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The directions in theta that move the runs of each block just as that block's effect does."""
    sample = study.sample()
    draws = study.in_order(sample)[sample.weights > 0][:8]
    problem = study.determinants(study.local, draws, np.ones(len(draws)), len(draws))
    roots = roots_in_blocks(problem, points, np.ones(len(points)), labels, math.inf)
    values, axes, scales = (own[0] for own in decompose(roots.reshape(1, -1, study.size)))
    lost = axes[values <= 1e-11 * values[0]]
    return (lost * (np.abs(lost) > 1e-9) / scales).T
