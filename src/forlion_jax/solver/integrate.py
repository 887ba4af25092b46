"""Designs under a prior: a quadrature rule is fitted to the design, and the design to the rule."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..criteria.determinant import total, traces
from ..models.information import BLOCK
from ..parameters.draws import Draws
from ..parameters.prior import Rules
from ..space.pool import make_pool
from .loop import Outcome, Settings, settle, solve
from .task import Task

LOG_DET_ACCURACY = 1e-4
_SCOUT_ERROR = 0.02  # the rough rule may look for peaks if it is this close. All within 20% are kept.
_MOST_GAUSS_NODES = 2**16
_MOST_SOBOL_NODES = 2**18

# The task for a sample, optionally with a fixed number of draws in a block.
Pose = Callable[[Draws, int | None], Task]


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
    information: np.ndarray
    heights: np.ndarray


class Quadrature:
    """Judges rules by one design's information, and by its sensitivity there and across the region."""

    def __init__(self, rules: Rules, pose: Pose, points: np.ndarray, weights: np.ndarray) -> None:
        self.rules, self.pose = rules, pose
        task = pose(rules.sobol(BLOCK, 0), BLOCK)
        self.standing = task.judge(task.support(points, weights))
        rng = np.random.default_rng(0)
        pool = make_pool(task.region, 1024, rng)
        count = 12 + -(len(points) + 12) % task.batching.batch  # as many as fill the last batch
        self.probes = np.concatenate([points, pool.points(rng.integers(pool.size, size=count))])
        self.weights = np.concatenate([weights, np.zeros(count)])

    def fit(self, target: float) -> Rule:
        """A product Gauss rule if one reaches `target`, or else the better of that and Sobol points."""
        count = 4 * BLOCK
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
        while sobol.log_det_error > goal and count < _MOST_SOBOL_NODES:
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
        while np.prod(orders, dtype=float) <= _MOST_GAUSS_NODES and orders.max() <= 400:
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
        """One block at a time, so that rules of every size share one compiled kernel."""
        level = self.standing.level
        information, heights = np.zeros((level, level)), np.zeros(len(self.probes))
        for first in range(0, len(nodes.matrix), BLOCK):
            matrix, weights = nodes.matrix[first : first + BLOCK], nodes.weights[first : first + BLOCK]
            if weights.any():
                whitened = self.standing.whiten(self.pose(Draws(matrix, weights), BLOCK).roots(self.probes))
                information += weights.sum() * total(whitened, self.weights)
                heights += weights.sum() * traces(whitened) / level
        return _Measured(information, heights)


def _distance(first: _Measured, second: _Measured) -> tuple[float, float]:
    """The trace is the change in log det. It can vanish by chance, and the norm cannot."""
    change = first.information - second.information
    heights = np.abs(first.heights - second.heights) / np.maximum(first.heights, 1.0)
    return max(abs(float(np.trace(change))), float(np.linalg.norm(change))), float(heights.max())


def accuracy_for(tol: float) -> float:
    return float(np.clip(tol / 4, 1e-10, 1e-5))


def solve_under_prior(
    rules: Rules, pose: Pose, settings: Settings, start: tuple[np.ndarray, np.ndarray] | None
) -> tuple[Task, Outcome, float]:
    """The task of the last rule, the outcome with the rule's error in its gap, and that error in log det."""
    rough_nodes = rules.sobol(BLOCK, 0)
    rough = pose(rough_nodes, None)
    outcome = solve(rough, settings._replace(tol=max(settings.tol, 1e-3)), start)
    rounds, target = outcome.rounds, accuracy_for(settings.tol)
    for _ in range(3):
        design = outcome.support.points, outcome.support.weights
        quadrature = Quadrature(rules, pose, *design)
        rule = quadrature.fit(target)
        task, roughness = pose(rule.nodes, None), quadrature.compare(rough_nodes, rule.nodes).error
        if outcome.stopped:
            # The bound was found under the rough rule, so it must allow for that rule's error.
            gap = outcome.gap + 2 * roughness
            return task, outcome._replace(support=task.support(*design), gap=gap), rule.log_det_error
        scouting = roughness < _SCOUT_ERROR and len(rule.nodes.weights) > 2 * BLOCK
        outcome = solve(task, settings._replace(tol=settings.tol / 2), design, rough if scouting else None)
        rounds += outcome.rounds
        moved = Quadrature(rules, pose, outcome.support.points, outcome.support.weights)
        check = moved.compare(rule.nodes, rule.rival)
        if check.error <= max(target, 2 * rule.error) or outcome.stopped:
            break
    allowance = max(rule.height_error, check.height_error)
    if allowance > settings.tol / 2 and not outcome.stopped:
        allowance = min(allowance, 2 * _regret(pose(rule.rival, None), outcome, settings.tol))
    outcome = outcome._replace(gap=outcome.gap + allowance, rounds=rounds)
    return task, outcome, max(rule.log_det_error, check.log_det_error)


def _regret(rival: Task, outcome: Outcome, tol: float) -> float:
    """The efficiency gained by settling the design again under another rule.

    An error in the rule moves the optimum in proportion, but costs efficiency only by its square.
    """
    support = rival.support(outcome.support.points, outcome.support.weights)
    better, _ = settle(rival, support, tol)
    return max(
        rival.criterion.efficiency(rival.judge(better).value, rival.judge(support).value, rival.size) - 1, 0.0
    )
