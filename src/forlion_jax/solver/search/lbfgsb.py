"""L-BFGS-B takes each screened point to its peak. This is the only module that uses jaxopt.

All the points go up together, as one sum in units that make every curvature about 1. L-BFGS-B knows only a
box, so constraints enter through an augmented Lagrangian.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...backend.arrays import Array, bucket, by_precision, loop, namespace, padded, put, rows_of, tiny
from ...backend.kernels import LEAST, USUAL, Batching, Kernel, in_batches
from ...backend.subroutines.marking import subroutine, with_firm_types
from ...criteria.evaluation import Evaluation
from ...criteria.objective import Objective
from ...models.information import PointInformation
from ...space.boundary import always_held, cone, faces_at
from ...space.box import Box
from ..problem import Problem
from .ascent import FULL, ascent_kernel, log_ratio
from .peaks import Peaks, raised

_STEPS_IN_A_ROUND, _STEPS_FOR_THE_BOUND = 2, 6
_FURTHEST = 8.0  # Newton steps that a point may move, since it is known to be near its peak
_PENALTY, _MULTIPLIER_STEPS = 4.0, 2
_ON_DEVICE = 64  # points in one call

Function = Callable[[Array], tuple[Array, Array]]  # from offsets to a value and its gradient


@functools.cache
def load_jaxopt() -> Any:
    """Import jaxopt without its deprecation warning, and return the module."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # it announces on import that it is unmaintained
        import jaxopt
    return jaxopt


def lbfgsb(
    problem: Problem, evaluation: Evaluation, peaks: Peaks, unit: Array, where: str, *, wide: bool
) -> tuple[Peaks, Array]:
    """Return the peaks after L-BFGS-B, none of them lower than before, and the number of iterations.

    Args:
        unit: a typical step scale for each continuous factor.
        where: "host" to run SciPy's L-BFGS-B, or "device" for jaxopt's. A traced solve always uses jaxopt's.
        wide: whether the peaks are for the efficiency bound, and not just for a round.
    """
    xp, metric, top = namespace(peaks.ratios), evaluation.scaled_metric, peaks.ratios.max()
    # A gradient leaves about its square to gain. In a round, that need only be small beside the excess.
    if wide:  # only the highest peaks matter, and those above the limit
        tol, steps = by_precision(3e-5, 3e-3), _STEPS_FOR_THE_BOUND
        behind = 1 - peaks.ratios / xp.minimum(top, 1.0)
    else:  # any may enter the design, unless none is above the limit
        tol = by_precision(3e-4, 3e-3) + 2e-3 * xp.clip(top - 1, 0, 1) ** 0.5
        steps, behind = _STEPS_IN_A_ROUND, xp.where((peaks.ratios > 0) & (top > 1 + 1e-7), 0.0, 1.0)
    # In a round, the highest few decide the excess. The others are moved anyway if they enter the design.
    most = 4 * problem.capacity if wide or problem.slots else 2 * problem.size
    rows = rows_of((behind < 1e-3) & (np.arange(len(peaks.ratios)) < most))
    points, behind = peaks.points[rows], behind[rows]
    if not len(points):
        return peaks, 0
    if where == "host" or problem.slots:
        points, iterations = _maximised(problem, metric, unit, tol, steps, points, behind)
    else:
        traced = problem.for_tracing(_ON_DEVICE).replace(objective=Objective.mean(np.ones(1), problem.size))
        run = functools.partial(device_kernel, traced, metric, unit, tol, steps)
        results = in_batches(run, points, _ON_DEVICE)
        points, iterations = results[:, :-1], int(results[:, -1].max())
    if xp is np:  # the roots of points that have not moved are known
        moved = (points != peaks.points[rows]).any(axis=1)
        rows, points = rows[moved], points[moved]
    return raised(problem, evaluation, peaks, rows, points), iterations


@subroutine
def _maximised(
    problem: Problem, metric: Array, unit: Array, tol: Array, steps: Array, starts: Array, behind: Array
) -> tuple[Array, Array]:
    """Return the `starts` moved to their peaks by L-BFGS-B, and the number of iterations.

    A pass has at most `steps` iterations. Without constraints there is one pass, and with them the
    multipliers are updated between passes.

    Args:
        tol: the size of gradient at which a point counts as being at its peak.
        behind: how far each start is below the peaks that matter. One that cannot catch up is not moved.
    """
    xp, region, k = namespace(starts), problem.region, len(unit)
    count = region.box.constraints.count if region.box.constraints else 0
    batching = problem.batching if problem.slots else batching_for(problem)

    def measure(*arrays: Array) -> Array:
        """Return the rows of `lagrangian_kernel`, with 0 for any entry that is not finite."""

        def run(information: PointInformation) -> Array:
            """Return those rows for one form of the model."""
            # Where the ascent's kernel serves, one fewer is compiled.
            if not (region.box.constraints or problem.slots):
                return _at_the_start(problem, information, metric, region.clipped(*arrays[:2]), arrays[2])
            kernel = functools.partial(lagrangian_kernel, information, region.box, metric)
            return batching.call(kernel, *arrays)

        rows = problem.run(run, lambda rows: np.isfinite(rows).all(), slopes=True)
        return xp.where(xp.isfinite(rows), rows, 0.0)

    # Points that are at their peaks already are left out, and so are coordinates held at an end.
    units, sites, points = (
        xp.tile(unit, (len(starts), 1)),
        starts[:, region.continuous],
        region.with_pieces(starts),
    )
    multipliers = scales = xp.zeros((len(starts), count))
    values, gradients, _ = xp.split(-measure(points, sites, units, multipliers, scales), [1, k + 1], axis=1)
    if count:
        projected = batching.call(functools.partial(multipliers_kernel, region.box), points, units, gradients)
        gradients, multipliers, scales = xp.split(projected, [k, k + count], axis=1)
    free = xp.where(gradients > 0, sites < region.high, sites > region.low) | bool(count)
    steepest = xp.abs(gradients * free).max(axis=1)
    going = (steepest > tol) & (behind < xp.minimum(100 * steepest**2, 1e-3))
    rows = rows_of(going)
    points, sites, units, multipliers, scales, free, gradients, going = (
        a[rows]
        for a in (points, sites, units, multipliers, scales, free & going[:, None], gradients * free, going)
    )
    if not len(points):
        return starts, 0

    # Each point's offset is scaled by the curvature along its gradient, so that a first step is Newton's.
    steepness = xp.sqrt(xp.square(gradients).sum(axis=1, keepdims=True)) + tiny()
    probe, ends = by_precision(1e-3, 3e-2) * gradients / steepness, region.box.ends(points)
    there = measure(points, (sites + probe * units).clip(*ends), units, multipliers, scales)[:, 1 : k + 1]
    curvatures = ((there + gradients) * probe).sum(axis=1, keepdims=True) / by_precision(1e-3, 3e-2) ** 2
    stretch = xp.clip(curvatures, 0.2, 1e6) ** -0.5
    low, high = ((end - sites) / (units * stretch) for end in ends)
    furthest = xp.minimum(_FURTHEST * steepness * stretch, 1 / stretch) * free
    bounds = xp.maximum(low, -furthest), xp.minimum(high, furthest)

    def placed(offsets: Array) -> Array:
        """Return the sites at these scaled offsets. An offset at its bound gives the range's end exactly."""
        inside = xp.where(offsets >= high, ends[1], sites + offsets * units * stretch)
        return xp.where(offsets <= low, ends[0], inside).clip(*ends)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        """Minimise the augmented Lagrangian, and then update its multipliers."""
        offsets, multipliers, iterations, done = state

        def objective(offsets: Array) -> tuple[Array, Array]:
            """Return the sum of the points' Lagrangians, and its gradient in the offsets."""
            if xp is np and not count and not offsets.any():
                return -values[rows].sum(), -gradients * stretch
            measured = measure(points, placed(offsets), units, multipliers, scales)
            return xp.where(going, measured[:, 0], 0.0).sum(), measured[:, 1 : k + 1] * stretch * free

        minimise = _by_jaxopt if problem.slots else _by_scipy
        offsets, taken = minimise(objective, offsets, bounds, tol, steps)
        if count:
            multipliers = measure(points, placed(offsets), units, multipliers, scales)[:, k + 1 :]
        return offsets, multipliers, iterations + taken, done + 1

    first = xp.zeros_like(sites), multipliers, xp.zeros((), int), 0
    offsets, _, iterations, _ = loop(
        lambda state: state[3] < (_MULTIPLIER_STEPS if count else 1), step, first
    )
    return put(starts, rows, region.moved(starts[rows], placed(offsets))), iterations


def _at_the_start(
    problem: Problem, information: PointInformation, metric: Array, points: Array, units: Array
) -> Array:
    """Return the rows of `lagrangian_kernel` for a region without constraints, from the ascent's kernel.

    The Lagrangian is then minus the log ratio, which an ascent's first step measures.
    """
    kernel = functools.partial(ascent_kernel, information, problem.region.box, metric, FULL._replace(steps=1))
    rows, k = problem.batching.call(kernel, points, units), units.shape[1]
    return -np.column_stack([rows[:, -2], np.where(rows[:, -1:], np.nan, rows[:, k:-2])])


def batching_for(problem: Problem) -> Batching:
    """Return the batch sizes for the kernels of L-BFGS-B on the host, whose calls are many and small."""
    usual = problem.batching
    return Batching(
        max(min(usual.rows, 4 * problem.capacity), usual.batch),
        usual.batch,
        1 if problem.work < 2**9 else usual.threads,
    )


def _by_jaxopt(objective: Function, start: Array, bounds: Any, tol: Array, steps: int) -> tuple[Array, Array]:
    """Minimise by jaxopt's own L-BFGS-B, which can be traced. Return the minimiser and the iterations.

    That solver can step outside the box or end on a NaN, so its result is repaired. It takes whole steps,
    since its line search would compile the model several times more. The loop is here because `run` would
    write out the first step by itself.
    """
    solver = load_jaxopt().LBFGSB(
        objective,
        value_and_grad=True,
        stepsize=1.0,
        history_size=5,
        implicit_diff=False,
    )
    offsets, state = jax.lax.while_loop(
        lambda both: (both[1].iter_num == 0) | ((both[1].error > tol) & (both[1].iter_num < steps)),
        lambda both: tuple(solver.update(*both, bounds)),
        with_firm_types((start, solver.init_state(start, bounds))),
    )
    return jnp.clip(jnp.where(jnp.isfinite(offsets), offsets, start), *bounds), state.iter_num


def _by_scipy(objective: Function, start: Array, bounds: Any, tol: float, steps: int) -> tuple[Array, int]:
    """Minimise by SciPy's L-BFGS-B, through jaxopt. Return the minimiser and the iterations.

    jaxopt compiles for each length of vector, so the unknowns are padded to one of a few lengths.
    """
    free = bounds[0] < bounds[1]
    if not (count := int(free.sum())):
        return start, 0
    size = max(bucket(count), 64)

    def flat(array: np.ndarray) -> np.ndarray:
        return padded(array[free], size, 0.0)

    def moved(vector: Any) -> np.ndarray:
        return start + put(0 * start, free, np.asarray(vector)[:count])

    def of_vector(vector: Any) -> tuple[Array, Array]:
        """Return the objective and its gradient, for the padded vector of free unknowns."""
        value, gradient = objective(moved(vector))
        return value, flat(gradient)

    solver = load_jaxopt().ScipyBoundedMinimize(
        fun=of_vector,
        value_and_grad=True,
        jit=False,
        method=functools.partial(_lean_lbfgsb, count),
        maxiter=steps,
        options={"ftol": 1e-15, "gtol": float(tol), "maxls": 4},
    )
    # The instance's own `run` is wrapped for implicit derivatives, which takes longer than a small problem.
    vector, state = type(solver).run(
        solver, _zeros((size,), float), tuple(flat(end - start) for end in bounds)
    )
    return moved(vector), int(state.iter_num)


def _lean_lbfgsb(
    count: int, function: Any, start: np.ndarray, *, jac: Any, bounds: Any, **settings: Any
) -> Any:
    """Run SciPy's L-BFGS-B on the first `count` unknowns alone, as a custom method for `minimize`.

    The padding is left out because SciPy reads each unknown's bounds in Python. The result leaves out the
    Hessian, the value and the counts of calls, which jaxopt would copy to the device.
    """
    from scipy.optimize import Bounds, OptimizeResult, minimize

    def unpadded(vector: np.ndarray) -> tuple[Any, np.ndarray]:
        return function(whole := padded(vector, len(start), 0.0)), jac(whole)[:count]

    options = {name: settings[name] for name in ("maxiter", "ftol", "gtol", "maxls")}
    ends = Bounds(bounds.lb[:count], bounds.ub[:count])
    result = minimize(unpadded, start[:count], jac=True, bounds=ends, method="L-BFGS-B", options=options)
    unused = dict.fromkeys(("fun", "nfev", "njev", "nhev"), _zeros((), np.int32))
    kept = {name: result[name] for name in ("success", "status", "nit")}
    return OptimizeResult(unused | kept, x=padded(result.x, len(start), 0.0))


@functools.cache
def _zeros(shape: tuple[int, ...], dtype: Any) -> jax.Array:
    """Return an array of zeros that is copied to the device only once."""
    return jax.device_put(np.zeros(shape, dtype))


@Kernel
def device_kernel(
    problem: Problem, metric: Array, unit: Array, tol: Array, steps: Array, points: Array
) -> Array:
    """Run L-BFGS-B on the device, and return a row for each point: its peak, then the iterations."""
    points, iterations = _maximised(problem, metric, unit, tol, steps, points, np.zeros(len(points)))
    return jnp.column_stack([points, jnp.full(len(points), iterations, float)])


@Kernel.with_effort(lambda information, *_: LEAST if information.light else USUAL)
def lagrangian_kernel(
    information: PointInformation,
    box: Box,
    metric: jax.Array,
    batching: Batching,
    count: jax.Array,
    *arrays: jax.Array,
) -> jax.Array:
    """Return a row for each point: its augmented Lagrangian, the gradient of that, and the next multipliers.

    The value to lower is -log(ratio) + (|m'|^2 - |m|^2) / (2 c), where m are the multipliers, c is the
    penalty, and m' = max(m + c g, 0) for constraints g <= 0. An equality's m' may be negative. The gradient
    is in the point's units.

    `arrays` are the points, the sites that they have moved to, their units, the multipliers, and the scales
    that turn each constraint into a distance.
    """

    def row(point: Array, site: Array, unit: Array, multipliers: Array, scales: Array) -> jax.Array:
        """Return the row for one point."""
        n = len(scales)
        log, log_gradient = jax.value_and_grad(log_ratio, 3)(information, box, metric, site, point, unit)
        value, gradient = -log, -log_gradient * unit
        if box.constraints is not None:
            faces = faces_at(box, site, point, unit)
            pushed = multipliers + _PENALTY * jnp.minimum(faces.values[:n] * scales, 10.0)
            pushed = jnp.where((scales > 0) & (always_held(box, point)[:n] | (pushed > 0)), pushed, 0.0)
            value += (pushed @ pushed - multipliers @ multipliers) / (2 * _PENALTY)
            gradient += (pushed * scales / (faces.scales[:n] + tiny())) @ faces.normals[:n]
            multipliers = pushed
        # The model need not be defined outside the constraints, and a line search then turns back.
        return jnp.concatenate([jnp.where(jnp.isfinite(value), value, 1e3)[None], gradient, multipliers])

    return batching.map(jax.vmap(row), (1 + arrays[2].shape[1] + arrays[3].shape[1],), count, *arrays)


@Kernel
def multipliers_kernel(box: Box, batching: Batching, count: jax.Array, *arrays: jax.Array) -> jax.Array:
    """Return a row for each point: its gradient along the boundary, the multipliers, and their scales.

    `arrays` are the points, their units and their gradients.
    """
    assert box.constraints is not None
    n = box.constraints.count

    def row(point: jax.Array, unit: jax.Array, gradient: jax.Array) -> jax.Array:
        """Return the row for one point."""
        ways = cone(box, box.sites(point), point, unit, gradient)
        scales = faces_at(box, box.sites(point), point, unit).scales
        return jnp.concatenate([ways.pull, ways.multipliers[:n], scales[:n]])

    return batching.map(jax.vmap(row), (arrays[1].shape[1] + 2 * n,), count, *arrays)
