"""The best design in a layout, by iterated local search."""

import itertools

import numpy as np
from jaxtyping import Float

from ...solver.problem import Problem
from ...solver.support import Support
from ..candidates import Candidates
from ..comparison import Comparison
from ..rules import Rules
from .layout import Layout
from .moves import Moves
from .retries import TiedRetries
from .scoring import Arrangement, Scoring
from .starts import drawn

_FEW_ROWS, _FEW_STRATA = 8, 4  # up to here, the batched exchange is not worth compiling
_WORK = 2e9
_PATIENCE, _PATIENCE_IF_COSTLY = 10, 60  # starts without a gain. A costly model has no batch to try more.
_GAIN = 1e-6  # the least gain in efficiency that counts


def best_arrangements(
    problem: Problem,
    design: Support,
    rules: Rules,
    layout: Layout,
    absorbed: Float[np.ndarray, "parameters directions"],
    effort: float,
    seed: int,
    earlier: Arrangement | None = None,
) -> list[Arrangement]:
    """Return the best design found, and the first start. Either is left out if it breaks a rule.

    Args:
        design: the approximate design.
        absorbed: the directions in theta that fixed blocks absorb, as columns.
        earlier: a design to start from. With no effort, it is only refined, and that alone is returned.
    """
    rng = np.random.default_rng(seed)
    candidates = Candidates(problem, rules.grid, design, rng)
    comparison = Comparison(problem, design, layout.n)
    scoring = Scoring(comparison, rules, layout, absorbed, candidates.scales)
    # The batch cannot keep a cap across strata, so that search rests on the moves alone.
    effort *= (longer := 4 if layout.capped and len(layout.sizes) > _FEW_STRATA else 1)
    moves, budget = Moves(scoring, candidates, rng), effort * _WORK
    first = scoring.arranged(*earlier[:3]) if earlier else drawn(scoring, candidates, rng, near=True)
    if not effort:
        return [moves.improved(first, _WORK / 20)]
    costly = problem.simulator is not None
    best, batched = moves.improved(first, budget / (2 if costly else 8), roughly=costly), list[Arrangement]()
    many = len(best.points) > _FEW_ROWS or len(layout.sizes) > _FEW_STRATA or layout.ratio
    if many and not costly and not comparison.enough(scoring.merit(best)):
        batched = list(
            itertools.islice(TiedRetries(scoring, candidates, rng).best_designs(best, effort / longer), 4)
        )

    idle, scoring.work, merit = 0, 0.0, scoring.merit(best)
    patience, budget = effort * (_PATIENCE_IF_COSTLY if costly else _PATIENCE), budget * (2 if costly else 1)
    # The batch has tried far more changes than can be made here, unless it left out a rule or a factor.
    enough = batched and not (scoring.restricted or layout.shared.any())
    for turn in range(len(batched)) if enough else itertools.count():
        if turn and (scoring.work > budget or idle >= patience or merit > -_GAIN * problem.size):
            break
        if turn < len(batched):
            start = batched[turn]
        elif turn % (6 if batched else 3) == 0:
            start = drawn(scoring, candidates, rng, near=turn % 2 == 0)
        else:
            start = moves.perturbed(best)
        reached = scoring.merit(improved := moves.improved(start, budget, roughly=costly))
        idle = 0 if reached > merit + _GAIN * problem.size else idle + 1
        best, merit = (improved, reached) if reached > merit else (best, merit)
    best = moves.improved(best, scoring.work + budget / 4) if costly else best
    return [
        finalist
        for finalist in (moves.joined(best), first)
        if not scoring.breaches(finalist.points[None], finalist.counts)[0]
    ]
