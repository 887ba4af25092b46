"""Quadrature rules for a prior, fitted to one design."""

import itertools
from typing import NamedTuple, Protocol, cast

import jax
import numpy as np
from jaxtyping import Float

from ..backend.arrays import padded
from ..criteria.matrices import times, total
from ..criteria.objective import Objective
from ..criteria.spectral import Spectral
from ..parameters.draws import Draws
from ..parameters.prior import Rules
from ..parameters.tilting import tilted
from ..space.neighbours import shifts
from ..space.pool import make_pool
from ..space.region import Region
from .problem import Problem
from .support import Support

LOG_DET_ACCURACY = 1e-4
# From here on, a product rule that is accurate by itself is too large for a Bayes design.
_MANY_PARAMETERS = 5
_FEW_NODES = 1024  # about as many as a Bayes design is solved under in seconds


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

    Attributes:
        is_large: whether many parameters' draws are kept apart. A small rule is then reweighted to give the
            integrals of a large one, and there are also probes that show the sensitivity's slopes.
    """

    def __init__(self, rules: Rules, integrand: Integrand, coarse: Problem, design: Support) -> None:
        self.rules, self.integrand = rules, integrand
        design = coarse.support(design.points, design.weights)
        if coarse.rough_design is not None:  # a singular design has no sensitivity of its own
            design = design.mixed(coarse.rough_design, 0.03)
        self.evaluation = coarse.evaluate(design) if coarse.groups == 1 else None
        rng = np.random.default_rng(0)
        pool = make_pool(coarse.region, 1024, rng)
        self.is_large = self.evaluation is None and len(rules.free) >= _MANY_PARAMETERS
        at_the_design = np.vstack([design.points, *[_beside(coarse.region, design.points)] * self.is_large])
        count = 12 + -(len(at_the_design) + 12) % coarse.batching.batch  # as many as fill the last batch
        self.probes = np.concatenate([at_the_design, pool.points(rng.integers(pool.size, size=count))])
        self.weights = padded(design.weights, len(self.probes), 0.0)

    def fit(self, target: float) -> Rule:
        """Return a rule from Gauss rules if that is accurate, or else the better of it and Sobol points."""
        count, is_large = 4 * self.integrand.block, self.is_large
        sobol, gauss = self._sobol(count), self._extrapolated() if is_large else self._gauss(target)
        # Low orders can agree with each other and all miss a spike or a corner that Sobol points see.
        if (
            gauss is not None
            and self.compare(gauss.nodes, sobol.nodes).error > 5 * sobol.error + 2 * gauss.error
        ):
            gauss = None
        goal = LOG_DET_ACCURACY / 2
        if gauss is not None and gauss.log_det_error <= (LOG_DET_ACCURACY if is_large else goal / 2):
            return gauss
        while sobol.log_det_error > goal and 4 * count <= self.integrand.most_nodes:
            sobol = self._sobol(count := count * 4)
        if gauss is not None and gauss.error < sobol.error:
            return gauss
        if not (is_large and count > 2 * _FEW_NODES):
            return sobol
        few = [self.rules.sobol(_FEW_NODES, scramble) for scramble in (1, 2)]
        return self._condensed(few, list(map(self._measure, sobol[:2])), sobol[2:])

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

    def _extrapolated(self) -> Rule | None:
        """Return a small rule with the accuracy of a sparse grid, or None if not even two grids can be made.

        A product rule's error is nearly the sum of its errors along each parameter, and each of those shows
        when the order along that one alone is doubled. The corrected integrals of two successive orders
        give the error that is left.
        """
        free, size = self.rules.free, len(self.rules.marginals)
        products, corrected, errors = list[Draws](), list[_Measured](), (np.inf, np.inf)
        for order in itertools.count(2):
            work = (1 + 2 * len(free)) * float(order) ** len(free)
            if errors[0] <= 0.8 * LOG_DET_ACCURACY or work > 16 * self.integrand.most_nodes:
                break
            if len(corrected) > 2 and errors[0] > 30 * LOG_DET_ACCURACY:  # One more order would not do.
                break
            orders = np.where(np.isin(range(size), free), order, 1)
            rules = [self.rules.gauss(orders * (1 + (np.arange(size) == j))) for j in [-1, *free]]
            if any(rule is None for rule in rules):
                break
            products.append(cast(Draws, rules[0]))
            first, *doubled = map(self._measure, filter(None, rules))
            corrected.append(
                jax.tree.map(lambda base, *each: base + sum(e - base for e in each), first, *doubled)
            )
            errors = _distance(*corrected[-2:]) if len(corrected) > 1 else errors
        if len(corrected) < 2:
            return None
        few = [rule for rule in products if _FEW_NODES / 4 < len(rule.weights) <= 8 * _FEW_NODES]
        few += [
            self.rules.sobol(count, scramble)
            for scramble, count in enumerate([_FEW_NODES, 4 * _FEW_NODES], 1)
        ]
        return self._condensed(few[:2], corrected[:-3:-1], errors)

    def _condensed(self, few: list[Draws], integrals: list[_Measured], errors: tuple[float, ...]) -> Rule:
        """Return a rule and its rival from `few` nodes each, reweighted to give more accurate `integrals`.

        Args:
            errors: those of the first integrals, to which is added what the reweighting misses of them.
        """
        nodes, rival = map(self._reweighted, few, integrals)
        return Rule(nodes, rival, *np.add(errors, _distance(self._measure(nodes), integrals[0])).tolist())

    def _reweighted(self, nodes: Draws, wanted: _Measured) -> Draws:
        """Return the nodes with the least change of weights that gives the `wanted` value and sensitivities.

        The draws must be kept apart. Both are means over them, or nearly so if the criterion is a variance.
        """
        nodes = Draws(nodes.matrix[nodes.weights > 0], nodes.weights[nodes.weights > 0])
        for _ in range(3):
            roots, objective = self.integrand.measure(nodes, self.probes)
            evaluation = cast(Spectral, objective.evaluate(roots, self.weights))
            ratios, gains = evaluation.ratios(roots), evaluation.values - evaluation.value
            misses = np.append(wanted.value - evaluation.value, wanted.ratios - ratios)
            by_draw = np.square(times(roots, evaluation.own_metric)).reshape(len(roots), len(gains), -1)
            if sharpness := evaluation.pooling.sharpness:
                gains = np.expm1(sharpness * gains) / sharpness
            deviations = np.vstack([gains, by_draw.sum(axis=2) / evaluation.limit - ratios[:, None]])
            real = slice(len(nodes.weights))  # The other groups are padding.
            factors = tilted(evaluation.pooling.weights[real], deviations[:, real].T, misses)
            nodes = Draws(nodes.matrix, nodes.weights * factors)
        return nodes

    def _measure(self, nodes: Draws) -> _Measured:
        """Return the design's value, information and sensitivity under the rule with these nodes."""
        roots, objective = self.integrand.measure(nodes, self.probes)
        evaluation = objective.evaluate(roots, self.weights)
        whitened = (
            np.zeros(1) if self.evaluation is None else total(self.evaluation.whiten(roots), self.weights, 1)
        )
        return _Measured(evaluation.value, whitened, evaluation.ratios(roots))


def _beside(region: Region, points: np.ndarray) -> np.ndarray:
    """Return the points moved a little along each continuous factor in which they are not at an end."""
    sites, width = points[:, region.continuous], region.high - region.low
    is_free = (sites > region.low) & (sites < region.high)
    return (
        shifts(region, points, np.tile(width / 200, (len(points), 1, 1)))[is_free]
        if is_free.any()
        else points[:0]
    )


def _distance(first: _Measured, second: _Measured) -> tuple[float, float]:
    """Return how far two rules are apart, in the criterion's value and in the sensitivity.

    The change of value can vanish by chance and that of the information cannot, so the greater of them
    counts.
    """
    change = float(np.linalg.norm(first.information - second.information))
    ratios = np.abs(first.ratios - second.ratios) / np.maximum(first.ratios, 1.0)
    return max(abs(first.value - second.value), change), float(ratios.max())
