"""The sections of a report on the values that a design assumes, and on what a wrong guess would cost."""

from collections.abc import Sequence

import numpy as np

from ..analysis.inference.curves import panels
from ..api.guess import Guess
from ..api.results import wording
from ..api.results.approximate import Design
from ..api.results.base import details_of, study_of
from ..api.results.fitted import Bootstrap, Fit, analysed_of, fit_summary, response_label
from ..base.errors import DesignError
from ..criteria.base import criterion_traits
from ..parameters.draws import Draws
from ..parameters.prior import Prior, Rules
from ..report.tables import counted
from ..space.pool import sample_points
from ..space.region import Region
from ..space.space import times_of
from .findings import Findings
from .page import Page
from .plan import Plan

_OVER = {
    "expected": "for the information averaged over",
    "bayes": "on average over",
    "maximin": "in the worst case among",
}


def pilots(page: Page, result: Findings) -> None:
    """Add the fit to each aim's pilot."""
    for aim in result.plan.aims:
        if aim.fit is None:
            continue
        page.heading(result.plan.of_aim(aim.name, "The pilot"))
        page.table(fit_summary(aim.fit, digits=4))
        if isinstance(aim.theta, Bootstrap):
            resampling = analysed_of(aim.fit).pilot.resampling
            page.paragraph(f"The bootstrap has {counted(len(aim.theta.matrix), 'draw')}, {resampling}.")


def guesses(page: Page, result: Findings) -> None:
    """Add what the design assumes of theta, and a plot of its efficiency under other plausible values."""
    design, final, fit = result.design, result.exact or result.design, result.plan.aims[0].fit
    study = study_of(design)
    if design.theta is None or not (study.traits.needs_theta or study.aim.is_one_quantity):
        return
    draws = _some_draws(design, fit)
    page.heading("The guess that it rests on" if draws is None else "What a wrong guess would cost")
    if isinstance(design.theta, np.ndarray):
        values = wording.theta_line(design).partition(" ")[2]
        source = "the pilot's estimates" if fit else f"these values: {values}"
        page.paragraph(f"The design takes the parameters to have {source}.")
        if (aim := result.plan.aims[0]).expected is not None:
            _assumed_curve(page, aim.expected, aim.responses, result.plan)
    else:
        values = "the prior" if isinstance(design.theta, Prior) else "the draws"
        page.paragraph(f"The design is chosen to do best {_OVER[design.robust]} {values} of the parameters.")
    if draws is not None:
        caption = "The design against the best one for each plausible value of the parameters."
        if 0 < (usable := _usable(design, draws)).sum() < len(usable):
            left_out = counted(int((~usable).sum()), "value")
            caption += f" Left out: {left_out} at which the model is not defined."
            draws = _like(draws, draws.matrix[usable], draws.weights[usable])
        page.drawn(lambda: final.plot_efficiencies(draws), "Efficiency across draws", caption)


def _assumed_curve(page: Page, guess: Guess, responses: Sequence[str], plan: Plan) -> None:
    """Add the plot of the mean that the design assumes, through the responses that the config expects."""
    from ..report import fits

    count, is_share = guess.mean.size, guess.mean.kind.is_category
    names = responses if len(responses) == count else [f"{responses[0]} {j + 1}" for j in range(count)]
    page.paragraph("Those values come from the responses that the config expects.")
    if shown := panels(guess.mean, plan.space, guess.points, guess.expected, names, None):
        caption = (
            "The assumed mean, with a dot for each expected response. Check that it is plausible all along."
        )
        page.drawn(
            lambda: fits.fit(shown, response_label(responses, is_share), is_share),
            "The assumed curve",
            caption,
        )


def _some_draws(design: Design, fit: Fit | None) -> Draws | None:
    """Return plausible values of theta to plot the efficiency at, or None if theta is a single guess.

    Each value costs a solve, so a large model gets fewer.
    """
    theta, p = design.theta, len(design.information)
    most = 128 if p <= 8 and criterion_traits(design.criterion).is_determinant else 24 if p <= 24 else 8
    most = min(most, 24) if details_of(design).conditions.amount or Region(design.space).constrained else most
    most = 8 if times_of(design.space) else most
    if theta is None or isinstance(theta, np.ndarray):
        return None if fit is None else Draws.from_normal(fit, draws=most)
    if isinstance(theta, Draws) and len(theta.matrix) <= most:
        return theta
    if isinstance(theta, Prior):
        matrix = Rules(theta).sobol(128, 0).matrix[:most]
    else:
        equal = np.ptp(theta.weights) == 0
        matrix = np.random.default_rng(0).choice(theta.matrix, most, replace=not equal, p=theta.weights)
    return _like(theta, matrix)


def _like(theta: Draws | Prior, matrix: np.ndarray, weights: np.ndarray | None = None) -> Draws:
    """Return the rows of `matrix` as draws with the same parameter names as `theta`."""
    return Draws(matrix if theta.names is None else dict(zip(theta.names, matrix.T, strict=True)), weights)


def _usable(design: Design, draws: Draws) -> np.ndarray:
    """Return whether the model is defined at each draw, judged at a sample of points in the region.

    A normal sample about the estimates may hold values whose cumulative logits cross, for example.
    """
    study = study_of(design, draws, "bayes")
    points = sample_points(study.region, 256)

    def is_defined(theta: np.ndarray) -> bool:
        """Return whether the information is finite at all the points under this theta."""
        try:
            study.roots(study.local, theta[None], np.ones(1), points, None)
        except DesignError:
            return False
        return True

    return np.array(list(map(is_defined, study.in_order(draws))))
