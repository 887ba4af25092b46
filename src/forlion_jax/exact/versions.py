"""The versions of a questionnaire, among which its choice sets are dealt.

A version changes no choice, so the sets are chosen first. They are then dealt so that each version by itself
is as informative as it can be, which guards against versions that few respondents return.
"""

import numpy as np

from ..study.runs import Runs
from ..study.study import Study
from .layout import Layout

# Each version is judged with this share of the mean version's information, so none is singular.
_SHARED = 0.05
_MOST_WORK = 2e9


def in_versions(study: Study, runs: Runs, layout: Layout, seed: int) -> Runs:
    """Return independent runs in the layout's blocks, with a high sum of the blocks' log determinants."""
    rng, rows = np.random.default_rng(seed), np.arange(len(runs.points)).repeat(runs.counts // layout.trials)
    roots = study.roots(study.local, study.mean_theta()[None], np.ones(1), runs.points, None)[rows]
    values, axes = np.linalg.eigh(np.einsum("nrp,nrq->pq", roots, roots))
    roots = roots @ (axes / np.sqrt(np.maximum(values, 1e-12 * values[-1])))
    each, strata = roots.mT @ roots, rng.permutation(np.arange(len(layout.sizes)).repeat(layout.sizes))
    totals = np.tile(_SHARED / len(layout.sizes) * np.eye(study.size), (len(layout.sizes), 1, 1))
    np.add.at(totals, strata, each)
    idle, partners = 0, min(len(rows), 64)
    for turn in range(int(_MOST_WORK / (partners * (study.size**3 + 1e4)))):
        i, others = turn % len(rows), rng.permutation(len(rows))[:partners]
        here, there, change = totals[strata[i]], totals[strata[others]], each[others] - each[i]
        gains = _log_det(here + change) + _log_det(there - change) - _log_det(here) - _log_det(there)
        best = int(np.argmax(gains := gains * (strata[others] != strata[i])))
        if (idle := 0 if gains[best] > 1e-9 else idle + 1) >= len(rows):
            break
        if not idle:
            totals[strata[i]] += change[best]
            totals[strata[others[best]]] -= change[best]
            strata[[i, others[best]]] = strata[[others[best], i]]
    return Runs(runs.points[rows], np.full(len(rows), layout.trials), layout.blocks[strata])


def _log_det(matrices: np.ndarray) -> np.ndarray:
    """Return the log determinant of each matrix."""
    return np.asarray(np.linalg.slogdet(matrices)[1])
