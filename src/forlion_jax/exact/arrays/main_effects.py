"""The approximate design that an orthogonal array gives a linear model of main effects.

It is D-optimal, and has far fewer points than the solver would gather among so many equally good ones.
"""

import itertools
import math

import numpy as np

from ...space.factors import Discrete
from ...space.space import Space, constraints_of, table_of
from .orthogonal import MOST_RUNS, levels_of, orthogonal_array

_FEW = 256  # combinations, among which the solver needs no help


def main_effects_start(space: Space, size: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the points and equal weights of the smallest array found for a model of main effects.

    The result is None unless `size` parameters could be just the intercept and the main effects, the region
    is unconstrained and has many combinations, and some array has a column for every factor.
    """
    if table_of(space) is not None or space.mixture or constraints_of(space) or len(space.names) < 3:
        return None
    factors = space.factors.values()
    every = [f.codes if isinstance(f, Discrete) else np.array([f.low, f.high]) for f in factors]
    ends = [
        codes if getattr(f, "labels", None) else np.unique([codes.min(), codes.max()])
        for f, codes in zip(factors, every, strict=True)
    ]
    levels = next((sets for sets in (every, ends) if 1 + sum(len(codes) - 1 for codes in sets) == size), None)
    counts = [len(codes) for codes in levels or ()]
    if levels is None or math.prod(counts) <= _FEW or min(counts) < 2:
        return None
    step = math.lcm(*(a * b for a, b in itertools.combinations(counts, 2)))
    for runs in range(-(-size // step) * step, MOST_RUNS + 1, step):
        columns = orthogonal_array(runs, counts)
        spare = {s: [column for column in columns if levels_of(column) == s] for s in counts}
        if all(len(spare[s]) >= counts.count(s) for s in spare):
            return np.column_stack([codes[spare[len(codes)].pop(0)] for codes in levels]), np.full(
                runs, 1 / runs
            )
    return None
