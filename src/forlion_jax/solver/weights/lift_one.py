"""Lift-one: change one weight at a time, keeping the others in proportion."""

import jax
import jax.numpy as jnp
from jaxtyping import Float

from ...backend.arrays import Array, bucket, by_precision, either, loop, namespace, padded, tiny
from ...backend.kernels import LEAST, USUAL, Kernel
from ...criteria.form import Form
from ..problem import Problem
from ..support import Support
from .newton import newton_weights

_SWEEPS = 3
_MOST_CALLS = 300


def lifted(problem: Problem, design: Support) -> Float[Array, " points"]:
    """Return the weights after a few sweeps of lift-one, or as they were if that gains nothing."""
    if problem.objective.terms.function is not None:  # it has no closed form along a weight
        return newton_weights(problem, design, 1e-3)
    xp, count, evaluation = namespace(design.weights), len(design.weights), problem.evaluate(design)
    whitened = evaluation.whiten(design.roots)
    rows = count if problem.slots else max(lift_rows(problem), bucket(count))
    arrays = padded(whitened, rows, 0.0), padded(design.weights, rows, 0.0)
    weights = lift_kernel(evaluation.form, xp.asarray(evaluation.limit, float), *arrays, count)[:count]
    weights = either(xp.isfinite(weights).all(), weights, design.weights)
    return either(evaluation.reweighted(whitened, weights).value > 0, weights, design.weights)


def lift_rows(problem: Problem) -> int:
    """Return the number of rows that `lift_kernel` is first compiled for."""
    return (4 if problem.groups == 1 else 2) * problem.capacity


def lift_one(problem: Problem, design: Support, accuracy: Array) -> Support:
    """Weigh the design by lift-one alone, until no point is more than `accuracy` above the limit."""
    xp = namespace(design.weights)

    def sweep(state: tuple[Array, ...]) -> tuple[Array, ...]:
        """Run a few sweeps. Return the weights, whether to go on, and the count of calls."""
        before, _, calls = state
        weights = lifted(problem, design._replace(weights=before))
        ratios = problem.evaluate(design._replace(weights=weights)).ratios(design.roots)
        return weights, (ratios.max() > 1 + xp.minimum(accuracy, 1e-3)) & (weights != before).any(), calls + 1

    first = design.weights, True, 0
    return design.reweighted(loop(lambda state: state[1] & (state[2] < _MOST_CALLS), sweep, first)[0])


@Kernel.with_effort(lambda form, limit, whitened, *_: LEAST if whitened.size <= 2**11 else USUAL)
def lift_kernel(
    form: Form,
    limit: jax.Array,
    whitened: Float[jax.Array, "points rows parameters"],
    weights: Float[jax.Array, " points"],
    count: jax.Array,
) -> Float[jax.Array, " points"]:
    """Return the weights after a few sweeps of lift-one over the first `count` points, scaled to sum to 1.

    Each step adds t F to M, and updates the inverse by Woodbury's identity. The criterion's derivative in t
    is taken as d / (1 + t c / d), with the sensitivity d and the curvature c. For weights that sum to 1 and a
    limit of p, the best step is then t = (d - p) / (p c / d - d). For a GLM under D that is exact, and the
    step is the ForLion paper's closed form.
    """
    groups, p = len(form.log_weights), whitened.shape[2]
    roots = whitened.reshape(len(whitened), groups, -1, p)

    def step(turn: jax.Array, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        """Change one point's weight, and update each group's inverse information and value."""
        weights, inverse, values = state
        i = count - 1 - turn % count  # new points are last, and go first
        solved = _product(roots[i], inverse)
        overlap = _product(solved, roots[i].mT)
        derivatives, curvatures = _along(form, inverse, solved, overlap)
        shares = jax.grad(form.pooled)(values)
        derivative, curvature = shares @ derivatives, shares @ curvatures
        if form.sharpness is not None:
            curvature += form.sharpness * shares @ jnp.square(derivatives - derivative)

        weight_sum = weights.sum()
        rise, bend = derivative * weight_sum - limit, limit * curvature / (derivative + tiny()) - derivative
        best = jnp.where(bend > 0, rise / bend, jnp.where(rise > 0, jnp.inf, -jnp.inf))
        # Taking more than this away could leave the information singular.
        safe = 0.9 / (jnp.sqrt(jnp.square(overlap).sum(axis=(1, 2)).max()) + tiny())
        t = jnp.clip(best, -jnp.minimum(weights[i], safe), 9 * weight_sum)

        inverse -= t * _product(solved.mT, _solved(jnp.eye(overlap.shape[1]) + t * overlap, solved))
        values += t * derivatives / (1 + jnp.maximum(t * curvatures / (2 * derivatives + tiny()), -0.5))
        weights, weight_sum = weights.at[i].add(t), weight_sum + t
        # The weights go back to a sum of 1, which is the same design unless some information is fixed.
        scale = weight_sum if form.fixed is None else 1.0
        return weights / scale, inverse * scale, values

    first = weights, jnp.tile(jnp.eye(p), (groups, 1, 1)), jnp.zeros(groups)
    weights = jax.lax.fori_loop(0, _SWEEPS * count, step, first)[0]
    weights = jnp.where(weights > by_precision(1e-15, 1e-8), weights, 0.0)
    return weights / weights.sum()


def _along(
    form: Form,
    inverse: Float[jax.Array, "groups parameters parameters"],
    solved: Float[jax.Array, "groups rows parameters"],
    overlap: Float[jax.Array, "groups rows rows"],
) -> tuple[jax.Array, jax.Array]:
    """Return each group's derivative and curvature in the weight of a point whose root is Z.

    The curvature is minus the second derivative. `inverse` is M^-1, `solved` is Z M^-1, and `overlap` is
    Z M^-1 Z'.
    """
    if form.targets is None:
        return jnp.trace(overlap, axis1=1, axis2=2), jnp.square(overlap).sum(axis=(1, 2))
    lengths = jnp.diagonal(form.targets, axis1=1, axis2=2)  # whitened targets lie along the first axes
    s = lengths.shape[1]
    covariances, aimed = (
        inverse[:, :s, :s] * lengths[:, None] * lengths[..., None],
        solved[..., :s] * lengths[:, None],
    )
    first, second = _product(aimed.mT, aimed), _product(aimed.mT, _product(overlap, aimed))

    def values(t: jax.Array) -> jax.Array:
        """Return each group's value when the point gains weight t, to second order in t."""
        return form.of_covariances(covariances - t * first + t**2 * second)

    derivatives, second_derivatives = jax.jvp(jax.jacfwd(values), (0.0,), (1.0,))
    return derivatives, -second_derivatives


def _product(left: jax.Array, right: jax.Array) -> jax.Array:
    """Return `left @ right` for stacks of matrices. Small ones are written out, which is faster."""
    if left.shape[1] * right.shape[1] * right.shape[2] > 2**14:
        return left @ right
    return (left[..., None] * right[:, None]).sum(axis=2)


def _solved(matrices: jax.Array, right: jax.Array) -> jax.Array:
    """Solve a stack of linear systems, by a plain division if they are 1 by 1."""
    return right / matrices if matrices.shape[1] == 1 else jnp.linalg.solve(matrices, right)
