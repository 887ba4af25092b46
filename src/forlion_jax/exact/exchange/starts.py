"""Designs to start from, which keep the layout and lie in the region."""

import numpy as np

from ...base.errors import DesignError
from ...solver.support import Support, pooled
from ..arrays.starts import array_starts
from ..candidates import Candidates
from ..layout import Layout
from ..placing import placed, rounded
from ..repair import repaired
from ..rounding import apportion
from .scoring import Arrangement, Scoring

_ATTEMPTS = 40


def roundings(scoring: Scoring, candidates: Candidates, ideal: Support) -> list[Arrangement]:
    """Return the paper's rounding of the approximate design, and that of the `ideal` one if it differs."""
    problem, design, rules = candidates.problem, candidates.design, scoring.rules
    starts = rounded(problem, design, rules), repaired(problem, apportion(ideal, rules.n), design, rules.grid)
    first, second = (_within_rules(scoring, candidates, start) for start in starts)
    return [first] if abs(scoring.preference(first) - scoring.preference(second)) < 1e-12 else [first, second]


def random_rounding(
    scoring: Scoring, candidates: Candidates, ideal: Support, rng: np.random.Generator
) -> Arrangement:
    """Return a random rounding: the whole part of each quota, and leftover runs drawn by the remainders."""
    counts, remainders = np.divmod(scoring.layout.n * ideal.weights, 1)
    shares = (remainders + 1e-9) / (remainders + 1e-9).sum()
    counts += rng.multinomial(max(scoring.layout.n - int(counts.sum()), 0), shares)
    return _within_rules(scoring, candidates, pooled(ideal._replace(weights=counts)))


def from_arrays(
    scoring: Scoring, candidates: Candidates, ideal: Support, rng: np.random.Generator
) -> list[Arrangement]:
    """Return the designs from any orthogonal arrays that suit the `ideal` approximate design."""
    arrays = array_starts(ideal, scoring.rules, scoring.comparison, rng)
    return [_within_rules(scoring, candidates, array) for array in arrays]


def _within_rules(scoring: Scoring, candidates: Candidates, runs: Support) -> Arrangement:
    """Return independent runs as an arrangement, after moving any that break a rule."""
    points, counts, roots = placed(runs, candidates, scoring.rules, scoring.comparison)
    design = Arrangement(points, 1.0 * counts, np.zeros(len(points), int), scoring.whitened(roots))
    return _affordable(scoring, design)


def _affordable(scoring: Scoring, design: Arrangement) -> Arrangement:
    """Return independent runs without those that add least for their cost, if a budget needs fewer."""
    budget = scoring.budget
    while budget and budget.any_number and scoring.overspends(design) and design.counts.sum() > 1:
        evaluation = scoring.comparison.basis.at(scoring.totals(design).information)
        sensitivities = evaluation.sensitivity(design.roots.reshape(len(design.points), -1, scoring.size))
        costs, counts = budget.cost(design.points), design.counts.copy()
        row = np.argmin(sensitivities / costs)
        counts[row] -= np.clip((costs @ counts - budget.amount) // (8 * costs[row]), 1, counts[row])
        design = design._replace(counts=counts).pooled()
    return design


def drawn(scoring: Scoring, candidates: Candidates, rng: np.random.Generator, *, near: bool) -> Arrangement:
    """Return a random design that keeps the layout and lies in the region. Raise if none is found.

    Args:
        near: whether the runs take their values from the approximate design, and not from all candidates.
    """
    layout, ideal = scoring.layout, candidates.rounded
    for attempt in range(_ATTEMPTS):
        near = near and attempt < 4 and len(ideal.points) > 0
        points = ideal.points if near else candidates.points
        weights = ideal.weights if near else np.ones(len(points))
        # A cap leaves each row of `given` one setting, and the rest go to some of them.
        spare = layout.most - len(np.unique(layout.values, axis=0))
        chosen = np.argsort(-np.log(weights) - rng.gumbel(size=len(weights)) * rng.random())
        chosen = chosen[: min(1 + spare, 256 if near or layout.n <= 256 else 2 * scoring.size + 32)]
        points, weights = points[chosen], weights[chosen] / weights[chosen].sum()
        points = np.where(layout.shared, points[0], points)
        blocks = []
        for cluster in range(len(scoring.priors)):
            strata = np.flatnonzero(scoring.clusters.labels == cluster)
            plots = (
                _hard_values(layout, strata, points, weights, rng, turn > 3) for turn in range(4 + attempt)
            )
            tries = (_cluster(scoring, strata, each, points, weights, candidates, rng) for each in plots)
            if (runs := next(filter(None, tries), None)) is None:
                break
            blocks.append(runs)
        else:
            return scoring.arranged(*map(np.concatenate, zip(*blocks, strict=True)))
    held = "the values in `given`" if layout.given.any() else "the factors in `shared` and `hard`"
    raise DesignError(
        f"No run was found that keeps {str(scoring.rules) or 'the allowed combinations'}"
        + f" with {held}" * layout.tied
        + ". Loosen one of those, or widen a range."
    )


def _hard_values(
    layout: Layout,
    strata: np.ndarray,
    points: np.ndarray,
    weights: np.ndarray,
    rng: np.random.Generator,
    alike: bool,
) -> np.ndarray:
    """Draw a point for each of a cluster's strata, such that they agree within each plot in its hard factors.

    Args:
        alike: whether all get the same point, which keeps any constraint among the factors of different
            plots.
    """
    values = np.tile(points[rng.choice(len(points), p=weights)], (len(strata), 1))
    for columns, labels in () if alike else layout.plots:
        plots = np.unique(labels[strata], return_inverse=True)[1]
        if plots.any():
            chosen = rng.choice(len(points), plots.max() + 1, p=weights)
            values[:, columns] = points[chosen[plots]][:, columns]
    return values


def _cluster(
    scoring: Scoring,
    strata: np.ndarray,
    plots: np.ndarray,
    points: np.ndarray,
    weights: np.ndarray,
    candidates: Candidates,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Draw the runs of one cluster's strata from the weighted points. Return their points, counts and strata.

    The result is None if some run has no place under the values that `plots` has for the hard factors.
    """
    layout, rules = scoring.layout, scoring.rules
    if layout.capped:
        weights = weights * (points == plots[0])[:, layout.hard].all(axis=1) + 1e-12
    counts, held = rng.multinomial(layout.sizes[strata], weights / weights.sum()), layout.hard | layout.shared
    which, source = np.nonzero(counts)
    wanted = np.where(
        layout.given, layout.values[strata[which]], np.where(held, plots[which], points[source])
    )

    def within(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows, moved to keep their samples' gaps and the constraints, and whether each does."""
        spaced = rules.spaced(rows, ~layout.given)[: len(rows)]
        return rules.admitted(spaced, layout.easy)

    settings, inside = within(wanted)
    for i in np.flatnonzero(~inside):
        misses = (candidates.points != wanted[i])[:, ~layout.easy].sum(axis=1)
        others = candidates.points[np.argsort(misses + rng.random(len(misses)))[:64]]
        others, fit = within(np.where(layout.easy, others, wanted[i]))
        if not fit.any():
            return None
        settings[i] = others[fit.argmax()]
    if not layout.kept_by(settings, strata[which]):
        return None
    return settings, 1.0 * counts[which, source], strata[which]
