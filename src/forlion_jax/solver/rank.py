"""The rank of a design's information: what the design can estimate, whatever the parameters' units."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..backend.arrays import Array, namespace
from ..backend.linalg import pivot_rows
from ..criteria.determinant import Determinant
from ..criteria.function import GroupValues
from ..criteria.matrices import by_group, stacked
from .problem import Problem
from .support import Support, pooled

SOUND = 1e-7  # a ratio of singular values that is safe to begin from
SINGULAR = 2e-14  # a ratio of singular values that cannot be told from 0


def whole_rows(problem: Problem, support: Support) -> Float[np.ndarray, "groups rows parameters"]:
    """Return a root of each group's information, with the runs already made and any filler."""
    whole = problem.whole(support)
    return stacked(whole.roots, whole.weights, problem.groups)


def group_values(problem: Problem, support: Support) -> GroupValues:
    """Return each group's own value, which is minus infinity if the design cannot estimate the targets."""
    values = problem.objective.group_values(support.roots, support.weights)
    terms = problem.objective.terms
    if terms.targets is not None or terms.reference is not None:
        return values
    full, singular = _full_rank(problem, support, problem.groups), np.array(-np.inf)
    if terms.function is not None and not full.all():
        singular = terms.function.singular(whole_rows(problem, support)).each
    return values._replace(each=np.where(full, values.each, singular))


def criterion_value(problem: Problem, support: Support) -> float:
    """Return the value of the criterion itself, and not of its surrogate, scaled like a log determinant.

    The value is minus infinity if the design cannot estimate the targets.
    """
    if problem.objective.plain:
        return log_det(problem, support)
    return problem.objective.pooled(group_values(problem, support))


def log_det(problem: Problem, support: Support) -> float:
    """Return the log determinant of the groups' summed information, or minus infinity if it is singular."""
    if not _full_rank(problem, support, 1).all():
        return -np.inf
    whole = problem.whole(support)
    return Determinant.of_rows(stacked(whole.roots, whole.weights, 1)).value


def estimates_all(problem: Problem, support: Support) -> bool:
    """Return whether the design, with any runs already made, estimates every parameter in every group."""
    return bool(_full_rank(problem, support, problem.groups).all())


def shortfall(problem: Problem, support: Support) -> str:
    """Return a phrase that names the parameters which a singular design cannot estimate."""
    rows = whole_rows(problem, support)
    values, axes, _ = (part[conditioning(rows).argmin()] for part in decompose(rows))
    involved = np.abs(axes[values <= max(SINGULAR * values[0], values[-1])]).max(axis=0) > 1e-6
    names = ", ".join(name for name, lost in zip(problem.names, involved, strict=True) if lost)
    silent = not (rows.any(axis=1).all(axis=0) & involved).any()
    return (
        f"no point gives information on {names}"
        if silent or involved.sum() < 2
        else f"{names} cannot be told apart"
    )


def spanning(
    problem: Problem, points: Float[Array, "points factors"], roots: Float[Array, "points rows parameters"]
) -> Support:
    """Return a design with equal weights on a few of `points` that span the information of them all.

    Pivoted QR picks the points for one group, and then for any group in which those so far are nearly
    singular. Traced code cannot go on until no group fails, and takes as many groups as there is room for.
    """
    grouped, p = roots.reshape(len(roots), problem.groups, problem.rank, problem.size), problem.size

    def picks(group_roots: Array) -> Array:
        """Return the indices of the points that pivoted QR picks from one group's roots."""
        return pivot_rows(_balanced(group_roots.reshape(-1, p))[0]) // problem.rank

    if problem.slots:
        groups = np.linspace(0, problem.groups - 1, min(problem.groups, max(problem.slots // p, 1))).astype(
            int
        )
        chosen = jax.vmap(picks, 1)(grouped[:, groups]).ravel()
        design = pooled(Support(points[chosen], jnp.ones(len(chosen)), roots[chosen]))
        return design.reweighted(1.0 * (design.weights > 0)).in_rows(problem.slots)
    chosen, served = np.empty(0, int), [0]
    while served[-1] not in served[:-1] and len(served) <= problem.capacity:
        chosen = np.union1d(chosen, picks(grouped[:, served[-1]]))
        if (
            problem.groups == 1
            or (ratios := conditioning(by_group(roots[chosen], problem.groups))).min() > SOUND
        ):
            break
        served.append(int(ratios.argmin()))
    return Support(points[chosen], np.full(len(chosen), 1 / len(chosen)), roots[chosen])


def conditioning(rows: Float[np.ndarray, "groups rows parameters"]) -> Float[np.ndarray, " groups"]:
    """Return the least singular value over the greatest in each group, once the columns are scaled."""
    values = decompose(rows)[0]
    return values[:, -1] / np.maximum(values[:, 0], 1e-300)


def decompose(rows: Float[np.ndarray, "groups rows parameters"]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each group's singular values and right singular vectors, and the scales of its columns.

    The columns are divided by those scales first, so that the parameters' units do not matter. The shapes are
    (G, p), (G, p, p) with a vector in each row, and (G, 1, p).
    """
    balanced, scales = _balanced(rows)
    if (lacking := rows.shape[2] - rows.shape[1]) > 0:
        balanced = np.pad(balanced, ((0, 0), (0, lacking), (0, 0)))
    _, values, axes = np.linalg.svd(balanced, full_matrices=False)
    return values, axes, scales


def _full_rank(problem: Problem, support: Support, groups: int) -> np.ndarray:
    """Return whether each group's information has full rank, however little of it some points give."""
    support = problem.whole(support)
    rows = _balanced(by_group(support.roots[support.weights > 0], groups))[0]
    # A small row of hfunc is still exact. One that comes from a decomposition may be rounding error.
    together = 1 if problem.information.local.shares_rows else support.roots.shape[1] // groups
    blocks = rows.reshape(groups, -1, together * problem.size)
    return conditioning(_balanced(blocks.mT)[0].mT.reshape(rows.shape)) > SINGULAR


def _balanced(rows: Array) -> tuple[Array, Array]:
    """Return the rows with each column divided by its greatest absolute value, and those divisors."""
    xp = namespace(rows)
    scales = xp.abs(rows).max(axis=-2, keepdims=True)
    scales = xp.where(scales == 0, 1.0, scales)
    return rows / scales, scales
