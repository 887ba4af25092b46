"""A design to return if a time limit leaves no time for the rounds.

It needs only the model's roots and NumPy, so it waits for no kernel but the one that evaluates the model.
"""

from collections.abc import Iterator

import numpy as np

from ...backend import deadline
from ...space.rows import row_keys
from ..problem import Problem
from ..rank import SOUND, conditioning, spanning, whole_rows
from ..search.peaks import Peaks
from ..search.screen import Pools
from ..steps.add import add
from ..support import Support
from ..weights.newton import newton

_FEWEST = 8  # points in the first sample
_TURNS_ON_THE_WHOLE_POOL = 12
_ACCURACY = 1e-2


def stopgaps(problem: Problem, pools: Pools) -> Iterator[Support]:
    """Yield ever better designs that estimate the model, on a sample of the narrow pool that doubles.

    The first comes from about twice as many evaluations as a design must have points.
    """
    points = _shuffled(problem, pools.narrow.pool.points())[: problem.room]
    count = max(2 * -(-problem.size // problem.rank), _FEWEST)
    roots, design, turns = problem.roots(points[:0]), None, 0
    while turns < _TURNS_ON_THE_WHOLE_POOL:
        roots = np.concatenate([roots, problem.roots(points[len(roots) : count])])
        count, turns = min(2 * count, len(points)), turns + (len(roots) == len(points))
        if design is not None:
            deadline.check()
            yield (design := _improved(problem, design, points, roots))
            continue
        spanned = spanning(problem, points[: len(roots)], roots)
        if conditioning(whole_rows(problem, spanned)).min() > SOUND:
            yield (design := spanned)
        elif turns:
            return


def _shuffled(problem: Problem, points: np.ndarray) -> np.ndarray:
    """Return the points in a random order, but with those that share one integration side by side."""
    schedule = problem.schedule
    conditions = points if schedule is None else np.delete(points, schedule.columns, axis=1)
    distinct, places = np.unique(row_keys(conditions), return_inverse=True)
    return points[np.argsort(np.random.default_rng(0).permutation(len(distinct))[places], kind="stable")]


def _improved(problem: Problem, design: Support, points: np.ndarray, roots: np.ndarray) -> Support:
    """Return the design with the sample's most sensitive points added, and with new weights."""
    ratios = problem.evaluate(design).ratios(roots)
    highest = np.argsort(-ratios)[: max(problem.size, _FEWEST)]
    return newton(problem, add(problem, design, Peaks(points, roots, ratios).take(highest)), _ACCURACY)
