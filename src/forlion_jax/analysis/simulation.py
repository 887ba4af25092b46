"""Experiments that are simulated many times, and fitted as `fit` would fit them."""

from collections.abc import Sequence

import numpy as np

from ..backend.settings import placed_by_size
from ..base.errors import DesignError
from ..models.local.held import held_at_known
from ..models.responses.base import Units
from ..models.traits import ResponseKind
from ..parameters.names import shown_names
from ..space.rows import tallied
from ..study.blocking import absorbed_by
from ..study.runs import Runs
from ..study.study import Study
from .fitting.blocked import BlockedExperiment, MixedExperiment
from .fitting.estimation import residual_freedom
from .fitting.fitter import Fitter
from .fitting.simulated import Experiment, IndependentExperiment, LinearExperiment, Tally
from .precision import values_of_theta

MANY_EFFECTS = (
    "Each block's effect is fitted as a parameter. With small blocks that biases the estimates, and the "
    "tests reject too often, so these powers are too high. Plan for random blocks."
)
WITHOUT_PRIOR = "The simulated fits use the responses alone, and not the prior information."


def simulated(
    study: Study, runs: Runs, count: int, tests: Sequence[np.ndarray], sigma: float, alpha: float, seed: int
) -> tuple[Tally, str]:
    """Simulate some new runs and those already made `count` times. Return the tally, and remarks on it.

    Args:
        tests: a matrix L for each joint test, of L @ theta == 0.
    """
    draws, weights = values_of_theta(study)
    if np.ptp(draws[:, study.size :], axis=0).any():
        raise DesignError(
            "A `known` parameter differs among the values of theta, so no fit could know it. Give it one."
        )
    remarks = [WITHOUT_PRIOR * bool(len(study.prior_rows))]
    try:
        experiment = experiment_for(study, runs, sigma)
    except DesignError as error:
        tally = Tally(0, 0, np.zeros(study.size + len(tests), int), np.full(study.size, np.inf))
        return tally, " ".join(filter(None, [f"No sheet can be fitted. {error}", *remarks]))
    with placed_by_size(count * study.size):
        tally = experiment.tally(draws[:, : study.size], weights, count, tests, alpha, seed)
    if (absorbed := absorbed_by(study, runs)) is not None:
        tally = tally._replace(spread=np.where(absorbed.any(axis=1), np.inf, tally.spread))
    remarks = [_failures(tally, count), MANY_EFFECTS * is_biased_by_blocks(study, runs), *remarks]
    return tally, " ".join(filter(None, remarks))


def check_can_simulate(study: Study, runs: Runs) -> None:
    """Raise if there is no likelihood here to draw the runs' responses from and to fit them by."""
    response = study.traits.response
    if response is ResponseKind.SAMPLES:
        raise DesignError(
            "A population model is fitted by other programs, so it is not simulated here. Use "
            "`relative_standard_errors`, or simulate its run sheet in the program that will fit it."
        )
    if response is ResponseKind.UNKNOWN:
        raise DesignError(
            "This model has no likelihood to simulate from. Use `power` and `standard_errors`, or write it "
            "as a GLM, an MLM, a Nonlinear or a Likelihood."
        )
    if (
        response in (ResponseKind.OTHER, ResponseKind.CENSORED)
        and study.conditions.with_earlier(runs).is_blocked
    ):
        raise DesignError(
            "In blocks, a Likelihood is a frailty or mixed model, whose fit integrates over the blocks' "
            "effects and is left to other programs. Use `power` and `standard_errors`, which allow for the "
            "blocks."
        )


def is_biased_by_blocks(study: Study, runs: Runs) -> bool:
    """Return whether fixed block effects bias the fit, as they do for a binary or categorical response."""
    has_fixed_effects = (
        study.conditions.with_earlier(runs).is_blocked and study.conditions.covariance.is_fixed
    )
    return has_fixed_effects and study.traits.response in (ResponseKind.BINARY, ResponseKind.CATEGORY)


def experiment_for(study: Study, runs: Runs, sigma: float) -> Experiment:
    """Return the experiment that these new runs and those already made amount to."""
    theta, names = values_of_theta(study)[0][0], shown_names(study.names, study.size)
    local, runs = held_at_known(study.local, theta[study.size :]), study.conditions.with_earlier(runs)
    runs = runs.take(runs.counts > 0)
    runs = runs._replace(counts=np.maximum(runs.counts.round(), 1).astype(np.int64))
    if not runs.is_blocked:
        points, counts = tallied(runs.points, runs.counts)
        runs = Runs.of(points, counts.astype(np.int64))
    points, counts, blocks = runs

    def explain(draws: np.ndarray, setting: int) -> DesignError:
        """Return the error for a setting at which the model is not finite under one of these draws."""
        whole = np.hstack([draws, np.tile(theta[study.size :], (len(draws), 1))])
        return study.explain(study.local, whole, points[setting])

    ratios, estimated = study.conditions.covariance.ratios, theta[: study.size]
    if not study.traits.needs_theta:  # A linear model's fits have closed forms.
        rows = study.roots(study.local, theta[None], np.ones(1), points, None)[:, 0]
        if runs.is_blocked:
            return MixedExperiment(
                rows.repeat(counts, axis=0), blocks.repeat(counts, axis=0), names, sigma, ratios
            )
        return LinearExperiment(rows, counts, names, sigma)
    likelihood = local.responses_of(Units(points, np.arange(len(points)), counts), study.traits)
    if runs.is_blocked:
        fitter = Fitter(likelihood, names, explain)
        fitter.whiten_at(estimated)
        return BlockedExperiment(fitter, blocks, local.block_effects(np.zeros(local.shape)), sigma, ratios)
    responses = int(counts.sum()) * local.shape[0]
    freedom = residual_freedom(responses, study.size) if study.traits.needs_sigma else None
    return IndependentExperiment(Fitter(likelihood, names, explain, freedom), estimated, sigma)


def _failures(tally: Tally, count: int) -> str:
    """Return a sentence on why some of the sheets could not be fitted, if any could not."""
    if not (failed := count - tally.fitted):
        return ""
    kinds = {"the data were separated": tally.separated, "the fit did not converge": failed - tally.separated}
    seen = {kind: sheets for kind, sheets in kinds.items() if sheets}
    causes = ", and ".join(f"in {sheets:,} " * (len(seen) > 1) + kind for kind, sheets in seen.items())
    sheets = f"{count:,} sheet{'s' * (count != 1)}"
    return f"{failed:,} of {sheets} could not be fitted: {causes}. Use more runs or fewer terms."
