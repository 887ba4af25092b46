"""A study: the only way from runs to their information and their value under a criterion."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple, Self

import numpy as np
from jax.sharding import Mesh

from ..backend.arrays import bucket, is_traced, padded
from ..base import limits
from ..base.checks import choice, not_concrete, number
from ..base.errors import DesignError
from ..criteria.base import Context, Criterion, criterion_traits, objective_of
from ..criteria.kinds.named import read_criterion
from ..criteria.linearity import check_linear
from ..criteria.matrices import by_group, stacked
from ..criteria.objective import ESTIMABLE, Objective
from ..criteria.traits import CriterionTraits
from ..models.binding import bind
from ..models.costly.simulator import Simulator
from ..parameters.draws import Draws
from ..parameters.prior import Prior
from ..solver.costly.budget import is_thin
from ..solver.drivers.start import filled_design, lacking_rows
from ..solver.integrate import accuracy_for
from ..solver.optima import Optima, own_optima
from ..solver.problem import Problem
from ..solver.proof.prover import Prover
from ..solver.quadrature import Quadrature, Rule
from ..solver.rank import criterion_value
from ..solver.search.screen import enumerable
from ..solver.support import Support
from ..space.pool import sample_points
from ..space.region import Region
from ..space.space import Space, interchangeable_in, set_size_of
from .conditions import Conditions
from .predictions import Predictions
from .runs import Runs
from .setup import ROBUST, Setup, check_constraints, checked_conditions

TOL = 1e-6
_SECONDS_TO_PROVE = 60.0
_EXCHANGE_NODES = 1024
# From so many nodes on, larger blocks of them save more time than their kernel takes to compile.
_LARGE_RULE = 2048


class Judged(NamedTuple):
    """Some runs as the solver holds them, the problem that judges them, and its quadrature rule."""

    problem: Problem
    support: Support
    rule: Rule

    @property
    def value(self) -> float:
        """The criterion's value, scaled like a log determinant. It is -inf if the runs miss the targets."""
        return criterion_value(self.problem, self.support)


class Grounds(NamedTuple):
    """What a design's bound rests on, as `Design` describes it, and any `obstacle` to a proof."""

    exhaustive: bool
    proved: bool
    thin: bool = False
    obstacle: str = ""


@dataclasses.dataclass(frozen=True, eq=False)
class Study(Setup):
    """A model, a region, theta, the conditions of an experiment and a criterion. `Study.of` makes one.

    Attributes:
        predictions: the targets of the I and G criteria.
        tol: how closely the optimum is wanted.
        mesh: the devices that share the draws.
        seconds_to_prove: the time to spend on a proof of the bound.
        found_optima: each draw's own optimum, if an earlier call found those.
        absorbed: the directions in theta that fixed blocks absorb, as orthonormal columns. The criterion is
            then about what they leave.
    """

    criterion: Criterion
    predictions: Predictions
    tol: float = TOL
    mesh: Mesh | None = None
    seconds_to_prove: float = 0.0
    found_optima: Optima | None = None
    absorbed: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        model: Any,
        space: Space,
        theta: Any,
        criterion: Any = "D",
        robust: str = "expected",
        conditions: Conditions | None = None,
        *,
        names: tuple[str, ...] | None = None,
        optima: Optima | None = None,
        mesh: Mesh | None = None,
        tol: float = TOL,
        prove: Any = False,
    ) -> Self:
        """Check the user's arguments against each other. `names` serve a model and a theta that have none."""
        criterion, seconds = read_criterion(criterion), read_prove(prove)
        robust, bound = choice("value of `robust`", robust, ROBUST), bind(model, space, theta, names)
        region = Region(space)
        if is_traced((bound.local, bound.theta, region.box)):
            raise not_concrete("The model, the space or theta")
        check_constraints(space)
        if bound.theta is None:
            check_linear(criterion, bound.names, bound.local.shape[1])
        if isinstance(bound.theta, Prior) and robust == "maximin":
            raise DesignError(
                "robust='maximin' guards against the worst of some values of theta, and makes no use of a "
                "Prior's probabilities. Pass Draws with those values, such as a grid over their ranges."
            )
        conditions = checked_conditions(conditions or Conditions(), bound, space)
        setup = bound, region, robust, conditions, Simulator(region)
        return cls(*setup, criterion, Predictions(Setup(*setup), tol), tol, mesh, seconds, optima)

    def under(self, conditions: Conditions) -> Self:
        """Return the study under other conditions. A worst case stays measured against the same optima."""
        return dataclasses.replace(self, conditions=conditions, found_optima=self.optima)

    def absorbing(self, absorbed: np.ndarray | None) -> Self:
        """Return the study whose criterion is about what is left if fixed blocks absorb these directions."""
        if absorbed is None and self.absorbed is None:
            return self
        return dataclasses.replace(self, absorbed=absorbed, found_optima=None)

    @property
    def aim(self) -> CriterionTraits:
        """What the criterion declares about itself."""
        return criterion_traits(self.criterion)

    @functools.cached_property
    def prover(self) -> Prover | None:
        """What proves the bound, if that is wanted and theta is no prior."""
        return Prover(self.seconds_to_prove) if self.seconds_to_prove and self.rules is None else None

    @functools.cached_property
    def optima(self) -> Optima | None:
        """Each draw's own optimum, which a worst case is measured against."""
        if self.found_optima is not None or self.robust != "maximin":
            return self.found_optima
        sample = self.sample()
        return self.optimum_of_each(self.in_order(sample)[sample.weights > 0])

    @property
    def allowance(self) -> float:
        """What the bound loses because the criterion itself is known only so closely."""
        return (self.optima.excess if self.optima else 0.0) + (10 * self.predictions.error) ** 2

    @property
    def most_nodes(self) -> int:
        """The number of nodes in the finest quadrature rule."""
        most = 2**18 if self.local.shares_rows else 2**16
        most = most if self.robust == "expected" else min(2**14, self._most_apart.most)
        return most if self.local.shares_rows else self.affordable(most, 1024)

    @property
    def _most_apart(self) -> limits.Limit:
        """The limit on draws that are kept apart. Each has a root at each of a design's p^2 / 2 points."""
        held = min(self.rank, self.size) * self.size * min(self.size, 32) ** 2
        return limits.DRAWS_APART._replace(most=min(limits.DRAWS_APART.most, max(10**8 // held, 64)))

    @functools.cached_property
    def problem(self) -> Problem:
        """The problem for the solver. Under a prior, it has the coarse rule."""
        return self.pose(self.sample())

    @property
    def is_linearised(self) -> bool:
        """Whether `problem` is exact only for the design that it was linearised at, as with rival models."""
        return False

    @property
    def has_one_model(self) -> bool:
        """Whether the criterion is about this model alone, with no rivals and no other aims."""
        return not self.is_linearised

    def linearised_at(self, runs: Runs) -> Self:
        """Return the study whose `problem` is exact for these runs."""
        return self

    def at(self, runs: Runs) -> Judged:
        """Judge some new runs, beside any earlier ones. Under a prior, the rule is fitted to them."""
        judged = self.judged(self.linearised_at(runs).problem, runs)
        if self.rules is None:
            return judged
        independent = self.judged(self.problem, runs.without_blocks()) if runs.is_blocked else judged
        if independent.value == -np.inf:
            return judged
        rule = Quadrature(self.rules, self, self.problem, independent.support).fit(accuracy_for(TOL))
        return self.judged(self.pose(rule.nodes), runs)._replace(rule=rule)

    def judged(self, problem: Problem, runs: Runs) -> Judged:
        """Judge some runs by one of this study's problems.

        Runs in fixed blocks are given a unit of information along what those absorb, on which no target
        depends. Their information then has an inverse, and its determinant is that of the rest.
        """
        roots, sample = self.roots_of(problem, self.conditions.spending(runs)), self.sample()
        if self.absorbed is not None and runs.is_blocked:
            roots = roots.reshape(len(roots), problem.groups, -1, problem.size)
            share = np.exp(self.conditions.dilution) / self.conditions.weights(runs).sum()
            filler = np.sqrt(share) * np.tile(self.absorbed.T, (*roots.shape[:2], 1, 1))
            roots = np.concatenate([roots, filler], axis=2).reshape(len(roots), -1, problem.size)
        support = Support(runs.points, self.conditions.weights(runs), roots)
        return Judged(problem.tightened(support), support, Rule(sample, sample, 0.0, 0.0))

    def pose(self, draws: Draws) -> Problem:
        """Return the problem under these draws, which are theta's own or the nodes of a rule."""
        if self.robust != "expected" and self.rules is None:
            self._most_apart.check("For a model of this size, theta", (draws.weights > 0).sum())
        problem = self.pose_matrix(self.in_order(draws), draws.weights)
        _check_order(problem)
        if self.robust != "maximin" or self.optima is None:
            return problem
        return problem.replace(objective=problem.objective.worst(padded(self.optima.values, problem.groups)))

    def pose_matrix(
        self, matrix: np.ndarray, weights: np.ndarray | None = None, ridge: bool = True
    ) -> Problem:
        """Return the problem for draws in the model's order, with no worst case among them."""
        weights = np.ones(len(matrix)) if weights is None else weights
        matrix, weights = matrix[weights > 0], weights[weights > 0]
        size = -(-len(matrix) // (step := max(bucket(len(matrix)) // 4, 1))) * step
        block = None if self.robust == "expected" else size
        problem = self.under_conditions(self.determinants(self.per_cost, matrix, weights, block, self.mesh))
        if problem.groups > 1:
            matrix, weights = padded(matrix, size), padded(weights, size, 0.0)
        if not (objective := self._objective(matrix, weights, None)).aimed:
            return problem
        objective = objective.with_terms(existing=problem.objective.terms.existing)
        if not ridge or objective.terms.targets is None:
            return problem.replace(objective=objective)
        return with_ridge(problem, objective, self.prover)

    def measure(self, draws: Draws, points: np.ndarray) -> tuple[np.ndarray, Objective]:
        """Return the roots at some points and a smooth objective, from kernels that all rules share."""
        matrix, weights = self.in_order(draws)[draws.weights > 0], draws.weights[draws.weights > 0]
        block = self.block if self.costly or len(matrix) < _LARGE_RULE else max(self.block, _LARGE_RULE // 4)
        size = -(-len(matrix) // block) * block
        matrix, weights = padded(matrix, size), padded(weights, size, 0.0)
        objective = self._objective(matrix, weights, block)
        roots, groups = self.roots(self.per_cost, matrix, weights, points, block), objective.groups
        known = [np.tile(self.prior_rows, (groups, 1, 1))]
        if (earlier := self.conditions.earlier) is not None:
            earlier_roots = self.roots(self.local, matrix, weights, earlier, block)
            known.append(stacked(earlier_roots, earlier.counts, groups))
        rows = np.concatenate(known, axis=1) / np.sqrt(self.conditions.amount or 1)
        if self.problem.filler is not None:
            lacking = lacking_rows(np.concatenate([by_group(roots, groups), rows], axis=1))
            rows = np.concatenate([lacking, rows], axis=1)
        return roots, objective.after(rows.reshape(1, -1, self.size), np.ones(1)) if rows.size else objective

    def optimum_of_each(self, matrix: np.ndarray) -> Optima:
        """Return the value of the best design under each of these draws by itself."""
        # An ODE's time is all arithmetic, which a batch does not shorten.
        traceable = self.aim.traceable and self.local.smooth and not self.costly
        traceable = traceable and self.conditions.amount is None and enumerable(self.region)
        smooth = (lambda draws: self.pose_matrix(draws, ridge=False)) if traceable else None
        tol = self.tol if self.costly else min(self.tol, TOL)
        return own_optima(self.pose_matrix, smooth, matrix, tol / 4)

    def for_exchanges(self, problem: Problem) -> Problem:
        """Return the problem with fewer of a prior's nodes, since an exchange weighs many designs."""
        if self.rules is None or problem.groups <= _EXCHANGE_NODES:
            return problem
        return self.pose(self.rules.sobol(_EXCHANGE_NODES, 1))

    def grounds(self, problem: Problem, finished: bool = True) -> Grounds:
        """Return what a bound on this problem rests on, given whether its search `finished`."""
        exhaustive = finished and enumerable(self.region)
        if self.is_linearised:  # A rival's closest parameters are found only by a search.
            return Grounds(exhaustive, False, is_thin(problem))
        if exhaustive and not self.region.continuous:
            return Grounds(True, True)
        obstacle: str | None = "a prior is integrated numerically. Use Draws"
        if self.prover:
            obstacle = self.aim.obstacle or self.prover.obstacle
        proved = exhaustive and obstacle is None
        thin = is_thin(problem) and not proved
        return Grounds(exhaustive, proved, thin, (obstacle or "") * bool(self.seconds_to_prove))

    def context(self, matrix: np.ndarray, weights: np.ndarray, block: int | None = None) -> Context:
        """Return the study at these draws, as a criterion sees it."""
        predictions = functools.partial(self.predictions.root, matrix, weights, block)
        greatest = functools.partial(self.predictions.greatest, matrix, weights, block)
        shared = weights if self.robust == "expected" else None
        return Context(matrix[:, : self.size], shared, self.names, predictions, greatest, self.absorbed)

    def _objective(self, matrix: np.ndarray, weights: np.ndarray, block: int | None) -> Objective:
        """Return the criterion at these draws, with nothing added to a design's information."""
        groups = np.ones(1) if self.robust == "expected" else weights / weights.sum()
        return objective_of(self.criterion, self.context(matrix, weights, block), groups)


def _check_order(problem: Problem) -> None:
    """Raise if the model tells apart the times or the alternatives that the space interchanges."""
    region = problem.region
    if not interchangeable_in(region.space):
        return
    points = sample_points(region, 32)
    one, other = (roots.mT @ roots for roots in map(problem.roots, (points, region.standard(points))))
    sizes = np.sqrt(np.einsum("npp->p", one))
    if (np.abs(one - other) > 1e-6 * np.outer(sizes, sizes)).any():
        parts = "alternatives of a set" if set_size_of(region.space) > 1 else "times with the same window"
        raise DesignError(
            f"The {parts} are interchangeable, and this model's information depends on their order. If "
            "it should, list each column in a plain Space, as a factor of its own."
        )


def with_ridge(problem: Problem, objective: Objective, prover: Prover | None) -> Problem:
    """Return the problem under D with this objective, and a ridge in case its best design is singular."""
    problem, design, reference, error = filled_design(problem, prover)
    objective = objective.with_terms(existing=problem.objective.terms.existing).regularised(reference)
    if error is not None and objective.terms.targets is not None:
        made = problem.replace(filler=None).whole(design)
        if objective.with_terms(existing=None).group_values(made.roots, made.weights).miss > ESTIMABLE:
            raise DesignError(f"{error} Or aim at a target that does not depend on what is lacking.")
    return problem.replace(objective=objective, rough_design=design)


def read_prove(given: Any) -> float:
    """Return the seconds to spend on a proof."""
    if isinstance(given, bool | np.bool_):
        return _SECONDS_TO_PROVE * bool(given)
    if given != math.inf and number("`prove`, if it is not True or False,", given) < 0:
        raise DesignError(f"`prove` is {given}. Give True, False or a number of seconds, 0 or more.")
    return float(given)
