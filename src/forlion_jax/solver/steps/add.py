"""The step that adds the peaks of the sensitivity to a design."""

from ...backend.arrays import Array, by_precision, namespace, when
from ..problem import Problem
from ..rank import spanning
from ..search.peaks import Peaks
from ..support import Support


def add(problem: Problem, design: Support, peaks: Peaks) -> Support:
    """Return the design with the peaks added at weight 0, for the next step to weigh.

    A design that is far from the optimum gives way to one that is made afresh from its points and the peaks.
    """

    def afresh(wider: Support) -> Support:
        """Return equal weights on the design's points and the first peaks, or on a few that span them."""
        xp, rows = namespace(wider.weights), len(wider.weights)
        wider = Support(*(field[: len(design.weights) + problem.capacity] for field in wider))
        if problem.objective.plain:
            wider = spanning(problem, wider.points, wider.roots)
        else:
            wider = wider.reweighted(xp.where(wider.roots.any(axis=(1, 2)), 1.0, 0.0))
        return wider.in_rows(rows) if problem.slots else wider

    return when(_far_off(problem, peaks), afresh, design.extended(peaks.points, peaks.roots))


def _far_off(problem: Problem, peaks: Peaks) -> Array:
    """Return whether updating the design would lose more digits than starting again.

    A thin ridge inflates the peaks, so the threshold grows with the penalty.
    """
    if problem.runs:
        return False
    return peaks.ratios.max(initial=0.0) >= by_precision(1e6, 1e3) * problem.objective.penalty**2
