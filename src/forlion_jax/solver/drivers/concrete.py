"""`solve` for arguments that are numbers: the Python driver's rounds, with the traced driver's result."""

import dataclasses
from typing import Any

import jax
import numpy as np

from ...backend.arrays import Array, padded
from ...backend.kernels import LEAST, USUAL, Kernel
from ...backend.settings import eagerly, entry_point
from ...base.errors import DesignError
from ...models.costly.simulator import Simulator
from ...space.pool import sample_points
from ...space.region import Region
from ..forlion import Steps, improve
from ..problem import Problem
from ..rank import estimates_all
from ..search.screen import Pools
from ..state import State
from ..steps.prune import independent
from ..steps.replaced import MalformedStep
from ..steps.step_scales import step_scales
from ..support import Support, pooled
from ..weights.newton import newton
from .python_driver import Outcome, Settings, bounded, optimum
from .solution import Ended, Settled, settled
from .start import NotEstimable


@entry_point
def python_rounds(
    steps: Steps, problem: Problem, slots: int, seed: int, start: Any, tol: float, max_rounds: int
) -> Ended:
    """Run the Python driver in float64. Where it would explain a failure, return an excess that marks it."""
    rounds: list[int] = []
    settings = Settings(
        tol=tol,
        seed=seed,
        steps=dataclasses.replace(steps, lbfgsb=steps.lbfgsb and "host"),
        out_of_time=lambda: len(rounds) >= max_rounds,
        on_round=lambda state: rounds.append(state.rounds),
    )
    with eagerly(), np.errstate(all="ignore"):
        try:
            problem = _for_the_host(problem)
            outcome = _in_slots(optimum(problem, settings, _admitted(problem, start)), settings, slots)
            return _ended(outcome, slots, len(rounds))
        except MalformedStep:
            raise
        except DesignError as error:
            return _failed(problem, slots, np.inf if isinstance(error, NotEstimable) else np.nan, len(rounds))


def _for_the_host(problem: Problem) -> Problem:
    """Return the problem with what the Python driver needs. The draws are sent to the device just once.

    A simulator traces the user's function afresh, which it cannot do if that closes over traced arrays.
    """
    information = problem.information
    draws, weights = jax.device_put((information.draws, information.weights))
    simulated = information.costly and not jax.tree.leaves(information.local)
    return problem.replace(
        information=dataclasses.replace(information, draws=draws, weights=weights),
        simulator=Simulator(Region(problem.space)) if simulated else None,
        names=tuple(map(str, range(problem.size))),
        explain=_not_finite,
    )


def _not_finite(point: np.ndarray) -> DesignError:
    """Return the error for a point whose information is not finite."""
    return DesignError(f"The information is not finite at {point}.")


def _admitted(problem: Problem, start: tuple[Array, Array] | None) -> tuple[np.ndarray, np.ndarray] | None:
    """Move a start into the region. Return None if no point of it has both a place there and some weight."""
    if start is None:
        return None
    points, inside = problem.region.admitted(np.asarray(start[0], float))
    weights = np.asarray(start[1], float)
    used = inside & (weights > 0) & np.isfinite(weights)
    return (points[used], weights[used] / weights[used].sum()) if used.any() else None


def _in_slots(outcome: Outcome, settings: Settings, slots: int) -> Outcome:
    """Drop the lightest points until the design fits, and if any had to go, find its bound again."""
    problem = outcome.problem
    design = pooled(outcome.design._replace(points=problem.region.standard(outcome.design.points)))
    if len(design.points) <= slots:
        return outcome._replace(design=design)
    design = independent(problem, design)
    while len(design.points) > slots:
        index = np.arange(len(design.points))
        fewer = (design.take(index != i) for i in np.argsort(design.weights))
        if (chosen := next((trial for trial in fewer if estimates_all(problem, trial)), None)) is None:
            raise NotEstimable(f"No {slots} of the optimum's points can estimate the model.")
        design = newton(problem, chosen, 1e-3)
    moved = improve(settings.steps, problem, design, min(settings.tol, 1e-6))
    design = moved if len(moved.points) <= slots else design  # a user's step may add points
    return bounded(settings.steps, State.first(problem, Pools(problem, settings.seed), design, settings.tol))


def _ended(outcome: Outcome, slots: int, rounds: int) -> Ended:
    """Pad the design. As under a trace, the rounding error of its sensitivity counts against its bound."""
    problem, design = outcome.problem, outcome.design
    evaluation = problem.evaluate(design)
    error = abs(design.weights @ evaluation.ratios(design.roots) - 1)
    excess = outcome.excess + error if error < 0.1 / problem.size else np.inf
    scales = padded(step_scales(problem, design, evaluation), slots)
    return Ended(design.in_rows(slots), scales, design.points[:1], evaluation.value, excess, rounds)


def _failed(problem: Problem, slots: int, excess: float, rounds: int) -> Ended:
    """Return a design of one point, which is NaN only if the region is empty."""
    try:
        point = sample_points(problem.region, 1)
    except DesignError:
        point = np.full((1, len(problem.region.space.names)), np.nan)
    design = Support(point, np.ones(1), np.full((1, *problem.information.shape), np.nan))
    scales = np.ones((slots, len(problem.region.continuous)))
    return Ended(design.in_rows(slots), scales, point, np.nan, excess, rounds)


def settled_on_device(problem: Problem, rival: Problem | None, ended: Ended) -> Settled:
    """Finish the Python driver's design as a traced solve would, in the caller's precision."""
    dtype = jax.numpy.result_type(float)
    with jax.core.eval_context(), np.errstate(over="ignore"):  # not `eagerly`, which would set float64
        arrays = jax.tree.map(lambda leaf: np.asarray(leaf, dtype), ended)
        return _settle_kernel.on_device(problem, rival, arrays._replace(rounds=np.asarray(ended.rounds)))


@Kernel.with_effort(lambda problem, *_: LEAST if problem.slots * problem.work < 2**12 else USUAL)
def _settle_kernel(problem: Problem, rival: Problem | None, ended: Ended) -> Settled:
    """Sort and polish the design, and keep the Hessian that its derivatives need."""
    return settled(problem, rival, ended, keep_hessian=True)
