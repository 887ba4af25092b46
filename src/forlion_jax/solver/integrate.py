"""Designs under a prior: a quadrature rule is fitted to the design, and the design to the rule."""

from typing import NamedTuple, Protocol

import numpy as np

from ..criteria.objective import Objective
from ..criteria.standing import total
from ..parameters.draws import Draws
from ..parameters.prior import Rules
from ..space.pool import make_pool
from .loop import Outcome, Settings, solve
from .multipliers import settle_fully
from .rank import score
from .task import Support, Task

LOG_DET_ACCURACY = 1e-4
_SCOUT_ERROR = 0.02  # the rough rule may look for peaks if it is this close. All within 20% are kept.


class Integrand(Protocol):
    """A problem whose theta is a prior.

    Attributes:
        block: the nodes of a rough rule.
        most_nodes: those of the finest.
    """

    block: int
    most_nodes: int

    def pose(self, draws: Draws) -> Task: ...

    def measure(self, draws: Draws, points: np.ndarray) -> tuple[np.ndarray, Objective]:
        """Roots and a smooth objective, from kernels that rules of every size share."""


class Rule(NamedTuple):
    """Nodes, a second rule to hold them against, and how far the two are apart."""

    nodes: Draws
    rival: Draws
    log_det_error: float
    height_error: float

    @property
    def error(self) -> float:
        return max(self.log_det_error, self.height_error)


class _Measured(NamedTuple):
    score: float
    information: np.ndarray
    heights: np.ndarray


class Quadrature:
    """Judges rules by one design's score, and by its sensitivity there and across the region."""

    def __init__(self, rules: Rules, integrand: Integrand, rough: Task, design: Support) -> None:
        self.rules, self.integrand = rules, integrand
        design = rough.support(design.points, design.weights)
        if rough.anchor is not None:  # a singular design has no sensitivity of its own
            design = design.mixed(rough.anchor, 0.03)
        self.standing = rough.judge(design) if rough.groups == 1 else None
        rng = np.random.default_rng(0)
        pool = make_pool(rough.region, 1024, rng)
        count = 12 + -(len(design.points) + 12) % rough.batching.batch  # as many as fill the last batch
        self.probes = np.concatenate([design.points, pool.points(rng.integers(pool.size, size=count))])
        self.weights = np.concatenate([design.weights, np.zeros(count)])

    def fit(self, target: float) -> Rule:
        """A product Gauss rule if one reaches `target`, or else the better of that and Sobol points."""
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
        return Rule(nodes, rival, *_distance(self._measure(nodes), self._measure(rival)))

    def _sobol(self, count: int) -> Rule:
        """Held against four other scrambles. One can agree by chance, above all where the prior has steps."""
        nodes = self.rules.sobol(count, 1)
        rivals = [self.rules.sobol(count // part, 2 + i) for i, part in enumerate((1, 1, 2, 2))]
        here = self._measure(nodes)
        distances = np.array([_distance(here, self._measure(rival)) for rival in rivals])
        return Rule(nodes, rivals[0], *np.sqrt(np.mean(distances**2, axis=0)).tolist())

    def _gauss(self, target: float) -> Rule | None:
        """Raise the order along the parameters where doing so changes the answer most."""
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
            here = self._measure(nodes)
            changes = np.array([_distance(here, self._measure(rival)) for rival in rivals]).reshape(-1, 2)
            worst = changes.max(axis=1)
            # The rivals have errors of their own, so the differences understate ours.
            best = Rule(
                nodes, rivals[worst.argmax()] if rivals else nodes, *(2 * changes.sum(axis=0)).tolist()
            )
            if best.error <= target:
                break
            growing = np.array(free)[worst >= max(worst.max() / 30, target / (2 * len(free)))]
            orders[growing] = raised[growing]
        return best

    def _measure(self, nodes: Draws) -> _Measured:
        roots, objective = self.integrand.measure(nodes, self.probes)
        own = objective.judge(roots, self.weights)
        whitened = (
            np.zeros(1) if self.standing is None else total(self.standing.whiten(roots), self.weights, 1)
        )
        return _Measured(own.value, whitened, own.heights(roots) / own.level)


def _distance(first: _Measured, second: _Measured) -> tuple[float, float]:
    """The change of score can vanish by chance, and that of the information cannot."""
    change = float(np.linalg.norm(first.information - second.information))
    heights = np.abs(first.heights - second.heights) / np.maximum(first.heights, 1.0)
    return max(abs(first.score - second.score), change), float(heights.max())


def accuracy_for(tol: float) -> float:
    return float(np.clip(tol / 4, 1e-10, 1e-5))


def solve_under_prior(
    rules: Rules, integrand: Integrand, settings: Settings, start: tuple[np.ndarray, np.ndarray] | None
) -> tuple[Task, Outcome, float]:
    """The last rule's task, the outcome with the rule's error in its gap, and that error in the score."""
    rough_nodes = rules.sobol(integrand.block, 0)
    rough = integrand.pose(rough_nodes)
    outcome = solve(rough, settings._replace(tol=max(settings.tol, 1e-3)), start)
    rounds, target = outcome.rounds, accuracy_for(settings.tol)
    for _ in range(3):
        design = outcome.support.points, outcome.support.weights
        quadrature = Quadrature(rules, integrand, rough, outcome.support)
        rule = quadrature.fit(target)
        task, roughness = integrand.pose(rule.nodes), quadrature.compare(rough_nodes, rule.nodes).error
        if outcome.stopped:
            # The bound was found under the rough rule, so it must allow for that rule's error.
            gap = outcome.gap + 2 * roughness
            return task, outcome._replace(support=task.support(*design), gap=gap), rule.log_det_error
        scouting = (
            roughness < _SCOUT_ERROR
            and len(rule.nodes.weights) > 2 * integrand.block
            and task.groups == 1
            and not task.runs
        )
        outcome = solve(task, settings._replace(tol=settings.tol / 2), design, rough if scouting else None)
        rounds += outcome.rounds
        check = Quadrature(rules, integrand, rough, outcome.support).compare(rule.nodes, rule.rival)
        if check.error <= max(target, 2 * rule.error) or outcome.stopped:
            break
    allowance = max(rule.height_error, check.height_error)
    if allowance > settings.tol / 2 and not outcome.stopped:
        allowance = min(allowance, 2 * _regret(integrand.pose(rule.rival), outcome, settings.tol))
    outcome = outcome._replace(gap=outcome.gap + allowance, rounds=rounds)
    return task, outcome, max(rule.log_det_error, check.log_det_error)


def _regret(rival: Task, outcome: Outcome, tol: float) -> float:
    """The efficiency gained by settling the design again under another rule.

    An error in the rule moves the optimum in proportion, but costs efficiency only by its square.
    """
    support = rival.support(outcome.support.points, outcome.support.weights)
    if (before := score(rival, support)) == -np.inf:
        return np.inf
    return max(rival.objective.efficiency(score(rival, settle_fully(rival, support, tol)), before) - 1, 0.0)
