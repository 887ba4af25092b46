"""The figures that a result reports of its runs, and the words for what those runs cannot estimate."""

import functools
from typing import NamedTuple

import equinox as eqx
import numpy as np

from ..base.errors import DesignError
from ..criteria.matrices import total
from ..solver.problem import Problem
from ..solver.rank import estimates_all, log_det, shortfall
from ..solver.support import Support
from ..space.skips import check_no_skips
from .aims import Aims
from .blocking import absorbed_by
from .conditions import Conditions
from .runs import Runs
from .study import Judged, Study


class Measures(NamedTuple):
    """A design's figures for each of all the runs, the earlier ones included.

    Attributes:
        value: the criterion's, in the user's terms.
        log_det: that of the information, less any directions that fixed blocks absorb.
        information: the matrix, with any prior information; under draws or a prior, its mean.
        efficiencies: a compromise's efficiency for each aim. Its information is that of the first aim.
        rivals: the closest parameters of each rival model.
    """

    value: float
    log_det: float
    information: np.ndarray
    efficiencies: np.ndarray | None = None
    rivals: tuple[np.ndarray, ...] | None = None


@functools.singledispatch
def measures_of(study: Study, runs: Runs, judged: Judged) -> Measures:
    """Return the figures of some runs, which `study` has `judged`. A study of several models has its own."""
    value = float(judged.problem.reported(judged.value))
    problem, dilution = judged.problem.replace(filler=None), study.conditions.dilution
    filled = mean = _mean_over_draws(problem, judged.support)
    if study.absorbed is not None and runs.is_blocked:
        roots = study.roots_of(problem, study.conditions.spending(runs))
        mean = _mean_over_draws(problem, judged.support._replace(roots=roots))
    information = total(mean.roots, mean.weights / np.exp(dilution), 1)[0]
    return Measures(
        value, log_det(problem.replace(existing=None), filled) - study.size * dilution, information
    )


@measures_of.register
def _(study: Aims, runs: Runs, judged: Judged) -> Measures:
    """Return the first aim's figures, with the compromise's value and its efficiency for each aim."""
    first, value = study.studies[0], float(judged.problem.reported(judged.value))
    measures = measures_of(first, runs, first.judged(study.best[0].problem, runs))
    return measures._replace(value=value, efficiencies=study.efficiencies(runs), rivals=None)


def _mean_over_draws(problem: Problem, support: Support) -> Support:
    """Return the design and what it adds to, with roots whose rows all sum to the mean information."""
    whole = problem.whole(support)
    shares = np.asarray(problem.information.weights[0]) if problem.groups > 1 else np.ones(1)
    return whole._replace(
        roots=whole.roots * np.sqrt(np.repeat(shares, whole.roots.shape[1] // len(shares)))[:, None]
    )


def efficiency_against(study: Study, best: Runs, conditions: Conditions, runs: Runs) -> float:
    """Return the efficiency of `runs` under their own `conditions`, against the `best` runs of a study."""
    other = study if eqx.tree_equal(conditions, study.conditions) else study.under(conditions)
    directions = absorbed_by(study, best), absorbed_by(other, runs)
    absorbed = max(directions, key=lambda columns: 0 if columns is None else columns.size)
    aimed = study.absorbing(absorbed)
    if not np.isfinite(reference := aimed.at(best).value):
        raise DesignError(
            "The reference cannot estimate its criterion's target. Compare with a design that can."
        )
    gain = ((aimed if other is study else other.absorbing(absorbed)).at(runs).value - reference) / study.size
    return float(np.exp(gain - conditions.dilution + study.conditions.dilution))


def caution(study: Study, judged: Judged) -> str:
    """Return a caution if only the mean information has full rank. A fit gets no more than one theta's."""
    problem = judged.problem
    has_prior_information = study.conditions.prior_information is not None
    if isinstance(study, Aims) or problem.filler is not None or has_prior_information:
        return ""
    if study.robust != "expected" or study.local.shares_rows or problem.objective.count < problem.size:
        return ""
    points, weights, _ = problem.whole(judged.support)
    if problem.information.weights.size == 1 or len(points) >= problem.size:
        return ""
    alone = study.determinants(study.local, study.in_order(study.sample())[:1], np.ones(1), None)
    if estimates_all(alone, alone.support(points, weights)):
        return ""
    return "CAUTION: too few settings for a fit. Only the mean information has full rank; use robust='bayes'."


def estimable(judged: Judged) -> Judged:
    """Return the design without its empty rows, or raise if it cannot estimate the criterion's targets."""
    check_no_skips(judged.support.points)
    if judged.value == -np.inf:
        raise DesignError(
            f"This design cannot estimate {lacking(judged)} Add settings, or use optimal_design."
        )
    return judged._replace(support=judged.support.take(judged.support.weights > 0))


def target_in_words(problem: Problem) -> str:
    """Return what a design must estimate to have a value."""
    return "every parameter" if problem.objective.count == problem.size else "the criterion's target"


def lacking(judged: Judged) -> str:
    """Return the end of a sentence on what a singular design cannot estimate, with any advice."""
    problem = judged.problem
    cause = f": {shortfall(problem, judged.support)}" * (problem.objective.count == problem.size)
    return f"{target_in_words(problem)}{cause}. {problem.information.local.advice}".strip()
