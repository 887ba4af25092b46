"""How a locally optimal design moves with theta, by implicit differentiation of the equivalence theorem.

At the optimum the sensitivity is at the level at each point, and flat along each free coordinate. For a
singular design, the generalised inverse is a further unknown, and the targets must stay estimable. These
conditions are differentiated by central differences, since they hold up to third derivatives of the model,
which an ODE solver cannot give.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..criteria.standing import total, traces
from ..errors import DesignError
from .lengths import lengths
from .loop import Settings, solve
from .search import Search
from .task import Support, Task

_STEP = 1e-3  # of a length
_FLAT = 2e-6  # a singular value of the conditions' Jacobian below this share of the largest counts as 0

RootsAt = Callable[[np.ndarray, np.ndarray], np.ndarray]  # from theta and points
TargetsAt = Callable[[np.ndarray], np.ndarray | None]


class _State(NamedTuple):
    """Everything that the conditions depend on, in a basis that whitens a sound design."""

    weights: np.ndarray
    matrices: np.ndarray  # (m, p, p)
    slopes: np.ndarray  # of the owner's matrix, along each free coordinate
    targets: np.ndarray  # (s, p)
    inverse: np.ndarray  # the part of M^- T' in the null space of M

    def shifted(self, change: dict[str, np.ndarray], step: float) -> "_State":
        return self._replace(**{name: getattr(self, name) + step * value for name, value in change.items()})


def implicit_derivatives(
    task: Task, support: Support, theta: np.ndarray, roots_at: RootsAt, targets_at: TargetsAt
) -> tuple[np.ndarray, np.ndarray]:
    region, (m, d), p = task.region, support.points.shape, task.size
    if not task.objective.smooth:  # for the multipliers, which pick the generalised inverse
        solve(task, Settings(tol=1e-8), (support.points, support.weights))
    standing = task.judge(support)
    reach = lengths(task, support, standing)
    _refuse_ties(task, support, reach)
    frame = standing.framed(np.eye(p)[None])[0]
    sites = support.points[:, region.continuous]
    owners, axes = np.nonzero((sites > region.low + 1e-9 * reach) & (sites < region.high - 1e-9 * reach))
    steps = np.minimum(_STEP * reach, np.minimum(sites - region.low, region.high - sites) / 2)[owners, axes]
    moves = np.eye(d)[np.array(region.continuous, int)[axes]] * steps[:, None]
    units = reach[owners, axes]

    def measure(theta: np.ndarray, points: np.ndarray) -> dict[str, np.ndarray]:
        roots = roots_at(theta, np.vstack([points, points[owners] + moves, points[owners] - moves])) @ frame
        here, above, below = np.split(roots.mT @ roots, [m, m + len(owners)])
        return {"matrices": here, "slopes": (above - below) * (units / (2 * steps))[:, None, None]}

    def differences(function: Callable[[float], dict[str, np.ndarray]], step: float) -> dict[str, np.ndarray]:
        above, below = function(step), function(-step)
        return {name: (above[name] - below[name]) / (2 * step) for name in above}

    conditions = _Conditions(task, support, frame, owners, measure(theta, support.points))
    changes = [{"weights": row} for row in np.diag(support.weights)]
    for move, unit, step in zip(moves, units, steps, strict=True):
        shift = np.zeros((m, d))
        shift[owners[len(changes) - m]] = move / step * unit
        changes.append(
            differences(lambda h, shift=shift: measure(theta, support.points + h * shift), step / unit)
        )  # type: ignore[misc]
    inverse = conditions.state.inverse
    changes += [{"inverse": row.reshape(inverse.shape)} for row in np.eye(inverse.size)]
    jacobian = np.column_stack([conditions.derivative(change) for change in changes])

    def along(j: int) -> np.ndarray:
        def at(h: float) -> dict[str, np.ndarray]:
            moved = theta + h * np.eye(p)[j]
            return measure(moved, support.points) | conditions.aligned(targets_at(moved))

        step = _STEP * _theta_length(at, abs(theta[j]) or float(np.linalg.norm(frame[j])))
        return (
            conditions.derivative(
                {name: value * step / _STEP for name, value in differences(at, step).items()}
            )
            * _STEP
            / step
        )

    solution = _solved(jacobian, np.column_stack([along(j) for j in range(p)]), m + len(owners))
    points = np.zeros((m, d, p))
    points[owners, np.array(region.continuous, int)[axes]] = solution[m : m + len(owners)] * units[:, None]
    return points, solution[:m] * support.weights[:, None]


class _Conditions:
    def __init__(
        self,
        task: Task,
        support: Support,
        frame: np.ndarray,
        owners: np.ndarray,
        measured: dict[str, np.ndarray],
    ) -> None:
        terms, p = task.objective.terms, task.size
        self.power, self.frame, self.owners = terms.power, frame, owners
        values, axes = np.linalg.eigh(total(support.roots @ frame, support.weights, 1)[0])
        self.null = axes[:, values < 1e-13 * values[-1]]
        targets = np.eye(p) if terms.targets is None else terms.targets[0] @ frame
        basis = np.linalg.solve(frame, task.judge(support).basis[0])
        # The score does not depend on the targets' scale, nor at power 0 on their basis.
        self.scaling = np.eye(len(targets)) / np.linalg.norm(targets @ basis)
        if self.power == 0:
            self.scaling = np.linalg.inv(np.linalg.qr((targets @ basis).T, mode="r").T)
        targets = self.scaling @ targets
        self.state = _State(
            support.weights, **measured, targets=targets, inverse=self.null.T @ basis @ basis.T @ targets.T
        )

    def aligned(self, targets: np.ndarray | None) -> dict[str, np.ndarray]:
        """Targets are a root, and so are fixed only up to a rotation."""
        if targets is None:
            return {}
        moved = self.scaling @ targets[0] @ self.frame
        if moved.shape != self.state.targets.shape:
            raise _no_derivative("the rank of the criterion's target changes at this theta")
        if self.power == 0 or np.abs(moved - self.state.targets).max() < 0.05 * np.abs(moved).max():
            return {"targets": moved}
        left, _, right = np.linalg.svd(self.state.targets @ moved.T)
        return {"targets": left @ right @ moved}

    def derivative(self, change: dict[str, np.ndarray]) -> np.ndarray:
        return (
            self._at(self.state.shifted(change, 1e-5)) - self._at(self.state.shifted(change, -1e-5))
        ) / 2e-5

    def _at(self, state: _State) -> np.ndarray:
        """With N for the null space: (M + N N') H = T' + N A and N'H = A together say that M H = T'."""
        matrix = np.tensordot(state.weights, state.matrices, 1) + self.null @ self.null.T
        solved = np.linalg.solve(matrix, state.targets.T + self.null @ state.inverse)
        covariance = state.targets @ solved
        inner = np.linalg.matrix_power(covariance, self.power - 1)
        gradient = solved @ inner @ solved.T / np.trace(inner @ covariance)
        heights, slopes = (np.tensordot(matrices, gradient, 2) for matrices in (state.matrices, state.slopes))
        return np.concatenate([heights - 1, slopes, (self.null.T @ solved - state.inverse).ravel()])


def _theta_length(at: Callable[[float], dict[str, np.ndarray]], guess: float) -> float:
    """How far a parameter must move for the information or the targets to change by their own size."""
    here, step = at(0.0), 1e-6 * guess
    moved = at(step)
    change = max(np.abs(moved[n] - here[n]).max() / np.abs(here[n]).max() for n in here if n != "slopes")
    return min(step / (change + 1e-300), 100 * guess) if change > 1e-11 else guess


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
