"""Approximate designs with their bounds: the optimum of a study, a given design, and a simpler one."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..criteria.given import Given
from ..solver.bounds import excess_of
from ..solver.drivers.python_driver import OUT_OF_TIME, Outcome, Settings, drive
from ..solver.integrate import solve_under_prior
from ..solver.quadrature import LOG_DET_ACCURACY, Rule
from ..solver.rank import conditioning, group_values, whole_rows
from ..solver.simplify import simplify
from ..solver.support import in_order, pooled
from ..space.skips import within_windows
from .linearising import solve_by_linearising
from .measures import caution, lacking
from .study import TOL, Grounds, Judged, Study


class Bounded(NamedTuple):
    """An approximate design, and what is known of how close to optimal it is.

    Attributes:
        bound: the least efficiency that the design can have.
        integration_error: the error of a prior's integral or of the I criterion's average.
        note: the last line of the printed design.
    """

    judged: Judged
    bound: float
    converged: bool
    grounds: Grounds
    integration_error: float
    note: str = ""


def solved(study: Study, settings: Settings, start: Any) -> tuple[Outcome, float]:
    """Solve the study. Return the outcome, and the quadrature error if theta is a prior."""
    if study.rules is not None:
        return solve_under_prior(study.rules, study, settings, start)
    tol = max(settings.tol - study.allowance, settings.tol / 2)
    if study.is_linearised:
        return solve_by_linearising(study, settings._replace(tol=tol), start), 0.0
    return drive(study.problem, settings._replace(tol=tol), start), 0.0


def bounded_optimum(study: Study, outcome: Outcome, error: float) -> Bounded:
    """Return the design that a solve ended with, in order, given the `error` of any prior's integral."""
    problem, excess, sample = outcome.problem, outcome.excess + study.allowance, study.sample()
    support = outcome.design._replace(points=study.region.standard(outcome.design.points))
    support = in_order(pooled(support))[0]
    problem = problem.tightened(support) if outcome.stopped and not outcome.unfinished else problem
    judged = Judged(problem, support, Rule(sample, sample, error, 0.0))
    if study.is_linearised and outcome.stopped:
        judged = study.at(study.conditions.runs_in(support))
    if (function := problem.objective.terms.function) is not None:
        # At a singular design, the gradient of the user's function may be only rounding error.
        doubtful = outcome.stopped and isinstance(function, Given)
        doubtful = doubtful and conditioning(whole_rows(problem, support)).min() < 1e-5
        excess = math.inf if doubtful or judged.value == -math.inf else excess
    converged = bool(excess <= study.tol and error <= LOG_DET_ACCURACY and not outcome.stopped)
    note = caution(study, judged) if converged else f"NOT CONVERGED: {why_not_converged(study, outcome)}."
    grounds = study.grounds(problem, finished=not outcome.unfinished and excess < math.inf)
    return Bounded(
        judged, 1 / (1 + float(excess)), converged, grounds, float(error + study.predictions.error), note
    )


def why_not_converged(study: Study, outcome: Outcome) -> str:
    """Return the reason why a solve did not reach its tolerance."""
    if outcome.unfinished and outcome.excess == math.inf:
        return f"{outcome.stopped}. There was no time to search for a bound, so its efficiency is not known"
    if outcome.unfinished:
        return (
            f"{outcome.stopped}. The search for the bound had no time to finish, so the bound may be too high"
        )
    if outcome.stopped:
        return outcome.stopped
    if study.optima is not None and study.optima.excess == math.inf:
        return f"{OUT_OF_TIME} before each draw's own optimum was found"
    if study.optima is not None and study.optima.excess > study.tol / 2:
        return "a draw's own optimum could not be found closely enough. Raise `tol`"
    if study.rules is None or study.allowance > study.tol / 2:
        return "the I criterion could not be averaged closely enough. Raise `tol`, or give it a table"
    return "the prior could not be integrated closely enough. Use Draws, such as a few hundred from it"


def with_bound(study: Study, judged: Judged, bound: float, grounds: Grounds, note: str = "") -> Bounded:
    """Return a design that was not solved for, which counts as converged by the default tolerance."""
    error = judged.rule.log_det_error + study.predictions.error
    return Bounded(judged, bound, bound >= 1 / (1 + TOL), grounds, error, note)


def bound_from(study: Study, judged: Judged, excess: float) -> float:
    """Return the efficiency bound for an excess of the sensitivity, less the quadrature's doubt."""
    return 1 / (1 + excess + judged.rule.sensitivity_error + study.allowance)


def bounded_design(study: Study, judged: Judged) -> Bounded:
    """Return any design with its bound, which is 0 if it cannot estimate the targets."""
    problem, support, _ = judged
    if judged.value > -np.inf:
        # The search starts from the design's points, so those must be in the region.
        full = support._replace(points=within_windows(study.space, support.points))
        excess = excess_of(problem, full.take(support.weights > 0), study.prover)
        return with_bound(study, judged, bound_from(study, judged, excess), study.grounds(problem))
    grounds = Grounds(True, bool(study.seconds_to_prove) or not study.region.continuous)
    return with_bound(study, judged, 0.0, grounds, singular_note(judged))


def singular_note(judged: Judged) -> str:
    """Return the note on a design that cannot estimate the targets."""
    note = f"Singular: these settings cannot estimate {lacking(judged)}"
    if 0 < group_values(*judged[:2]).miss < 1e-2:
        note += " They come close, as a rounded singular design does: add a setting, or use exact_design."
    return note


def simplified(
    study: Study, judged: Judged, bound: float, grounds: Grounds, goal: float
) -> tuple[Bounded, float]:
    """Return a design with the fewest settings found that keep the efficiency `goal`, and its efficiency.

    The equivalence theorem's bound is loose away from the optimum, so the given `bound` carries over.
    """
    fewer = judged._replace(support=in_order(simplify(judged.problem, judged.support, goal))[0])
    if study.is_linearised:
        fewer = study.at(study.conditions.runs_in(fewer.support))
        fewer = fewer if judged.problem.objective.efficiency(fewer.value, judged.value) >= goal else judged
    kept = judged.problem.objective.efficiency(fewer.value, judged.value)
    if len(fewer.support.points) == len(judged.support.points):
        return with_bound(study, fewer, min(kept * bound, 1.0), grounds), kept
    searched, new = bound_from(study, fewer, excess_of(*fewer[:2])), study.grounds(judged.problem)
    if grounds.proved and not new.proved:
        searched, new = 0.0, new._replace(proved=True)
    bound = min(max(searched, kept * bound), 1.0)
    exhaustive = new.exhaustive and (grounds.exhaustive or bound == searched)
    proved = new.proved and exhaustive
    grounds = Grounds(exhaustive, proved, not proved and (new.thin or grounds.thin), grounds.obstacle)
    return with_bound(study, fewer, bound, grounds), kept
