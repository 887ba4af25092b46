"""The search for the fixed design with the greatest information gain.

Continuous factors climb by stochastic gradients. Every other choice is made by a race: between the starts,
between where their climbs end, and between designs that differ in one run. The last sees to discrete factors,
to a grid, and to how many runs each cluster of settings gets.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..backend.kernels import Kernel, on_threads
from ..exact.grid import Grid
from ..models.response_model import ResponseModel
from ..space.region import Region
from .candidates import Candidates
from .gain import Sizes, batch_gain
from .priors import Atoms, SmoothPrior

Points = Float[np.ndarray, "runs factors"]

_SIZES = Sizes(batches=8, studies=32, contrasts=128, modes=2, steps=6, draws=16, atoms=1024)
_COSTLY_SIZES = Sizes(batches=4, studies=4, contrasts=16, modes=1, steps=4, draws=8, atoms=64)
_ENTRANTS = 16
_NO_GAIN = -1e9  # This is the score of a batch in which the model is not finite.
_LAPS = 32  # A climb has so many laps, each of one step for each batch.
_BOLD, _CAREFUL = 0.03, 0.001  # A first step is this share of each range.


def _optimiser() -> Any:
    """Return Adam's rule for the direction of a step. Its memory is short, since gradients change in size."""
    import optax

    return optax.scale_by_adam(b2=0.97, eps=1e-12)


@Kernel
def lap_kernel(
    model: ResponseModel,
    prior: Atoms | SmoothPrior,
    region: Region,
    sizes: Sizes,
    climber: tuple[jax.Array, Any],
    rate: jax.Array,
    seed: jax.Array,
) -> tuple[tuple[jax.Array, Any], jax.Array]:
    """Take a step up the gain for each batch. Return the points and Adam's state, and each batch's gain.

    With a `rate` of 0 this only scores the points, so a search compiles the estimator once.
    """

    def step(climber: tuple[jax.Array, Any], key: jax.Array) -> tuple[tuple[jax.Array, Any], jax.Array]:
        points, state = climber
        if not region.continuous:
            return climber, batch_gain(model, prior, points, key, sizes).value
        value, gradient = jax.value_and_grad(lambda at: batch_gain(model, prior, at, key, sizes).value)(
            points
        )
        widths, gradient = region.high - region.low, gradient[:, region.continuous]
        direction, state = _optimiser().update(
            jnp.where(jnp.isfinite(gradient), gradient * widths, 0.0), state
        )
        moved = region.moved(points, points[:, region.continuous] + rate * widths * direction)
        return (jnp.where(rate > 0, moved, points), state), value

    return jax.lax.scan(step, climber, jax.random.split(jax.random.key(seed), sizes.batches))


@Kernel
def neighbours_kernel(candidates: Candidates, points: jax.Array, seed: jax.Array) -> jax.Array:
    """Return a random neighbour of each point."""
    return candidates.near(jax.random.key(seed), points)


class Search(NamedTuple):
    """A search for one model and prior.

    Attributes:
        effort: how long it goes on, as a multiple of the usual.
    """

    model: ResponseModel
    prior: Atoms | SmoothPrior
    candidates: Candidates
    grid: Grid
    effort: float
    rng: np.random.Generator

    def best_runs(self, n: int, start: Points | None) -> Points | None:
        """Return the best `n` runs found from any `start` and random ones, or None if none has a gain."""
        pool = self.on_grid(self.candidates.pool)
        if not len(pool):
            return None
        scattered = [pool[self.rng.choice(len(pool), n, len(pool) < n)] for _ in range(_ENTRANTS)]
        starts = self.ranked(scattered, laps=self.laps(1))[: math.ceil(2 * self.effort)]
        given = [] if start is None else [start]
        if self.grid.region.continuous:
            climbs = [(points, _BOLD) for points in given + starts] + [(points, _CAREFUL) for points in given]
            starts = self.climbed(climbs, self.laps(_LAPS))
        if not (finishers := self.ranked(given + starts, laps=self.laps(4))):
            return None
        best = finishers[0]
        for _ in range(math.ceil(2 * self.effort)):
            exchanged = self.exchanged(best, pool)
            is_settled, best = exchanged is best, self.polished(exchanged)
            if is_settled:
                break
        return best

    def laps(self, usual: int) -> int:
        """Return a number of laps, scaled by the effort."""
        return math.ceil(usual * self.effort)

    def on_grid(self, points: Points) -> Points:
        """Return the points moved to the grid, less any that have no place there."""
        nearest, found = self.grid.nearest(points.copy())
        return nearest[found]

    def prepare(self, n: int) -> None:
        """Begin to compile the laps for `n` runs, on another thread."""
        lap_kernel.prepare(*self.constants, self.at_rest(self.candidates.pool[:1].repeat(n, axis=0)), 0.0, 0)

    @property
    def constants(self) -> tuple[Any, ...]:
        """The arguments of `lap_kernel` that never change."""
        return (
            self.model,
            self.prior,
            self.candidates.region,
            _COSTLY_SIZES if self.model.is_costly else _SIZES,
        )

    def run(self, tasks: Sequence[tuple[Any, float, int]]) -> list[tuple[Any, np.ndarray]]:
        """Run a lap for each climber, rate and seed."""
        return on_threads(lambda task: lap_kernel(*self.constants, *task), tasks)

    def at_rest(self, points: Points) -> tuple[Points, Any]:
        """Return the points with the state of a climb that has not begun."""
        return points, jax.tree.map(np.asarray, _optimiser().init(points[:, self.grid.region.continuous]))

    def seeds(self, count: int) -> list[int]:
        """Return the seeds of so many new laps."""
        return self.rng.integers(2**31, size=count).tolist()

    def climbed(self, climbs: Sequence[tuple[Points, float]], laps: int) -> list[Points]:
        """Return the grid points that a climb from each start reaches. Rates fall to 0 along a cosine."""
        climbers = [self.at_rest(points) for points, _ in climbs]
        for lap, seed in enumerate(self.seeds(laps)):
            share = math.cos(math.pi / 2 * lap / laps) ** 2
            tasks = [
                (climber, share * rate, seed) for climber, (_, rate) in zip(climbers, climbs, strict=True)
            ]
            climbers = [climber for climber, _ in self.run(tasks)]
        return [
            self.grid.snap(end.copy(), start) for (end, _), (start, _) in zip(climbers, climbs, strict=True)
        ]

    def polished(self, points: Points) -> Points:
        """Return the better of the points and the end of a long climb from them with short steps."""
        if not self.grid.region.continuous:
            return points
        [climbed] = self.climbed([(points, (_BOLD * _CAREFUL) ** 0.5)], self.laps(2 * _LAPS))
        return points if self.beats(points, climbed) else climbed

    def gains(self, designs: Sequence[Points], laps: int) -> Float[np.ndarray, "designs batches"]:
        """Return each design's gain in each batch of some new laps, with the same random numbers for all."""
        seeds = self.seeds(laps)
        tasks = [(climber, 0.0, seed) for climber in map(self.at_rest, designs) for seed in seeds]
        values = [gains for _, gains in self.run(tasks)]
        return np.nan_to_num(np.reshape(values, (len(designs), -1)), nan=_NO_GAIN)

    def ranked(self, designs: Sequence[Points], laps: int) -> list[Points]:
        """Return the designs that have a gain, from the best down, by successive halving.

        The better half goes on to each next heat, which has half as many laps again.
        """
        totals, order, left = np.zeros(len(designs)), np.arange(len(designs)), len(designs)
        while left:
            heat = order[:left]
            totals[heat] += self.gains([designs[j] for j in heat.tolist()], laps).sum(axis=1)
            order[:left] = heat[np.argsort(-totals[heat], stable=True)]
            left, laps = left // 2 * (left > 3), math.ceil(1.5 * laps)
        return [designs[j] for j in order.tolist() if totals[j] > _NO_GAIN / 2]

    def beats(self, challenger: Points, holder: Points) -> bool:
        """Return whether one design is ahead of another by over a standard error, in laps of their own."""
        leads = np.subtract(*self.gains([challenger, holder], self.laps(12)))
        return bool(leads.mean() > leads.std() / np.sqrt(len(leads)))

    def exchanged(self, points: Points, pool: Points) -> Points:
        """Return the design after changes of one run at a time, until a few races in a row bring none."""
        patience, failures = self.laps(1 if self.is_smooth else 6), 0
        for _ in range(self.laps(2 * len(points) + 2) + patience):
            challengers = self.with_one_run_changed(points, pool)
            winners = self.ranked(challengers, laps=1)
            if winners and self.beats(winners[0], points):
                points, failures = winners[0], 0
            elif (failures := failures + 1) >= patience:
                break
        return points

    @property
    def is_smooth(self) -> bool:
        """Whether a climb can reach every setting: there is no discrete factor and no grid."""
        return not (self.grid.region.discrete or self.grid.by_name)

    def with_one_run_changed(self, points: Points, pool: Points) -> list[Points]:
        """Return distinct designs with one run moved nearby, onto another run, or to any point."""
        rng, count = self.rng, 4 * _ENTRANTS
        runs = rng.integers(len(points), size=count)
        near = neighbours_kernel(self.candidates, points[runs], *self.seeds(1)).copy()
        near[:, self.grid.region.continuous] += self.grid.steps * rng.integers(
            -1, 2, (count, len(self.grid.steps))
        )
        near = self.grid.snap(
            self.grid.region.clipped(near, near[:, self.grid.region.continuous]), points[runs]
        )
        choices = np.stack([near, rng.choice(points, count), rng.choice(pool, count)])
        new = choices[rng.choice(3, count, p=[0.4, 0.4, 0.2]), np.arange(count)]
        changes = {
            (points[run].tobytes(), point.tobytes()): np.where(
                np.arange(len(points))[:, None] == run, point, points
            )
            for run, point in zip(runs, new, strict=True)
            if (point != points[run]).any()
        }
        return list(changes.values())[:_ENTRANTS]
