"""The test for poles in a range. No search lands on one exactly, but the design's points run toward it."""

import numpy as np
from jaxtyping import Float

from ...backend.arrays import Array, by_precision, namespace
from ...base.errors import DesignError
from ...criteria.matrices import traces
from ..problem import Problem
from ..support import Support


def refuse_poles(problem: Problem, design: Support, scales: np.ndarray) -> None:
    """Raise a DesignError if the information grows without limit near a point of the design."""
    for i, j in np.argwhere(_sharpness(problem, design, scales) > 1):
        if _rises(problem, design, i, j):
            raise DesignError(
                f"The information grows without limit near {problem.region.describe(design.points[i])}: "
                "the model has a pole there. Narrow the range to leave it out, or check theta."
            )


def at_a_pole(problem: Problem, design: Support, scales: Array) -> Array:
    """Return whether a point of the design is at a pole, for traced code, which cannot raise.

    Only the coordinate along which the information changes fastest is tested.
    """
    if not scales.size:
        return False
    sharpness = _sharpness(problem, design, scales)
    return (sharpness.max() > 1) & _rises(problem, design, *divmod(sharpness.argmax(), scales.shape[1]))


def _sizes(problem: Problem, design: Support) -> Float[Array, "points continuous"]:
    """Return the magnitude of each point's continuous coordinates, but at least 1% of their ranges."""
    region = problem.region
    return abs(design.points[:, region.continuous]).clip(1e-2 * (region.high - region.low))


def _sharpness(problem: Problem, design: Support, scales: Array) -> Float[Array, "points continuous"]:
    """Return a score that is above 1 where a step scale is so short that a pole may be near.

    In float64, that is shorter than 1e-10 of the coordinate's size. A point with no weight scores 0.
    """
    return (design.weights[:, None] > 0) * by_precision(1e-10, 2e-4) * _sizes(problem, design) / scales


def _rises(problem: Problem, design: Support, i: Array, j: Array) -> Array:
    """Return whether the information keeps rising as point i is approached along continuous factor j.

    Near a pole it does so from both sides, however close a probe comes.
    """
    region, sizes = problem.region, _sizes(problem, design)[i]
    distances = np.geomspace(by_precision(1e-5, 1e-3), by_precision(1e-9, 1e-5), 3)
    steps = np.append(distances, -distances)[:, None] * sizes * (np.arange(len(sizes)) == j)
    origins = design.points[i][None].repeat(len(steps), axis=0)
    probes = region.moved(origins, origins[:, region.continuous] + steps)
    roots = problem.roots(probes)
    whitened = traces(problem.evaluate(design).comparable(roots))
    # Beside a point that is all but on the pole, the rise shows only in some parameter's own information.
    amounts = namespace(roots).column_stack([whitened, (roots**2).sum(axis=1)]).reshape(2, len(distances), -1)
    return (amounts[:, 1:] > 1.3 * amounts[:, :-1]).all(axis=(0, 1)).any()
