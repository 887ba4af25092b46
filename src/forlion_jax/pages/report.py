"""The page `report.html`, which shows the design in plain words and plots."""

from ..api.results import wording
from ..api.results.base import details_of
from ..api.score import efficiency
from ..backend.settings import entry_point
from ..base.errors import listing
from ..criteria.base import criterion_traits
from ..exact.grid import Grid
from ..models.traits import ResponseKind
from ..report.tables import Summary, at_least, percent, significant
from ..space.region import Region
from ..space.space import set_size_of
from .assumptions import guesses, pilots
from .comparison import beside_the_best
from .diagnostics import diagnostics
from .findings import Findings
from .opening import study_section
from .outlook import Outlook
from .page import Page
from .plan import Plan
from .questionnaire import d_error_line, levels_shown
from .technical import optimality, repetition, standard_errors

_SHORT_TABLE = 12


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
        diagnostics(page, result)
    pilots(page, result)
    (_aims if plan.is_compromise else guesses)(page, result)
    page.part("Technical details")
    for name, outlook in result.outlooks.items():
        standard_errors(page, outlook.exact, outlook.sigma, result.plan.of_aim(name, "Standard errors"))
    optimality(page, plan, result)
    repetition(page, plan, result.source)
    return page.text()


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
        if free and not plan.has_own_units:
            text += f" For settings in your device's steps, give {listing(free)} a `step`."
        if result.source is None:
            page.paragraph(text)
    caption = "The settings on the region, and how many of the runs each gets."
    if plan.response_kind is ResponseKind.SAMPLES:
        caption = "The samples on the typical subject's curve. The band leaves out the errors of measurement."
    page.drawn(final.plot, "The settings", caption)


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
