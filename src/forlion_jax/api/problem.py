"""A model, a region, theta and a criterion, checked against each other."""

import functools
from typing import Any

import numpy as np
from jax.sharding import Mesh

from ..backend.arrays import bucket, padded
from ..base import limits
from ..base.checks import choice, shares
from ..base.errors import DesignError
from ..criteria.base import Context
from ..criteria.named import read_criterion
from ..criteria.objective import Objective
from ..models.base import Local
from ..models.binding import bind
from ..models.information import BLOCK, PointInformation, in_blocks, on_devices
from ..parameters.draws import Draws
from ..parameters.names import shown_names, shown_values
from ..parameters.prior import Prior, Rules
from ..solver.integrate import Quadrature, Rule, accuracy_for
from ..solver.kernels import prepare_kernels
from ..solver.optima import Optima, own_optima
from ..solver.rank import score
from ..solver.start import anchor
from ..solver.task import Support, Task
from ..space.region import Region
from ..space.space import Space
from .budget import NO_BUDGET, Budget, check_settings
from .predictions import Predictions

TOL = 1e-6
ROBUST = ("expected", "bayes", "maximin")


class Problem:
    """Poses tasks for the solver.

    Attributes:
        names: the parameters' names, from the model, an earlier theta or this one.
        optima: for "maximin", each draw's own optimum, once that has been found.
        mesh: the devices that share the draws.
        tol: how closely those optima are needed.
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
    ) -> None:
        self.criterion = read_criterion(criterion)
        self.robust = choice("value of `robust`", robust, ROBUST)
        self.model, self.local, self.theta, self.order, self.names = bind(model, space, theta, names)
        self.space, self.region = space, Region(space)
        self.rank, self.size = self.local.shape
        self.rules = Rules(self.theta) if isinstance(self.theta, Prior) else None
        if self.rules is not None and robust == "maximin":
            raise DesignError(
                "robust='maximin' guards against the worst of some values of theta, and makes no use of a "
                "Prior's probabilities. Pass Draws with those values, such as a grid over their ranges."
            )
        cheap = self.local.shares_rows and robust == "expected"
        self.block = BLOCK if cheap else 64
        # A draw that is kept apart has a root at each point of a design, of which there are up to p^2 / 2.
        held = min(self.rank, self.size) * self.size * min(self.size, 32) ** 2
        self._apart = limits.DRAWS_APART._replace(most=min(limits.DRAWS_APART.most, max(10**8 // held, 64)))
        self.most_nodes = 2**18 if cheap else 2**16 if robust == "expected" else min(2**14, self._apart.most)
        self.budget = budget
        check_settings(model, space, self.size, budget)
        self.optima: Optima | None = None
        self.mesh: Mesh | None = None
        self.tol = TOL
        self.predictions = Predictions(self)

    def sample(self) -> Draws:
        """theta as draws. For a prior, these are too few for more than a first look."""
        if self.rules is not None:
            return self.rules.sobol(self.block, 0)
        return self.theta if isinstance(self.theta, Draws) else Draws([self.theta])

    def in_order(self, draws: Draws) -> np.ndarray:
        return draws.matrix[:, self.order]

    def pose(self, draws: Draws) -> Task:
        if self.robust != "expected" and self.rules is None:
            self._apart.check("For a model of this size, theta", (draws.weights > 0).sum())
        task = self.pose_matrix(self.in_order(draws), draws.weights)
        if self.robust == "maximin":
            self.optima = self.optima or self.own_optima(self.in_order(draws)[draws.weights > 0])
            task.objective = task.objective.worst(padded(self.optima.scores, task.groups))
        return task

    def pose_matrix(self, matrix: np.ndarray, weights: np.ndarray) -> Task:
        """For draws in the model's order. Draws that are kept apart are pooled by their mean."""
        matrix, weights = matrix[weights > 0], weights[weights > 0]
        size = -(-len(matrix) // (step := max(bucket(len(matrix)) // 4, 1))) * step
        task = self.within_budget(
            self.determinants(
                self.local, matrix, weights, None if self.robust == "expected" else size, self.mesh
            )
        )
        if task.groups > 1:
            matrix, weights = padded(matrix, size), padded(weights, size, 0.0)
        if (objective := self._objective(matrix, weights, None)).terms.targets is not None:
            prepare_kernels(task, "host", searching_only=True)
            task.anchor, reference = anchor(task)
            task.objective = _after(objective, task.existing).anchored(reference)
        return task

    def within_budget(self, task: Task) -> Task:
        """`task`, beside the runs already made and within the capacities."""
        existing, n = self.budget
        if self.space.capacity is not None:
            task.runs = n
        if existing is not None:
            task.existing = task.support(existing[0], existing[1] / n)
            task.objective = _after(task.objective, task.existing)
        return task

    def determinants(
        self,
        local: Local,
        matrix: np.ndarray,
        weights: np.ndarray,
        block: int | None,
        mesh: Mesh | None = None,
    ) -> Task:
        """The task under the D criterion, which serves any criterion for its roots."""
        blocks = in_blocks(matrix, weights / weights.sum(), block, mesh.size if mesh else 1)
        apart = self.robust != "expected" and blocks[1].size > 1
        information = PointInformation(local, *on_devices(blocks, mesh), apart, mesh)
        objective = Objective.mean(blocks[1][0] if apart else np.ones(1), self.size)
        names = shown_names(self.names, self.size)
        return Task(
            information, self.region, objective, names, functools.partial(self._explain, local, matrix)
        )

    def measure(self, draws: Draws, points: np.ndarray) -> tuple[np.ndarray, Objective]:
        matrix, weights = self.in_order(draws)[draws.weights > 0], draws.weights[draws.weights > 0]
        size = -(-len(matrix) // self.block) * self.block
        matrix, weights = padded(matrix, size), padded(weights, size, 0.0)
        objective, (existing, n) = self._objective(matrix, weights, self.block), self.budget
        if existing is not None:
            objective = objective.after(
                self.roots(self.local, matrix, weights, existing[0], self.block), existing[1] / n
            )
        return self.roots(self.local, matrix, weights, points, self.block), objective

    def roots(
        self, local: Local, matrix: np.ndarray, weights: np.ndarray, points: np.ndarray, block: int | None
    ) -> np.ndarray:
        """A `block` of the draws at a time, so that samples of every size share one compiled kernel."""
        expected, parts = self.robust == "expected", []
        for first in range(0, len(matrix), block or len(matrix)):
            own = slice(first, first + (block or len(matrix)))
            shares = weights[own] if expected else np.ones(len(weights[own]))
            roots = self.determinants(local, matrix[own], shares, block if expected else len(shares)).roots(
                points
            )
            parts.append(roots * np.sqrt(shares.sum()) if expected else roots)
        return np.concatenate(parts, axis=1)

    def own_optima(self, matrix: np.ndarray) -> Optima:
        # An ODE's time is all arithmetic, which a batch does not shorten.
        batched = self.local.smooth and not self.region.walled and self.budget.n is None
        return own_optima(self.pose_matrix, matrix, min(self.tol, TOL) / 4, batched)

    def at(self, points: np.ndarray, weights: np.ndarray) -> tuple[Task, Support, Rule]:
        """The task to judge this design by. For a prior, its rule is fitted to the design."""
        sample = self.sample()
        task, rule = self.pose(sample), Rule(sample, sample, 0.0, 0.0)
        support = task.support(points, weights)
        if self.rules is None or score(task, support) == -np.inf:
            return task, support, rule
        rule = Quadrature(self.rules, self, task, support).fit(accuracy_for(TOL))
        task = self.pose(rule.nodes)
        return task, task.support(points, weights), rule

    def score(self, points: np.ndarray, weights: np.ndarray) -> float:
        return score(*self.at(points, weights)[:2])

    @property
    def allowance(self) -> float:
        """What the bound loses because the criterion itself is known only so closely."""
        return (self.optima.gap if self.optima else 0.0) + (10 * self.predictions.error) ** 2

    def read(self, what: str, points: Any, weights: Any) -> tuple[np.ndarray, np.ndarray]:
        """The user's own design, as points in the region and weights that sum to 1."""
        encoded = self.region.encode(what, points)
        return encoded, shares("`weights`", weights, len(encoded), "point")

    def context(self, matrix: np.ndarray, weights: np.ndarray, block: int | None = None) -> Context:
        predictions = functools.partial(self.predictions.root, matrix, weights, block)
        return Context(matrix, weights if self.robust == "expected" else None, self.names, predictions)

    def _objective(self, matrix: np.ndarray, weights: np.ndarray, block: int | None) -> Objective:
        targets = self.criterion._targets(self.context(matrix, weights, block))
        groups = np.ones(1) if self.robust == "expected" else weights / weights.sum()
        return Objective.mean(groups, self.size, int(self.criterion.power), targets)

    def _explain(self, local: Local, matrix: np.ndarray, point: np.ndarray) -> DesignError:
        """Why the information is not finite at `point`."""
        draw, cause, remedy, parameter = local.fault(point, matrix)
        if parameter is not None:
            cause = f"The model's term for {shown_names(self.names, self.size)[parameter]} {cause}"
        where = f"at {self.region.describe(point)}"
        if draw is not None and not isinstance(self.theta, np.ndarray):
            values = shown_values(matrix[draw][np.argsort(self.order)])
            if isinstance(self.theta, Draws):
                row = (self.in_order(self.theta) == matrix[draw]).all(axis=1).argmax()
                where += f", for draw {row} (counting from 0): {values}"
            else:
                where += f", for a value that the prior allows: {values}"
        return DesignError(f"{cause} {where}. {remedy}")


def _after(objective: Objective, existing: Support | None) -> Objective:
    return objective if existing is None else objective.after(existing.roots, existing.weights)
