"""A study without its criterion: what turns runs into information."""

import dataclasses
import functools

import numpy as np
from jax.sharding import Mesh

from ..backend.arrays import bucket
from ..backend.linalg import triangular
from ..base.checks import is_traced, not_concrete
from ..base.errors import DesignError, warn
from ..criteria.objective import Objective
from ..models.base import Local, Model, check_levels, traced_on, traits_of
from ..models.binding import Bound
from ..models.costly.simulator import Simulator
from ..models.information import BLOCK, PointInformation, in_blocks, on_devices
from ..models.local.wrapped import PerCost, effect_count, with_block_effects
from ..models.traits import Traits
from ..parameters.align import Theta
from ..parameters.draws import Draws
from ..parameters.names import shown_names, shown_values
from ..parameters.prior import Prior, Rules
from ..solver.problem import Problem
from ..solver.support import Support, joined
from ..space.region import Region, unconstrained
from ..space.space import Space, constraints_of
from .conditions import Conditions
from .covariance import Covariance
from .prior_information import precision_root, read_prior_information
from .runs import Runs

ROBUST = ("expected", "bayes", "maximin")
_AFFORDABLE = 1e9  # operations of a costly model, for one quadrature rule


@dataclasses.dataclass(frozen=True, eq=False)
class Setup:
    """A model, a region, theta and the conditions of an experiment, checked against each other.

    Attributes:
        bound: the model and theta.
        robust: how draws or a prior are treated, as `optimal_design` takes it.
        simulator: what evaluates the model if that is costly. It keeps every result for the whole study.
    """

    bound: Bound
    region: Region
    robust: str
    conditions: Conditions
    simulator: Simulator

    @property
    def model(self) -> Model:
        return self.bound.model

    @property
    def local(self) -> Local:
        """The model's information at one point, for one theta."""
        return self.bound.local

    @functools.cached_property
    def per_cost(self) -> Local:
        """The model's information per unit of any cost, which is what a design is chosen for."""
        cost = self.conditions.cost
        return self.local if cost is None else PerCost.of(self.local, cost.traced)

    @property
    def theta(self) -> Theta | None:
        """A vector, draws or a prior; or None if the model needs none, and none was given."""
        return self.bound.theta

    @property
    def names(self) -> tuple[str, ...] | None:
        """The names of the estimated parameters, if they have any."""
        return self.bound.names

    @property
    def space(self) -> Space:
        return self.region.space

    @property
    def size(self) -> int:
        """The number p of estimated parameters."""
        return self.local.shape[1]

    @property
    def rank(self) -> int:
        """The greatest rank that one run's information can have."""
        return self.local.shape[0]

    @functools.cached_property
    def traits(self) -> Traits:
        """What the model declares about itself."""
        return traits_of(self.model)

    @functools.cached_property
    def rules(self) -> Rules | None:
        """The quadrature rules, if theta is a prior."""
        return Rules(self.theta) if isinstance(self.theta, Prior) else None

    @property
    def block(self) -> int:
        """The number of nodes in a coarse rule."""
        return BLOCK if self.local.shares_rows and self.robust == "expected" else 8 if self.costly else 64

    @property
    def costly(self) -> bool:
        """Whether the model takes long to evaluate, as one that solves an ODE does."""
        return PointInformation(self.local, None, None).costly

    def affordable(self, evaluations: int, least: int) -> int:
        """Return these many evaluations for one theta; or for a costly model fewer, down to `least`."""
        if not self.costly:
            return evaluations
        functions = PointInformation(self.local, None, None).functions
        cost = self.local.evaluations * sum(function.cost.total for function in functions)
        return min(evaluations, max(bucket(_AFFORDABLE / cost), least))

    def sample(self) -> Draws:
        """Return theta as draws. For a prior, these are too few for more than a first look."""
        if self.rules is not None:
            return self.rules.sobol(self.block, 0)
        if self.theta is None:
            return Draws(np.zeros((1, len(self.bound.order))))
        return self.theta if isinstance(self.theta, Draws) else Draws([self.theta])

    def in_order(self, draws: Draws) -> np.ndarray:
        """Return the draws' matrix in the order that `local` takes, with any known parameters last."""
        return draws.matrix[:, self.bound.order]

    def mean_theta(self) -> np.ndarray:
        """Return the mean of theta, in the order that `local` takes."""
        sample = self.sample()
        return np.average(self.in_order(sample), axis=0, weights=sample.weights)

    def determinants(
        self,
        local: Local,
        matrix: np.ndarray,
        weights: np.ndarray,
        block: int | None,
        mesh: Mesh | None = None,
    ) -> Problem:
        """Return the problem under the D criterion at these draws. Its roots serve any criterion."""
        blocks = in_blocks(matrix, weights / weights.sum(), block, mesh.size if mesh else 1)
        apart = self.robust != "expected" and blocks[1].size > 1
        information = PointInformation(local, *on_devices(blocks, mesh), apart, mesh)
        return Problem(
            information,
            self.region,
            Objective.mean(blocks[1][0] if apart else np.ones(1), self.size),
            simulator=self.simulator if information.costly else None,
            names=tuple(shown_names(self.names, self.size)),
            explain=functools.partial(self.explain, local, matrix),
        )

    def under_conditions(self, problem: Problem) -> Problem:
        """Return the problem within any capacities, and beside the earlier runs and the prior information."""
        conditions, known = self.conditions, list[Support]()
        problem = problem if self.space.capacity is None else problem.replace(runs=conditions.n)
        if (earlier := conditions.earlier) is not None:
            roots = self.roots_of(problem, earlier := conditions.spending(earlier))
            known.append(Support(earlier.points, earlier.counts / conditions.amount, roots))
        if len(rows := self.prior_rows):
            per_run = rows / np.sqrt(conditions.amount or 1)
            known.append(problem.made_up_runs(np.tile(per_run, (problem.groups, 1, 1))))
        if not known:
            return problem
        return problem.beside(joined(known, problem.groups)).replace(dilution=conditions.dilution)

    @functools.cached_property
    def prior_rows(self) -> np.ndarray:
        """A root of the prior information, which has no rows if there is none."""
        matrix = self.conditions.prior_information
        return np.zeros((0, self.size)) if matrix is None else precision_root(matrix)

    def roots_of(self, problem: Problem, runs: Runs) -> np.ndarray:
        """Return a root for each row of `runs`, such that their information is the sum of count Z'Z.

        Runs in blocks are whitened. Draws that share a matrix get the mean of each draw's information in
        blocks. If the problem is per unit of cost, the counts must be the runs' `spending`.
        """
        if not runs.is_blocked:
            return problem.roots(runs.points)
        information, m, p = problem.information, len(runs.points), problem.size
        local, roots = with_block_effects(information.local), np.empty((m, problem.groups, 0, p))
        for draws, weights in zip(
            np.asarray(information.draws), np.asarray(information.weights), strict=True
        ):
            each_draw = PointInformation(local, draws[None], weights[None], len(weights) > 1)
            apart = problem.replace(information=each_draw, objective=Objective.mean(weights, p))
            more = apart.roots(runs.points).reshape(m, len(weights), -1, local.shape[1])
            more = self.conditions.covariance.whitened(more, runs, local.shape[1] - p)
            if not information.apart:
                more = (more * np.sqrt(weights)[:, None, None]).reshape(m, 1, -1, p)
            if (roots := np.concatenate([roots, more], axis=2)).shape[2] > p:
                roots = triangular(roots.reshape(m * problem.groups, -1, p)).reshape(m, -1, p, p)
        return roots.reshape(m, -1, p)

    def roots(
        self,
        local: Local,
        matrix: np.ndarray,
        weights: np.ndarray,
        where: np.ndarray | Runs,
        block: int | None,
    ) -> np.ndarray:
        """Return the roots at some points, or those of some runs, under the draws in `matrix`.

        It takes a `block` of the draws at a time, so that samples of every size share one compiled kernel.
        """
        runs = where if isinstance(where, Runs) else Runs.of(where, np.ones(len(where)))
        expected, parts = self.robust == "expected", []
        for first in range(0, len(matrix), block or len(matrix)):
            some = slice(first, first + (block or len(matrix)))
            shares = weights[some] if expected else np.ones(len(weights[some]))
            problem = self.determinants(local, matrix[some], shares, block if expected else len(shares))
            parts.append(self.roots_of(problem, runs) * (np.sqrt(shares.sum()) if expected else 1.0))
        return np.concatenate(parts, axis=1)

    def explain(self, local: Local, matrix: np.ndarray, point: np.ndarray) -> DesignError:
        """Return the error that says why the information is not finite at `point`, under these draws."""
        draw, cause, remedy, parameter, everywhere = local.fault(point, matrix)
        if parameter is not None:
            names = [*shown_names(self.names, self.size), *self.bound.known]
            cause = f"The model's term for {names[parameter]} {cause}"
        where = "in theta" if everywhere else f"at {self.region.describe(point)}"
        if draw is not None and isinstance(self.theta, Draws | Prior):
            values = shown_values(matrix[draw][np.argsort(self.bound.order)])
            if isinstance(self.theta, Draws):
                row = (self.in_order(self.theta) == matrix[draw]).all(axis=1).argmax()
                where += f", for draw {row} (counting from 0): {values}"
            else:
                where += f", for a value that the prior allows: {values}"
        return DesignError(f"{cause} {where}. {remedy}")


def check_constraints(space: Space) -> None:
    """Raise if a constraint looks past the end of a table."""
    for constraint in constraints_of(space):
        traced_on(constraint.function, unconstrained(space))


def checked_conditions(conditions: Conditions, bound: Bound, space: Space) -> Conditions:
    """Return the conditions with the prior information as a matrix, once the model is seen to suit them."""
    if conditions.prior_information is not None:
        if is_traced(conditions.prior_information):
            raise not_concrete("`prior_information`")
        matrix = read_prior_information(conditions.prior_information, bound)
        conditions = conditions._replace(prior_information=matrix)
    if (earlier := conditions.earlier) is None:
        return conditions
    check_levels(bound.model, space, len(bound.order), earlier.points, "`existing`")
    try:
        if earlier.is_blocked:
            effect_count(bound.local)
    except DesignError as error:
        warn(f"The runs already made count as independent, so their information may be overstated. {error}")
        return conditions._replace(earlier=earlier.without_blocks(), covariance=Covariance())
    return conditions
