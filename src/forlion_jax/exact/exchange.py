"""The two methods that give independent runs: rounding alone, and rounding followed by exchanges."""

import itertools

import numpy as np

from ..solver.problem import Problem
from ..solver.support import Support, pooled
from .arrays.starts import array_starts
from .candidates import Candidates
from .comparison import Comparison
from .moves import Mover
from .placing import placed
from .repair import repaired
from .retries import Retries
from .rounding import apportion, round_design
from .rules import Rules

_ROUNDINGS = 20
_REFINING = 6e8  # the work to spend on the designs that the batch finds


def rounded(problem: Problem, design: Support, rules: Rules) -> Support:
    """Return the R package's rounding of a design, with as few changes as the rules and the targets need."""
    runs = _repaired_rounding(problem, design, rules)
    if rules.kept_by(runs):
        return runs
    candidates = Candidates(problem, rules.grid, design, np.random.default_rng(0))
    return placed(runs, candidates, rules, Comparison(problem, candidates.best_weights(), rules.n))


def exchanged(problem: Problem, design: Support, rules: Rules, effort: float, seed: int) -> Support:
    """Return the best exact design found, which is never worse than the `rounded` one.

    The search starts from roundings and from orthogonal arrays, goes on with a batch of exchanges if those
    are not good enough, and refines the best designs by local moves.
    """
    rng, first = np.random.default_rng(seed), rounded(problem, design, rules)
    candidates = Candidates(problem, rules.grid, design, rng)
    ideal = candidates.best_weights()
    comparison = Comparison(problem, ideal, rules.n)
    mover = Mover(candidates, rules, comparison)

    def improved(start: Support) -> Support:
        return mover.improve(placed(start, candidates, rules, comparison))

    arrays = [
        placed(array, candidates, rules, comparison) for array in array_starts(ideal, rules, comparison, rng)
    ]
    best = max([*arrays, first], key=mover.merit)
    if best is first or comparison.value(best) < -1e-6 * problem.size or len(best.points) > rules.settings:
        starts = [first, repaired(problem, apportion(ideal, rules.n), design, rules.grid)]
        starts = sorted([*map(improved, starts), *arrays], key=mover.merit, reverse=True)
        best, most = starts[0], mover.work + effort * _REFINING
        if not comparison.good(best):
            retried = Retries(ideal, candidates, rules, comparison).best_designs(starts, effort, rng)
            # Settings that are a gap apart hold each other in place, so other roundings are tried too.
            roundings = (_sampled(ideal, rules.n, rng) for _ in range(_ROUNDINGS * bool(rules.by_name)))
            for start in itertools.chain(retried, roundings):
                best = max(best, improved(start), key=mover.merit)
                if mover.work > most:
                    break
    return first if comparison.exact_value(first) > comparison.exact_value(best) else best


def _repaired_rounding(problem: Problem, design: Support, rules: Rules) -> Support:
    """Round a design to whole runs on the grid, and repair it if it cannot estimate the targets."""
    runs = round_design(problem, design, rules.grid, rules.n)
    return repaired(problem, runs, design, rules.grid) if len(runs.points) else runs


def _sampled(ideal: Support, n: int, rng: np.random.Generator) -> Support:
    """Return a random rounding: the whole part of each quota, and leftover runs drawn by the remainders."""
    counts, remainders = np.divmod(n * ideal.weights, 1)
    counts += rng.multinomial(n - int(counts.sum()), (remainders + 1e-9) / (remainders + 1e-9).sum())
    return pooled(ideal._replace(weights=counts))
