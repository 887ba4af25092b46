"""Designs under a prior: a quadrature rule is fitted to the design, and the design to the rule."""

import numpy as np

from ..backend import deadline
from ..parameters.draws import Draws
from ..parameters.prior import Rules
from .drivers.python_driver import INTERRUPTED, OUT_OF_TIME, Outcome, Settings, drive
from .problem import Problem
from .quadrature import LOG_DET_ACCURACY, Integrand, Quadrature
from .rank import criterion_value
from .steps.reoptimise import reoptimise
from .support import Support

# The coarse rule may look for peaks if it is this close, since every peak within 20% of the limit is kept.
_COARSE_ERROR = 0.02


def accuracy_for(tol: float) -> float:
    """Return the error that a quadrature rule should aim at, for a solve with this `tol`."""
    return float(np.clip(tol / 4, 1e-10, 1e-5))


def solve_under_prior(
    rules: Rules, integrand: Integrand, settings: Settings, start: tuple[np.ndarray, np.ndarray] | None
) -> tuple[Outcome, float]:
    """Solve under a coarse rule, and then under rules that are fitted to the design.

    Returns:
        The outcome under the last rule, whose excess allows for that rule's error; and the rule's error in
        the criterion's value, which is infinite if time ran out before it was measured.
    """
    coarse_nodes = rules.sobol(integrand.block, 0)
    outcome = drive(integrand.problem, settings._replace(tol=max(settings.tol, 1e-3)), start)
    latest = [outcome]
    try:
        with deadline.until(deadline.EVERYTHING):
            return _under_fitted_rules(rules, integrand, settings, coarse_nodes, latest)
    except deadline.OutOfTime:
        stopped = INTERRUPTED if latest[-1].stopped == INTERRUPTED else OUT_OF_TIME
        return latest[-1]._replace(stopped=stopped, unfinished=True), np.inf


def _under_fitted_rules(
    rules: Rules, integrand: Integrand, settings: Settings, coarse_nodes: Draws, latest: list[Outcome]
) -> tuple[Outcome, float]:
    """Fit a rule to the design and solve under it, up to three times, until it suits the new design too.

    `latest` holds the outcome under the coarse rule and gains each later one, so that the caller has an
    outcome if time runs out. The result is as for `solve_under_prior`.
    """
    outcome = latest[0]
    coarse, history, target = outcome.problem, outcome.history, accuracy_for(settings.tol)
    for _ in range(3):
        quadrature = Quadrature(rules, integrand, coarse, outcome.design)
        rule = quadrature.fit(target)
        problem, coarse_error = integrand.pose(rule.nodes), quadrature.compare(coarse_nodes, rule.nodes).error
        if outcome.stopped:
            # The bound was found under the coarse rule, so it must allow for that rule's error.
            design, excess = problem.support(*outcome.design[:2]), outcome.excess + 2 * coarse_error
            return outcome._replace(problem=problem, design=design, excess=excess), rule.log_det_error
        cheaper = len(rule.nodes.weights) > 2 * integrand.block and problem.groups == 1 and not problem.runs
        if cheaper and coarse_error < _COARSE_ERROR:
            problem = problem.replace(coarse=coarse)
        outcome = drive(problem, settings._replace(tol=settings.tol / 2), outcome.design[:2])
        history += outcome.history
        latest.append(outcome._replace(history=history))
        check = Quadrature(rules, integrand, coarse, outcome.design).compare(rule.nodes, rule.rival)
        allowance = max(rule.sensitivity_error, check.sensitivity_error)
        if allowance > settings.tol / 2 and not outcome.stopped:
            allowance = min(allowance, 2 * _regret(integrand.pose(rule.rival), outcome.design, settings.tol))
        # A reweighted rule is accurate only near the design that it was fitted to.
        may_gain = quadrature.is_large and outcome.excess + allowance > settings.tol
        is_hopeless = quadrature.is_large and rule.log_det_error > LOG_DET_ACCURACY
        if (check.error <= max(target, 2 * rule.error) and not may_gain) or is_hopeless or outcome.stopped:
            break
    outcome = outcome._replace(excess=outcome.excess + allowance, history=history)
    return outcome, max(rule.log_det_error, check.log_det_error)


def _regret(rival: Problem, design: Support, tol: float) -> float:
    """Return the efficiency that is gained by improving the design again under another rule.

    An error in the rule moves the optimum in proportion, but costs efficiency only by its square.
    """
    design = rival.support(*design[:2])
    if (before := criterion_value(rival, design)) == -np.inf:
        return np.inf
    return max(rival.objective.efficiency(criterion_value(*reoptimise(rival, design, tol)), before) - 1, 0.0)
