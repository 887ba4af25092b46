"""The proof as a last step of the Python driver."""

import time
from collections.abc import Callable

from ...backend import deadline
from ...criteria.evaluation import Evaluation
from ..problem import Problem
from ..search.peaks import Peaks
from ..search.screen import enumerable
from ..state import State
from .branching import MOST_COMBINATIONS, Verdict, branch_and_bound

_UNCONVERGED = "the design did not converge"
_MARGIN = 0.9  # of the room between the highest peak and the tolerance. A wider margin is quicker to prove.


class Prover:
    """The runner of a solve's proofs, which has `seconds` for all of its attempts together.

    Attributes:
        obstacle: why the last bound is not proved, or None if it is.
    """

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self.obstacle: str | None = _UNCONVERGED

    def certify(self, state: State) -> State:
        """Try to prove the bound of a design that has passed the wide search.

        The state comes back with the proved excess, or with a higher peak. If neither is found, its excess
        is the greatest that was seen, and `obstacle` says why.
        """
        known = 1 + float(state.found.excess)
        ceiling = known * (1 + float(state.tol)) / (1 + float(state.excess))
        verdict = self._attempt(state.problem, state.problem.evaluate(state.design), known, _below(ceiling))
        peaks = state.found.peaks if verdict.peaks is None else verdict.peaks.joined(state.found.peaks)
        if verdict.ratio > ceiling:
            self.obstacle = _UNCONVERGED
        return state.replace(found=state.found._replace(peaks=peaks, excess=verdict.ratio - 1))

    def excess(self, problem: Problem, evaluation: Evaluation, known: float, tol: float) -> float:
        """Return the greatest excess of any design's sensitivity, to within `tol`. It is at least `known`."""
        aim = _below(1 + tol)
        return (
            self._attempt(problem, evaluation, 1 + known, lambda top: aim(top) or top * (1 + tol)).ratio - 1
        )

    def peaks(self, problem: Problem, evaluation: Evaluation, above: float) -> Peaks | None:
        """Search by branch and bound for a ratio greater than `above`, and return any peaks found."""
        verdict = self._attempt(problem, evaluation, 0.0, lambda top: above if top <= above else None)
        self.obstacle = _UNCONVERGED
        return verdict.peaks

    def _attempt(
        self, problem: Problem, evaluation: Evaluation, known: float, aim: Callable[[float], float | None]
    ) -> Verdict:
        """Run branch and bound if it can be run, charge its time, and record any obstacle.

        A region with no continuous factor needs none, since the search has evaluated all of it.
        """
        began, verdict = time.monotonic(), Verdict(known, _obstacle(problem))
        if problem.region.continuous and verdict.obstacle is None:

            def out_of_time() -> bool:
                return time.monotonic() - began > self._seconds or deadline.passed(deadline.ROUNDS)

            with deadline.until(None):  # the bound by search stands
                verdict = branch_and_bound(problem, evaluation, known, aim, out_of_time)
        self._seconds -= time.monotonic() - began
        self.obstacle = verdict.obstacle
        return verdict


def _below(ceiling: float) -> Callable[[float], float | None]:
    """Return an `aim` for `branch_and_bound`: most of the way from the highest known ratio to `ceiling`.

    The aim is None once the highest ratio has reached the ceiling.
    """
    return lambda top: top + _MARGIN * (ceiling - top) if top < ceiling else None


def _obstacle(problem: Problem) -> str | None:
    """Return the reason why no proof can be tried for this problem, or None."""
    region = problem.region
    if not region.every_piece:
        return "the region's pieces cannot all be listed"
    if not enumerable(region) or (region.continuous and region.combination_count > MOST_COMBINATIONS):
        return "there are too many combinations of levels"
    if not region.continuous:
        return None
    if "while" in problem.information.primitives:
        return "the model has a loop of unknown length, as a differential equation's solver does"
    if problem.information.mesh is not None:
        return "the draws are shared among devices"
    if problem.objective.terms.pooling.worst:
        return "under maximin, each draw's own optimum is known only by search"
    return None
