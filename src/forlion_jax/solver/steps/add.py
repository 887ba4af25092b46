"""Adding the peaks of the sensitivity to a design."""

from ...backend.arrays import Array, by_precision, namespace, when
from ..problem import Problem
from ..rank import spanning
from ..search.peaks import Peaks
from ..support import Support


def add(problem: Problem, design: Support, peaks: Peaks) -> Support:
    """At weight 0, for the next step to weigh. A design that is far off gives way to one made afresh."""

    def afresh(wider: Support) -> Support:
        xp, rows = namespace(wider.weights), len(wider.weights)
        wider = Support(*(field[: len(design.weights) + problem.capacity] for field in wider))
        if problem.objective.plain:
            wider = spanning(problem, wider.points, wider.roots)
        else:
            wider = wider.reweighted(xp.where(wider.roots.any(axis=(1, 2)), 1.0, 0.0))
        return wider.in_rows(rows) if problem.slots else wider

    return when(_far_off(problem, peaks), afresh, design.extended(peaks.points, peaks.roots))


def _far_off(problem: Problem, peaks: Peaks) -> Array:
    """Whether updating the design would lose more digits than starting again. A thin ridge inflates peaks."""
    if problem.runs:
        return False
    return peaks.ratios.max(initial=0.0) >= by_precision(1e6, 1e3) * problem.objective.penalty**2
