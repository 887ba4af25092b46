"""The rounding of R's ForLion package: merge near-equal points, round the settings, and share out runs."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Float

from ..backend.arrays import bucket, padded
from ..backend.kernels import Kernel
from ..solver.problem import Problem
from ..solver.steps.merge import merge
from ..solver.support import Support, in_order, pooled
from ..space.region import Region
from .grid import Grid


def round_design(problem: Problem, support: Support, grid: Grid, n: int) -> Support:
    """Return a design of n runs on the grid, or an empty one if no point has a place there.

    Here and in the exchange, a support's weights are its counts.
    """
    merged = merge(problem, support, 1e-2, near=0.05)
    snapped = on_grid(problem, merged, grid)
    return apportion(snapped, n) if len(snapped.points) else snapped


def on_grid(problem: Problem, support: Support, grid: Grid) -> Support:
    """Return the design with its points moved to the grid, less any with no feasible grid point near it."""
    points, feasible = grid.nearest(support.points)
    return pooled(
        problem.support(points[feasible], support.weights[feasible] / (support.weights[feasible].sum() or 1))
    )


def apportion(support: Support, n: int) -> Support:
    """Return the design with whole counts that sum to n in place of its weights, by largest remainders."""
    count = len(support.weights)
    quotas = padded(n * support.weights / support.weights.sum(), max(bucket(count), 64), 0.0)
    return pooled(support._replace(weights=apportion_kernel(quotas, n)[:count]))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class GridSteps:
    """The step of each factor by name, as a static argument of a kernel."""

    by_name: tuple[tuple[str, float], ...]


@Kernel
def rounding_kernel(
    steps: GridSteps, region: Region, points: jax.Array, weights: jax.Array, n: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return the settings and counts of n runs, for a design whose near-equal points are already merged.

    A point with no place on the grid gets no run.
    """
    settings, feasible = Grid(region, dict(steps.by_name)).nearest(points)
    feasible &= jnp.isfinite(settings).all(axis=1)
    design = pooled(
        Support(jnp.where(feasible[:, None], settings, points), feasible * weights, points[:, :0, None])
    )
    shares = jnp.nan_to_num(design.weights / design.weights.sum())
    n = jnp.where(shares.any(), n, 0).astype(int)
    counts = apportion_kernel(n * shares, n).astype(int)
    counts = counts.at[counts.argmax()].add(n - counts.sum())  # float32 cannot count many millions
    runs = in_order(design._replace(weights=counts))[0]
    return runs.points, runs.weights


@Kernel
def apportion_kernel(quotas: Float[jax.Array, " points"], n: jax.Array) -> Float[jax.Array, " points"]:
    """Return whole counts: the whole part of each quota, then one run at a time to the largest remainder.

    This is Hamilton's method. The paper's text gives leftover runs out greedily, but its tables come from
    this rule.
    """

    def give_one(_: jax.Array, counts: jax.Array) -> jax.Array:
        return counts.at[jnp.argmax(jnp.where(quotas > 0, quotas - counts, -jnp.inf))].add(1.0)

    whole = jnp.floor(quotas)
    return jax.lax.fori_loop(0, jnp.minimum(n - whole.sum(), len(quotas)).astype(int), give_one, whole)
