"""The list of candidates that all the designs of a batch share, where runs are exchanged singly."""

import numpy as np

from ...backend.arrays import bucket
from ...space.rows import first_of_each
from ..candidates import Candidates
from .batched import NO_RUN, Restrictions, Rows
from .scoring import Scoring

STEP = 3e5  # the work for one step of the whole batch, in what is roughly a nanosecond on one core
_COMBINATIONS = 1024  # past this many, runs also change one coordinate at a time


class Shortlist:
    """The source of each round's list. It also sizes the batch, so that a step takes about `STEP`.

    Attributes:
        alone: whether runs choose from the list alone. Changes of one coordinate serve too where a list
            would hold too few of the combinations, and one factor can change by itself.
        designs, length: the number of designs in the batch, and of candidates in the list.
    """

    def __init__(self, scoring: Scoring, candidates: Candidates, known: np.ndarray) -> None:
        """Prepare lists of `candidates`, up to half of which are `known` good points if not all can fit."""
        self.scoring, self.candidates, problem = scoring, candidates, scoring.problem
        region, constraints = problem.region, problem.region.box.constraints
        self.alone = bool(
            (constraints is not None and (constraints.mixture or any(constraints.equal)))
            or problem.simulator  # the kernel would hold the model
            or region.table is not None
            or region.combination_count * 3 ** len(region.continuous) <= _COMBINATIONS
        )
        r, p, aimed = problem.rank, problem.size, problem.objective.aimed
        update = (0.4 + 0.6 * aimed) * r * r * p + 12 * r**3 * (r > 1) + 40 * (problem.groups > 1)
        self._gap_work = 4 * len(scoring.rules.gaps) * bool(scoring.rules.gaps.any())
        self._work = problem.groups * update + 4 + self._gap_work
        self.designs = int(np.clip(bucket(STEP / self._work / 64), 4, 32))
        most = min(512 if self.alone else 256, bucket(len(candidates.points)))
        self.length = max(min(bucket(STEP / self._work / self.designs), most), 32)
        known = known[first_of_each(known)]
        self._known = Rows(known, problem.roots(known))
        self._lots = 16 * scoring.log_worth(candidates.points, candidates.roots)

    def work(self, rows: int, neighbours: int) -> float:
        """Return the work of moving one of so many rows in one design, with so many neighbours to try."""
        problem = self.scoring.problem
        neighbour = self._work + problem.numbers * problem.size / 2 + 4 * problem.work + rows * self._gap_work
        return self.length * self._work + neighbours * neighbour + 8 * rows**2 * self.scoring.layout.capped

    def drawn(self, rng: np.random.Generator) -> tuple[Rows, Restrictions | None]:
        """Return a new list, and the rules that the kernel is to keep with it.

        The list is drawn at random, because the candidates of the highest sensitivity are much alike.
        """
        scoring, candidates = self.scoring, self.candidates
        rules, layout = scoring.rules, scoring.layout
        most_reused = self.length // 2 if len(candidates.points) > self.length else 0
        reused = rng.permutation(len(self._known.points))[:most_reused]
        lots = self._lots + rng.gumbel(size=len(self._lots))
        fresh = np.resize(np.argsort(-lots), self.length - len(reused))
        points = np.concatenate([self._known.points[reused], candidates.points[fresh]])
        roots = scoring.whitened(np.concatenate([self._known.roots[reused], candidates.roots[fresh]]))
        limits = rules.limits(points)
        if scoring.budget is not None and scoring.budget.any_number:
            last = np.argmax(np.append(False, np.isin(fresh[1:], fresh[0]))) or len(fresh) - 1
            place = len(reused) + last  # It is a repeat if there is one, and otherwise the least promising.
            points[place], roots[place], limits[place] = NO_RUN, 0.0, np.inf
        if not scoring.restricted:
            return Rows(points, roots), None
        gaps = rules.gaps if rules.gaps.any() else None
        settings = layout.most if layout.capped else None
        restrictions = Restrictions(limits, float(rules.most or rules.n), gaps, settings)
        return Rows(points, roots), restrictions
