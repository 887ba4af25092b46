"""A model, a region, theta and a criterion, posed as problems for the Python driver."""

import functools
import math
from typing import Any

import numpy as np
from jax.sharding import Mesh

from ..backend.arrays import bucket, padded
from ..backend.linalg import triangular
from ..base import limits
from ..base.checks import number
from ..base.errors import DesignError
from ..criteria.base import Context, Criterion
from ..criteria.matrices import by_group
from ..criteria.named import read_criterion
from ..criteria.objective import ESTIMABLE, Objective
from ..parameters.draws import Draws
from ..solver.costly.budget import is_thin
from ..solver.integrate import Quadrature, Rule, accuracy_for
from ..solver.optima import Optima, own_optima
from ..solver.problem import Problem
from ..solver.proof.prover import Prover
from ..solver.rank import criterion_value
from ..solver.search.screen import enumerable
from ..solver.start import filled_design, lacking_rows
from ..solver.support import Support
from ..space.space import Space
from .budget import NO_BUDGET, Budget
from .linearity import check_linear
from .posing import Posing
from .predictions import Predictions

TOL = 1e-6
_SECONDS_TO_PROVE = 60.0
_EXCHANGE_NODES = 1024


class Study(Posing):
    """
    Args:
        optima: for "maximin", each draw's own optimum. It is found when first needed.
        mesh: the devices that share the draws.
        tol: how closely the optimum is wanted.
        prove: the user's wish for a proof of the bound.
    """

    def __init__(
        self,
        model: Any,
        space: Space,
        theta: Any,
        criterion: Any = "D",
        robust: str = "expected",
        budget: Budget = NO_BUDGET,
        names: tuple[str, ...] | None = None,
        *,
        optima: Optima | None = None,
        mesh: Mesh | None = None,
        tol: float = TOL,
        prove: Any = False,
    ) -> None:
        self.criterion, self._seconds = read_criterion(criterion), read_prove(prove)
        super().__init__(model, space, theta, robust, budget, names)
        if self.theta is None:
            check_linear(self.criterion, self.names, self.size)
        if self.rules is not None and robust == "maximin":
            raise DesignError(
                "robust='maximin' guards against the worst of some values of theta, and makes no use of a "
                "Prior's probabilities. Pass Draws with those values, such as a grid over their ranges."
            )
        # A draw that is kept apart has a root at each point of a design, of which there are up to p^2 / 2.
        held = min(self.rank, self.size) * self.size * min(self.size, 32) ** 2
        self._apart = limits.DRAWS_APART._replace(most=min(limits.DRAWS_APART.most, max(10**8 // held, 64)))
        self.most_nodes = 2**18 if self.local.shares_rows else 2**16
        if robust != "expected":
            self.most_nodes = min(2**14, self._apart.most)
        if not self.local.shares_rows:
            self.most_nodes = self.affordable(self.most_nodes, 1024)
        self.optima, self.mesh, self.tol, self.predictions = optima, mesh, tol, Predictions(self, tol)
        self._filled = False  # whether the region leaves some parameters inestimable
        self.prover = Prover(self._seconds) if self._seconds and self.rules is None else None

    def grounds(self, problem: Problem, finished: bool = True) -> dict[str, Any]:
        """Return the fields of a design that say what its bound rests on."""
        exhaustive = finished and enumerable(self.region)
        if exhaustive and not self.region.continuous:
            return {"exhaustive": True, "proved": True, "thin": False, "_obstacle": ""}
        obstacle = self.prover.obstacle if self.prover else "a prior is integrated numerically. Use Draws"
        if self.criterion.name == "G" and self.prover:
            obstacle = "the greatest prediction variance rests on a search"
        proved = exhaustive and obstacle is None
        return {
            "exhaustive": exhaustive,
            "proved": proved,
            "thin": is_thin(problem) and not proved,
            "_obstacle": (obstacle or "") * bool(self._seconds),
        }

    def pose(self, draws: Draws) -> Problem:
        if self.robust != "expected" and self.rules is None:
            self._apart.check("For a model of this size, theta", (draws.weights > 0).sum())
        problem = self.pose_matrix(self.in_order(draws), draws.weights)
        self.check_order(problem)
        if self.robust != "maximin":
            return problem
        self.optima = self.optima or self.own_optima(self.in_order(draws)[draws.weights > 0])
        return problem.replace(objective=problem.objective.worst(padded(self.optima.values, problem.groups)))

    def pose_matrix(
        self, matrix: np.ndarray, weights: np.ndarray | None = None, ridge: bool = True
    ) -> Problem:
        """For draws in the model's order. Draws that are kept apart are pooled by their mean."""
        weights = np.ones(len(matrix)) if weights is None else weights
        matrix, weights = matrix[weights > 0], weights[weights > 0]
        size = -(-len(matrix) // (step := max(bucket(len(matrix)) // 4, 1))) * step
        block = None if self.robust == "expected" else size
        problem = self.within_budget(self.determinants(self.local, matrix, weights, block, self.mesh))
        if problem.groups > 1:
            matrix, weights = padded(matrix, size), padded(weights, size, 0.0)
        if not (objective := self._objective(matrix, weights, None)).aimed:
            return problem
        objective = objective.with_terms(existing=problem.objective.terms.existing)
        if not ridge or objective.terms.targets is None:
            return problem.replace(objective=objective)
        problem = with_ridge(problem, objective, self.prover)
        self._filled |= problem.filler is not None
        return problem

    def measure(self, draws: Draws, points: np.ndarray) -> tuple[np.ndarray, Objective]:
        matrix, weights = self.in_order(draws)[draws.weights > 0], draws.weights[draws.weights > 0]
        size = -(-len(matrix) // self.block) * self.block
        matrix, weights = padded(matrix, size), padded(weights, size, 0.0)
        objective, (existing, n) = self._objective(matrix, weights, self.block), self.budget
        roots = self.roots(self.local, matrix, weights, points, self.block)
        if existing is not None:
            made = self.roots(self.local, matrix, weights, existing[0], self.block)
            objective = objective.after(made, existing[1] / n)
        if self._filled:
            rows = np.concatenate([by_group(roots, objective.groups), *objective.terms.added], axis=1)
            rows = np.concatenate([lacking_rows(rows), *objective.terms.added], axis=1)
            objective = objective.with_terms(existing=triangular(rows))
        return roots, objective

    def own_optima(self, matrix: np.ndarray) -> Optima:
        # An ODE's time is all arithmetic, which a batch does not shorten.
        traceable = (
            self.local.smooth and not self.costly and self.budget.n is None and enumerable(self.region)
        )
        traceable &= type(self.criterion)._concave is Criterion._concave and not self._filled
        smooth = (lambda draws: self.pose_matrix(draws, ridge=False)) if traceable else None
        tol = self.tol if self.costly else min(self.tol, TOL)
        return own_optima(self.pose_matrix, smooth, matrix, tol / 4)

    def at(self, points: np.ndarray, weights: np.ndarray) -> tuple[Problem, Support, Rule]:
        """The problem to judge this design by. For a prior, its rule is fitted to the design."""
        sample = self.sample()
        problem, rule = self.pose(sample), Rule(sample, sample, 0.0, 0.0)
        design = problem.support(points, weights)
        if self.rules is None or criterion_value(problem, design) == -np.inf:
            return problem.tightened(design), design, rule
        rule = Quadrature(self.rules, self, problem, design).fit(accuracy_for(TOL))
        problem = self.pose(rule.nodes)
        return problem.tightened(design := problem.support(points, weights)), design, rule

    def for_exchanges(self, problem: Problem) -> Problem:
        """With fewer nodes, if a prior's are kept apart. An exchange weighs thousands of designs."""
        if self.rules is None or problem.groups <= _EXCHANGE_NODES:
            return problem
        return self.pose(self.rules.sobol(_EXCHANGE_NODES, 1))

    @property
    def allowance(self) -> float:
        """What the bound loses because the criterion itself is known only so closely."""
        return (self.optima.excess if self.optima else 0.0) + (10 * self.predictions.error) ** 2

    def context(self, matrix: np.ndarray, weights: np.ndarray, block: int | None = None) -> Context:
        def predictions(space: Space | None) -> np.ndarray:
            return self.predictions.root(matrix, weights, block, space)

        shared = weights if self.robust == "expected" else None
        greatest = functools.partial(self.predictions.greatest, matrix, weights, block)
        return Context(matrix[:, : self.size], shared, self.names, predictions, greatest)

    def _objective(self, matrix: np.ndarray, weights: np.ndarray, block: int | None) -> Objective:
        context = self.context(matrix, weights, block)
        groups = np.ones(1) if self.robust == "expected" else weights / weights.sum()
        if (function := self.criterion._concave(context)) is not None:
            return Objective.of_function(groups, self.size, function)
        return Objective.mean(groups, self.size, int(self.criterion.power), self.criterion._targets(context))


def with_ridge(problem: Problem, objective: Objective, prover: Prover | None) -> Problem:
    """From the problem under D, that for targets whose best design may be singular."""
    problem, design, reference, error = filled_design(problem, prover)
    objective = objective.with_terms(existing=problem.objective.terms.existing).regularised(reference)
    if error is not None and objective.terms.targets is not None:
        made = problem.replace(filler=None).whole(design)
        if objective.with_terms(existing=None).group_values(made.roots, made.weights).miss > ESTIMABLE:
            raise DesignError(f"{error} Or aim at a target that does not depend on what is lacking.")
    return problem.replace(objective=objective, rough_design=design)


def read_prove(given: Any) -> float:
    """In seconds."""
    if isinstance(given, bool | np.bool_):
        return _SECONDS_TO_PROVE * bool(given)
    if given != math.inf and number("`prove`, if it is not True or False,", given) < 0:
        raise DesignError(f"`prove` is {given}. Give True, False or a number of seconds, 0 or more.")
    return float(given)
