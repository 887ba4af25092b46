"""From a rounded design to one that keeps the rules, and on to the best that exchanges can find."""

import numpy as np

from ..solver.problem import Problem
from ..solver.support import Support, pooled
from . import batched
from .candidates import Candidates
from .comparison import Comparison
from .moves import Mover
from .placing import placed
from .repair import repaired
from .rounding import apportion, round_design
from .rules import Rules

_MOST_RESTARTS = 60
_EFFORT = 3e9  # to spend on restarts
_GOOD_ENOUGH = 1e-4  # a loss of efficiency that is not worth any


def rounded(problem: Problem, design: Support, rules: Rules) -> Support:
    """The R package's rounding, with as few changes as the rules and the targets need."""
    runs = _repaired_rounding(problem, design, rules)
    if rules.kept_by(runs):
        return runs
    candidates = Candidates(problem, rules.grid, design, np.random.default_rng(0))
    return placed(runs, candidates, rules, Comparison(problem, candidates.best_weights(), rules.n))


def exchanged(problem: Problem, design: Support, rules: Rules, most_settings: int, seed: int) -> Support:
    """The best exact design found, which is never worse than the `rounded` one."""
    rng, first = np.random.default_rng(seed), rounded(problem, design, rules)
    candidates = Candidates(problem, rules.grid, design, rng)
    ideal = candidates.best_weights()
    comparison = Comparison(problem, ideal, rules.n)
    mover = Mover(candidates, rules, comparison, most_settings)

    def better(runs: Support, start: Support) -> Support:
        return max(runs, mover.improve(placed(start, candidates, rules, comparison)), key=mover.merit)

    def good(runs: Support) -> bool:
        return comparison.value(runs) > -_GOOD_ENOUGH * problem.size

    best = better(mover.improve(first), repaired(problem, apportion(ideal, rules.n), design, rules.grid))
    together = batched.suits(candidates, rules) and most_settings >= rules.n and not good(best)
    for start in (
        batched.exchange_in_batch(best, ideal, candidates, rules, comparison, rng) if together else ()
    ):
        best = better(best, start)
    for restart in range(_MOST_RESTARTS // (6 if together else 1)):
        if mover.effort > _EFFORT or good(best):
            break
        best = better(best, _shaken(best, candidates, rng) if restart % 2 else _sampled(ideal, rules.n, rng))
    return first if comparison.exact_value(first) > comparison.exact_value(best) else best


def _repaired_rounding(problem: Problem, design: Support, rules: Rules) -> Support:
    runs = round_design(problem, design, rules.grid, rules.n)
    return repaired(problem, runs, design, rules.grid) if len(runs.points) else runs


def _sampled(ideal: Support, n: int, rng: np.random.Generator) -> Support:
    """The whole part of each quota, and the leftover runs at random."""
    counts, remainders = np.divmod(n * ideal.weights, 1)
    counts += rng.multinomial(n - int(counts.sum()), (remainders + 1e-9) / (remainders + 1e-9).sum())
    return pooled(ideal._replace(weights=counts))


def _shaken(runs: Support, candidates: Candidates, rng: np.random.Generator) -> Support:
    """A run from each of a few settings, sent anywhere."""
    moved = rng.choice(len(runs.points), min(len(runs.points), int(rng.integers(2, 6))), replace=False)
    new = rng.integers(len(candidates.points), size=len(moved))
    shaken = runs.extended(candidates.points[new], candidates.roots[new])
    shaken.weights[moved] -= 1
    shaken.weights[len(runs.points) :] = 1
    return pooled(shaken)
