"""The best design on given points under the criterion itself, where the rounds see only its surrogate."""

from ..forlion import BUILT_IN, Steps, improve
from ..problem import Problem
from ..rank import criterion_value
from ..support import Support
from ..weights.newton import newton
from .multipliers import update_multipliers
from .prune import nearly_singular

_LIGHT = 1e-4


def reoptimise(
    problem: Problem, design: Support, tol: float, steps: Steps | None = BUILT_IN
) -> tuple[Problem, Support]:
    """Improve a design without adding points. Return the problem with its new multipliers, and the design.

    If `steps` is None, only the weights change.
    """

    def improved(problem: Problem, design: Support) -> Support:
        """Return the design with its points merged and moved, unless `steps` is None."""
        return design if steps is None else improve(steps, problem, design, min(tol, 1e-6))

    design = improved(problem, newton(problem, design, tol))
    for _ in range(3):
        problem, design = update_multipliers(problem, design, tol / 10, tol, improved)
    return problem, design


def without_light_points(
    steps: Steps, problem: Problem, design: Support, tol: float
) -> tuple[Problem, Support]:
    """Drop the points of very small weight, if they only stood in for multipliers that had not settled.

    Return the problem and the design, which are unchanged if the criterion needs those points.
    """
    heavy = design.weights > _LIGHT
    if problem.objective.smooth or heavy.all():
        return problem, design
    updated, fewer = reoptimise(problem, design.take(heavy), tol, steps)
    as_good = criterion_value(problem, fewer) > criterion_value(problem, design) - problem.size * tol / 10
    return (updated, fewer) if as_good and problem.fits(fewer) else (problem, design)


def without_ridge(steps: Steps, problem: Problem, design: Support, tol: float) -> tuple[Problem, Support]:
    """Return the problem with a ridge of 0 and the design improved for it, if that is far from singular.

    Such a design needs no ridge, and its bound is then the textbook's. Otherwise both are returned unchanged.
    """
    ridge = problem.objective.terms.ridge
    if ridge is None or not ridge.any() or nearly_singular(problem, design):
        return problem, design
    ridgeless = problem.replace(objective=problem.objective.with_ridge(0 * ridge))
    improved = improve(steps, ridgeless, newton(ridgeless, design, tol * 1e-3), min(tol, 1e-6))
    if len(improved.points) < len(design.points) or nearly_singular(problem, improved):
        return problem, design
    return ridgeless, improved
