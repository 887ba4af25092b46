"""A model, a region and theta, checked against each other."""

import functools
from typing import Any

import numpy as np
from jax.sharding import Mesh

from ..criteria.determinant import DOptimality
from ..errors import DesignError, choice, instance, shares
from ..models.base import Model
from ..models.information import PointInformation, in_blocks, on_devices, predictors
from ..parameters.align import align
from ..parameters.draws import Draws
from ..parameters.prior import Prior, Rules
from ..solver.integrate import Quadrature, Rule, accuracy_for
from ..solver.start import estimates_all
from ..solver.task import Support, Task
from ..space.region import Region, Space

TOL = 1e-6


class Problem:
    def __init__(
        self, model: Any, space: Space, theta: Any, criterion: str = "D", robust: str = "expected"
    ) -> None:
        instance("The model", model, Model, "a GLM or an MLM")
        instance("The space", space, Space, "a Space, such as Space({'dose': Continuous(0, 200)})")
        choice("criterion", criterion, ["D"])
        choice("value of `robust`", robust, ["expected"])
        self.model, self.space, self.region = model, space, Region(space)
        self.hfunc = model._bind(space)
        self.rank, self.size = (1, *self.hfunc.shape)[-2:]
        self.theta, self._order = align(theta, model.parameters, self.size)
        self.rules = Rules(self.theta) if isinstance(self.theta, Prior) else None

    def sample(self) -> Draws:
        """theta as draws. For a prior, these are too few for more than a first look."""
        if self.rules is not None:
            return self.rules.sobol(1024, 0)
        return self.theta if isinstance(self.theta, Draws) else Draws([self.theta])

    def pose(self, draws: Draws, block: int | None = None, mesh: Mesh | None = None) -> Task:
        blocks = in_blocks(draws.matrix[:, self._order], draws.weights, block, mesh.size if mesh else 1)
        link, shape = self.model.links[self.model.link], (self.rank, self.size)
        information = PointInformation(self.hfunc, link, shape, *on_devices(blocks, mesh), mesh)
        names = self.model.parameters or [f"theta[{j}]" for j in range(self.size)]
        explain = functools.partial(self._explain, draws)
        return Task(information, self.region, DOptimality(), names, explain)

    def rule_at(self, points: np.ndarray, weights: np.ndarray) -> Rule:
        """The draws to judge this design by, with the error of integration if theta is a prior."""
        sample = self.sample()
        if self.rules is None or not estimates_all(self.pose(sample).support(points, weights)):
            return Rule(sample, sample, 0.0, 0.0)
        return Quadrature(self.rules, self.pose, points, weights).fit(accuracy_for(TOL))

    def at(self, points: np.ndarray, weights: np.ndarray) -> tuple[Task, Support, Rule]:
        rule = self.rule_at(points, weights)
        task = self.pose(rule.nodes)
        return task, task.support(points, weights), rule

    def log_det(self, points: np.ndarray, weights: np.ndarray) -> float:
        task, support, _ = self.at(points, weights)
        return task.judge(support).value if estimates_all(support) else -np.inf

    def read(self, what: str, points: Any, weights: Any) -> tuple[np.ndarray, np.ndarray]:
        """The user's own design, as points in the region and weights that sum to 1."""
        encoded = self.region.encode(what, points)
        return encoded, shares("`weights`", weights, len(encoded), "point")

    def _explain(self, draws: Draws, point: np.ndarray) -> DesignError:
        """Why the information is not finite at `point`."""
        where = f"at {self.region.describe(point)}"
        rows = np.atleast_2d(predictors(self.hfunc, point[None])[0])
        if not np.isfinite(rows).all():
            return DesignError(
                f"hfunc is not finite {where}. Narrow the range so that it takes no log of 0, root of a "
                "negative number or division by 0."
            )
        used = np.flatnonzero(draws.weights)
        logits = draws.matrix[used][:, self._order] @ rows.T
        row, cause, remedy = self.model._fault(logits) or (
            np.abs(logits).max(axis=1).argmax(),
            f"The information is not finite: the linear predictor reaches {np.abs(logits).max():.6g}",
            "Check theta and its units, or narrow the region.",
        )
        values = ", ".join(f"{value:.6g}" for value in draws.matrix[used[row]])
        if isinstance(self.theta, Draws):
            where += f", for draw {used[row]} (counting from 0): [{values}]"
        elif self.rules is not None:
            where += f", for a value that the prior allows: [{values}]"
        return DesignError(f"{cause} {where}. {remedy}")
