"""How a locally optimal design moves with theta, by implicit differentiation of the equivalence theorem.

At the optimum the sensitivity is at the level at each point, and flat along each free coordinate. For a
singular design, the generalised inverse is a further unknown, and the targets must stay estimable. These
conditions are differentiated by central differences, since they hold up to third derivatives of the model,
which an ODE solver cannot give.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..base.errors import DesignError
from ..criteria.standing import total, traces, triangular
from .lengths import lengths
from .loop import Settings, solve
from .search import Search
from .task import Support, Task

_STEP = 4e-4  # of a length
_FLAT = 2e-6  # a singular value of the conditions' Jacobian below this share of the largest counts as 0

RootsAt = Callable[[np.ndarray, np.ndarray], np.ndarray]  # from theta and points
TargetsAt = Callable[[np.ndarray], np.ndarray | None]


# A change of some fields of `_State`.
Change = dict[str, np.ndarray]


class _State(NamedTuple):
    """Everything that the conditions depend on, in a basis that whitens a sound design."""

    weights: np.ndarray
    matrices: np.ndarray  # each point's information
    slopes: np.ndarray  # its slope along each free coordinate, per length
    targets: np.ndarray  # (s, p)
    inverse: np.ndarray  # the part of M^- T' in the null space of M

    def shifted(self, change: Change, step: float) -> "_State":
        return self._replace(**{name: getattr(self, name) + step * value for name, value in change.items()})


def implicit_derivatives(
    task: Task, support: Support, theta: np.ndarray, roots_at: RootsAt, targets_at: TargetsAt
) -> tuple[np.ndarray, np.ndarray]:
    """Those of the points, (m, d, p), and of the weights, (m, p)."""
    if not task.objective.smooth:  # for the multipliers, which pick the generalised inverse
        solve(task, Settings(tol=1e-8), (support.points, support.weights))
    reach = lengths(task, support, task.judge(support))
    _refuse_ties(task, support, reach)
    conditions = _Conditions(task, support, reach, theta, roots_at, targets_at)
    m, free = len(support.points), len(conditions.owners)
    in_theta = np.column_stack([conditions.along_parameter(j) for j in range(task.size)])
    solution = _solved(conditions.jacobian(), in_theta, m + free)
    points = np.zeros((*support.points.shape, task.size))
    np.add.at(points, conditions.owners, conditions.moves[:, :, None] * solution[m : m + free, None])
    return points, solution[:m] * support.weights[:, None]


class _Conditions:
    """The unknowns are the weights' logs, the free coordinates in their lengths, and the inverse.

    Attributes:
        owners, moves: for each free coordinate, its point and a move of one length along it.
    """

    def __init__(
        self,
        task: Task,
        support: Support,
        reach: np.ndarray,
        theta: np.ndarray,
        roots_at: RootsAt,
        targets_at: TargetsAt,
    ) -> None:
        region, standing, terms = task.region, task.judge(support), task.objective.terms
        self.points, self.theta, self.power = support.points, theta, terms.power
        self.roots_at, self.targets_at = roots_at, targets_at
        sites = support.points[:, region.continuous]
        room = np.minimum(sites - region.low, region.high - sites) / reach
        self.owners, axes = np.nonzero(room > 1e-9)
        self.moves = np.eye(self.points.shape[1])[region.continuous][axes] * reach[self.owners, axes, None]
        self.steps = np.minimum(_STEP, room[self.owners, axes] / 2)

        self.frame = standing.framed(np.eye(task.size)[None])[0]
        values, vectors = np.linalg.eigh(total(support.roots @ self.frame, support.weights, 1)[0])
        self.null = vectors[:, values < 1e-13 * values[-1]]
        basis = np.linalg.solve(self.frame, standing.basis[0])
        targets = np.eye(task.size) if terms.targets is None else terms.targets[0] @ self.frame
        # The score does not depend on the targets' scale, nor at power 0 on their basis.
        self.scaling = np.eye(len(targets)) / np.linalg.norm(targets @ basis)
        if self.power == 0:
            self.scaling = np.linalg.inv(triangular((targets @ basis).T[None])[0].T)
        targets = self.scaling @ targets
        inverse = self.null.T @ basis @ basis.T @ targets.T
        self.state = _State(
            support.weights, **self._model(theta, self.points), targets=targets, inverse=inverse
        )

    def jacobian(self) -> np.ndarray:
        changes: list[Change] = [{"weights": row} for row in np.diag(self.state.weights)]
        for owner, move, step in zip(self.owners, self.moves, self.steps, strict=True):
            shift = np.outer(np.arange(len(self.points)) == owner, move * step)
            above, below = (self._model(self.theta, self.points + s) for s in (shift, -shift))
            changes.append(_quotient(above, below, step))
        shape = self.state.inverse.shape
        changes += [{"inverse": row.reshape(shape)} for row in np.eye(self.state.inverse.size)]
        return np.column_stack([self._derivative(change) for change in changes])

    def along_parameter(self, j: int) -> np.ndarray:
        def at(step: float) -> Change:
            theta = self.theta + step * np.eye(len(self.theta))[j]
            return self._model(theta, self.points) | self._targets(theta)

        # Its length is how far it must move for the information or the targets to change by their own size.
        guess = abs(self.theta[j]) or float(np.linalg.norm(self.frame[j]))
        here, near = at(0.0), at(1e-6 * guess)
        change = max(np.abs(near[n] - here[n]).max() / np.abs(here[n]).max() for n in here if n != "slopes")
        length = guess * (min(1e-6 / change, 100) if change > 1e-11 else 1)
        return self._derivative(_quotient(at(_STEP * length), at(-_STEP * length), _STEP)) / length

    def _model(self, theta: np.ndarray, points: np.ndarray) -> Change:
        own, shifts = points[self.owners], self.moves * self.steps[:, None]
        roots = self.roots_at(theta, np.vstack([points, own + shifts, own - shifts])) @ self.frame
        here, above, below = np.split(roots.mT @ roots, [len(points), len(points) + len(own)])
        return {"matrices": here, "slopes": (above - below) / (2 * self.steps[:, None, None])}

    def _targets(self, theta: np.ndarray) -> Change:
        """They may be a root from a decomposition, which is fixed only up to a rotation."""
        if (targets := self.targets_at(theta)) is None:
            return {}
        if targets.shape[1] != len(self.scaling):
            raise _no_derivative("the rank of the criterion's target changes at this theta")
        moved = self.scaling @ targets[0] @ self.frame
        if self.power == 0 or np.abs(moved - self.state.targets).max() < 0.05 * np.abs(moved).max():
            return {"targets": moved}
        left, _, right = np.linalg.svd(self.state.targets @ moved.T)
        return {"targets": left @ right @ moved}

    def _derivative(self, change: Change) -> np.ndarray:
        above, below = (self._residuals(self.state.shifted(change, step)) for step in (1e-5, -1e-5))
        return (above - below) / 2e-5

    def _residuals(self, state: _State) -> np.ndarray:
        """With N for the null space: (M + N N') H = T' + N A and N'H = A together say that M H = T'."""
        matrix = np.tensordot(state.weights, state.matrices, 1) + self.null @ self.null.T
        solved = np.linalg.solve(matrix, state.targets.T + self.null @ state.inverse)
        covariance = state.targets @ solved
        inner = np.linalg.matrix_power(covariance, self.power - 1)
        gradient = solved @ inner @ solved.T / np.trace(inner @ covariance)
        heights, slopes = (np.tensordot(matrices, gradient, 2) for matrices in (state.matrices, state.slopes))
        return np.concatenate([heights - 1, slopes, (self.null.T @ solved - state.inverse).ravel()])


def _quotient(above: Change, below: Change, step: float) -> Change:
    return {name: (above[name] - below[name]) / (2 * step) for name in above}


def _solved(jacobian: np.ndarray, right: np.ndarray, count: int) -> np.ndarray:
    """The first `count` unknowns are the design's. The others need not be unique."""
    scales = np.abs(jacobian).max(axis=0).clip(1e-2, None)
    left, values, axes = np.linalg.svd(jacobian / scales)
    flat = values < _FLAT * values[0]
    if np.abs(axes[flat, :count]).max(initial=0.0) > 1e-2:
        raise _not_unique("its points or weights can change at no cost")
    if (np.abs(left[:, flat].T @ right) > 1e-4 * np.abs(right).max(axis=0) + 1e-9).any():
        raise _no_derivative("a small change of theta would give the optimum more points")
    return -(axes[~flat].T / values[~flat]) @ left[:, ~flat].T @ right / scales[:, None]


def _refuse_ties(task: Task, support: Support, reach: np.ndarray) -> None:
    """Other peaks at the level could carry weight too, if their information can stand in for the design's."""
    standing = task.judge(support)
    peaks = Search(task, seed=0).peaks(support, standing, reach, wide=True)
    tied = peaks.take(peaks.heights > 1 - 1e-6).take(slice(4 * task.capacity))
    framed, own = standing.framed(tied.roots), standing.framed(support.roots)
    apart = np.array([np.square(own.mT @ own - root.T @ root).sum(axis=(1, 2)).min() for root in framed])
    wider = support.extended(*tied.take(apart > 1e-4 * traces(framed) ** 2)[:2])
    if len(wider.points) == len(support.points):
        return
    from scipy.optimize import linprog

    # The designs that tie are those with the same M K. Find the one that gives the new points most.
    whitened, metric = standing.whiten(wider.roots), wider.roots @ standing.metric[0]
    columns = (whitened.mT @ metric).reshape(len(whitened), -1)
    left, values, _ = np.linalg.svd(columns, full_matrices=False)
    kept = left[:, values > 1e-4 * values[0]].T
    best = linprog(-1.0 * (wider.weights == 0), A_eq=kept, b_eq=kept @ wider.weights)
    if best.status or best.fun < -1e-3:
        raise _not_unique(f"other settings, such as {task.region.describe(wider.points[-1])}, do as well")


def _not_unique(reason: str) -> DesignError:
    return DesignError(
        f"The optimum is not unique, so it has no derivative: {reason}. "
        "Use `efficiencies` to see what another theta would cost."
    )


def _no_derivative(reason: str) -> DesignError:
    return DesignError(
        f"The optimum has no derivative here: {reason}. Compare the designs for nearby values."
    )
