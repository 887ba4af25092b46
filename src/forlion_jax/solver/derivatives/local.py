"""The derivatives in theta of a locally optimal design that the Python driver found, or why it has none."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ...backend.arrays import Array
from ...backend.kernels import Kernel
from ...backend.linalg import triangular, triangular_inverse
from ...base.errors import DesignError
from ...criteria.matrices import total, traces
from ..drivers.python_driver import Settings, optimum
from ..problem import Problem
from ..search.screen import Pools
from ..search.search import Found, find_peaks, nothing_found
from ..support import Support
from . import implicit
from .lagrangian import Singular, design_at, lagrangian
from .origin import origin_of

_FLAT = 2e-6  # a singular value of the Hessian below this share of the largest counts as 0


def derivatives_in_theta(
    problem: Problem, design: Support, targets: Any, target_derivatives: Any
) -> tuple[Float[Array, "points factors parameters"], Float[Array, "points parameters"]]:
    """Return the derivatives in theta of a locally optimal design's points and weights.

    Args:
        targets: the criterion's matrix T at this theta, or None if it has none.
        target_derivatives: the derivatives of T, with theta along the last axis, or None.

    Raises:
        DesignError: if the optimum is not unique, or has no derivative at this theta.
    """
    if not problem.objective.smooth:  # the optimum's multipliers pick the generalised inverse
        problem = optimum(problem, Settings(tol=1e-8), design[:2]).problem
    found = find_peaks(
        problem,
        Pools(problem, 0),
        design,
        problem.evaluate(design),
        nothing_found(problem, design),
        None,
        wide=True,
    )
    _refuse_ties(problem, design, found)
    objective = problem.objective.unregularised().with_terms(targets=targets)
    traced = problem.for_tracing(len(design.points)).replace(objective=objective)
    hessian, mixed, *moves = _system_kernel(
        traced, design, found.scales, *_singular(problem, design, targets), target_derivatives
    )
    if not np.isfinite(hessian).all() or not np.isfinite(mixed).all():
        raise _no_derivative("the model or a constraint is not smooth at one of its points")
    solution = _solved(hessian, mixed, design.weights.size + found.scales.size)
    return moves[0] @ solution, moves[1] @ solution


@Kernel
def _system_kernel(
    problem: Problem, design: Support, scales: Array, basis: Array, singular: Any, target_derivatives: Any
) -> Any:
    """Return the linear system that the derivatives solve, and the matrices that turn its solution into them.

    These are the Lagrangian's Hessian, the derivative in theta of its gradient, and the derivatives of the
    points and of the weights in the unknowns.
    """
    origin, unknowns = origin_of(problem, design, scales, basis, singular)
    if singular is None:
        unknowns = implicit.polished(unknowns, problem, origin)[0]

    def gradient(change: Array) -> Array:
        """Return the Lagrangian's gradient in the unknowns, with theta moved by `change`."""
        information, objective = problem.information, problem.objective
        information = type(information)(
            information.local, information.draws + change[:, None], information.weights
        )
        if target_derivatives is not None:
            objective = objective.with_terms(targets=objective.terms.targets + target_derivatives @ change)
        return jax.grad(lagrangian)(
            unknowns, problem.replace(information=information, objective=objective), origin
        )

    mixed = origin.defined * jax.jacfwd(gradient)(np.zeros(problem.information.draws.shape[1]))
    moves = jax.jacfwd(design_at)(unknowns, problem, origin)
    return implicit.hessian(unknowns, problem, origin), mixed, *moves


def _singular(problem: Problem, design: Support, targets: Any) -> tuple[Array, Singular | None]:
    """Return a basis that whitens the rough design, and the design's generalised inverse in that basis.

    Both are None if the design is not singular.
    """
    if (reference := problem.objective.terms.reference) is None:
        return None, None
    basis = triangular_inverse(reference)
    values, vectors = np.linalg.eigh(total(design.roots @ basis[0], design.weights, 1)[0])
    if not (null := vectors[:, values < 1e-13 * values[-1]]).size:
        return None, None
    root = problem.evaluate(design).basis[0]  # a root of the inverse information, with the ridge
    whitened = (targets[0] @ root).T
    return basis, Singular(null, null.T @ reference[0] @ root @ whitened, triangular(whitened[None])[0])


def _solved(hessian: np.ndarray, right: np.ndarray, count: int) -> np.ndarray:
    """Solve `hessian @ x = -right`, or raise if there is no solution or the design's part is not unique.

    The first `count` unknowns are the design's. The others need not be unique.
    """
    scales = np.sqrt(np.abs(hessian).max(axis=0).clip(1e-2, None))[:, None]
    values, axes = np.linalg.eigh(hessian / scales / scales.T)
    flat, right = np.abs(values) < _FLAT * np.abs(values).max(), right / scales
    if np.abs(axes[:count, flat]).max(initial=0.0) > 1e-2:
        raise _not_unique("its points or weights can change at no cost")
    if (np.abs(axes[:, flat].T @ right) > 1e-4 * np.abs(right).max(axis=0) + 1e-9).any():
        raise _no_derivative("a small change of theta would give the optimum more points")
    return -(axes[:, ~flat] / values[~flat]) @ axes[:, ~flat].T @ right / scales


def _refuse_ties(problem: Problem, design: Support, found: Found) -> None:
    """Raise if the optimum is not unique because other peaks at the limit could carry weight too.

    They could if their information can stand in for the design's, which a linear program decides.
    """
    evaluation, peaks = problem.evaluate(design), found.peaks
    tied = peaks.take(peaks.ratios > 1 - 1e-6).take(slice(4 * problem.capacity))
    tied_roots, design_roots = evaluation.comparable(tied.roots), evaluation.comparable(design.roots)
    apart = np.array(
        [
            np.square(design_roots.mT @ design_roots - root.T @ root).sum(axis=(1, 2)).min()
            for root in tied_roots
        ]
    )
    wider = design.extended(*tied.take(apart > 1e-4 * traces(tied_roots) ** 2)[:2])
    if len(wider.points) == len(design.points):
        return
    from scipy.optimize import linprog

    # The designs that tie are those with the same M K. Find the one that gives the new points most.
    whitened, metric = evaluation.whiten(wider.roots), wider.roots @ evaluation.metric[0]
    columns = (whitened.mT @ metric).reshape(len(whitened), -1)
    left, values, _ = np.linalg.svd(columns, full_matrices=False)
    kept = left[:, values > 1e-4 * values[0]].T
    best = linprog(-1.0 * (wider.weights == 0), A_eq=kept, b_eq=kept @ wider.weights)
    if best.status or best.fun < -1e-3:
        raise _not_unique(f"other settings, such as {problem.region.describe(wider.points[-1])}, do as well")


def _not_unique(reason: str) -> DesignError:
    """Return the error for an optimum that is not unique."""
    return DesignError(
        f"The optimum is not unique, so it has no derivative: {reason}. "
        "Use `efficiencies` to see what another theta would cost."
    )


def _no_derivative(reason: str) -> DesignError:
    """Return the error for an optimum that has no derivative at this theta."""
    return DesignError(
        f"The optimum has no derivative here: {reason}. Compare the designs for nearby values."
    )
