"""Points that differ from the known peaks in one factor or two, which is where most other peaks are."""

import numpy as np

from ...criteria.evaluation import Evaluation
from ...space.neighbours import exchanges, repeats, shifts, swaps
from ...space.rows import first_of_each
from ..problem import Problem
from .ascent import Summits
from .budget import costly_factors, evaluations

_LADDER = np.append(0, np.outer([-1, 1], 3.0 ** np.arange(6)))  # distances from the origin, in step scales
_HALVINGS, _NARROWINGS = 3, 2
_HIGH = 0.6  # a hill whose ratio is above this is looked at more closely
_UNLIKE = 0.6  # two neighbours on a line whose information differs by this share get a point between them


def lines_through(problem: Problem, evaluation: Evaluation, origins: Summits) -> np.ndarray:
    """Return points that differ from an origin in one factor: across its range, or in its level."""
    region, points = problem.region, origins.points
    parts = [swaps(region, points), repeats(region, points), _across(problem, evaluation, origins)]
    if (schedule := problem.schedule) is not None:
        for j in set(range(len(region.continuous))) - set(costly_factors(problem)):
            timed = points[:, None].repeat(len(schedule.grid()), axis=1)
            timed[..., region.continuous[j]] = schedule.grid().clip(region.low[j], region.high[j])
            parts.append(region.kept_in(region.standard(timed), points[:, None]))
    lines = np.concatenate(parts, axis=1).reshape(-1, points.shape[1])
    return lines[first_of_each(lines)]


def between(problem: Problem, points: np.ndarray) -> np.ndarray:
    """Return points halfway between two of these, with factors from both, or with two factors exchanged."""
    region, rng, most = problem.region, np.random.default_rng(0), evaluations(problem) // 4
    exchanged = exchanges(region, points, max(most // len(points), 1), rng).reshape(-1, points.shape[1])
    if len(points) == 1:
        return region.standard(exchanged)
    pairs = rng.permutation(np.column_stack(np.triu_indices(len(points), 1)))[:most]
    first, second = (points[side][:, region.continuous] for side in pairs.T)
    sites = np.vstack([(first + second) / 2, np.where(rng.random(first.shape) < 0.5, first, second)])
    return region.standard(np.vstack([exchanged, region.moved(points[pairs.T.ravel()], sites)]))


def _across(problem: Problem, evaluation: Evaluation, origins: Summits) -> np.ndarray:
    """Return points along each factor, (m, s, d), closest where the information changes most."""
    region, (count, k) = problem.region, origins.scales.shape
    sites, width = origins.points[:, None, region.continuous], region.high - region.low
    even = int(np.clip(evaluations(problem) / (2 * count * max(len(costly_factors(problem)), 1)) - 4, 3, 17))
    near = (sites - region.low + _LADDER[:, None] * origins.scales[:, None]) / width
    origin = near[:, :1]
    shares = np.hstack([near.clip(0, 1), np.broadcast_to(np.linspace(0, 1, even)[:, None], (count, even, k))])

    def placed(shares: np.ndarray) -> np.ndarray:
        """Return the origins, with one factor at a time moved to these shares of its range."""
        beyond = shares + (shares == 1) - (shares == 0)  # so that clipping gives the ends exactly
        steps = np.where(shares == origin, 0.0, region.low + beyond * width - sites)
        return shifts(region, origins.points, steps)

    for turn in range(_HALVINGS + _NARROWINGS):
        shares = np.sort(shares, axis=1)
        roots = problem.roots(placed(shares).reshape(-1, origins.points.shape[1]))
        if turn < _HALVINGS:
            needs = _gaps(problem, evaluation, roots, shares.shape) - _UNLIKE
        else:
            needs = _hill_heights(evaluation.ratios(roots).reshape(shares.shape), shares, origin) - _HIGH
        neediest = np.argsort(-needs, axis=1)[:, :2]
        lower, upper, needs = (np.take_along_axis(a, neediest, 1) for a in (shares, shares[:, 1:], needs))
        shares = np.hstack([shares, np.where(needs > 0, _middle(lower, upper), origin)])
    return placed(shares)


def _hill_heights(ratios: np.ndarray, shares: np.ndarray, origins: np.ndarray) -> np.ndarray:
    """Return, for each two neighbours, the ratio of either that tops a hill other than the origin's, or 0."""
    places = (
        (shares[:, :, None] > shares[:, None]).sum(axis=2) - 1,
        (shares[:, :, None] >= shares[:, None]).sum(axis=2),
    )
    before, after = (np.take_along_axis(ratios, i.clip(0, shares.shape[1] - 1), 1) for i in places)
    tops = np.where((ratios >= before) & (ratios >= after) & (shares != origins), ratios, 0.0)
    return np.maximum(tops[:, :-1], tops[:, 1:]) * (np.diff(shares, axis=1) > 0)


def _gaps(problem: Problem, evaluation: Evaluation, roots: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return how much each two neighbours' information differs, relative to the largest on their line."""
    grouped = evaluation.comparable(roots).reshape(*shape, problem.groups, problem.rank, problem.size)
    matrices = (grouped.mT @ grouped).reshape(*shape, -1)
    sizes = np.linalg.norm(matrices, axis=-1).max(axis=1, keepdims=True)
    return np.linalg.norm(np.diff(matrices, axis=1), axis=-1) / (sizes + 1e-150)


def _middle(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Return a share between two. Near the start of a range it is on a log scale, as a decay's times are."""
    return np.sqrt(np.maximum(lower, upper / 36) * upper)
