"""The exchange from end to end: its starts, a batch of retries, and the refinement of the best designs."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...solver.problem import Problem
from ...solver.support import Support
from ...space.neighbours import has_products
from ..budget import Budget
from ..candidates import Candidates
from ..comparison import Comparison
from ..layout import Layout
from ..rules import Rules
from .moves import LocalSearch
from .retries import Retries
from .scoring import Arrangement, Scoring
from .shortlist import Shortlist
from .starts import drawn, from_arrays, random_rounding, roundings
from .trials import Trials

_FEW_ROWS, _FEW_STRATA = 8, 4  # up to here, a batch without a list is not worth compiling
_WORK = 2e9  # the budget of a search at an effort of 1, in the units of `Scoring.work`
_REFINED = 6  # of the batch's best designs. Under a gap, refining can change their order, so all may be.
_FOR_EVERY_PRODUCT = 20  # the budgets that the last sweeps may take, which try each product in each place
_PATIENCE, _PATIENCE_IF_COSTLY = 10, 60  # starts without a gain. A costly model has no batch to try more.


class Task(NamedTuple):
    """What an exchange is to find, whatever the criterion.

    Attributes:
        absorbed: the directions in theta that fixed blocks absorb, as columns.
        singly: whether nothing ties a run to another, so that each can be exchanged by itself for any
            candidate. The search can then start from roundings and arrays, and try long lists of candidates.
        budget: what the runs may cost. If their number is open, the layout's is only where the search starts.
    """

    rules: Rules
    layout: Layout
    absorbed: Float[np.ndarray, "parameters directions"]
    singly: bool
    seed: int
    budget: Budget | None = None


def best_arrangements(
    problem: Problem, design: Support, task: Task, effort: float, earlier: Arrangement | None = None
) -> list[Arrangement]:
    """Return the best design found, and the first start. Either is left out if it breaks a rule.

    Args:
        design: the approximate design.
        earlier: a design to start from. With no effort, it is only refined, and that alone is returned.
    """
    exchange = _Exchange(problem, design, task)
    scoring, search = exchange.scoring, exchange.search
    firsts = [scoring.arranged(*earlier[:3])] if earlier else exchange.first_starts()
    if not effort:
        return list(filter(scoring.is_allowed, [search.improved(firsts[0], _WORK / 20)]))
    best = search.joined(exchange.best_from(firsts, effort))
    return list(filter(scoring.is_allowed, [best, firsts[0]]))


class _Exchange:
    """One search for the best design in a layout.

    Attributes:
        ideal: the approximate design that exact ones are compared with.
        costly: whether the model is costly, so that small moves are left to the end.
        roughly: whether they are left so, as are the swaps for every product of a long table.
    """

    def __init__(self, problem: Problem, design: Support, task: Task) -> None:
        self.task, self.rng = task, np.random.default_rng(task.seed)
        self.costly = problem.simulator is not None
        self.roughly = self.costly or has_products(problem.region)
        self.candidates = Candidates(problem, task.rules.grid, design, self.rng)
        self.ideal = self.candidates.best_weights() if task.singly and not task.budget else design
        self.comparison = Comparison(problem, self.ideal, task.layout.n)
        self.scoring = Scoring(
            self.comparison, task.rules, task.layout, task.absorbed, self.candidates.scales, task.budget
        )
        self.search = LocalSearch(
            self.scoring, Trials(self.scoring, self.candidates, self.rng, task.singly), self.rng
        )

    def first_starts(self) -> list[Arrangement]:
        """Return roundings of the approximate design or, if runs are tied together, a draw from it."""
        if self.task.singly:
            return roundings(self.scoring, self.candidates, self.ideal)
        return [drawn(self.scoring, self.candidates, self.rng, near=True)]

    def best_from(self, firsts: list[Arrangement], effort: float) -> Arrangement:
        """Return the best design found from these starts, from orthogonal arrays and from further tries."""
        scoring, layout, singly = self.scoring, self.task.layout, self.task.singly
        # The batch cannot keep a cap across strata, so that search rests on the moves alone.
        longer = 4 if layout.capped and len(layout.sizes) > _FEW_STRATA else 1
        budget = effort * longer * _WORK
        arrays = from_arrays(scoring, self.candidates, self.ideal, self.rng) if singly else []
        best = max([*arrays, firsts[0]], key=scoring.preference)
        if best is not firsts[0] and scoring.merit(best) > -scoring.setting_cost:
            return best  # An array is as good as the approximate design.
        until = np.inf if singly else budget / (2 if self.costly else 8)
        starts = [self.search.improved(first, until, roughly=self.roughly) for first in firsts]
        starts = sorted([*starts, *arrays], key=scoring.preference, reverse=True)
        best, scoring.work = starts[0], 0.0
        is_good = self.comparison.enough(scoring.merit(best))
        most = None if singly and self.task.rules.gaps.any() else _REFINED
        batched = [] if is_good else list(itertools.islice(self._batched(starts, effort), most))
        if not (is_good and singly):
            best = self._retried(best, batched, effort * longer)
        last = budget / 2 if self.costly else _FOR_EVERY_PRODUCT * budget
        return self.search.improved(best, scoring.work + last) if self.roughly else best

    def _batched(self, starts: list[Arrangement], effort: float) -> Iterator[Arrangement]:
        """Yield the best designs of a batch of retries, or none where a batch is not worth its time."""
        layout, shortlist = self.task.layout, None
        if self.task.singly:
            beside = self.task.rules.beside(starts[0].points)
            known = np.vstack([*(start.points for start in starts), self.ideal.points, beside])
            shortlist = Shortlist(self.scoring, self.candidates, known)
        many = len(starts[0].points) > _FEW_ROWS or len(layout.sizes) > _FEW_STRATA or layout.ratios.any()
        if shortlist or (many and not self.costly):
            runs = int(max(start.counts.sum() for start in starts))
            retries = Retries(self.scoring, self.candidates, shortlist, self.rng, runs)
            yield from retries.best_designs(starts, effort)

    def _retried(self, best: Arrangement, batched: list[Arrangement], effort: float) -> Arrangement:
        """Return the best of `best` and the refined `batched` designs, and then of new and perturbed ones.

        The batch has tried far more changes than can be made here, so the search ends with its designs unless
        it left out a rule or a factor. Settings that are a gap apart hold each other in place even there.
        """
        scoring, layout, singly = self.scoring, self.task.layout, self.task.singly
        patience = effort * (_PATIENCE_IF_COSTLY if self.costly and not singly else _PATIENCE)
        if singly:
            patience = 2 * patience + len(batched)
            ends_with_batch = scoring.is_allowed(best) and not self.task.rules.gaps.any()
            budget = (0.3 if ends_with_batch else 0.6) * effort * _WORK
        else:
            budget = (2 if self.costly else 1) * effort * _WORK
            ends_with_batch = bool(batched) and not (scoring.restricted or layout.shared.any())
        idle, scoring.work, score = 0, 0.0, scoring.preference(best)
        for turn in range(len(batched)) if ends_with_batch else itertools.count():
            if turn and (scoring.work > budget or idle >= patience):
                break
            start = batched[turn] if turn < len(batched) else self._another_start(best, turn, bool(batched))
            improved = self.search.improved(start, budget, roughly=self.roughly)
            reached = scoring.preference(improved)
            idle = 0 if reached > score + scoring.setting_cost else idle + 1
            best, score = (improved, reached) if reached > score else (best, score)
            if scoring.merit(best) > -scoring.setting_cost:
                break
        return best

    def _another_start(self, best: Arrangement, turn: int, after_batch: bool) -> Arrangement:
        """Return a random rounding, or a perturbation of the best design, or now and then a new design."""
        if self.task.singly and turn % 4 == 1 and not self.scoring.breaches(best):
            return random_rounding(self.scoring, self.candidates, self.ideal, self.rng)
        if turn % (6 if after_batch else 3) == 0:
            return drawn(self.scoring, self.candidates, self.rng, near=turn % 2 == 0)
        return self.search.perturbed(best)
