"""Gradients in the factors by finite differences, from two more evaluations of the model along each."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...criteria.evaluation import Evaluation
from ...space.space import times_of
from ..problem import Problem

# This step, in step scales, stands clear of an ODE solver's noise. A derivative's error is about its square.
STEP = 0.02
_ATTEMPTS = 6


class Stencil(NamedTuple):
    """The roots at some points, and at two probes from each point along each continuous factor.

    Attributes:
        steps: the distance to the first probe. It is negative where there is no room above.
        multiples: where the second probe is, in steps: at -1 if there is room, or else at 2. It is 0 where
            none was needed, since the sensitivity falls steeply away from an end of the range.
        scales: the step scales that these roots show.
    """

    roots: Float[np.ndarray, "points rows parameters"]
    probes: Float[np.ndarray, "2 points continuous rows parameters"]
    steps: Float[np.ndarray, "points continuous"]
    multiples: Float[np.ndarray, "points continuous"]
    scales: Float[np.ndarray, "points continuous"]

    def parabolas(self, function: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, ...]:
        """Return a function of the root at each point, and its linear and quadratic terms for one step."""
        here, there = function(self.roots), function(self.probes.reshape(-1, *self.roots.shape[1:]))
        first, second = np.nan_to_num(there.reshape(*self.probes.shape[:3], *here.shape[1:]) - here[:, None])
        multiples = self.multiples.reshape(*self.steps.shape, *[1] * (here.ndim - 1))
        quadratic = (second - multiples * first) / 2  # t (t - 1) is 2, both at t = -1 and at t = 2
        return here, first - quadratic, quadratic

    def slopes(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Return the gradient in the continuous factors of a scalar function of the root, at each point."""
        return self.parabolas(function)[1] / self.steps


def stencil_at(
    problem: Problem,
    evaluation: Evaluation,
    points: np.ndarray,
    scales: np.ndarray,
    wanted: np.ndarray,
    step: float = STEP,
) -> Stencil:
    """Evaluate the model at the points and beside them, with shorter steps wherever it changes too much.

    Args:
        scales: a guess at the step scales.
        wanted: the coordinates to step along. The others get a derivative of 0.
        step: the most step scales that a step may be.
    """
    region = problem.region
    sites, width = points[:, region.continuous], region.high - region.low
    low, high = region.box.ends(region.with_pieces(points))
    signs, twice = np.ones(sites.shape), (sites > low) & (sites < high)
    for _ in range(_ATTEMPTS):
        # Rounded to a power of 4, a step is likely to be the one that was taken here before.
        lengths = np.maximum(4.0 ** np.floor(np.log2(step * scales) / 2), 1e-14 * np.abs(sites))
        room = np.where(signs > 0, high - sites, sites - low) >= 2 * lengths
        steps = np.clip(sites + np.where(room, signs, -signs) * lengths, region.low, region.high) - sites
        behind = (sites - steps >= low) & (sites - steps <= high) & (signs > 0)
        multiples = np.where(behind, -1.0, 2.0) * (twice & wanted)
        stencil = Stencil(*_probed(problem, points, steps * wanted, multiples), steps, multiples, scales)

        # The model need not be defined beyond a constraint.
        lost_first, lost_second = ~np.isfinite(stencil.probes).all(axis=(3, 4))
        signs, twice = np.where(lost_first, -signs, signs), twice & ~lost_second
        shown, too_long = _shown_scales(problem, evaluation, stencil, step)
        scales = np.where(wanted & ~lost_first, np.clip(shown, 1e-13 * width, width / 2), scales)
        here, rises, _ = stencil.parabolas(evaluation.ratios)
        gentle = (rises != 0) & (rises > -20 * (steps / scales) ** 2 * here[:, None])
        gentle &= ~twice & ((sites <= low) | (sites >= high)) & ~lost_second
        twice |= gentle
        if not (lost_first | lost_second | too_long | gentle).any():
            break
    return stencil._replace(scales=scales)


def _probed(
    problem: Problem, points: np.ndarray, steps: np.ndarray, multiples: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the roots at the points and at their probes. A probe that does not move is not evaluated."""
    region, distances = problem.region, np.stack([steps, multiples * steps])
    side, i, j = np.nonzero(distances)
    sites = points[i][:, region.continuous] + distances[side, i, j, None] * np.eye(steps.shape[1])[j]
    all_roots = problem.unchecked_roots(np.vstack([points, region.clipped(points[i], sites)]))
    roots = problem.checked(points, all_roots[: len(points)])
    probes = np.broadcast_to(roots[:, None], (*distances.shape, *roots.shape[1:])).copy()
    probes[side, i, j] = all_roots[len(points) :]
    return roots, probes


def _shown_scales(
    problem: Problem, evaluation: Evaluation, stencil: Stencil, step: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the step scales that a stencil shows, and where its step was too long for them.

    At the top of a concentration's curve, the information's derivative is 0, and only its curvature shows
    the scale.
    """

    def comparable(roots: np.ndarray) -> np.ndarray:
        """Return a vector for each root that is smooth in the factors: the whitened root, or its matrix."""
        grouped = evaluation.comparable(roots).reshape(len(roots), problem.groups, problem.rank, problem.size)
        return (grouped if expands_roots(problem) else grouped.mT @ grouped).reshape(len(roots), -1)

    sizes, linear, quadratic = (np.linalg.norm(part, axis=-1) for part in stencil.parabolas(comparable))
    linear, quadratic = (
        part / (sizes[:, None] + 1e-150) * (sizes[:, None] > 0) for part in (linear, quadratic)
    )
    bent = quadratic > 8 * STEP**2
    bend = np.where(bent, np.sqrt(2 * quadratic), np.minimum(np.sqrt(2 * quadratic), step))  # or noise
    share = np.maximum(2 * linear, bend)  # of a step scale, in a step
    share = np.where(share > 0.2, np.maximum(share, 1), share)  # so long a step may have passed everything
    return np.abs(stencil.steps) / (share + 1e-30), bent | (linear > 2 * STEP)


def expands_roots(problem: Problem) -> bool:
    """Return whether a root is smooth. A decomposition can jump, and sorted times exchange its rows."""
    return problem.rank < problem.size and not times_of(problem.region.space)
