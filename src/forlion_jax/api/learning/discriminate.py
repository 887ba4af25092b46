"""The call that finds the design that best tells a model from its rivals."""

from typing import Any

import numpy as np

from ...backend.settings import entry_point
from ...base.checks import number, read_seed, sequence, shares
from ...base.errors import DesignError
from ...criteria.kinds.rivalry import Rivalry
from ...discrimination.study import Discrimination
from ...models.base import Model
from ...solver.drivers.python_driver import Settings
from ...space.space import Space
from ...study.conditions import Conditions
from ...study.study import TOL
from ..optimal import solved_design
from ..results.approximate import Design


@entry_point
def discriminate(
    model: Model,
    space: Space,
    theta: Any,
    rivals: Any,
    *,
    weights: Any = None,
    tol: float = TOL,
    seed: Any = 0,
) -> Design:
    """Find the design on which a model differs most from its rivals, however those are fitted.

    For normal errors this is the T-optimal design, and otherwise the KL-optimal one. Its bound rests on each
    rival's closest parameters, which are searched for from many guesses about its start.

    Args:
        model, theta: the model that is taken to be true, and its parameters as a vector or a dict. Errors
            whose size it leaves open have the variance 1.
        space: the region that the settings come from.
        rivals: a list of pairs `(model, start)`, each with a guess at that rival's parameters. A linear
            rival's may be None. Any `known` parameters keep their values.
        weights: one for each rival; equal by default. They are scaled to sum to 1.
        tol, seed: as for `optimal_design`.

    Returns:
        A `Design` whose `value` is the weighted sum of the least Kullback-Leibler divergences per run. Its
        `rivals` has the closest parameters of each, and its `information` is the true model's.

    Raises:
        DesignError: for bad input, and if a rival contains the true model.

    Example:
        The line closest to x^2 is 1/2, and misses by 1/2 at each of three settings.

        >>> space = fl.Space({"x": fl.Continuous(-1, 1)})
        >>> curve, line = fl.Linear.from_formula("x + I(x**2)", space), fl.Linear.from_formula("x", space)
        >>> design = fl.discriminate(curve, space, [0, 0, 1], [(line, None)])
        >>> design.weights.round(2).tolist(), round(design.value, 3)
        ([0.25, 0.5, 0.25], 0.125)
    """
    listed = sequence("`rivals`", rivals)
    listed = [listed] if len(listed) == 2 and isinstance(listed[0], Model) else listed
    if not listed or not all(
        isinstance(pair, list | tuple) and len(pair) == 2 and pair[0] for pair in listed
    ):
        raise DesignError(
            "`rivals` must be a list of pairs, each with a model and a start: [(model, start)]."
        )
    weights = shares("`weights`", np.ones(len(listed)) if weights is None else weights, len(listed), "rival")
    settings = Settings(number("`tol`", tol, positive=True), read_seed(seed))
    criterion = Rivalry(tuple(map(tuple, listed)), weights)
    study = Discrimination.against(criterion, model, space, theta, Conditions(), settings.tol)
    criterion.rivals = tuple((pair[0], rival.start) for pair, rival in zip(listed, study.rivals, strict=True))
    return solved_design(study, None, settings)
