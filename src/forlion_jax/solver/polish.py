"""L-BFGS-B on the distinct peaks. This is the only module that uses jaxopt."""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..backend.arrays import padded
from ..backend.kernels import Kernel
from ..models.information import PointInformation
from ..space.box import Box
from .climb import climb, log_height
from .task import Task

_STEPS = 40
MOST_PEAKS = 32


@functools.cache
def load_jaxopt() -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # it announces on import that it is unmaintained
        import jaxopt
    return jaxopt


def polish_on_host(task: Task, metric: np.ndarray, points: np.ndarray, units: np.ndarray) -> np.ndarray:
    """SciPy's L-BFGS-B on the sum of the log heights, which the climbing kernel measures in one batch."""
    region = task.region
    sites = points[:, region.continuous]
    low, high = (region.low - sites) / units, (region.high - sites) / units

    def flat(array: np.ndarray) -> np.ndarray:
        """Always of one length, since jaxopt compiles for each length that it meets."""
        return padded(array, MOST_PEAKS, 0.0).ravel()

    def placed(offsets: Any) -> np.ndarray:
        offsets = np.asarray(offsets)[: sites.size].reshape(sites.shape)
        inside = np.where(offsets >= high, region.high, sites + offsets * units)
        return region.moved(points, np.where(offsets <= low, region.low, inside))

    def depth(offsets: Any) -> tuple[np.ndarray, np.ndarray]:
        _, heights, slopes = climb(task, metric, placed(offsets), units, steps=1)
        return -np.minimum(heights, 1e3).sum(), -flat(slopes)

    solver = load_jaxopt().ScipyBoundedMinimize(
        fun=depth,
        value_and_grad=True,
        jit=False,
        method=_without_hessian,
        maxiter=_STEPS,
        options={"ftol": 1e-11, "gtol": 1e-5, "maxls": 8},
    )
    return placed(solver.run(flat(0 * sites), (flat(low), flat(high))).params)


def _without_hessian(function: Any, start: np.ndarray, *, jac: Any, bounds: Any, **given: Any) -> Any:
    """L-BFGS-B. jaxopt would copy its Hessian to the device, and compile again for each size of that."""
    from scipy.optimize import OptimizeResult, minimize

    options = {name: given[name] for name in ("maxiter", "ftol", "gtol", "maxls")}
    result = minimize(function, start, jac=jac, bounds=bounds, method="L-BFGS-B", options=options)
    return OptimizeResult({name: result[name] for name in ("x", "fun", "success", "status", "nit")})


def polish_on_device(task: Task, metric: np.ndarray, points: np.ndarray, units: np.ndarray) -> np.ndarray:
    """jaxopt's own L-BFGS-B under `vmap`, with no transfer until it has finished."""
    arrays = padded(points, MOST_PEAKS), padded(units, MOST_PEAKS)
    sites = polish_kernel(task.information, task.region.box, metric, *arrays)[: len(points)]
    # It can step outside the box, and takes NaN for convergence.
    return task.region.moved(points, np.where(np.isfinite(sites), sites, points[:, task.region.continuous]))


@Kernel
def polish_kernel(
    information: PointInformation, box: Box, metric: jax.Array, points: jax.Array, units: jax.Array
) -> jax.Array:
    def placed(offset: jax.Array, point: jax.Array, unit: jax.Array) -> jax.Array:
        return box.sites(point) + offset * unit

    def depth(offset: jax.Array, point: jax.Array, unit: jax.Array) -> jax.Array:
        return -log_height(information, box, metric, placed(offset, point, unit), point, unit)

    solver = load_jaxopt().LBFGSB(
        depth, maxiter=_STEPS, tol=1e-5, maxls=10, history_size=5, unroll=False, implicit_diff=False
    )

    def polish(point: jax.Array, unit: jax.Array) -> jax.Array:
        bounds = (box.low - box.sites(point)) / unit, (box.high - box.sites(point)) / unit
        return placed(solver.run(jnp.zeros_like(unit), bounds, point, unit).params, point, unit)

    return jax.vmap(polish)(points, units)


def polish_along_walls(task: Task, metric: np.ndarray, points: np.ndarray, units: np.ndarray) -> np.ndarray:
    """L-BFGS-B knows only a box. So these peaks are climbed again, with what was learnt of them forgotten."""
    return climb(task, metric, points, units, steps=400).points


POLISHERS = {"host": polish_on_host, "device": polish_on_device}
