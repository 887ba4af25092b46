"""What `forlion analyse` has found: the text that it prints, and the page `analysis.html`."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..analysis.effects import effects_of
from ..analysis.inference.best import best_setting
from ..api.results import wording
from ..api.results.exact import ExactDesign
from ..api.results.fitted import Fit, analysed_of, cleaned
from ..backend.settings import entry_point
from ..base.errors import DesignError, UnknownName, listing, warn
from ..criteria.kinds.quantity import COptimality
from ..exact.grid import Grid
from ..models.traits import ResponseKind
from ..report.tables import Summary, counted, exact_cells, in_turn, significant
from ..space.factors import Continuous
from ..space.region import Region
from ..space.space import Space, set_size_of
from .findings import as_analysed
from .hypotheses import effects_table, potential_table
from .opening import study_section
from .page import Page
from .plan import Aim, Plan

_FAR = 3.0  # A residual beyond this is listed.
_MOST_LISTED = 10
_NO_VARIANCE = (
    "With few blocks, an estimate of 0 is common even if they differ. Intervals that rest on the blocks' "
    "means may then be too narrow."
)


class Results(NamedTuple):
    """The analysis under one aim's model.

    Attributes:
        quantities: the functions of theta that the config asks about, by name.
        effects, potential: the tables of the tests of the model's terms, and of any potential ones.
        estimates, best: the tables of the estimates and of the best settings.
    """

    aim: Aim
    fit: Fit
    quantities: dict[str, Any]
    effects: Summary
    potential: Summary
    estimates: Summary
    best: Summary


class NextStage(NamedTuple):
    """Further runs, designed for the estimates beside the runs that were analysed.

    Attributes:
        gains: by aim, the table of the standard errors now and after those runs.
        lines: what to write in the config to get their run sheet.
    """

    gains: dict[str, Summary]
    lines: str


class Analysis(NamedTuple):
    """All that the command has found.

    Attributes:
        files: the names of the tables that were analysed.
        following: the next stage, or the reason why there is none.
    """

    plan: Plan
    files: Sequence[str]
    results: list[Results]
    following: NextStage | str
    warnings: Sequence[str]

    def text(self) -> str:
        """Return what the command prints."""
        parts = []
        for results in self.results:
            tables = [results.effects, results.potential, results.estimates, results.best]
            if isinstance(self.following, NextStage):
                tables.append(self.following.gains[results.aim.name])
            parts += [self.plan.of_aim(results.aim.name, table.text()) for table in tables if table.title]
        return "\n".join(parts)


@entry_point
def results_of(plan: Plan, aim: Aim) -> Results:
    """Return the analysis of an aim whose model has been fitted."""
    assert aim.fit is not None
    criterion, quantities = aim.options.get("criterion"), dict[str, Any]()
    for name, text in plan.quantities.items():
        try:
            aim.fit.estimate(target := COptimality(text))
            quantities[name] = target
        except UnknownName:
            if not plan.is_compromise:  # Otherwise, it may be about another aim's parameters.
                raise
    if isinstance(criterion, COptimality) and criterion.target not in plan.quantities.values():
        quantities[criterion.target if isinstance(criterion.target, str) else "the design's target"] = (
            criterion
        )
    tests = aim.fit.tests()
    return Results(
        aim,
        aim.fit,
        quantities,
        effects_table(aim.fit, tests, plan.alpha),
        potential_table(plan, aim, tests.index),
        _estimates(aim.fit, quantities, plan.alpha),
        _best(plan, aim.fit),
    )


def _estimates(fit: Fit, quantities: dict[str, Any], alpha: float) -> Summary:
    """Return the table of the quantities and the parameters, with their intervals."""
    summary = fit.summary(1 - alpha).assign(estimate=cleaned(fit))
    rows = [
        *((name, fit.estimate(target, 1 - alpha)) for name, target in quantities.items()),
        *summary.iterrows(),
    ]
    columns = [
        ("parameter", [name for name, _ in rows]),
        ("estimate", [significant(row["estimate"], 4) for _, row in rows]),
        ("standard error", [significant(row["standard_error"]) for _, row in rows]),
        (f"{100 * (1 - alpha):g}% interval", [_interval(row) for _, row in rows]),
    ]
    known = analysed_of(fit).bound.known
    notes = [
        f"These were held at their given values: {listing(known)}." * bool(known),
        f"The categories are {listing(fit.categories or ())}, in that order."
        * (len(fit.categories or ()) > 2 and analysed_of(fit).traits.response is not ResponseKind.CHOICE),
        "" if fit.sigma is None else f"The errors' standard deviation is {significant(fit.sigma)}.",
        "" if fit.dispersion is None else f"The estimated dispersion is {significant(fit.dispersion)}.",
    ]
    if fit.ratio is not None:
        scale = "on the link's scale" if fit.sigma is None else "times the errors'"
        ratios = analysed_of(fit).pilot.ratios
        order = ", in the order of their columns" * (len(ratios) > 1)
        notes.append(f"The blocks' variance is {in_turn(map(significant, ratios))} {scale}{order}.")
        notes.append(_NO_VARIANCE * (0 in ratios))
    return Summary("The estimates, for the factors in their own units.", columns, notes)


def _interval(row: Any) -> str:
    """Return the ends of an interval as text."""
    return f"{significant(row['low'], 4)} to {significant(row['high'], 4)}"


def _best(plan: Plan, fit: Fit) -> Summary:
    """Return the table of the settings that meet the config's goal, or else have the extreme means."""
    analysed = analysed_of(fit)
    if set_size_of(plan.space) > 1:
        return Summary("", [])
    names = analysed.readings.names[: analysed.mean.size]
    goals = [plan.goal] if plan.goal is not None else ["max", "min"] if len(names) == 1 else ["max"]
    # Many settings have a given mean, and each combination of levels is apt to have one.
    spaces = [plan.space] if isinstance(goals[0], str) or len(names) > 1 else _at_each_level(plan.space)
    wanted = list(itertools.product(goals, range(min(len(names), _MOST_LISTED)), spaces))
    try:
        settings = [
            _settable(plan, best_setting(analysed.mean, space, index, goal)) for goal, index, space in wanted
        ]
    except DesignError as error:
        warn(f"The best setting could not be found. {error}")
        return Summary("", [])
    rows = [
        fit.predict(setting, 1 - plan.alpha).iloc[index]
        for setting, (_, index, _) in zip(settings, wanted, strict=True)
    ]
    words = {"max": "highest", "min": "lowest"}
    labels = [
        words.get(str(goal), f"nearest {goal}") + f" {names[index]}" * (len(names) > 1)
        for goal, index, _ in wanted
    ]
    columns = [
        ("goal", labels),
        *(
            (name, exact_cells(np.array([setting[name] for setting in settings])))
            for name in plan.space.names
        ),
        ("probability" if fit.categories else "mean", [significant(row["mean"], 4) for row in rows]),
        (f"{100 * (1 - plan.alpha):g}% interval", list(map(_interval, rows))),
    ]
    note = "The model may be wrong there, so confirm a setting with new runs before you rely on it."
    return Summary("The best settings in the space, by the fitted model.", columns, [note])


def _at_each_level(space: Space) -> list[Space]:
    """Return the space at each of a few free combinations of levels, or else the whole space alone."""
    levels = [factor.levels for factor in space.factors.values() if not isinstance(factor, Continuous)]
    is_free = space.allowed is None and not (space.constraints or space.mixture)
    if not (is_free and 0 < len(levels) < len(space.factors) and math.prod(map(len, levels)) <= _MOST_LISTED):
        return [space]
    return [Space(space.factors, allowed=[combination]) for combination in itertools.product(*levels)]


def _settable(plan: Plan, setting: dict[str, Any]) -> dict[str, Any]:
    """Return a setting on the config's steps. A factor with no step keeps five digits of its range."""
    region = Region(plan.space)
    point = region.coordinates({name: [value] for name, value in setting.items()})
    point = Grid(region, plan.grid).snap(point.copy(), point)
    rounded = {name: column.tolist()[0] for name, column in region.decode(point).items()}
    for name, factor in plan.space.factors.items():
        if isinstance(factor, Continuous) and name not in plan.grid:
            rounded[name] = round(rounded[name], 4 - math.floor(math.log10(factor.high - factor.low))) + 0.0
    return rounded


@entry_point
def gain_from(plan: Plan, results: Results, exact: ExactDesign) -> Summary:
    """Return the table of the standard errors now, and after the next stage."""
    aim, fit = results.aim, results.fit
    aimed = as_analysed(plan, aim, exact)
    is_choice = analysed_of(fit).traits.response is ResponseKind.CHOICE
    scale = plan.answers_per_set**-0.5 if is_choice else 1.0
    names = [name for name in fit.parameters or () if name not in analysed_of(fit).bound.known]
    now = [fit.estimate(target)["standard_error"] for target in results.quantities.values()]
    now += list(fit.summary()["standard_error"][names])
    after = [aimed.standard_errors(target=target, sigma=fit.sigma) for target in results.quantities.values()]
    after += list(aimed.standard_errors(sigma=fit.sigma))
    columns = [
        ("parameter", [*results.quantities, *names]),
        ("now", list(map(significant, now))),
        ("after", [significant(scale * error) for error in after]),
    ]
    title = f"The standard errors now, and after a next stage of {wording.extent(exact)}."
    note = "That stage is designed for these estimates, and the figures take them as true."
    if 0 in analysed_of(fit).pilot.ratios and "blocks" in plan.exact:
        note += " They take the config's `ratio` in place of an estimate of 0, and so may exceed those now."
    return Summary(title, columns, [note])


@entry_point
def analysis_page(analysis: Analysis) -> str:
    """Return the HTML of the whole page."""
    plan = analysis.plan
    page = Page(f"Analysis: {plan.path.stem}")
    for message in analysis.warnings:
        page.warning(message)
    study_section(page, plan)
    page.paragraph(f"The results are those in {' and '.join(analysis.files)}.")
    for results in analysis.results:
        _add_results(page, plan, results)
    page.heading("What a next stage would gain")
    if isinstance(following := analysis.following, str):
        page.paragraph(following)
        return page.text()
    for results in analysis.results:
        gain = following.gains[results.aim.name]
        page.table(gain._replace(title=plan.of_aim(results.aim.name, gain.title)))
    page.paragraph(
        "For its run sheet, change the config as below, and give `forlion run` a new folder as `--out`."
    )
    page.code(following.lines)
    return page.text()


def _add_results(page: Page, plan: Plan, results: Results) -> None:
    """Add one aim's effects, estimates, plot, residuals and best settings."""
    page.heading(plan.of_aim(results.aim.name, "The effects"))
    page.table(results.effects)
    if (effects := effects_of(analysed_of(results.fit).study())) and not effects.are_plain:
        page.paragraph(
            "Terms are centred, as in the plan's power: a main effect is an average over the other factors."
        )
    if results.potential.title:
        page.table(results.potential)
    page.table(results.estimates)
    page.heading(plan.of_aim(results.aim.name, "The fit and its residuals"))
    panels = analysed_of(results.fit).panels()
    caption = "The data, and the fitted mean with its 95% band. " * bool(panels)
    caption += "Each panel averages over the other factors, and the data are adjusted to match. " * any(
        panel.is_averaged for panel in panels
    )
    caption += "The residuals should show no pattern, and about 19 in 20 should lie between the dotted lines."
    page.drawn(results.fit.plot, "The fit and its residuals", caption)
    page.table(_far_rows(results.fit))
    if results.best.columns:
        page.heading(plan.of_aim(results.aim.name, "The best setting"))
        page.table(results.best)


def _far_rows(fit: Fit) -> Summary:
    """Return the table of the rows whose residuals are far out. Single units in categories have none."""
    analysed = analysed_of(fit)
    if fit.categories and analysed.readings.units.max() == 1:
        return Summary(
            "Each row is one unit, so its residual can take only a few values, and tells little.", []
        )
    points, rows, space = analysed.data.settings
    residuals = np.nan_to_num(analysed.fitted_and_residuals()[1])
    worst = residuals[np.arange(len(rows)), np.abs(residuals).argmax(axis=1)]
    if not len(far := np.flatnonzero(np.abs(worst) > _FAR)):
        return Summary(f"No residual is beyond {_FAR:g}.", [])
    title = (
        f"{counted(len(far), 'row')} of {len(rows):,} had a residual beyond {_FAR:g}, which may be a slip."
    )
    far, table = far[np.argsort(-np.abs(worst[far]))[:_MOST_LISTED]], analysed.data.table
    columns = [("run", [table.cells("run")[row] for row in far])] if table.has("run") else []
    columns += [
        (name, exact_cells(column)) for name, column in Region(space).decode(points[rows[far]]).items()
    ]
    return Summary(title, [*columns, ("residual", [f"{value:.1f}" for value in worst[far]])])
