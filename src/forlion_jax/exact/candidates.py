"""The grid points that runs may move to."""

import itertools

import numpy as np
from jaxtyping import Float

from ..base.errors import DesignError
from ..criteria.evaluation import Evaluation
from ..solver.problem import Problem
from ..solver.rank import criterion_value, estimates_all, spanning
from ..solver.search.screen import narrow_pool, wide_pool
from ..solver.steps.reoptimise import reoptimise
from ..solver.steps.step_scales import step_scales
from ..solver.support import Support
from ..space.neighbours import has_products, repeats, replaced, swaps
from ..space.pool import Pool
from ..space.rows import first_of_each, row_keys
from .grid import Grid
from .rounding import on_grid

_WHOLE_GRID = 4096
_SHORTLIST = 1024
_TRIAL_NUMBERS = 2**22  # in the roots of one set with other products
_MOST = 2**15  # of more candidates than this, as many of the highest are kept, and as many at random


class Candidates:
    """The points that runs may move to: some spread over the whole grid, and any point's neighbours.

    Attributes:
        design: the approximate design.
        rounded: that design with its points moved to the grid.
        points, roots: the candidates that are spread over the grid, those of `rounded` among them.
        scales: the median step scale of each continuous factor.
        offsets: the moves, of many lengths, that lead from a site to its neighbours.
    """

    def __init__(self, problem: Problem, grid: Grid, design: Support, rng: np.random.Generator) -> None:
        self.problem, self.grid, self.design, self._rng = problem, grid, design, rng
        region = problem.region
        self.scales = np.median(step_scales(problem, design, problem.evaluate(design)), axis=0)
        self.offsets = _offsets(grid, self.scales)
        self.rounded = on_grid(problem, design, grid)
        points = np.concatenate(
            [self.rounded.points, self._spread(rng, _WHOLE_GRID * (1 + 15 * region.constrained))]
        )
        if not len(points):
            raise DesignError(
                f"No setting was found that is on the grid {grid.by_name} and keeps the constraints"
                f"{' and the mixture' * bool(region.space.mixture)}. Use finer steps."
            )
        self.points = points[first_of_each(points)]
        if len(self.points) > (most := min(_MOST, problem.room // 4)):
            sensitivities = problem.ratios(problem.evaluate(design), self.points)
            sensitivities[: len(self.rounded.points)] = np.inf
            kept = np.union1d(
                np.argpartition(sensitivities, -most)[-most:], rng.integers(len(sensitivities), size=most)
            )
            self.points = self.points[kept]
        self.roots, self._keys = problem.roots(self.points), row_keys(self.points)

    def everywhere(self) -> np.ndarray:
        """Return every grid point or, if there are too many, a far larger sample than `points`."""
        points = np.concatenate([self.points, self._spread(np.random.default_rng(0), 2**20)])
        return points[first_of_each(points)]

    def _spread(self, rng: np.random.Generator, most: int) -> np.ndarray:
        """Return every feasible grid point or, if there are more than `most`, a sample of them."""
        region, sites = self.problem.region, self.grid.sites(most // self.problem.region.combination_count)
        if region.continuous and sites is not None:
            pool = Pool(region, region.combinations(most, rng), sites, len(sites))
            points = pool.points()
            return self.grid.standard(points[region.feasible(points)])
        listed = not region.continuous and (region.is_listed or region.combination_count <= 16 * most)
        pool = (wide_pool if listed else narrow_pool)(self.problem, rng)
        points, feasible = self.grid.nearest(pool.points())
        return points[feasible]

    def neighbours(
        self, points: np.ndarray, small: bool = True, every_product: bool = False
    ) -> Float[np.ndarray, "points moves factors"]:
        """Return each point at other levels, with a time repeated and, if `small`, moved by the `offsets`.

        Args:
            every_product: whether each alternative of a set is also replaced by each row of its table, or
                under many draws by a sample of those.
        """
        region, (m, d), offsets = self.problem.region, points.shape, self.offsets[: None if small else 1]
        origins = np.repeat(points, len(offsets), axis=0)
        moved = region.clipped(origins, origins[:, region.continuous] + np.tile(offsets, (m, 1)))
        others = [swaps(region, points), repeats(region, points)]
        if every_product and has_products(region):
            most = max(_TRIAL_NUMBERS // (self.problem.numbers * region.set_size), 32)
            products = self._rng.permutation(len(region.table))[:most]
            others.append(replaced(region, points, np.tile(products, (m, region.set_size, 1))))
        return np.hstack([moved.reshape(m, len(offsets), d), *others])

    def near(self, points: np.ndarray) -> Float[np.ndarray, "neighbours factors"]:
        """Return the neighbours of all these points, moved to the grid."""
        neighbours = self.neighbours(points)
        origins = np.repeat(points, neighbours.shape[1], axis=0)
        return self.grid.snap(neighbours.reshape(origins.shape), origins)

    def shortlist(self, evaluation: Evaluation, least: float, full: np.ndarray | None = None) -> np.ndarray:
        """Return the indices of the candidates of the highest sensitivity, among those above `least`.

        A run gains nothing by moving to a lower sensitivity. Points of `rounded` that are above `least` are
        always included.

        Args:
            full: points that have no room for another run, and so are left out.
        """
        sensitivities = evaluation.sensitivity(self.roots)
        if full is not None:
            sensitivities[np.isin(self._keys, row_keys(full))] = -np.inf
        above = np.flatnonzero(sensitivities > least)
        if len(above) <= (most := max(_SHORTLIST // self.problem.groups, 64)):
            return above
        highest = above[np.argpartition(sensitivities[above], -most)[-most:]]
        return np.union1d(highest, above[above < len(self.rounded.points)])

    def best_weights(self) -> Support:
        """Return the best approximate design on the grid. Raise if none can estimate the model.

        A coarse grid can take it far from the rounded design.
        """
        problem, support = self.problem, self.rounded
        if problem.runs:
            return self.design
        if (
            not len(support.points)
            or not estimates_all(problem, support)
            or problem.evaluate(support).value < problem.evaluate(self.design).value - 5 * problem.size
        ):
            support = spanning(problem, *self._around(support, np.arange(len(self.points))))
        if criterion_value(problem, support) == -np.inf:
            raise DesignError(
                "The grid is too coarse: no design on it can estimate the model. Use finer steps."
            )
        for _ in range(30):
            evaluation = problem.evaluate(support)
            points, roots = self._around(support, self.shortlist(evaluation, evaluation.limit))
            sensitivities = evaluation.sensitivity(roots) / evaluation.limit
            new = np.argsort(-sensitivities)[: min(problem.capacity, int((sensitivities > 1 + 1e-7).sum()))]
            before = support
            problem, support = reoptimise(problem, support.extended(points[new], roots[new]), 1e-8, None)
            if abs(problem.evaluate(support).value - problem.evaluate(before).value) < 1e-8 * problem.size:
                break
        return support

    def _around(self, support: Support, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the distinct points and roots of the `chosen` candidates and of a support's neighbours."""
        near = self.near(support.points if len(support.points) else self.points[:1])
        points = np.concatenate([self.points[chosen], near])
        roots = np.concatenate([self.roots[chosen], self.problem.roots(near)])
        distinct = first_of_each(points)
        return points[distinct], roots[distinct]


def coordinate_changes(grid: Grid, design: Support, along: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the changes of one factor that a run may make, as two arrays with a row for each change.

    The first marks the factor's column, and the second has its new value there. A continuous factor takes
    the design's heaviest values, and `along` more that are spread over its range.
    """
    region = grid.region
    values = dict(zip(region.discrete, region.levels, strict=True))
    for j, column in enumerate(region.continuous):
        used, index = np.unique(design.points[:, column], return_inverse=True)
        heaviest = used[np.argsort(-np.bincount(index, design.weights))[:3]]
        values[column] = grid.values(
            j, np.append(heaviest, np.linspace(region.low[j], region.high[j], along))
        )
    spread = {
        j: levels[np.unique(np.linspace(0, len(levels) - 1, 32).astype(int))] for j, levels in values.items()
    }
    changed = np.concatenate([np.full(len(levels), j) for j, levels in spread.items()])[:, None] == range(
        len(values)
    )
    return changed, changed * np.concatenate(list(spread.values()))[:, None]


def _offsets(grid: Grid, typical: Float[np.ndarray, " continuous"]) -> Float[np.ndarray, "moves continuous"]:
    """Return moves along each factor, from one step to the whole range, and short moves along two at once.

    Args:
        typical: the step scale of each continuous factor.
    """
    k, width = len(typical), grid.region.high - grid.region.low
    finest = np.where(grid.steps > 0, grid.steps, typical / 512)
    moves = [np.zeros(k)]
    for j in range(k):
        count = int(np.clip(np.log2(width[j] / finest[j]), 0, 14)) + 2
        distances = np.geomspace(finest[j], width[j], count)
        moves += [sign * distance * np.eye(k)[j] for distance in distances for sign in (1, -1)]
    short = np.diag(np.maximum(grid.steps, typical / 16))
    for first, second in itertools.combinations(short if k <= 8 else (), 2):
        moves += [first + second, first - second, second - first, -first - second]
    for i, j in itertools.permutations(grid.region.mixed[:8], 2):  # one part gives to another
        step = max(finest[i], finest[j])
        moves += [d * (np.eye(k)[i] - np.eye(k)[j]) for d in step * 4.0 ** np.arange(6) if d <= width[i]]
    return np.array(moves)
