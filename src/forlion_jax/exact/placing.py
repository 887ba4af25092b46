"""Roundings of an approximate design that are made to keep the rules."""

import numpy as np

from ..solver.problem import Problem
from ..solver.support import Support, pooled
from .candidates import Candidates
from .comparison import Comparison
from .repair import repaired
from .rounding import round_design
from .rules import Rules


def rounded(problem: Problem, design: Support, rules: Rules) -> Support:
    """Return the R package's rounding of a design, with as few changes as the rules and the targets need."""
    runs = round_design(problem, design, rules.grid, rules.n)
    runs = repaired(problem, runs, design, rules.grid) if len(runs.points) else runs
    if rules.kept_by(runs):
        return runs
    candidates = Candidates(problem, rules.grid, design, np.random.default_rng(0))
    return placed(runs, candidates, rules, Comparison(problem, candidates.best_weights(), rules.n))


def placed(runs: Support, candidates: Candidates, rules: Rules, comparison: Comparison) -> Support:
    """Return a design of `rules.n` runs that keeps the rules, and is close to `runs`.

    The busiest settings stay, within their limits. The runs that are left over go where they add most. If
    one then finds no place, the whole design is replaced by the tightest packing of settings.
    """
    if rules.kept_by(runs):
        return runs
    order = np.argsort(-runs.weights, kind="stable")
    runs = Support(*(field[order[_spaced(runs.points[order], rules)]] for field in runs))
    runs = runs._replace(weights=np.minimum(runs.weights, rules.limits(runs.points)))
    trial = runs.extended(candidates.points, candidates.roots)
    latest = np.vstack([runs.points, candidates.points[:1]])
    while (missing := rules.n - int(trial.weights.sum())) > 0:
        nearby = np.vstack([candidates.near(latest), rules.beside(latest)])
        trial = pooled(trial.extended(nearby, candidates.problem.roots(nearby)), empty=True)
        room = rules.limits(trial.points) - trial.weights
        free = np.flatnonzero((room > 0) & ~rules.clashes(trial.points, trial.points[trial.weights > 0]))
        if not len(free):
            return _packed(candidates, rules)
        values = comparison.at(pooled(trial)).with_each(
            comparison.basis.whiten(trial.roots[free]), 1 / rules.n
        )
        best, portion = free[np.argsort(-values)], -(-missing // (4 * candidates.problem.size))
        best = best[: 1 if rules.by_name else portion]
        amounts = np.diff(np.minimum(np.cumsum(room[best]), portion), prepend=0)
        trial.weights[best] += amounts
        latest = trial.points[best[amounts > 0]]
    return pooled(trial)


def _packed(candidates: Candidates, rules: Rules) -> Support:
    """Return a design on as many settings as fit, taken from the low ends up. Raise if it lacks room.

    With a gap in only one factor, no design has more settings.
    """
    region, problem, points = rules.region, candidates.problem, candidates.everywhere()
    if rules.by_name:
        points = _from_the_low_ends(points, rules)
        ladder = np.repeat(points[:1], min(rules.n, 4096), axis=0)
        ladder = region.clipped(
            ladder, ladder[:, region.continuous] + np.outer(range(len(ladder)), rules.strides)
        )
        points = _from_the_low_ends(np.vstack([points, rules.grid.snap(ladder, points[:1])]), rules)
        points = points[_spaced(points, rules, most=rules.n)]
    limits = rules.limits(points)
    if limits.sum() < rules.n:
        raise rules.conflict(limits.sum())
    # As evenly as the limits allow, so that the design can estimate as much as any.
    counts = np.zeros(len(points))
    while missing := rules.n - int(counts.sum()):
        free = np.flatnonzero(counts < limits)[:missing]
        counts[free] = np.minimum(counts[free] + missing // len(free), limits[free])
    return problem.support(points[counts > 0], counts[counts > 0])


def _from_the_low_ends(points: np.ndarray, rules: Rules) -> np.ndarray:
    """Sort points by their distance, counted in gaps, from the low ends of the factors that have a gap.

    Among equals, the point with room for the most runs comes first.
    """
    gapped = np.flatnonzero(rules.gaps)
    places = (points[:, gapped] - points[:, gapped].min(axis=0)) / rules.gaps[gapped]
    return points[np.lexsort([-rules.limits(points), places.sum(axis=1), places.max(axis=1)])]


def _spaced(points: np.ndarray, rules: Rules, most: int | None = None) -> np.ndarray:
    """Return the index of each point that keeps its gaps from those kept before it, up to `most` points."""
    if not rules.by_name:
        return np.arange(len(points))
    kept, rest = list[int](), np.arange(len(points))
    while len(rest) and len(kept) != most:
        kept.append(rest[0])
        rest = rest[
            (points[rest] != points[rest[0]]).any(axis=1) & ~rules.clashes(points[rest], points[rest[:1]])
        ]
    return np.array(kept, int)
