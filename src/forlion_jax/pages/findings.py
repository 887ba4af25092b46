"""What a run has found, and the run sheet that comes of it."""

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..api.exact import exact_design
from ..api.results import wording
from ..api.results.approximate import Design
from ..api.results.base import details_of, runs_of, settings_of, sheet_runs_of, study_of, with_details
from ..api.results.exact import ExactDesign, judged_by
from ..api.score import efficiency, evaluate
from ..backend.settings import entry_point
from ..exact.driver import sorted_by_block
from ..exact.grid import Grid
from ..models.traits import ResponseKind
from ..parameters.draws import Draws
from ..parameters.prior import Prior
from ..report.tables import Summary, at_least, percent
from ..space.region import Region
from ..space.skips import as_nan
from ..study.groupings import shown_blocks
from ..study.study import Study
from .outlook import Outlook, outlook
from .plan import Aim, Plan
from .questionnaire import d_error_line

_NEGLIGIBLE = 1e-6  # as a loss of efficiency


class Findings(NamedTuple):
    """All that the command has found.

    Attributes:
        plan: the config, with the fits to its pilots.
        optimal, design: the approximate design, before and after it was simplified.
        bound: the least efficiency of the design that is to be run.
        outlooks: what the exact design will show, by the name of each aim whose power is wanted.
        source: the exact design's file, if it is the user's own. `bound` is then its efficiency.
        rival: the best design found that is like the user's own.
    """

    plan: Plan
    optimal: Design
    design: Design
    exact: ExactDesign | None
    bound: float
    outlooks: dict[str, Outlook]
    warnings: Sequence[str] = ()
    source: Path | None = None
    rival: ExactDesign | None = None

    def runs(self) -> Summary:
        """Return the exact design's table, with a title and no notes."""
        assert self.exact is not None
        title, run = wording.extent(self.exact), wording.nouns(self.exact.space)[0].split()[-1]
        if self.exact.existing is not None:
            trials = " trials" * (self.exact.trials > 1)
            title += f", to add to the {round(self.exact.existing[1].sum()):,}{trials} already made"
        return Summary(title, wording.counts_table(self.exact, f"{run}s"))

    def text(self) -> str:
        """Return what the command prints."""
        parts = [self.plan.of_aim(aim.name, str(aim.fit)) for aim in self.plan.aims if aim.fit is not None]
        if self.exact is None:
            return "\n".join([*parts, str(self.design)])
        design, obstacle = self.design, details_of(self.design).obstacle
        notes = [
            "" if parts else wording.theta_line(design),
            f"{wording.label(design)}-efficiency {at_least(self.bound, design.proved)}, "
            f"{wording.grounds(design)}",
            self.cost_line(),
            d_error_line(self.exact),
            (each_aim := wording.aims_line(self.exact)),
            each_aim and self._mean_line(),
            self.against() * (self.bound < 0.95),
            wording.blocks_line(self.exact),
            self._known_line(),
            obstacle and f"Not proved: {obstacle}.",
            self.note(),
        ]
        parts.append(self.runs()._replace(notes=notes).text())
        for name, expected in self.outlooks.items():
            parts.append(self.plan.of_aim(name, expected.power.text() * bool(expected.power.title)))
            parts.append(self.plan.of_aim(name, expected.caution and f"CAUTION: {expected.caution}\n"))
        return "\n".join(filter(None, parts))

    def _known_line(self) -> str:
        """Return what the figures count beside the runs, if anything."""
        if any(aim.potential for aim in self.plan.aims):
            return "The efficiency counts the potential terms. The power is for a fit without them."
        return "The efficiency and the power count the prior information." * (
            self.design.prior_information is not None
        )

    def cost_line(self) -> str:
        """Return what the runs cost, and of what budget. It is "" if they have no cost."""
        if self.exact is None or self.exact.cost is None:
            return ""
        budget = self.plan.exact.get("budget")
        of = "" if budget is None else f", of a budget of {wording.money(budget)}"
        return f"The runs cost {wording.money(self.exact.cost)}{of}. The efficiency is for that money."

    def mean_efficiency(self) -> float:
        """Return the weighted geometric mean of a compromise's efficiencies for its aims."""
        aims = (self.exact or self.design).aims
        return float(np.prod(aims.efficiency ** (aims.weight / aims.weight.sum())))

    def _mean_line(self) -> str:
        """Return the line that gives a compromise's `mean_efficiency`."""
        mean = percent(self.mean_efficiency())
        return f"Their weighted geometric mean is {mean}. The bound is against the best compromise."

    def against(self) -> str:
        """Return a caveat that the efficiency is against free runs, if these have blocks or given values."""
        if self.exact is None:
            return ""
        groupings = details_of(self.exact).groupings
        is_choice = self.plan.response_kind is ResponseKind.CHOICE
        if not (details_of(self.exact).given or any(blocks.hard or not is_choice for blocks in groupings)):
            return ""
        return "That is against free and independent runs, so even the best such plan may fall far short."

    def note(self) -> str:
        """Return why the optimal design did not converge, or else the note on the design to be run."""
        noted = self.exact if self.exact is not None and self.optimal.converged else self.optimal
        return details_of(noted).note


@entry_point
def findings(plan: Plan, optimal: Design, begin: Callable[[str], None]) -> Findings:
    """Simplify and round the optimal design, and work out its power. `begin` is told of each step."""
    design = optimal if plan.simplify is None else optimal.simplify(plan.simplify)
    if not plan.is_exact:
        return Findings(plan, optimal, design, None, design.efficiency_bound, {})
    begin("Rounding it to whole runs")
    exact = exact_design(design, plan.runs, grid=plan.grid, seed=plan.seed, **plan.exact)
    if not {"min_gap", "max_replicates"} & set(plan.exact):
        exact = _as_printed(exact, plan.tied, plan.exact.get("budget"))
    begin("Working out the power")
    return Findings(plan, optimal, design, exact, _bound(design, exact), outlooks_of(plan, exact))


def outlooks_of(plan: Plan, exact: ExactDesign) -> dict[str, Outlook]:
    """Return what an exact design will show, by the name of each aim whose power is wanted."""
    return {
        aim.name: outlook(as_analysed(plan, aim, exact), aim.wishes, aim.fit, plan.seed)
        for aim in plan.aims
        if aim.wishes is not None
    }


@entry_point
def as_analysed(plan: Plan, aim: Aim, exact: ExactDesign) -> ExactDesign:
    """Return an exact design under the model that an aim will fit, which has no potential terms."""
    exact = exact.for_aim(aim.name) if plan.is_compromise else exact
    if aim.potential is None:
        return exact
    conditions = details_of(exact).conditions._replace(prior_information=None)
    return judged_by(
        exact, Study.of(aim.model, plan.space, aim.theta, conditions=conditions), exact.efficiency
    )


def run_sheet(exact: ExactDesign, plan: Plan) -> Any:
    """Return the run sheet, with the columns that a pilot needs, to be filled in."""
    sheet = exact.run_sheet(plan.seed)
    for name, column in sheet.select_dtypes(float).items():
        if not (column % 1).any() and column.abs().max() < 2**53:
            sheet[name] = column.astype("Int64" if column.isna().any() else int)
    for name in plan.trial_columns:
        sheet[name] = exact.trials
    for name in () if plan.response_kind is ResponseKind.SAMPLES else plan.responses:
        sheet[name] = None
    return sheet


def _as_printed(exact: ExactDesign, tied: bool, budget: float | None) -> ExactDesign:
    """Return the design with its settings rounded as they are printed, if that keeps efficiency and budget.

    Without a step, a setting has more digits than any device. A setting that rounding would move out of the
    region keeps its digits, and then so do all the others if the runs are `tied` by a layout.
    """
    region, points = Region(exact.space), (before := sheet_runs_of(exact).points).copy()
    shown, steps = dict(wording.counts_table(exact, "")), Grid(region, exact.grid).steps
    for j, step, low, high in zip(region.continuous, steps, region.low, region.high, strict=True):
        if not step and exact.space.names[j] not in details_of(exact).given:
            points[:, j] = np.clip(np.array(shown[exact.space.names[j]], float), low, high)
    inside = region.feasible(points)
    if (points == before).all() or (not inside.all() and tied):
        return exact
    runs = sheet_runs_of(exact)._replace(points=np.where(inside[:, None], points, before))
    runs = sorted_by_block(runs)
    blocks = None if exact.blocks is None else shown_blocks(runs.blocks)
    printed = dataclasses.replace(exact, points=as_nan(runs.points), counts=runs.counts, blocks=blocks)
    if (cost := details_of(exact).conditions.cost) is not None:
        if cost.total(sheet_runs_of(printed)) > (budget or np.inf):
            return exact
        printed = with_details(printed, cost=cost.total(sheet_runs_of(printed)))
    return printed if efficiency(printed, exact) >= np.exp(-_NEGLIGIBLE) else exact


def _bound(design: Design, exact: ExactDesign) -> float:
    """Return a lower bound on the exact design's efficiency against the best approximate design.

    This is the approximate design's bound times the exact design's efficiency against it. Runs that are
    themselves optimal, as an orthogonal array's are, show it by their own sensitivity and get 1.
    """
    bound = min(design.efficiency_bound * exact.efficiency, 1.0)
    if exact.blocks is not None or exact.aims is not None or exact.cost is not None:
        return bound
    if design.proved and 1 - 10 * _NEGLIGIBLE < bound < 1 and not isinstance(design.theta, Draws | Prior):
        options: dict[str, Any] = {"criterion": design.criterion, "existing": design.existing}
        options["prior_information"] = design.prior_information
        scored = evaluate(
            study_of(exact).model,
            design.space,
            design.theta,
            settings_of(exact),
            runs_of(exact).counts,
            **options,
        )
        return 1.0 if scored.efficiency_bound > 1 - 1e-10 else bound
    return bound
