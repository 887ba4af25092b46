"""The natural unit of each continuous factor at each point."""

from jaxtyping import Float

from ...backend.arrays import Array, by_precision, loop, namespace, tiny
from ...backend.subroutines.marking import subroutine
from ...criteria.evaluation import Evaluation
from ...criteria.matrices import traces
from ...space.neighbours import shifts
from ..problem import Problem
from ..support import Support


@subroutine
def step_scales(
    problem: Problem, design: Support, evaluation: Evaluation
) -> Float[Array, "points continuous"]:
    """Return how far each point must move along each factor for its information to change by its own size.

    Steps are measured in these, since the range is a poor unit where only a thousandth of it matters.
    They only scale steps, so a difference quotient is accurate enough.
    """
    xp, region = namespace(design.weights), problem.region
    width, sites = region.high - region.low, design.points[:, region.continuous]
    if not sites.size:
        return sites
    here = _comparable(problem, evaluation, design.roots).repeat(sites.shape[1], axis=0)
    sizes = traces(here).reshape(sites.shape)
    signs = [1, -1] if region.constrained or problem.switch_count else [1]  # a constraint may bar either

    def measure(state: tuple[Array, ...]) -> tuple[Array, ...]:
        """Estimate the scales from these steps, and shorten any that changed the information too much."""
        steps, _, _, tries = state
        probes = xp.concatenate([shifts(region, design.points, sign * steps[:, None]) for sign in signs])
        there = _comparable(problem, evaluation, problem.roots(probes.reshape(-1, probes.shape[-1])))
        squares = traces(there - xp.tile(here, (len(signs), 1, 1))).reshape(-1, *sites.shape)
        # A change that is far greater one way than the other is a jump, which says nothing of the scale.
        least, most = squares.min(axis=0), squares.max(axis=0)
        squares = xp.where((least > 0) & (most > 100 * least), least, most) if problem.switch_count else most
        change = xp.where(sizes > 0, xp.sqrt(squares / (sizes + tiny())), 0.0)
        scales = xp.minimum(xp.abs(steps) / (2 * change + 1e-30), width / 2)
        shorter = xp.where(change < 0.1, steps, steps * by_precision(1e-4, 3e-2))
        return shorter, scales, (change >= 0.1).any(), tries + 1

    steps = xp.where(sites - region.low < width / 2, 1, -1) * by_precision(1e-5, 1e-3) * width
    scales = loop(lambda state: state[2] & (state[3] < 3), measure, (steps, steps, True, 0))[1]
    return xp.maximum(scales, by_precision(1e-13, 1e-6) * width)


def typical(scales: Float[Array, "points continuous"], design: Support) -> Float[Array, " continuous"]:
    """Return each factor's median step scale, over the design's points that have weight."""
    xp, used = namespace(scales), design.weights > 0
    return xp.sort(xp.where(used[:, None], scales, xp.inf), axis=0)[used.sum() // 2]


def _comparable(problem: Problem, evaluation: Evaluation, roots: Array) -> Array:
    """Return the points' information in a form whose differences can be measured.

    A square root may come from a decomposition, and so jump from point to point. Its matrix Z'Z does not, and
    is returned in its place.
    """
    whitened = evaluation.comparable(roots)
    if problem.rank < problem.size:
        return whitened
    grouped = whitened.reshape(len(roots), problem.groups, problem.rank, problem.size)
    return (grouped.mT @ grouped).reshape(roots.shape)
