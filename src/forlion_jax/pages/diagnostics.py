"""The sections of a report on what a design cannot detect, how well it predicts, and its correlations."""

import numpy as np

from ..analysis.assessment import Assessment
from ..api.results.approximate import Design
from ..api.results.base import study_of
from ..base.errors import DesignError
from ..models.traits import ResponseKind
from ..parameters.draws import Draws
from ..parameters.prior import Prior
from ..report.tables import correlation, significant
from ..study.predictions import mean_model
from .comparison import blind_spots
from .findings import Findings
from .outlook import Outlook
from .page import Page

_MOST_EFFECTS = 80


def diagnostics(page: Page, result: Findings) -> None:
    """Add what a design for one model cannot detect, how well it predicts, and its correlations."""
    for outlook in result.outlooks.values():
        if not result.plan.has_own_units:
            blind_spots(page, outlook)
        if not (result.plan.has_own_units or outlook.assessment.absorbed):
            _predictions(page, result.design, outlook)
        _correlations(page, outlook.assessment)


def _predictions(page: Page, design: Design, outlook: Outlook) -> None:
    """Add the standard error of predictions over the region, and its fraction-of-design-space plot."""
    from ..report.plots import fraction_of_design_space

    if not outlook.assessment.estimates_all:
        return
    page.heading("How well it predicts")
    try:
        shares, variances = outlook.assessment.prediction_variances()
    except DesignError as error:
        page.warning(f"The prediction variance could not be found. {error}")
        return
    study = study_of(design)
    traits, relative = study.traits, outlook.sigma is None and study.traits.needs_sigma
    variances = variances * (outlook.sigma or 1.0) ** 2
    mean = "count" if traits.response is ResponseKind.COUNT else "mean"
    mean = "probability" if traits.response.is_category else mean
    half, worst = (significant(variances[i] ** 0.5, 2) for i in (len(shares) // 2, -1))
    subject = f"The standard error of the predicted {mean}"
    if mean_model(study.local).shape[0] > 1:
        subject = "The root of the predictions' summed variance"
    text = f"{subject} is {worst}{' standard deviations' * relative} at worst"
    text += "." if half == worst else f", and {half} or less in half of the region."
    averaged = isinstance(design.theta, Draws | Prior) and not outlook.assessment.is_linear
    page.paragraph(text + " That is at the mean of the parameters' values." * averaged)
    name = "prediction variance" + " / error variance" * relative
    caption = "The prediction variance that each share of the region stays under. A low, flat curve is best."
    page.drawn(lambda: fraction_of_design_space(shares, variances, name), "Fraction of design space", caption)


def _correlations(page: Page, assessment: Assessment) -> None:
    """Add the correlations among the effects, and with the interactions that the model leaves out."""
    from ..report.plots import correlations

    if not assessment.estimates_all:
        return
    names, omitted, matrix = assessment.correlations()
    if not names or len(names) + len(omitted) < 2:
        return
    page.heading("Correlations among effects")
    all_names, within_model = [*names, *omitted], np.triu(matrix[:, : len(names)], 1)

    def greatest(part: np.ndarray, offset: int) -> str:
        """Return in words the greatest correlation in the matrix's columns from `offset`, and its pair."""
        row, column = np.unravel_index(part.round(9).argmax(), part.shape)
        return f"{correlation(part.max())}, between {names[row]} and {all_names[column + offset]}"

    noun = "estimates" if assessment.effects is None else "terms"
    if within_model.max() >= 0.005:
        text = f"The greatest correlation among the {noun} is {greatest(within_model, 0)}. "
        text += "Near 1, two are hard to tell apart."
    else:
        text = f"The {noun} are uncorrelated, so each is estimated clear of the others."
    if omitted and (outside := matrix[:, len(names) :]).max() >= 0.005:
        text += (
            " An interaction that the model leaves out can, if it is real, pass for a term that it is "
            f"correlated with. The greatest such correlation is {greatest(outside, len(names))}."
        )
    elif omitted:
        text += " None is correlated with a two-factor interaction that the model leaves out."
    page.paragraph(text)
    omitted = omitted * (len(all_names) <= _MOST_EFFECTS)
    matrix = matrix[:, : len(names) + len(omitted)]
    if len(names) <= _MOST_EFFECTS and np.triu(matrix, 1).max() >= 0.005:
        caption = "Correlations, without their signs."
        caption += " To the right of the line are the interactions that the model leaves out." * bool(omitted)
        page.drawn(lambda: correlations(names, omitted, matrix), "Correlations", caption)
