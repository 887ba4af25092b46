"""A model, a region and theta, checked against each other, and posed under the D criterion."""

import functools
from typing import Any

import numpy as np
from jax.sharding import Mesh

from ..backend.arrays import bucket, is_traced
from ..base.checks import choice, not_concrete, shares
from ..base.errors import DesignError
from ..criteria.objective import Objective
from ..models.base import Local
from ..models.binding import bind
from ..models.costly.simulator import Simulator
from ..models.information import BLOCK, PointInformation, in_blocks, on_devices
from ..parameters.draws import Draws
from ..parameters.names import shown_names, shown_values
from ..parameters.prior import Prior, Rules
from ..solver.problem import Problem
from ..space.pool import sample_points
from ..space.region import Region
from ..space.space import Space
from .budget import Budget, check_settings

ROBUST = ("expected", "bayes", "maximin")
_AFFORDABLE = 1e9  # operations of a costly model, for one quadrature rule


class Posing:
    """
    Attributes:
        theta: None if the model needs none, and none was given. `sample` then has zeros.
        names: the parameters' names, from the model, an earlier theta or this one.
        rules: the quadrature rules, if theta is a prior.
        simulator: what evaluates the model if that is costly, and keeps every result for the whole study.
        block: the nodes of a coarse rule.
    """

    def __init__(
        self, model: Any, space: Space, theta: Any, robust: str, budget: Budget, names: tuple[str, ...] | None
    ) -> None:
        self.robust = choice("value of `robust`", robust, ROBUST)
        self.model, self.local, self.theta, self.order, self.names = bind(model, space, theta, names)
        self.space, self.region, self.budget = space, Region(space), budget
        if is_traced((self.local, self.theta, self.region.box)):
            raise not_concrete("The model, the space or theta")
        self.rank, self.size = self.local.shape
        self.simulator = Simulator(self.region)
        self.rules = Rules(self.theta) if isinstance(self.theta, Prior) else None
        self.block = BLOCK if self.local.shares_rows and robust == "expected" else 8 if self.costly else 64
        check_settings(self.model, space, len(self.order), budget)

    @property
    def costly(self) -> bool:
        return self._information.costly

    @property
    def _information(self) -> PointInformation:
        return PointInformation(self.local, None, None)

    def affordable(self, evaluations: int, least: int) -> int:
        """Return these many evaluations for one theta; or for a costly model fewer, down to `least`."""
        if not self.costly:
            return evaluations
        cost = self.local.evaluations * sum(function.cost.total for function in self._information.functions)
        return min(evaluations, max(bucket(_AFFORDABLE / cost), least))

    def sample(self) -> Draws:
        """theta as draws. For a prior, these are too few for more than a first look."""
        if self.rules is not None:
            return self.rules.sobol(self.block, 0)
        if self.theta is None:
            return Draws(np.zeros((1, self.size)))
        return self.theta if isinstance(self.theta, Draws) else Draws([self.theta])

    def in_order(self, draws: Draws) -> np.ndarray:
        return draws.matrix[:, self.order]

    def mean_theta(self) -> np.ndarray:
        sample = self.sample()
        return np.average(self.in_order(sample), axis=0, weights=sample.weights)

    def read(self, what: str, points: Any, weights: Any) -> tuple[np.ndarray, np.ndarray]:
        """The user's own design, as points in the region and weights that sum to 1."""
        encoded = self.region.encode(what, points)
        return encoded, shares("`weights`", weights, len(encoded), "point")

    def determinants(
        self,
        local: Local,
        matrix: np.ndarray,
        weights: np.ndarray,
        block: int | None,
        mesh: Mesh | None = None,
    ) -> Problem:
        """The problem under the D criterion, which serves any criterion for its roots."""
        blocks = in_blocks(matrix, weights / weights.sum(), block, mesh.size if mesh else 1)
        apart = self.robust != "expected" and blocks[1].size > 1
        information = PointInformation(local, *on_devices(blocks, mesh), apart, mesh)
        return Problem(
            information,
            self.region,
            Objective.mean(blocks[1][0] if apart else np.ones(1), self.size),
            simulator=self.simulator if information.costly else None,
            names=tuple(shown_names(self.names, self.size)),
            explain=functools.partial(self._explain, local, matrix),
        )

    def check_order(self, problem: Problem) -> None:
        """That the model does not tell apart the times or the alternatives that the space interchanges."""
        if not self.space._interchangeable:
            return
        points = sample_points(self.region, 32)
        one, other = (own.mT @ own for own in map(problem.roots, (points, self.region.standard(points))))
        sizes = np.sqrt(np.einsum("npp->p", one))
        if (np.abs(one - other) > 1e-6 * np.outer(sizes, sizes)).any():
            parts = "alternatives of a set" if self.space._set_size > 1 else "times with the same window"
            raise DesignError(
                f"The {parts} are interchangeable, and this model's information depends on their order. If "
                "it should, list each column in a plain Space, as a factor of its own."
            )

    def within_budget(self, problem: Problem) -> Problem:
        """`problem`, beside the runs already made and within the capacities."""
        existing, n = self.budget
        if self.space.capacity is not None:
            problem = problem.replace(runs=n)
        if existing is None:
            return problem
        return problem.beside(problem.support(existing[0], existing[1] / n))

    def roots(
        self, local: Local, matrix: np.ndarray, weights: np.ndarray, points: np.ndarray, block: int | None
    ) -> np.ndarray:
        """A `block` of the draws at a time, so that samples of every size share one compiled kernel."""
        expected, parts = self.robust == "expected", []
        for first in range(0, len(matrix), block or len(matrix)):
            own = slice(first, first + (block or len(matrix)))
            shares = weights[own] if expected else np.ones(len(weights[own]))
            problem = self.determinants(local, matrix[own], shares, block if expected else len(shares))
            parts.append(problem.roots(points) * (np.sqrt(shares.sum()) if expected else 1.0))
        return np.concatenate(parts, axis=1)

    def _explain(self, local: Local, matrix: np.ndarray, point: np.ndarray) -> DesignError:
        """Why the information is not finite at `point`."""
        draw, cause, remedy, parameter, everywhere = local.fault(point, matrix)
        if parameter is not None:
            cause = f"The model's term for {shown_names(self.names, self.size)[parameter]} {cause}"
        where = "in theta" if everywhere else f"at {self.region.describe(point)}"
        if draw is not None and isinstance(self.theta, Draws | Prior):
            values = shown_values(matrix[draw][np.argsort(self.order)])
            if isinstance(self.theta, Draws):
                row = (self.in_order(self.theta) == matrix[draw]).all(axis=1).argmax()
                where += f", for draw {row} (counting from 0): {values}"
            else:
                where += f", for a value that the prior allows: {values}"
        return DesignError(f"{cause} {where}. {remedy}")
