"""The page `report.html`, which shows the design in plain words and plots, with all that repeats it."""

import hashlib
import importlib.metadata
import platform
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from ..analysis.assessment import Assessment
from ..analysis.inference.curves import panels
from ..api.guess import Guess
from ..api.results import wording
from ..api.results.approximate import Design
from ..api.results.base import details_of, study_of
from ..api.results.exact import ExactDesign
from ..api.results.fitted import Bootstrap, Fit, analysed_of, fit_summary, response_label
from ..api.rounding import rounding_plot
from ..api.score import efficiency
from ..backend.settings import entry_point
from ..base.errors import DesignError, listing
from ..criteria.base import criterion_traits
from ..exact.grid import Grid
from ..models.traits import ResponseKind
from ..parameters.draws import Draws
from ..parameters.names import shown_names
from ..parameters.prior import Prior, Rules
from ..report.tables import Summary, at_least, correlation, counted, percent, significant
from ..space.pool import sample_points
from ..space.region import Region
from ..space.space import set_size_of, times_of
from ..study.predictions import mean_model
from .comparison import beside_the_best, blind_spots
from .findings import Findings
from .opening import study_section
from .outlook import Outlook
from .page import Page
from .plan import Plan
from .questionnaire import d_error_line, levels_shown

_LARGEST_ATTACHMENT = 2**22
_MOST_EFFECTS = 80
_SHORT_TABLE = 12
_EFFORT = 0.05  # for the designs that are only marks on a plot
_OVER = {
    "expected": "for the information averaged over",
    "bayes": "on average over",
    "maximin": "in the worst case among",
}


@entry_point
def report(result: Findings) -> str:
    """Return the HTML of the whole report."""
    plan = result.plan
    page = Page(f"Experimental design: {plan.path.stem}")
    if note := result.note():
        better = " This is the best design that was found, and a better one may exist."
        page.warning(note + better * (not result.optimal.converged))
    cautions = [result.plan.of_aim(name, outlook.caution) for name, outlook in result.outlooks.items()]
    for message in filter(None, [*result.warnings, *cautions]):
        page.warning(message)
    study_section(page, plan)
    _verdict(page, plan, result)
    # A long table of runs would keep the power off the first screens.
    if not (is_long := result.exact is not None and len(result.exact.points) > _SHORT_TABLE):
        _runs(page, plan, result)
    power_heading = "Precision" if plan.response_kind is ResponseKind.SAMPLES else "Power"
    for name, outlook in result.outlooks.items():
        _power(page, outlook, result.plan.of_aim(name, power_heading))
    if is_long:
        page.heading("The settings")
        _runs(page, plan, result)
    if result.exact is not None and set_size_of(plan.space) > 1:
        page.heading("How often each level is shown")
        page.table(levels_shown(result.exact))
    if result.rival is not None:
        beside_the_best(page, result, result.rival)
    if not plan.is_compromise:
        _diagnostics(page, result)
    _pilots(page, result)
    (_aims if plan.is_compromise else _guesses)(page, result)
    page.part("Technical details")
    for name, outlook in result.outlooks.items():
        _precision(page, outlook.exact, outlook.sigma, result.plan.of_aim(name, "Standard errors"))
    _optimality(page, plan, result)
    _repetition(page, plan, result.source)
    return page.text()


def _diagnostics(page: Page, result: Findings) -> None:
    """Add what a design for one model cannot detect, how well it predicts, and its correlations."""
    for outlook in result.outlooks.values():
        if not _has_own_units(result.plan):
            blind_spots(page, outlook)
        if not (_has_own_units(result.plan) or outlook.assessment.absorbed):
            _predictions(page, result.design, outlook)
        _correlations(page, outlook.assessment)


def _has_own_units(plan: Plan) -> bool:
    """Return whether a run is a subject or a choice set."""
    return plan.response_kind in (ResponseKind.SAMPLES, ResponseKind.CHOICE)


def _verdict(page: Page, plan: Plan, result: Findings) -> None:
    """Add what the plan is, and how good.

    Runs in blocks or with given values cannot reach the efficiency of free ones, so that comes second.
    """
    design, exact = result.design, result.exact
    page.heading("The runs to make")
    share = percent(result.mean_efficiency()) if plan.is_compromise else at_least(result.bound, design.proved)
    purpose = criterion_traits(design.criterion).purpose
    if exact is None:
        return page.lead(f"These shares of the runs are {share} efficient for {purpose}.")
    subject = f"This plan of {result.runs().title}{',' * (exact.existing is not None)}"
    if result.source is not None:
        free = f"{percent(result.bound)} efficient against the best approximate design"
        like = (
            result.rival
            and f"{percent(efficiency(exact, result.rival))} as efficient as the best such plan found"
        )
        page.lead(f"{subject} is {like or free}, for {purpose}.")
        page.paragraph(f"It is the design in {result.source}." + f" It is {free}." * bool(like))
    elif not result.against():
        page.lead(f"{subject} is {share} efficient for {purpose}.")
    else:
        kind = "split plot" if any(blocks.hard for blocks in details_of(exact).groupings) else "such plan"
        page.lead(f"{subject} is the best {kind} that was found for {purpose}.")
        page.paragraph(
            f"Free and independent runs would tell more. Against the best of those, it is {share} efficient."
        )
    for line in filter(None, [result.cost_line(), d_error_line(exact), wording.blocks_line(exact)]):
        page.paragraph(line)


def _runs(page: Page, plan: Plan, result: Findings) -> None:
    """Add the design's table, the instructions for the run sheet, and its plot."""
    design, final = result.design, result.exact or result.design
    if result.exact is None:
        page.table(Summary("", wording.design_summary(design).columns))
        page.paragraph("For a run sheet and its power, add the number of `runs` to [design] in the config.")
    else:
        columns = result.runs().columns
        if len(final.space.names) > 2 and result.exact.blocks is None:
            numbers = [str(number + 1) for number in range(len(final.points))]
            columns = [(wording.nouns(final.space)[1].split()[-1], numbers), *columns]
        page.table(Summary("", columns))
        region = Region(final.space)
        steps = zip(region.continuous, Grid(region, plan.grid).steps, strict=True)
        free = [final.space.names[j] for j, step in steps if not step]
        free = [name for name in free if name not in details_of(result.exact).given]
        text = _instructions(plan)
        if free and not _has_own_units(plan):
            text += f" For settings in your device's steps, give {listing(free)} a `step`."
        if result.source is None:
            page.paragraph(text)
    caption = "The settings on the region, and how many of the runs each gets."
    if plan.response_kind is ResponseKind.SAMPLES:
        caption = "The samples on the typical subject's curve. The band leaves out the errors of measurement."
    page.drawn(final.plot, "The settings", caption)


def _instructions(plan: Plan) -> str:
    """Return the instructions for following runs.csv and filling it in."""
    if plan.response_kind is ResponseKind.SAMPLES:
        return "Assign the subjects in the order of runs.csv, which is random and has a row for each."
    if plan.response_kind is ResponseKind.CHOICE:
        return (
            "runs.csv is the questionnaire, with the sets and their alternatives in random order. Write how "
            f"many respondents chose each alternative under {listing(plan.responses)}."
        )
    order = "random within and among the blocks" if "blocks" in plan.exact else "random"
    return (
        f"Make them in the order of runs.csv, which is {order}, and write each result there, under "
        f"{listing(plan.responses)}{_entries(plan)}. Then `forlion analyse` says what they show."
    )


def _entries(plan: Plan) -> str:
    """Return a clause on how to write a result that is not a measurement or a count, or else ""."""
    if plan.response_kind is ResponseKind.CENSORED:
        return ": the time of failure, or else that of censoring"
    if not plan.response_kind.is_category:
        return ""
    if (trials := plan.exact.get("trials", 1)) > 1:
        return f": how many of the run's {trials} units had that outcome"
    if len(plan.responses) > 1:
        return ": 1 for the outcome that occurred, and 0 for the others"
    if plan.aims[0].pilot is not None:
        return ", as in the pilot"
    is_binary = plan.response_kind is ResponseKind.BINARY
    return ": 1 for yes, or 0 for no" if is_binary else ": the category's number, from 1"


def _power(page: Page, outlook: Outlook, heading: str) -> None:
    """Add the table of powers with how to read it, and whether the model can be fitted."""
    if outlook.power.title:
        page.heading(heading)
        page.table(outlook.power)
    if outlook.power.columns and (effects := outlook.assessment.effects) is not None:
        text = "A power of 80% or more is the usual aim, and more runs raise it for any effect that is not 0."
        if effects.tied:
            text += (
                " A mixture's linear terms are tested together, for any difference among them, and each "
                "other term for what it adds to the simpler ones."
            )
        elif not effects.are_plain:
            text += (
                " Terms are centred: a main effect is the average over the other factors, and a square or an "
                "interaction is what it adds to the simpler terms. `forlion analyse` makes these same tests."
            )
        page.paragraph(text)
    if outlook.fitting and not outlook.caution:
        page.heading("Whether the model can be fitted")
        page.paragraph(outlook.fitting)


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
    mean = (
        "probability"
        if traits.response.is_category
        else "count"
        if traits.response is ResponseKind.COUNT
        else "mean"
    )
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


def _aims(page: Page, result: Findings) -> None:
    """Add the table of a compromise's weight and efficiency for each aim."""
    aims = (result.exact or result.design).aims
    columns = [("aim", list(aims.index)), ("weight", list(map(significant, aims.weight)))]
    page.heading("The aims")
    title = "The efficiency for each aim is against the design that serves that aim alone."
    page.table(Summary(title, [*columns, ("efficiency", list(map(percent, aims.efficiency)))]))
    page.paragraph(
        "No design can serve every aim fully. Against the best compromise, this one is "
        f"{at_least(result.bound, result.design.proved)} efficient."
    )


def _pilots(page: Page, result: Findings) -> None:
    """Add the fit to each aim's pilot."""
    for aim in result.plan.aims:
        if aim.fit is None:
            continue
        page.heading(result.plan.of_aim(aim.name, "The pilot"))
        page.table(fit_summary(aim.fit, digits=4))
        if isinstance(aim.theta, Bootstrap):
            resampling = analysed_of(aim.fit).pilot.resampling
            page.paragraph(f"The bootstrap has {counted(len(aim.theta.matrix), 'draw')}, {resampling}.")


def _guesses(page: Page, result: Findings) -> None:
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


def _optimality(page: Page, plan: Plan, result: Findings) -> None:
    """Add what the bound means, the approximate design, its sensitivity, and other budgets and steps."""
    design, exact = result.design, result.exact
    page.heading("What the efficiency means")
    text = (
        f"It is the {wording.label(design)}-efficiency, if the model holds, against the best approximate "
        "design: one that may put any share of the runs at any setting. A design that is 80% efficient "
        "needs 1 / 0.8 times as many runs for the same precision. "
    )
    if design.cost is not None:
        text = text.replace("times as many runs", "times as much money")
    text += "With few runs, even the best choice of whole runs may fall short of 100%. " * (exact is not None)
    if design.proved:
        text += "The bound is proved for every setting in the region."
    else:
        text += (
            "The bound was found by search, which covers the region widely but could miss a very narrow peak."
        )
        text += " The model is costly, so the search tried fewer settings than usual." * design.thin
        if wording.was_cut_short(design):
            text += " It was stopped before its end."
        elif not design.exhaustive:
            text += " It left out some combinations of levels or pieces of the region."
        text += details_of(design).obstacle and f" It is not proved: {details_of(design).obstacle}."
    if any(aim.potential for aim in plan.aims):
        text += " It counts the potential terms, which the power and the standard errors leave out."
    elif design.prior_information is not None:
        text += " It counts the prior information, as the standard errors do."
    page.paragraph(text)
    page.heading("The approximate design")
    summary = wording.design_summary(design)
    value = f"Its criterion{', scaled to one run' * (design.cost is None)}: {wording.value_line(design)}."
    if exact is None or (exact.efficiency > 1 - 1e-9 and summary.columns[:-1] == result.runs().columns[:-1]):
        page.paragraph(f"It is the design at the top of this page. {value}")
    else:
        page.table(summary._replace(notes=[value, details_of(design).note * (design is not result.optimal)]))
    caption = (
        "The sensitivity is what one more run at a setting would add, against what the design's runs add. "
        "A design is optimal exactly when that nowhere rises above the limit."
    )
    caption += " Each run counts for what it costs." * (design.cost is not None)
    caption += " Only settings that are full may lie above it." * (design.space.capacity is not None)
    page.drawn(design.plot_sensitivity, "The sensitivity against its limit", caption)
    is_smooth = criterion_traits(design.criterion).smooth
    if result.source or plan.tied or times_of(plan.space) or design.cost or not is_smooth:
        return
    page.heading("Other budgets and steps")
    caption = (
        "The efficiency of each run, against the approximate design, by a brief search. "
        "Precision also grows with the runs."
    )
    limited = {"max_replicates", "min_gap"} & set(plan.exact)
    caption += " Limits on replicates and gaps are left out here." * bool(limited)
    page.drawn(lambda: _rounding(design, plan), "Efficiency against runs and steps", caption)


def _precision(page: Page, exact: ExactDesign, sigma: float | None, heading: str) -> None:
    """Add the table of the standard errors of the parameters, and of the criterion's target if it has one."""
    study = study_of(exact)
    title = "The standard errors that these runs should give, for the factors in their own units"
    if study.traits.response is ResponseKind.CHOICE:
        title = (
            "The standard errors from one respondent. Divide them by the root of the number of respondents"
        )
    if sigma is None and study.traits.needs_sigma:
        sigma, title = 1.0, f"{title}, if the errors' standard deviation is 1"
    names = shown_names(study.names, study.size)
    errors = list(exact.standard_errors(sigma=sigma))
    if study.aim.is_one_quantity:
        names = ["the chosen quantity", *names]
        errors = [exact.standard_errors(target=exact.criterion, sigma=sigma), *errors]
    cells = [significant(error) if np.isfinite(error) else "not estimable" for error in errors]
    title += ", as medians over the parameters' values." if isinstance(exact.theta, Draws | Prior) else "."
    page.heading(heading)
    page.table(Summary(title, [("parameter", names), ("standard error", cells)]))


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


def _rounding(design: Design, plan: Plan) -> Any:
    """Return the plot of exact designs' efficiency against the number of runs, for several grids.

    Each mark costs an exact design, so a large model gets fewer.
    """
    p, region = len(design.information), Region(design.space)
    most = max(plan.runs or 16 * p, 4 * p)
    # A linear model's settings are few, and coarse steps mostly reach them.
    linear = not study_of(design).traits.needs_theta
    sizes = [*map(round, np.geomspace(p, most, 4 if p <= 12 and not linear else 2)), plan.runs or most]
    if linear or set_size_of(design.space) > 1 or any(isinstance(step, list) for step in plan.grid.values()):
        return rounding_plot(design, sizes, [plan.grid], _EFFORT)
    if not plan.grid:
        return rounding_plot(design, sizes, None if p <= 12 else [None], _EFFORT)
    widths = dict(zip(np.array(design.space.names)[region.continuous], region.high - region.low, strict=True))

    def coarser(times: int) -> dict[str, float]:
        """Return the grid with each step multiplied by `times`, where two such steps still fit the range."""
        steps = {name: float(f"{step * times:.12g}") for name, step in plan.grid.items()}
        return plan.grid | {name: step for name, step in steps.items() if 2 * step <= widths[name]}

    grids = [coarser(times) for times in ((1, 10, 50) if p <= 12 else (1, 10))]
    return rounding_plot(design, sizes, grids, _EFFORT)


def _repetition(page: Page, plan: Plan, source: Path | None) -> None:
    """Add the versions, the command and the input files that repeat this run."""
    page.heading("How to repeat it")
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in ("jax", "numpy", "scipy"))
    page.paragraph(
        f"It was made by forlion-jax {__version__}, with {versions}, Python {platform.python_version()} and "
        f"the seed {plan.seed}. Save the files below, at the paths that the config gives, and run:"
    )
    command = ["run", plan.path.name] if source is None else ["evaluate", plan.path.name, source.name]
    page.code(shlex.join(["forlion", *command, "--out", "out"]))
    for name, content in plan.sources.items():
        note = f"({len(content):,} bytes, SHA-256 {hashlib.sha256(content).hexdigest()})"
        if len(content) <= _LARGEST_ATTACHMENT:
            page.attachment(name, content, note)
        else:
            page.paragraph(f"{name} is too large to include {note}.")
    page.code(plan.text)
