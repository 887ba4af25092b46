"""The ascent to the peaks, with the host evaluating only the starts that are still worth it."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from ...backend.arrays import padded
from ...backend.kernels import Kernel
from ...criteria.evaluation import Evaluation
from ...space.box import Box
from ..problem import Problem
from ..search import bfgs
from .stencils import STEP, stencil_at

_ROWS = 64
_MOST_STEPS = 60
_MET = 0.1  # starts that are within so many step scales of each other are on one peak


class Summits(NamedTuple):
    """The places where some ascents stopped, with their log ratios and their step scales.

    Attributes:
        steep: for each factor, whether the gradient there promised a gain that no step found, as at a jump.
    """

    points: Float[np.ndarray, "points factors"]
    logs: Float[np.ndarray, " points"]
    scales: Float[np.ndarray, "points continuous"]
    steep: Bool[np.ndarray, "points continuous"]

    def take(self, index: np.ndarray) -> "Summits":
        """Return the summits at `index`."""
        return Summits(*(field[index] for field in self))


class Care(NamedTuple):
    """The settings for how closely an ascent is to find its peak.

    Attributes:
        slack: the share of the excess that may be left ungained, besides a small share of `tol`.
        step: the step of the finite differences, in step scales.
        flatness: one over the curvature that is assumed in each direction, until a step has shown it.
    """

    slack: float
    step: float = STEP
    flatness: float = 1.0


IN_A_ROUND, FOR_THE_BOUND = Care(0.02), Care(1e-4)


def ascended(
    problem: Problem,
    evaluation: Evaluation,
    starts: np.ndarray,
    scales: np.ndarray,
    care: Care,
    known: Summits | None = None,
    movable: np.ndarray | None = None,
) -> Summits:
    """Return the `known` summits, and the peak above each start. Those that meet a higher one are left out.

    Args:
        movable: for each start, the coordinates that may change. By default, all may.
    """
    known = known or Summits(starts[:0], np.empty(0), scales[:0], np.empty(scales[:0].shape, bool))
    movable = np.ones(scales.shape, bool) if movable is None else movable
    for first in range(0, len(starts), _ROWS):
        part = slice(first, first + _ROWS)
        summits = _ascend_batch(problem, evaluation, starts[part], scales[part], movable[part], care, known)
        known = Summits(*map(np.concatenate, zip(known, summits, strict=True)))
    return known


def _ascend_batch(
    problem: Problem,
    evaluation: Evaluation,
    starts: np.ndarray,
    scales: np.ndarray,
    movable: np.ndarray,
    care: Care,
    known: Summits,
) -> Summits:
    """Return the summits above one batch of starts, by BFGS with gradients from finite differences.

    A start that comes close to a higher one, or to a higher `known` summit, is left out.
    """
    region, count = problem.region, len(starts)
    going, merged, scales = np.ones(count, bool), np.zeros(count, bool), scales.copy()
    logs, gradients, trials = np.zeros(count), np.zeros(scales.shape), starts
    pieces, state = padded(region.with_pieces(starts), _ROWS), None
    log_ratios, promised = functools.partial(_log_ratios, evaluation), np.zeros(count)
    for _ in range(_MOST_STEPS):
        stencil = stencil_at(problem, evaluation, trials[going], scales[going], movable[going], care.step)
        logs[going], gradients[going] = log_ratios(stencil.roots), stencil.slopes(log_ratios)
        if state is None:
            units, state = padded(stencil.scales, _ROWS), bfgs.first_state(region.box, pieces)
            state = state._replace(inverse=state.inverse * care.flatness)
            scales = stencil.scales.copy()
        # A step that gains far less than it promised may have crossed a valley, and left its own peak behind.
        logs = np.where(logs < state.log[:count] + 0.01 * promised, np.minimum(logs, state.log[:count]), logs)
        higher = going & (logs > state.log[:count])
        scales[higher] = stencil.scales[higher[going]]
        best = np.maximum(np.where(going, logs, -np.inf), state.log[:count])
        top = max(best.max(), known.logs.max(initial=0.0))
        # Only a peak that may be the highest needs many digits.
        enough = problem.tol / 10 + care.slack * top + 0.03 * (top - best)
        measured = trials[:, region.continuous], logs, gradients, enough
        state, sites = ascent_turn_kernel(
            region.box,
            pieces,
            units,
            state,
            *(padded(a, _ROWS) for a in measured),
            padded(~going, _ROWS, True),
        )
        points = region.clipped(starts, state.sites.T[:count])
        trials = region.clipped(starts, sites[:count])
        promised = np.abs(((sites - state.sites.T) / units * state.slope.T).sum(axis=1))[:count]
        merged |= going & _meets_a_higher(problem, Summits(points, best, scales, going), known)
        # A finite-difference gradient is a little off, so near a peak it promises gains that no step makes.
        going &= ~state.done[:count] & ~merged & (promised > np.where(higher, 1e-3 * problem.tol, enough))
        if not going.any():
            break
    assert state is not None
    sites, last_gradients = points[:, region.continuous], state.slope.T[:count] * scales / units[:count]
    free = np.where(last_gradients > 0, sites < region.high, sites > region.low)
    steep = free & (last_gradients**2 > 30 * enough[:, None])
    return Summits(points, best, scales, steep).take(~merged)


def ascent_arguments(problem: Problem, width: int) -> tuple[Any, ...]:
    """Return arguments with the shapes that `ascent_turn_kernel` gets, for pieces of this `width`."""
    region = problem.region
    pieces = np.zeros((_ROWS, width))
    sites, logs, state = pieces[:, region.continuous], np.zeros(_ROWS), bfgs.first_state(region.box, pieces)
    return region.box, pieces, sites, state, sites, logs, sites, logs, logs > 0


def _log_ratios(evaluation: Evaluation, roots: np.ndarray) -> np.ndarray:
    """Return log(sensitivity / limit) for each root, clipped so that it is not infinite."""
    return np.log(np.clip(evaluation.ratios(roots), 1e-300, 1e300))


def _meets_a_higher(problem: Problem, climbers: Summits, known: Summits) -> np.ndarray:
    """Return which climbers are close to a higher climber or `known` summit that has the same levels."""
    region = problem.region
    points = region.standard(np.vstack([known.points, climbers.points]))
    logs, scales = np.append(known.logs, climbers.logs), np.vstack([known.scales, climbers.scales])
    ranks, climbing = np.argsort(np.argsort(-logs, kind="stable")), slice(len(known.logs), None)
    sites, levels = points[:, region.continuous], region.combination_keys(points)
    near = (np.abs(sites[climbing, None] - sites) <= _MET * np.minimum(scales[climbing, None], scales)).all(
        axis=2
    )
    return (near & (levels[climbing, None] == levels) & (ranks[climbing, None] > ranks)).any(axis=1)


@Kernel
def ascent_turn_kernel(
    box: Box,
    points: jax.Array,
    units: jax.Array,
    state: bfgs.State,
    sites: jax.Array,
    logs: jax.Array,
    gradients: jax.Array,
    enough: jax.Array,
    stopped: jax.Array,
) -> tuple[bfgs.State, jax.Array]:
    """Take in what was measured at the trial `sites`, and return the new state and the next sites to try."""
    accuracy = bfgs.Accuracy(enough, 0.0, 0.1)  # type: ignore[arg-type]
    logs = jax.numpy.where(stopped, state.log, logs)
    state = bfgs.advanced(box, accuracy, points, units.T, state, sites.T, logs, gradients.T)
    return state, bfgs.trial_sites(box, points, units.T, state).T
