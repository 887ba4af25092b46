"""Lift-one: change one weight at a time, keeping the others in proportion."""

import jax
import jax.numpy as jnp

from ...backend.arrays import Array, bucket, by_precision, either, loop, namespace, padded, tiny
from ...backend.kernels import LEAST, USUAL, Kernel
from ...criteria.form import Form
from ..problem import Problem
from ..support import Support
from .newton import newton_weights

_SWEEPS = 3
_MOST_CALLS = 300


def lifted(problem: Problem, design: Support) -> Array:
    """The weights after a few sweeps over the points, or as they were if that gains nothing."""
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
    """Those that the kernel is first compiled for."""
    return (4 if problem.groups == 1 else 2) * problem.capacity


def lift_one(problem: Problem, design: Support, accuracy: Array) -> Support:
    """Sweeps alone, until no point's sensitivity is more than `accuracy` above the limit."""
    xp = namespace(design.weights)

    def sweep(state: tuple[Array, ...]) -> tuple[Array, ...]:
        before, _, calls = state
        weights = lifted(problem, design._replace(weights=before))
        ratios = problem.evaluate(design._replace(weights=weights)).ratios(design.roots)
        return weights, (ratios.max() > 1 + xp.minimum(accuracy, 1e-3)) & (weights != before).any(), calls + 1

    first = design.weights, True, 0
    return design.reweighted(loop(lambda state: state[1] & (state[2] < _MOST_CALLS), sweep, first)[0])


@Kernel.with_effort(lambda form, limit, whitened, *_: LEAST if whitened.size <= 2**11 else USUAL)
def lift_kernel(
    form: Form, limit: jax.Array, whitened: jax.Array, weights: jax.Array, count: jax.Array
) -> jax.Array:
    """Each step adds t F to M, and updates the inverse by Woodbury's identity. Weights are scaled at the end.

    Along t, the criterion's slope is taken as d / (1 + t c / d), with the sensitivity d and the curvature c.
    For a GLM under D that is exact, and the step is the paper's closed form.
    """
    groups, p = len(form.log_weights), whitened.shape[2]
    roots = whitened.reshape(len(whitened), groups, -1, p)

    def step(turn: jax.Array, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        weights, inverse, values = state
        i = count - 1 - turn % count  # new points are last, and go first
        solved = _product(roots[i], inverse)
        overlap = _product(solved, roots[i].mT)
        slopes, curvatures = _along(form, inverse, solved, overlap)
        shares = jax.grad(form.pooled)(values)
        slope, curvature = shares @ slopes, shares @ curvatures
        if form.sharpness is not None:
            curvature += form.sharpness * shares @ jnp.square(slopes - slope)

        whole = weights.sum()
        rise, bend = slope * whole - limit, limit * curvature / (slope + tiny()) - slope
        best = jnp.where(bend > 0, rise / bend, jnp.where(rise > 0, jnp.inf, -jnp.inf))
        # Taking more than this away could leave the information singular.
        safe = 0.9 / (jnp.sqrt(jnp.square(overlap).sum(axis=(1, 2)).max()) + tiny())
        t = jnp.clip(best, -jnp.minimum(weights[i], safe), 9 * whole)

        inverse -= t * _product(solved.mT, _solved(jnp.eye(overlap.shape[1]) + t * overlap, solved))
        values += t * slopes / (1 + jnp.maximum(t * curvatures / (2 * slopes + tiny()), -0.5))
        weights, whole = weights.at[i].add(t), whole + t
        # They are brought back to a sum of 1, which is the same design unless some information is fixed.
        scale = whole if form.fixed is None else 1.0
        return weights / scale, inverse * scale, values

    first = weights, jnp.tile(jnp.eye(p), (groups, 1, 1)), jnp.zeros(groups)
    weights = jax.lax.fori_loop(0, _SWEEPS * count, step, first)[0]
    weights = jnp.where(weights > by_precision(1e-15, 1e-8), weights, 0.0)
    return weights / weights.sum()


def _along(
    form: Form, inverse: jax.Array, solved: jax.Array, overlap: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Each group's slope and curvature in the weight of a point Z, from Z M^-1 and Z M^-1 Z'."""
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
        return form.of_covariances(covariances - t * first + t**2 * second)

    slopes, bends = jax.jvp(jax.jacfwd(values), (0.0,), (1.0,))
    return slopes, -bends


def _product(left: jax.Array, right: jax.Array) -> jax.Array:
    """Written out, it is faster for small matrices."""
    if left.shape[1] * right.shape[1] * right.shape[2] > 2**14:
        return left @ right
    return (left[..., None] * right[:, None]).sum(axis=2)


def _solved(matrices: jax.Array, right: jax.Array) -> jax.Array:
    return right / matrices if matrices.shape[1] == 1 else jnp.linalg.solve(matrices, right)
