"""The call that finds the fixed design with the greatest information gain."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ...backend.settings import entry_point
from ...base import limits
from ...base.checks import number, read_seed, whole
from ...base.errors import DesignError, PrintedWarning, warn
from ...bayesian.candidates import Candidates
from ...bayesian.fixed import Points, Search
from ...bayesian.gain import gain_kernel, summary
from ...bayesian.priors import prior_of
from ...criteria.kinds.gain import InformationGain
from ...exact.grid import Grid
from ...models.base import Model
from ...models.response_model import ResponseModel, check_has_variance
from ...parameters.draws import Draws
from ...parameters.prior import Prior, Rules
from ...report.printing import Printing
from ...space.space import Space
from ...study.runs import Runs
from ...study.study import Study
from ..exact import exact_design
from ..optimal import optimal_design
from ..progress import shows_progress
from ..results.base import measured
from ..results.exact import ExactDesign
from .adaptive import check_unlimited
from .gain import NOT_FINITE, Gain, ceiling_note, sizes_for

_DRAWS_FOR_A_START = 32


@entry_point
@shows_progress("Choosing runs")
def gain_design(
    model: Model,
    space: Space,
    prior: Prior | Draws,
    n: int,
    *,
    grid: Mapping[str, Any] | None = None,
    seed: Any = 0,
    effort: float = 1.0,
    progress: bool | None = None,
) -> ExactDesign:
    """Find `n` runs with the greatest expected information gain about theta.

    The search starts from the Bayes D-optimal design and from random ones. It is stochastic, and gives no
    bound on how close to optimal its result is.

    Args:
        model, prior: as for `information_gain`.
        space: the region that the runs come from.
        n: the number of runs, which may be fewer than the parameters.
        grid: as for `exact_design`.
        seed: a whole number or a key.
        effort: how long the search goes on, as a multiple of the usual.
        progress: as for `optimal_design`.

    Returns:
        An `ExactDesign` whose `value` is its gain in nats, estimated afresh, with the error
        `criterion.standard_error`. Its `efficiency` is NaN.

    Example:
        The slope of a line through 0 is best learnt at the far end of the range.

        >>> space = fl.Space({"x": fl.Discrete([0, 1, 2])})
        >>> design = fl.gain_design(fl.Linear(lambda x: x), space, fl.Draws([[0], [1]]), 3)
        >>> design.points.tolist(), design.counts.tolist()
        ([[2.0]], [3])
    """
    limits.SIMULATED_RUNS.check("A design for information gain", n := whole("The number of runs", n, 1))
    effort, rng = number("`effort`", effort, positive=True), np.random.default_rng(read_seed(seed))
    study = Study.of(model, space, prior)
    check_has_variance(study.bound, "The information gain")
    check_unlimited(space, "A design for information gain")
    source, drawn_from = ResponseModel.of(study.bound).for_simulation(), prior_of(study.bound, np.float64)
    settings, candidates = Grid(study.region, grid), Candidates.of(space, np.dtype(np.float64))
    search = Search(source, drawn_from, candidates, settings, effort, rng)
    key, sizes = jax.random.key(rng.integers(2**31)), sizes_for(source, None)
    search.prepare(n)
    gain_kernel.prepare(source, drawn_from, np.zeros((n, len(space.names))), key, sizes)
    if (points := search.best_runs(n, _bayes_runs(study, n, grid, rng))) is None:
        raise DesignError(NOT_FINITE)
    points = settings.standard(points)
    gain = Gain(*summary(gain_kernel(source, drawn_from, points, key, sizes)))
    if not np.isfinite(gain.value):
        raise DesignError(NOT_FINITE)
    if note := ceiling_note(gain, drawn_from) if gain.at_ceiling else "":
        warn(note, PrintedWarning)
    runs = Runs.of(points[np.lexsort(points.T[::-1])], np.ones(n, int)).pooled()
    fields = measured(study, runs, study.at(runs), note=note, origin="rounded", printing=Printing())
    fields |= {"value": float(gain.value), "criterion": InformationGain(float(gain.standard_error))}
    return ExactDesign(**fields, counts=runs.counts, efficiency=math.nan, grid=settings.by_name)


def _bayes_runs(study: Study, n: int, grid: Any, rng: np.random.Generator) -> Points | None:
    """Return the runs that would have the greatest gain if every posterior were normal, if they are found.

    They maximise the mean of log det(P + M) over a few draws, where P is the prior's precision.
    """
    draws = Rules(study.theta).sobol(1024, 0) if isinstance(study.theta, Prior) else study.sample()
    estimated = study.in_order(draws)[:, : study.size]
    covariance = np.atleast_2d(np.cov(estimated.T, aweights=draws.weights, ddof=0))
    sizes = np.where(
        np.ptp(estimated, axis=0) > 0, np.sqrt(covariance.diagonal()), 1e-6 * np.abs(estimated[0])
    )
    scales = np.outer(*[np.where(sizes > 0, sizes, 1e-9)] * 2)
    precision = np.linalg.inv(covariance / scales + 1e-3 * np.eye(study.size)) / scales
    count = 4 if study.costly else _DRAWS_FOR_A_START
    few = draws.matrix[rng.choice(len(draws.matrix), count, p=draws.weights)]
    few_draws = Draws(few if draws.names is None else dict(zip(draws.names, few.T, strict=True)))
    options: dict[str, Any] = {"robust": "bayes", "n": n, "tol": 1e-2, "progress": False}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # This is only a start.
            design = optimal_design(
                study.model, study.space, few_draws, prior_information=precision, **options
            )
            exact = exact_design(design, n, grid=grid, effort=0.25, progress=False)
    except DesignError:  # The information need not be finite everywhere, as the gain is.
        return None
    return exact.points.repeat(exact.counts, axis=0)
