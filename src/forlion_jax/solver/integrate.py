"""Designs under a prior: a quadrature rule is fitted to the design, and the design to the rule."""

from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from ..backend import deadline
from ..criteria.matrices import total
from ..criteria.objective import Objective
from ..parameters.draws import Draws
from ..parameters.prior import Rules
from ..space.pool import make_pool
from .drivers.python_driver import INTERRUPTED, OUT_OF_TIME, Outcome, Settings, drive
from .problem import Problem
from .rank import criterion_value
from .steps.reoptimise import reoptimise
from .support import Support

LOG_DET_ACCURACY = 1e-4
# The coarse rule may look for peaks if it is this close, since every peak within 20% of the limit is kept.
_COARSE_ERROR = 0.02


class Integrand(Protocol):
    """A problem whose theta is a prior."""

    @property
    def block(self) -> int:
        """The number of nodes in a coarse rule."""

    @property
    def most_nodes(self) -> int:
        """The number of nodes in the finest rule."""

    @property
    def problem(self) -> Problem:
        """The problem under the coarse rule."""

    def pose(self, draws: Draws) -> Problem:
        """Return the problem under a rule with these nodes."""

    def measure(self, draws: Draws, points: np.ndarray) -> tuple[np.ndarray, Objective]:
        """Return the roots at `points` and a smooth objective, under a rule with these nodes.

        The roots come from kernels that rules of every size share.
        """


class Rule(NamedTuple):
    """A quadrature rule, with the error that is estimated by comparing it with a second rule.

    Attributes:
        nodes: the rule's nodes and weights.
        rival: the second rule.
        log_det_error: the error in the criterion's value, on the scale of a log determinant.
        sensitivity_error: the greatest relative error in the sensitivity.
    """

    nodes: Draws
    rival: Draws
    log_det_error: float
    sensitivity_error: float

    @property
    def error(self) -> float:
        """The greater of the two errors."""
        return max(self.log_det_error, self.sensitivity_error)


class _Measured(NamedTuple):
    """The integrals that one rule gives for the design.

    Attributes:
        value: the criterion's value.
        information: the design's, whitened under the coarse rule. It is 0 if there are several groups.
        ratios: the sensitivity over its limit, at each probe.
    """

    value: float
    information: np.ndarray
    ratios: Float[np.ndarray, " points"]


class Quadrature:
    """A judge of quadrature rules for one design.

    Rules are compared by the design's value, and by its sensitivity at the *probes*: its own points, and a
    few more across the region.
    """

    def __init__(self, rules: Rules, integrand: Integrand, coarse: Problem, design: Support) -> None:
        self.rules, self.integrand = rules, integrand
        design = coarse.support(design.points, design.weights)
        if coarse.rough_design is not None:  # a singular design has no sensitivity of its own
            design = design.mixed(coarse.rough_design, 0.03)
        self.evaluation = coarse.evaluate(design) if coarse.groups == 1 else None
        rng = np.random.default_rng(0)
        pool = make_pool(coarse.region, 1024, rng)
        count = 12 + -(len(design.points) + 12) % coarse.batching.batch  # as many as fill the last batch
        self.probes = np.concatenate([design.points, pool.points(rng.integers(pool.size, size=count))])
        self.weights = np.concatenate([design.weights, np.zeros(count)])

    def fit(self, target: float) -> Rule:
        """Return a product Gauss rule if it is accurate, or else the better of that and Sobol points."""
        count = 4 * self.integrand.block
        sobol, gauss = self._sobol(count), self._gauss(target)
        # Low orders can agree with each other and all miss a spike or a corner that Sobol points see.
        if (
            gauss is not None
            and self.compare(gauss.nodes, sobol.nodes).error > 5 * sobol.error + 2 * gauss.error
        ):
            gauss = None
        goal = LOG_DET_ACCURACY / 2
        if gauss is not None and gauss.log_det_error <= goal / 2:
            return gauss
        while sobol.log_det_error > goal and 4 * count <= self.integrand.most_nodes:
            sobol = self._sobol(count := count * 4)
        return gauss if gauss is not None and gauss.error < sobol.error else sobol

    def compare(self, nodes: Draws, rival: Draws) -> Rule:
        """Return the rule with these nodes, whose errors are taken to be its distance from `rival`."""
        return Rule(nodes, rival, *_distance(self._measure(nodes), self._measure(rival)))

    def _sobol(self, count: int) -> Rule:
        """Return `count` Sobol points, with their root mean square distance from four other scrambles.

        A single scramble can agree by chance, above all where the prior has steps.
        """
        nodes = self.rules.sobol(count, 1)
        rivals = [self.rules.sobol(count // part, 2 + i) for i, part in enumerate((1, 1, 2, 2))]
        measured = self._measure(nodes)
        distances = np.array([_distance(measured, self._measure(rival)) for rival in rivals])
        return Rule(nodes, rivals[0], *np.sqrt(np.mean(distances**2, axis=0)).tolist())

    def _gauss(self, target: float) -> Rule | None:
        """Return a product Gauss rule whose error is within `target`, or else the last that could be made.

        Each pass raises the order along the parameters where doing so changes the answer most. The result is
        None if not even the first rule can be made.
        """
        free, orders, best = self.rules.free, np.ones(len(self.rules.marginals), int), None
        orders[free] = 2
        while np.prod(orders, dtype=float) <= min(self.integrand.most_nodes, 2**16) and orders.max() <= 400:
            raised = np.where(orders > 1, orders + 1 + orders // 4, 1)
            rules = [
                self.rules.gauss(np.where(np.arange(len(orders)) == j, raised, orders)) for j in [-1, *free]
            ]
            if any(rule is None for rule in rules):
                return best
            nodes, *rivals = filter(None, rules)
            measured = self._measure(nodes)
            changes = np.array([_distance(measured, self._measure(rival)) for rival in rivals]).reshape(-1, 2)
            worst = changes.max(axis=1)
            # The rivals have errors of their own, so the differences understate this rule's.
            best = Rule(
                nodes, rivals[worst.argmax()] if rivals else nodes, *(2 * changes.sum(axis=0)).tolist()
            )
            if best.error <= target:
                break
            growing = np.array(free)[worst >= max(worst.max() / 30, target / (2 * len(free)))]
            orders[growing] = raised[growing]
        return best

    def _measure(self, nodes: Draws) -> _Measured:
        """Return the design's value, information and sensitivity under the rule with these nodes."""
        roots, objective = self.integrand.measure(nodes, self.probes)
        evaluation = objective.evaluate(roots, self.weights)
        whitened = (
            np.zeros(1) if self.evaluation is None else total(self.evaluation.whiten(roots), self.weights, 1)
        )
        return _Measured(evaluation.value, whitened, evaluation.ratios(roots))


def _distance(first: _Measured, second: _Measured) -> tuple[float, float]:
    """Return how far two rules are apart, in the criterion's value and in the sensitivity.

    The change of value can vanish by chance and that of the information cannot, so the greater of them
    counts.
    """
    change = float(np.linalg.norm(first.information - second.information))
    ratios = np.abs(first.ratios - second.ratios) / np.maximum(first.ratios, 1.0)
    return max(abs(first.value - second.value), change), float(ratios.max())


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
        if check.error <= max(target, 2 * rule.error) or outcome.stopped:
            break
    allowance = max(rule.sensitivity_error, check.sensitivity_error)
    if allowance > settings.tol / 2 and not outcome.stopped:
        allowance = min(allowance, 2 * _regret(integrand.pose(rule.rival), outcome.design, settings.tol))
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
